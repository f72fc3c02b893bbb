//! Futexes between the program's own threads, queued by the rota. The caller has the token.

use std::sync::atomic::Ordering::Relaxed;

use inspector_format::note::{Irregularity, SwitchReason};
use libc::*;

use super::rota::{Wait, Woken};
use super::token::{Deadline, now};
use super::{rota, takes_turns};
use crate::sys::gate::Outcome;
use crate::sys::{self, Errno, SysResult, raw};
use crate::threads::Thread;
use crate::world::layout;

const ALL: u32 = u32::MAX;

impl Thread {
    /// Gives `None` for a call that the kernel is to make: the words, which are as [`Self::reach`] gave them, may be
    /// another process's too.
    pub fn futex_in_turn(&mut self, arguments: [usize; 6], by_libc: bool) -> Option<Outcome> {
        let [word, operation, value, timeout, second, extra] = arguments;
        if !takes_turns() || !layout().alias.contains(word) {
            return None;
        }
        if !by_libc {
            self.note_own_synchronisation(SwitchReason::Futex);
        }
        let (command, value) = (operation as i32 & FUTEX_CMD_MASK, value as u32);
        let is_real_time = operation as i32 & FUTEX_CLOCK_REALTIME != 0 || command == FUTEX_LOCK_PI;
        let clock = (command != FUTEX_WAIT).then_some(if is_real_time { CLOCK_REALTIME } else { CLOCK_MONOTONIC });
        let bits = if matches!(command, FUTEX_WAIT_BITSET | FUTEX_WAKE_BITSET) { extra as u32 } else { ALL };
        let tid = if by_libc { self.slot.tid.load(Relaxed) } else { self.visible_id() };
        let count = (value as i32).max(1) as usize;
        let result = match command {
            _ if bits == 0 || !word.is_multiple_of(4) => Err(sys::EINVAL),
            FUTEX_WAIT | FUTEX_WAIT_BITSET => {
                // C++ and Rust tell a time-out from a wake-up by the clock.
                let checks_clock = !by_libc || !layout().host.operator_new.is_empty();
                return Some(self.wait_on(Wait::on(word, bits), value, timeout, clock, checks_clock));
            }
            FUTEX_WAKE | FUTEX_WAKE_BITSET => Ok(rota().wake(word, bits, count)),
            FUTEX_CMP_REQUEUE if raw::load::<u32>(word) != extra as u32 => Err(Errno(EAGAIN)),
            FUTEX_REQUEUE | FUTEX_CMP_REQUEUE => {
                let mut rota = rota();
                Ok(rota.wake(word, ALL, value as usize) + rota.requeue(word, second, timeout as u32 as usize))
            }
            FUTEX_WAKE_OP => self.modify(second, extra as u32).map(|holds| {
                let mut rota = rota();
                rota.wake(word, ALL, count)
                    + if holds { rota.wake(second, ALL, (timeout as i32).max(1) as usize) } else { 0 }
            }),
            FUTEX_LOCK_PI | FUTEX_LOCK_PI2 | FUTEX_TRYLOCK_PI => {
                return Some(self.lock_for_kernel(word, tid, command != FUTEX_TRYLOCK_PI, timeout, clock));
            }
            FUTEX_UNLOCK_PI if raw::load::<u32>(word) & FUTEX_TID_MASK != tid => Err(Errno(EPERM)),
            FUTEX_UNLOCK_PI => self.write(word, 0u32).inspect(|()| self.wake_waiters(word)).map(|()| 0),
            _ => Err(Errno(ENOSYS)),
        };
        Some(result.into())
    }

    pub fn wake_waiters(&mut self, word: usize) {
        rota().wake(word, ALL, usize::MAX);
    }

    /// Applies the packed operation of `FUTEX_WAKE_OP`, and says whether its comparison held.
    fn modify(&mut self, word: usize, packed: u32) -> SysResult<bool> {
        let [operand, compared] = [8, 20].map(|shift| (packed << shift) as i32 >> 20);
        let operand = if (packed >> 28) as i32 & FUTEX_OP_OPARG_SHIFT != 0 { 1 << (operand & 31) } else { operand };
        let old = raw::load::<i32>(word);
        let results = [operand, old.wrapping_add(operand), old | operand, old & !operand, old ^ operand];
        let verdicts =
            [old == compared, old != compared, old < compared, old <= compared, old > compared, old >= compared];
        let chosen = results.get(packed as usize >> 28 & 7).zip(verdicts.get(packed as usize >> 24 & 15));
        let (&new, &holds) = chosen.ok_or(Errno(ENOSYS))?;
        self.write(word, new).map(|()| holds)
    }

    /// `timeout` points to a time on `clock`, or without one to a length of time.
    fn wait_on(
        &mut self,
        wait: Wait,
        expected: u32,
        timeout: usize,
        clock: Option<i32>,
        checks_clock: bool,
    ) -> Outcome {
        let time = match (timeout != 0).then(|| self.read_time(timeout, 1)).transpose() {
            Ok(time) => time,
            Err(error) => return Err(error).into(),
        };
        let left = time.map(|time| time.saturating_sub(clock.map_or(0, |clock| sys::read_clock(clock).unwrap_or(0))));
        if raw::load::<u32>(wait.key) != expected {
            return Err(Errno(EAGAIN)).into();
        }

        if left == Some(0) {
            if time != Some(0) {
                self.report_here(Irregularity::Timeout);
            }
            return Err(Errno(ETIMEDOUT)).into();
        }
        let end = left.map(|left| now().saturating_add(left));
        let woken = self.block(wait, end.map_or(Deadline::NONE, Deadline::of_timeout));
        if checks_clock && end.is_some_and(|end| now() >= end) {
            self.report_here(Irregularity::Timeout);
        }
        match woken {
            Woken::InTurn => Ok(0).into(),
            Woken::BySignal if left.is_none() => Outcome::Restartable,
            Woken::BySignal => Err(sys::EINTR).into(),
            Woken::FromOutside => Err(Errno(ETIMEDOUT)).into(),
        }
    }

    /// A priority-inheriting lock. Priorities mean nothing where threads take turns.
    fn lock_for_kernel(&mut self, word: usize, tid: u32, waits: bool, timeout: usize, clock: Option<i32>) -> Outcome {
        loop {
            let old = raw::load::<u32>(word);
            match old & FUTEX_TID_MASK {
                0 => return self.write(word, old | tid).map(|()| 0).into(),
                owner if owner == tid => return Err(Errno(EDEADLK)).into(),
                _ if !waits => return Err(Errno(EAGAIN)).into(),
                _ => _ = self.write(word, old | FUTEX_WAITERS),
            }
            match self.wait_on(Wait::on(word, ALL), old | FUTEX_WAITERS, timeout, clock, false) {
                Outcome::Done(Ok(_)) => {}
                outcome if outcome.was_interrupted() => return Outcome::NotStarted,
                outcome => return outcome,
            }
        }
    }
}
