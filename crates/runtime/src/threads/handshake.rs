//! Interrupts every running thread and waits for its answer: to change mappings, to switch models, to fork and to end.

use std::sync::atomic::{AtomicU32, Ordering};

use bytemuck::Zeroable;
use inspector_format::event::Ending;

use super::Thread;
use super::table::{Slot, state};
use crate::signals::{KICK, inbox::Info};
use crate::sys::{self, sys};
use crate::world::{layout, world};

#[derive(Zeroable)]
#[repr(align(64))]
pub struct Handshake {
    round: AtomicU32,
    /// The round whose answerers commit, and then wait until this changes.
    holding: AtomicU32,
    answers: AtomicU32,
    /// One thread at a time leads a handshake.
    led: AtomicU32,
}

/// The right to lead.
pub struct Lead(());

impl Drop for Lead {
    fn drop(&mut self) {
        let led = &world().handshake.led;
        if led.swap(0, Ordering::Release) > 1 {
            sys::wake_all(led);
        }
    }
}

/// Tells the thread that leads a handshake to look again.
pub fn notify_lead() {
    let handshake = &world().handshake;
    if handshake.led.load(Ordering::SeqCst) != 0 {
        handshake.answers.fetch_add(1, Ordering::SeqCst);
        sys::wake_all(&handshake.answers);
    }
}

/// Waits until `is_done` holds for every slot, and says whether that happened within `patience` milliseconds or so.
pub fn await_all(patience: usize, mut is_done: impl FnMut(&Slot) -> bool) -> bool {
    let answers = &world().handshake.answers;
    let deadline = sys::cycles().saturating_add((patience as u64).saturating_mul(1000 * sys::MICROSECOND));
    loop {
        let seen = answers.load(Ordering::SeqCst);
        // Every slot is visited, because the visit may kick it.
        if world().threads.slots().iter().filter(|slot| !is_done(slot)).count() == 0 {
            return true;
        }
        if sys::cycles() > deadline {
            return false;
        }
        sys::wait(answers, seen, 10);
    }
}

fn kick(slot: &Slot, round: u32) {
    let pid = slot.pid.load(Ordering::Acquire);
    let change = |from, to| slot.state.compare_exchange(from, to, Ordering::SeqCst, Ordering::SeqCst).is_ok();
    if slot.kicked_for.load(Ordering::Relaxed) == round || !change(state::RUNNING, state::KICKED) {
        return;
    }
    let info = Info::sent(KICK, libc::SI_QUEUE).padded();
    match sys!(SYS_rt_tgsigqueueinfo, pid, pid, KICK, &raw const info) {
        Ok(_) => slot.kicked_for.store(round, Ordering::Relaxed),
        Err(_) => _ = change(state::KICKED, state::RUNNING),
    }
}

impl Thread {
    pub fn try_lead(&mut self) -> Option<Lead> {
        let led = &world().handshake.led;
        led.compare_exchange(0, 1, Ordering::SeqCst, Ordering::Relaxed).is_ok().then(|| {
            self.answer_handshake();
            Lead(())
        })
    }

    pub fn lead(&mut self) -> Lead {
        loop {
            if let Some(lead) = self.try_lead() {
                return lead;
            }
            self.answer_handshake();
            let led = &world().handshake.led;
            let _ = led.compare_exchange(1, 2, Ordering::Relaxed, Ordering::Relaxed);
            sys::wait(led, 2, 1);
        }
    }

    /// Starts a round, in which this thread counts as having answered.
    pub fn open_round(&mut self, _lead: &Lead, hold: bool) -> u32 {
        let handshake = &world().handshake;
        let round = handshake.round.load(Ordering::Relaxed).wrapping_add(1).max(1);
        handshake.holding.store(if hold { round } else { 0 }, Ordering::SeqCst);
        self.slot.answered.store(round, Ordering::SeqCst);
        handshake.round.store(round, Ordering::SeqCst);
        round
    }

    fn gather(&mut self, lead: &Lead, hold: bool) {
        let round = self.open_round(lead, hold);
        await_all(usize::MAX, |slot| {
            let is_active = matches!(slot.state.load(Ordering::SeqCst), state::RUNNING | state::KICKED);
            let is_awaited = is_active && slot.answered.load(Ordering::SeqCst) != round;
            if is_awaited {
                kick(slot, round);
            }
            !is_awaited
        });
    }

    /// Returns once no thread can run the program without first catching up with the address space.
    pub fn interrupt_all(&mut self) {
        if world().threads.live() > 1 {
            let lead = self.lead();
            self.gather(&lead, false);
        }
    }

    /// Runs `work` while all threads have committed and none runs. They all refresh afterwards.
    pub fn holding_all<R>(&mut self, lead: Lead, work: impl FnOnce(&mut Self) -> R) -> R {
        self.commit();
        self.log.publish();
        self.gather(&lead, true);
        let result = work(self);
        world().handshake.holding.store(0, Ordering::SeqCst);
        if world().threads.live() > 1 {
            sys::wake_all(&world().handshake.holding);
        }
        drop(lead);
        self.follow_model();
        self.refresh();
        result
    }

    #[inline]
    pub fn answer_handshake(&mut self) {
        while world().handshake.round.load(Ordering::SeqCst) != self.slot.answered.load(Ordering::Relaxed) {
            self.answer_round();
        }
    }

    #[cold]
    fn answer_round(&mut self) {
        let handshake = &world().handshake;
        let round = handshake.round.load(Ordering::SeqCst);
        if world().process.ending.load(Ordering::SeqCst) {
            self.stop_for_good(Ending::Stopped);
        }
        let is_held = || handshake.holding.load(Ordering::SeqCst) == round;
        let held = is_held();
        self.catch_up();
        if held {
            let started = sys::cycles();
            self.commit();
            self.charge_commits(started, 1);
            self.log.publish();
        }
        self.slot.answered.store(round, Ordering::SeqCst);
        notify_lead();
        while is_held() {
            sys::wait(&handshake.holding, round, 100);
        }
        self.follow_model();
        self.follow_cpu_timers();
        if held {
            self.refresh();
        }
    }

    /// Runs `work`, which may block, without holding up handshakes. All is committed. The caller then refreshes,
    /// catches up and answers.
    #[inline]
    pub fn parked<R>(&mut self, syscall: i64, work: impl FnOnce(&mut Self) -> R) -> R {
        self.log.publish();
        self.count_as_writer(false);
        self.sync.waited = true;
        let blocked_in = &layout().channel.slots[self.index].blocked_in;
        blocked_in.store(syscall as u32 + 1, Ordering::Relaxed);
        while self
            .slot
            .state
            .compare_exchange(state::RUNNING, state::PARKED, Ordering::SeqCst, Ordering::SeqCst)
            .is_err()
        {
            sys::yield_now();
        }
        if world().handshake.round.load(Ordering::SeqCst) != self.slot.answered.load(Ordering::Relaxed) {
            notify_lead();
        }
        let started = sys::cycles();
        let result = work(self);
        self.slot.state.store(state::RUNNING, Ordering::SeqCst);
        self.count_as_writer(true);
        self.credit_blocked_time(sys::cycles().saturating_sub(started));
        if !world().process.ending.load(Ordering::Relaxed) {
            blocked_in.store(0, Ordering::Relaxed);
        }
        result
    }
}
