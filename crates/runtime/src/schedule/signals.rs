//! A signal that one thread sends another in its turn arrives at a fixed point. Any other is reported.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use inspector_format::note::Irregularity;

use super::rota::Woken;
use super::{rota, seat, takes_turns};
use crate::signals::actions::{Fate, fate_of};
use crate::signals::inbox::Info;
use crate::signals::{KICK, bit};
use crate::sys;
use crate::sys::gate::Outcome;
use crate::syscalls::Request;
use crate::threads::Thread;
use crate::world::world;

/// The holder is about to send `signal` to the thread in `slot`.
fn announce(slot: usize, signal: i32) {
    let (seat, mut rota) = (seat(slot), rota());
    seat.ordered_signals.fetch_or(bit(signal), SeqCst);
    // A thread that stays in the kernel must not be given the token.
    let ends_wait = match seat.mask.load(Relaxed) & bit(signal) {
        0 => matches!(fate_of(signal), Fate::Handled | Fate::Kills),
        // A call that was given up to the kernel may have ended already, or may be started again.
        _ => seat.awaited_signals.load(Relaxed) & bit(signal) != 0 && rota.is_outside(slot),
    };
    if ends_wait {
        rota.rouse(slot, Woken::BySignal);
    }
}

impl Thread {
    /// `tgkill`. The kernel's way, through the stub, takes time, so what the thread would take goes straight to it.
    pub(super) fn signal_in_turn(&mut self, request: &Request<'_>) -> Option<Outcome> {
        let (signal, threads) = (request.int(2), &world().threads);
        let is_ours = request.int(0) as u32 == world().leader.load(Relaxed) && (1..=64).contains(&signal);
        let slot = threads.find(request.int(1) as u32).filter(|_| is_ours)?;
        announce(slot, signal);
        let (inbox, seat) = (&threads.desk(slot).inbox, seat(slot));
        let is_direct = slot != self.index
            && (seat.mask.load(Relaxed) | seat.awaited_signals.load(Relaxed)) & bit(signal) == 0
            && ![KICK, libc::SIGKILL, libc::SIGCONT].contains(&signal)
            && matches!(fate_of(signal), Fate::Handled | Fate::Kills);
        if is_direct && signal > KICK && inbox.has_deliverable(!bit(signal)) {
            // The inbox is too short for a queue.
            self.report_here(Irregularity::Signal);
        } else if is_direct {
            inbox.add(Info::sent(signal, libc::SI_TKILL));
            threads.slot(slot).alert();
            return Some(Ok(0).into());
        }
        None
    }

    /// A call that only a signal ends gives the token up at once, unless such a signal is there already.
    pub(super) fn expect_signals(&mut self, request: &Request<'_>) {
        let set = |thread: &mut Self| thread.read::<u64>(request.arguments[0]).ok();
        let awaited = match request.number {
            libc::SYS_pause => Some(0),
            libc::SYS_rt_sigsuspend => set(self).map(|mask| !mask & self.signals.mask),
            libc::SYS_rt_sigtimedwait if request.arguments[2] == 0 => set(self),
            _ => None,
        };
        let Some(awaited) = awaited.filter(|_| self.next_handler().is_none()) else { return };
        let mut pending = 0u64;
        let answer = self.desk.scratch().start;
        if self.in_leader(move || sys::sys!(SYS_rt_sigpending, answer, 8)).is_ok() {
            pending = sys::raw::load(answer);
        }
        if pending & awaited == 0 {
            // No thread can wait for this one, so it marks a wait for nothing in particular.
            seat(self.index).awaited_signals.store(awaited | bit(libc::SIGKILL), Relaxed);
        }
    }

    pub(super) fn has_outside_signal(&self) -> bool {
        let ordered = seat(self.index).ordered_signals.load(SeqCst);
        self.desk.inbox.peek(self.signals.mask | ordered).is_some_and(|signal| fate_of(signal) != Fate::Ignored)
    }

    /// For a run that has nothing left to do, and so is the same whenever it is ended. Says whether it is being ended.
    pub(super) fn accept_fatal_signal(&self) -> bool {
        let fatal = self.desk.inbox.peek(self.signals.mask).filter(|&signal| fate_of(signal) == Fate::Kills);
        fatal.inspect(|&signal| _ = seat(self.index).ordered_signals.fetch_or(bit(signal), SeqCst)).is_some()
    }

    /// The thread is about to act on a signal that was sent to it.
    pub fn account_for_signal(&mut self, signal: i32) {
        let was_ordered = seat(self.index).ordered_signals.fetch_and(!bit(signal), SeqCst) & bit(signal) != 0;
        let is_caused = matches!(signal, libc::SIGPIPE | libc::SIGXFSZ);
        if takes_turns() && !was_ordered && !is_caused && fate_of(signal) != Fate::Ignored {
            self.report_here(Irregularity::Signal);
        }
    }
}
