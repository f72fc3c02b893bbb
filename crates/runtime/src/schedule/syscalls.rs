//! System calls as turns. The caller has the token.
//!
//! Sleeps, and waits on [the program's own pipes](super::pipes), go through the rota. Any other call that may block is
//! made under a [loan](super::loan).

use std::sync::atomic::Ordering;

use inspector_format::note::Irregularity;
use libc::*;

use super::rota::{PIPES, Wait};
use super::token::{Deadline, now};
use super::{Point, seat, takes_turns};
use crate::sys::gate::Outcome;
use crate::sys::{self, SysResult};
use crate::syscalls::Request;
use crate::threads::Thread;
use crate::world::layout;

impl Thread {
    /// Makes the call, if the rota has to know of it. `usual` makes it as in any other mode. The thread has just
    /// committed, unless it is in a synchronisation call.
    pub fn syscall_in_turn(
        &mut self,
        request: &mut Request<'_>,
        usual: impl Fn(&mut Self, &mut Request<'_>) -> Outcome,
    ) -> Outcome {
        self.turn.is_clean |= !self.sync.in_call();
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

    /// The program goes on at `place`. A call that `is_point` was made by [`Self::syscall_in_turn`].
    pub fn end_syscall_in_turn(&mut self, number: i64, place: usize, outcome: Outcome, is_point: bool) {
        // The runtime's own signals come at any time, so a call that they alone cut short must not count.
        let is_over = !outcome.was_interrupted() || self.next_handler().is_some();
        if is_point && is_over {
            self.end_point(self.point_of_syscall(number, place, outcome));
        }
        self.turn.is_clean = false;
    }

    fn point_of_syscall(&self, number: i64, place: usize, outcome: Outcome) -> Point {
        let host = &layout().host;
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
