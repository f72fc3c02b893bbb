//! System calls that may block. The caller has the token.
//!
//! Sleeps, and waits on [the program's own pipes](super::pipes), go through the rota. Any other call keeps the token, so that how long it
//! takes does not show, until another thread has waited too long and takes it.

use std::sync::atomic::Ordering;

use inspector_format::note::Irregularity;
use libc::*;

use super::rota::{Loan, PIPES, Wait};
use super::token::{Deadline, grant, now};
use super::{Point, grace, patience, report, rota, seat, takes_turns};
use crate::entry::ATTENTION;

use crate::sys::gate::Outcome;
use crate::sys::{self, Span, SysResult};
use crate::syscalls::Request;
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
        let (mut outcome, mut attention) = (call(self), 0);
        while outcome.was_interrupted() {
            attention |= ATTENTION.swap(0, Ordering::SeqCst);
            if self.next_handler().is_some() || world().process.ending.load(Ordering::SeqCst) {
                break;
            }
            outcome = call(self);
        }
        ATTENTION.fetch_or(attention, Ordering::SeqCst);
        outcome
    }

    /// Makes the call, if the rota has to know of it. `usual` makes it as in any other mode.
    pub fn syscall_in_turn(
        &mut self,
        request: &mut Request<'_>,
        usual: impl Fn(&mut Self, &mut Request<'_>) -> Outcome,
    ) -> Outcome {
        self.emit_output();
        let [first, second, third, fourth, ..] = request.arguments;
        let is_plain_clock = matches!(first as i32, CLOCK_REALTIME | CLOCK_MONOTONIC | CLOCK_BOOTTIME);
        let outcome = match request.number {
            _ if !takes_turns() => None,
            libc::SYS_sched_yield => Some(Ok(0).into()),
            libc::SYS_nanosleep => Some(self.sleep_in_turn(None, first, second).into()),
            libc::SYS_clock_nanosleep if is_plain_clock => {
                let clock = (second as i32 & TIMER_ABSTIME != 0).then_some(first as i32);
                Some(self.sleep_in_turn(clock, third, fourth).into())
            }
            libc::SYS_tgkill => self.signal_in_turn(request),
            _ => {
                self.expect_signals(request);
                self.await_own_descriptors(request, &usual)
            }
        };
        let outcome = outcome.unwrap_or_else(|| usual(self, request));
        seat(self.index).awaited_signals.store(0, Ordering::Relaxed);
        if let Outcome::Done(Ok(result)) = outcome {
            self.note_own_descriptors(request, result);
            if request.number == SYS_rt_sigtimedwait {
                self.account_for_signal(result as i32);
            }
            if request.number != SYS_futex {
                self.wake_waiters(PIPES);
            }
        }
        outcome
    }

    /// Holds a `write` to a standard stream, unless it is a large one.
    pub fn hold_write(&mut self, request: &Request<'_>) -> Option<Outcome> {
        let (descriptor, text) = (request.int(0), Span::at(request.arguments[1], request.arguments[2]));
        self.holds_output(descriptor).filter(|room| (1..=room.len()).contains(&text.len()))?;
        // If it has just failed, the program is to hear why.
        let is_taken = self.hold_output(descriptor, text, true) && self.holds_output(descriptor).is_some();
        is_taken.then(|| Ok(text.len()).into())
    }

    /// What a system call that has ended counts as. The program goes on at `place`.
    pub fn point_of_syscall(&self, number: i64, place: usize, outcome: Outcome) -> Point {
        let host = &crate::world::layout().host;
        match number {
            _ if self.creation.is_some() || outcome.was_interrupted() => Point::Unfinished,
            _ if matches!(outcome, Outcome::Done(Err(sys::Errno(EAGAIN | ETIMEDOUT)))) => Point::Yield,
            // The handler may have interrupted a synchronisation call, which now goes on.
            libc::SYS_rt_sigreturn if host.libc.contains(place) || host.library.contains(place) => Point::Unfinished,
            libc::SYS_sched_yield | libc::SYS_nanosleep | libc::SYS_clock_nanosleep => Point::Yield,
            libc::SYS_poll | libc::SYS_ppoll | libc::SYS_select | libc::SYS_pselect6 => Point::Yield,
            _ => Point::Exchange,
        }
    }

    /// For a thread that keeps looking at a clock, which the others may have to move.
    pub fn wait_for_the_clock(&mut self) {
        self.report_here(Irregularity::Timeout);
        self.pass_turn();
    }

    /// `time` points to a time on `clock`, or without one to a length of time.
    fn sleep_in_turn(&mut self, clock: Option<i32>, time: usize, unslept: usize) -> SysResult {
        let length = self.read_time(time, 1)?.saturating_sub(clock.map_or(Ok(0), sys::read_clock)?);
        let end = now().saturating_add(length);
        // How far off a given time is depends on how fast the run has been.
        match clock {
            Some(_) => self.block(Wait::OUTSIDE, Deadline::of_timeout(end)),
            None => self.block(Wait::lasting(length), Deadline::of_sleep(end)),
        };
        if self.next_handler().is_none() {
            return Ok(0);
        }
        let left = end.saturating_sub(now());
        if clock.is_none() && unslept != 0 {
            self.write_time(unslept, 1, left)?;
        }
        Err(sys::EINTR)
    }
}
