//! Keeps plain flags alive in the isolated model: a thread that runs long without synchronising makes all threads
//! commit and refresh, and one that is only waiting for that ends isolation.

use std::sync::atomic::Ordering;

use inspector_format::note::SwitchReason;

use super::Thread;
use crate::code::spin;
use crate::signals::KICK;
use crate::sys::context::Context;
use crate::sys::{self, MICROSECOND, sys};
use crate::world::world;

const PERIOD_NANOSECONDS: usize = 2_000_000;
const LONGEST_PAUSE: u32 = 16;
/// Ticks cost at most one part in this many.
const COST_SHARE: u64 = 30;
/// A wait this long is worth a switch: it will not be the last.
const SPINS_BEFORE_SWITCH: u32 = 4;

#[derive(Default)]
pub struct Ticks {
    timer: Option<i32>,
    /// The thread has committed and refreshed since the last tick.
    pub active: bool,
    pause: u32,
    skipped: u32,
    not_before: u64,
    spins: u32,
    registers: [usize; 16],
}

impl Ticks {
    pub fn start(&mut self) {
        if self.timer.is_some() {
            return;
        }
        let mut event = [0i32; 16];
        (event[2], event[3], event[4]) = (KICK, libc::SIGEV_THREAD_ID, sys::thread_id() as i32);
        let mut timer = 0i32;
        if sys!(SYS_timer_create, libc::CLOCK_THREAD_CPUTIME_ID, &raw const event, &raw mut timer).is_ok() {
            let times = [0, PERIOD_NANOSECONDS, 0, PERIOD_NANOSECONDS];
            let _ = sys!(SYS_timer_settime, timer, 0, &raw const times, 0);
            self.timer = Some(timer);
        }
    }

    pub fn stop(&mut self) {
        if let Some(timer) = self.timer.take() {
            let _ = sys!(SYS_timer_delete, timer);
        }
    }
}

impl Thread {
    pub fn tick(&mut self, context: &Context, in_program: bool) {
        if crate::schedule::is_on() {
            return self.tick_in_turns(context, in_program);
        }
        if std::mem::take(&mut self.ticks.active) || self.sync.in_call() || self.ticks.timer.is_none() {
            (self.ticks.pause, self.ticks.skipped) = (0, 0);
            return;
        }
        if world().threads.live() == 1 {
            // It may be waiting for what the last of the others wrote.
            return self.refresh_private();
        }
        let registers = context.general_registers();
        let waits = in_program && {
            let stands_still = std::mem::replace(&mut self.ticks.registers, registers) == registers;
            spin::is_waiting(self, stands_still)
        };
        if waits && !world().switch_noted.load(Ordering::Relaxed) {
            self.ticks.spins += 1;
            if self.ticks.spins >= SPINS_BEFORE_SWITCH {
                return self.leave_isolation(SwitchReason::Spin);
            }
        }
        let started = sys::cycles();
        self.ticks.skipped += 1;
        if !waits && (self.ticks.skipped <= self.ticks.pause || started < self.ticks.not_before) {
            return;
        }
        if let Some(lead) = self.try_lead() {
            self.holding_all(lead, |_| ());
            let now = self.charge_commits(started, 1);
            (self.ticks.pause, self.ticks.skipped) = ((self.ticks.pause * 2).clamp(1, LONGEST_PAUSE), 0);
            self.ticks.not_before = now + ((now - started) * COST_SHARE).min(500_000 * MICROSECOND);
        }
    }
}
