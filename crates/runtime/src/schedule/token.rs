//! Takes the token, gives it up, and waits in between.

use std::sync::atomic::Ordering;

use inspector_format::SiteId;
use inspector_format::event::{Ending, Event};
use inspector_format::note::{Irregularity, Note};

use super::rota::{Grant, NEVER, Wait, Woken};
use super::{grace, patience, report, rota, seat, takes_turns};
use crate::entry::{ATTENTION, Postponed};
use crate::heap::reserve::Reserve;
use crate::log::notes::note;
use crate::sys::{self, MICROSECOND, gate};
use crate::threads::Thread;
use crate::world::world;

/// Values of a seat's word, besides a [`Grant`].
const NOTHING: u32 = 0;
const ASLEEP: u32 = 1;
const LONGEST_SPIN: u64 = 200 * MICROSECOND;
pub(super) const MILLISECOND: u64 = 1_000_000;

pub(super) fn now() -> u64 {
    sys::read_clock(libc::CLOCK_MONOTONIC).unwrap_or(0)
}

pub(super) fn grant(slot: usize, grant: Grant) {
    let word = &seat(slot).grant;
    if word.swap(grant as u32, Ordering::SeqCst) == ASLEEP {
        sys::wake(word, 1);
    }
}

/// When a wait is over in real time, and for how long after that it may be put off before `cause` is reported.
#[derive(Clone, Copy)]
pub(super) struct Deadline {
    at: u64,
    slack: u64,
    cause: Irregularity,
}

impl Deadline {
    pub const NONE: Self = Self { at: NEVER, slack: 0, cause: Irregularity::Timeout };

    pub const SIGNALLED: Self = Self { at: 0, slack: 0, cause: Irregularity::Signal };

    pub fn of_timeout(at: u64) -> Self {
        Self { at, slack: grace(), cause: Irregularity::Timeout }
    }

    pub fn of_sleep(at: u64) -> Self {
        Self { at, slack: 2 * patience(), cause: Irregularity::LongSleep }
    }
}

impl Thread {
    /// Makes sure that the thread has the token, and says whether it had to wait for it.
    #[inline]
    pub fn take_turn(&mut self) -> bool {
        let defers = self.turn.defers;
        if defers {
            self.go_to_fence();
        }
        defers
    }

    fn go_to_fence(&mut self) {
        // Comparing pages is most of a commit, and needs no token.
        let started = sys::cycles();
        self.commit();
        self.charge_commits(started, 1);
        let site = self.prepare_to_wait();
        rota().arrive(self.index, grant);
        self.await_grant(Deadline::NONE, site);
    }

    /// Lets the others have a round, if any wants one, and says whether one did. The thread has the token afterwards.
    pub fn pass_turn(&mut self) -> bool {
        let has_rivals = rota().has_rivals();
        if has_rivals {
            let site = self.prepare_hand_over();
            rota().pass(self.index, grant);
            self.await_grant(Deadline::NONE, site);
        }
        has_rivals
    }

    /// Lets those who are later in the round publish first.
    pub(super) fn await_all_writes(&mut self) -> bool {
        let has_unpublished = rota().has_unpublished();
        if has_unpublished {
            let site = self.prepare_hand_over();
            rota().go_last(self.index, grant);
            self.await_grant(Deadline::NONE, site);
        }
        has_unpublished
    }

    pub(super) fn run_in_parallel(&mut self, delay: u64) {
        let (site, is_serial) = (self.prepare_hand_over(), rota().is_serial);
        if !is_serial {
            self.top_up_heap();
            self.close_what_the_token_opened();
            self.start_isolating();
        }
        rota().rest(self.index, delay, grant);
        if !is_serial {
            self.close_shared_pages();
        }
        self.await_grant(Deadline::NONE, site);
    }

    /// Gives the token up until `wait` ends.
    pub(super) fn block(&mut self, wait: Wait, deadline: Deadline) -> Woken {
        if self.next_handler().is_some() {
            return Woken::BySignal;
        }
        let site = self.prepare_hand_over();
        rota().block(self.index, Wait { is_endless: deadline.at == NEVER, ..wait }, grant);
        self.await_grant(deadline, site);
        let woken = rota().woken(self.index);
        match woken {
            Woken::FromOutside if self.next_handler().is_some() => return Woken::BySignal,
            Woken::FromOutside => report(Irregularity::Timeout, self.number, site),
            _ => {}
        }
        woken
    }

    /// Gives the site to blame if the wait goes wrong.
    pub(super) fn prepare_hand_over(&mut self) -> SiteId {
        self.emit_output();
        if !self.turn.is_clean {
            self.commit();
            self.turn.is_clean = self.sync.in_call();
        }
        self.prepare_to_wait()
    }

    fn prepare_to_wait(&mut self) -> SiteId {
        seat(self.index).mask.store(self.signals.settled_mask, Ordering::Relaxed);
        self.call_site()
    }

    pub(super) fn await_grant(&mut self, deadline: Deadline, site: SiteId) {
        let granted = self.parked(libc::SYS_futex, |thread| thread.spin().or_else(|| thread.sleep(deadline, site)));
        let Some(granted) = granted else {
            // Without the token, its last commit must leave the store alone.
            self.turn.defers = true;
            self.stop_for_good(Ending::Stopped)
        };
        self.turn.defers = false;
        self.turn.pace.restart();
        self.turn.stall.reset();
        if granted == Grant::Token {
            self.turn.round = rota().rounds;
            let ([pages, lines], mut rota) = (self.publish_pending(), rota());
            rota.pace.account_for(pages, lines);
            self.log.push(Event::Turn { number: rota.turns });
            rota.turns += 1;
        }
        self.catch_up();
        self.answer_handshake();
        self.refresh();
        if !self.sync.in_call() {
            self.log.mark_time(0);
        }
        self.turn.defers = granted == Grant::Run;
        if granted == Grant::Token {
            self.return_freed_runs();
            self.emit_output();
        }
        if !takes_turns() {
            self.stop_isolating();
        }
        if self.desk.inbox.has_deliverable(self.signals.mask) {
            ATTENTION.store(1, Ordering::SeqCst);
        }
    }

    fn take_grant(&self) -> Option<Grant> {
        let word = &seat(self.index).grant;
        let found = [Grant::Token, Grant::Run].into_iter().find(|&grant| word.load(Ordering::SeqCst) == grant as u32);
        found.inspect(|_| word.store(NOTHING, Ordering::SeqCst))
    }

    /// Only while every thread that has work can have a core, and less after each time that it was in vain.
    fn spin(&mut self) -> Option<Grant> {
        let (cores, started) = (world().schedule.cores.load(Ordering::Relaxed), sys::cycles());
        let has_core = cores > 1 && rota().active() <= cores;
        let longest = if has_core { LONGEST_SPIN >> self.turn.vain_spins } else { 0 };
        loop {
            let (granted, spent) = (self.take_grant(), sys::cycles().wrapping_sub(started));
            if granted.is_some() || spent >= longest {
                let vain = &mut self.turn.vain_spins;
                *vain = if granted.is_some() { vain.saturating_sub(1) } else { (*vain + 1).min(3) };
                return granted;
            }
            std::hint::spin_loop();
        }
    }

    /// Gives `None` if the process is ending.
    fn sleep(&mut self, deadline: Deadline, site: SiteId) -> Option<Grant> {
        let (word, mut postponed) = (&seat(self.index).grant, Postponed::default());
        let period = grace().max(u64::from(world().threads.live()) * MILLISECOND);
        let mut stuck_since = None;
        loop {
            postponed.take_attention();
            let granted = self.take_grant();
            if granted.is_some() || world().process.ending.load(Ordering::SeqCst) {
                return granted;
            }
            let (now, is_signalled, is_deadlocked) = (now(), self.has_outside_signal(), rota().is_deadlocked());
            stuck_since = is_deadlocked.then(|| stuck_since.unwrap_or(now));
            if stuck_since.is_some_and(|since| now > since + grace())
                && !std::mem::replace(&mut self.turn.was_stuck, true)
            {
                note(Note::Stuck { thread: self.number, site });
            }
            if is_signalled && is_deadlocked && self.accept_fatal_signal() {
                rota().hurry(grant);
            } else if is_signalled {
                report(Irregularity::Signal, self.number, site);
            } else if now >= deadline.at.saturating_add(deadline.slack) && rota().is_waiting(self.index) {
                report(deadline.cause, self.number, site);
            }
            if is_signalled || now >= deadline.at {
                rota().knock(self.index, grant);
            }
            super::loan::reclaim_token(now, self.index);
            let time = if now < deadline.at { period.min(deadline.at - now) } else { period };
            let timeout = [time / (1000 * MILLISECOND), time % (1000 * MILLISECOND)];
            let _ = word.compare_exchange(NOTHING, ASLEEP, Ordering::SeqCst, Ordering::SeqCst);
            let wait = [word.as_ptr() as usize, libc::FUTEX_WAIT as usize, ASLEEP as usize, timeout.as_ptr() as usize];
            gate::blocking_call(&ATTENTION, libc::SYS_futex, sys::padded(wait));
        }
    }

    /// The holder has made the thread in `slot`.
    pub fn seat_new_thread(&mut self, slot: usize) {
        *world().threads.desk(slot).reserve.lock() = Reserve::take();
        seat(slot).ordered_signals.store(0, Ordering::Relaxed);
        seat(slot).mask.store(self.signals.settled_mask, Ordering::Relaxed);
        let mut rota = rota();
        let delay = rota.pace.disturbance(0);
        rota.join(slot, delay.unwrap_or(0));
        self.turn.pace.created_thread();
    }

    /// For a new thread, before it runs any of the program.
    pub fn await_first_phase(&mut self) {
        if !rota().is_serial {
            self.start_isolating();
        }
        self.await_grant(Deadline::NONE, 0);
        self.shelf = rota().rank(self.index);
        self.adopt_reserve(*self.desk.reserve.lock());
    }

    /// The holder has ended, and has cleared the futex at `exit_word`.
    pub fn leave_rota(&mut self, exit_word: Option<usize>) {
        let mut rota = rota();
        exit_word.inspect(|&word| _ = rota.wake(word, u32::MAX, usize::MAX));
        rota.leave(self.index, grant);
    }
}
