//! A thread keeps the token through a system call that may block, so that how long the call takes does not show, until
//! another thread has waited too long and takes it.

use std::sync::atomic::Ordering;

use inspector_format::note::Irregularity;

use super::rota::{Loan, Wait};
use super::token::{Deadline, grant, now};
use super::{grace, patience, report, rota, seat, takes_turns};
use crate::entry::Postponed;
use crate::sys::gate::Outcome;
use crate::threads::Thread;
use crate::world::world;

/// For the thread in `slot`, which is waiting: takes the token from a holder that has been blocked for too long.
pub(super) fn reclaim_token(now: u64, slot: usize) {
    let is_overdue = |loan: &Loan| loan.until != 0 && now > loan.until;
    let mut rota = rota();
    let loan = rota.loan;
    if is_overdue(&loan) && rota.is_held_up(slot) {
        rota.block(loan.slot, Wait::OUTSIDE, grant);
        drop(rota);
        report(Irregularity::BlockedCall, loan.thread, loan.site);
    }
}

impl Thread {
    /// As [`Self::parked`], for a call that may wait for another thread or for the world outside.
    #[inline]
    pub fn blocking<R>(&mut self, syscall: i64, work: impl FnOnce(&mut Self) -> R) -> R {
        let loan = takes_turns().then(|| self.lend_token(syscall));
        let result = self.parked(syscall, work);
        if let Some(loan) = loan {
            self.recover_token(loan);
        }
        result
    }

    /// The loan has no time if the token is given up at once.
    fn lend_token(&mut self, syscall: i64) -> Loan {
        // A reader that is only slow, such as a pager, is the likeliest reason for a write to block.
        let time = if matches!(syscall, libc::SYS_write | libc::SYS_writev) { patience() } else { grace() };
        let site = self.prepare_hand_over();
        let mut rota = rota();
        let loan = Loan { slot: self.index, thread: self.number, site, until: now() + time };
        if self.waits_for_signal() || rota.hurries {
            rota.block(self.index, Wait::OUTSIDE, grant);
            return Loan { until: 0, ..loan };
        }
        rota.loan = loan;
        loan
    }

    fn recover_token(&mut self, Loan { until, site, .. }: Loan) {
        let mut rota = rota();
        if until != 0 && (rota.loan.slot, rota.loan.until) == (self.index, until) {
            rota.loan.until = 0;
            return;
        }
        rota.knock(self.index, grant);
        drop(rota);
        // If another thread sent the signal, it has ended the wait already.
        self.await_grant(if self.waits_for_signal() { Deadline::SIGNALLED } else { Deadline::NONE }, site);
    }

    fn waits_for_signal(&self) -> bool {
        seat(self.index).awaited_signals.load(Ordering::Relaxed) != 0
    }

    /// As [`Self::blocking`], for a call that is started again without a new turn if only the runtime cut it short.
    pub fn blocking_call(&mut self, syscall: i64, call: impl Fn(&mut Self) -> Outcome) -> Outcome {
        self.blocking(
            syscall,
            |thread| if thread.waits_for_signal() { thread.until_signalled(call) } else { call(thread) },
        )
    }

    /// Repeats `call` while nothing but the runtime's own signals cuts it short.
    pub(super) fn until_signalled(&mut self, mut call: impl FnMut(&mut Self) -> Outcome) -> Outcome {
        let (mut outcome, mut postponed) = (call(self), Postponed::default());
        while outcome.was_interrupted() {
            postponed.take_attention();
            if self.next_handler().is_some() || world().process.ending.load(Ordering::SeqCst) {
                break;
            }
            outcome = call(self);
        }
        outcome
    }
}
