//! Trades precision for speed, by keeping the cost of tracking within shares of the thread's CPU time.

use std::sync::atomic::{AtomicI64, Ordering};

use bytemuck::Zeroable;

use crate::sys::{self, MICROSECOND};
use crate::world::{layout, world};

const MILLISECOND: i64 = 1000 * MICROSECOND as i64;
/// What the kernel spends on a trap, outside our handler.
const TRAP_DELIVERY: u64 = 3 * MICROSECOND;
/// What the collector spends on a kilobyte of the log.
const LOGGED_KILOBYTE: u64 = 6 * MICROSECOND;
/// Being preempted is no cost, so whatever takes longer than this is held against the thread's CPU clock.
const SUSPICIOUSLY_LONG: u64 = 100 * MICROSECOND;
/// That clock takes a system call to read, so budgets are otherwise topped up only this often.
const PAY_PERIOD: u64 = 500 * MICROSECOND;
/// Time spent blocked earns this many times less than time spent running.
const BLOCKED_DISCOUNT: u64 = 8;
/// About what the head start for sealing buys.
const AFFORDABLE_TRAPS: u32 = 1000;

/// Cycles that may be spent, earned as a share of the time that the thread runs.
#[derive(Zeroable)]
struct Budget {
    balance: i64,
    limit: i64,
    percent: i64,
}

impl Budget {
    fn earn(&mut self, cycles: i64) {
        self.balance = (self.balance + cycles * self.percent / 100).min(self.limit);
    }

    #[inline]
    fn spend(&mut self, cycles: u64) {
        self.balance = (self.balance - cycles as i64).max(-self.limit);
    }
}

/// How much of the head start that threads share is taken, in thousandths of one thread's full budgets. It lets a short
/// run be recorded in full without letting thousands of short threads each overspend.
#[derive(Zeroable)]
pub struct Allowance(AtomicI64);

const FULL_SHARE: i64 = 1000;
const SHARED_HEAD_START: i64 = 8 * FULL_SHARE;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pressure {
    Relaxed,
    /// Open more at a time, and let bulk writes through.
    Strained,
    /// Leave pages loose.
    Exhausted,
}

/// What a trap was for.
#[derive(Clone, Copy)]
pub enum Purpose {
    Plain,
    /// A write under a lock, or an access beside one, kept exact under pressure.
    Guarded,
    Loose,
}

#[derive(Zeroable)]
pub struct Governor {
    /// All tracking.
    tracking: Budget,
    /// Sealing pages at the start of a node, to learn which of them it uses.
    resealing: Budget,
    /// Keeping the writes made under a lock exact, when `tracking` has run out.
    guarded: Budget,
    /// What the traps that left pages loose have cost since those were last tightened.
    loosening: u64,
    /// What the traps since the last sealing cost, and so what sealing now would cost again.
    reopening: u64,
    /// The counter and the CPU clock when budgets were last topped up, and the time spent blocked since.
    paid_at: u64,
    cpu_time: u64,
    blocked: u64,
    /// The thread runs in parallel phases, so time must not show. Traps are counted instead: all, those since the last
    /// sealing, and how many more sealing may cause.
    is_counting: bool,
    traps: u32,
    recent_traps: u32,
    spare_traps: u32,
}

fn cpu_time() -> u64 {
    sys::read_clock(libc::CLOCK_THREAD_CPUTIME_ID).unwrap_or(0) / 1000 * MICROSECOND
}

impl Governor {
    pub fn new() -> Self {
        let taken = &world().process.allowance.0;
        let share = ((SHARED_HEAD_START - taken.load(Ordering::Relaxed)) / 4).clamp(0, FULL_SHARE);
        taken.fetch_add(share, Ordering::Relaxed);
        let budget = |milliseconds: i64, percent| {
            let limit = milliseconds * MILLISECOND;
            Budget { balance: limit * share / FULL_SHARE, limit, percent }
        };
        Self {
            tracking: budget(30, 12),
            resealing: budget(10, 3),
            guarded: budget(150, 4),
            loosening: 0,
            reopening: 0,
            paid_at: sys::cycles(),
            cpu_time: cpu_time(),
            blocked: 0,
            is_counting: false,
            traps: 0,
            recent_traps: 0,
            spare_traps: AFFORDABLE_TRAPS,
        }
    }

    /// Starts going by counts, and says whether that is a change.
    pub fn start_counting(&mut self) -> bool {
        !std::mem::replace(&mut self.is_counting, true)
    }

    pub fn stop_counting(&mut self) {
        self.is_counting = false;
    }

    #[inline]
    pub fn is_counting(&self) -> bool {
        self.is_counting
    }

    /// Returns what the thread has not spent.
    pub fn retire(&mut self) {
        let unspent = self.tracking.balance.max(0) * FULL_SHARE / self.tracking.limit;
        let give_back = |taken: i64| Some((taken - unspent).max(0));
        let _ = world().process.allowance.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, give_back);
    }

    /// Tops the budgets up, and gives the CPU time since it last did.
    #[cold]
    fn pay(&mut self, now: u64) -> u64 {
        let last = std::mem::replace(&mut self.cpu_time, cpu_time());
        let ran = self.cpu_time.saturating_sub(last);
        let earning = ran + std::mem::take(&mut self.blocked) / BLOCKED_DISCOUNT;
        for budget in [&mut self.tracking, &mut self.resealing, &mut self.guarded] {
            budget.earn(earning as i64);
        }
        self.paid_at = now;
        ran
    }

    #[inline]
    pub fn advance(&mut self, now: u64) {
        if now.wrapping_sub(self.paid_at) > PAY_PERIOD {
            self.pay(now);
        }
    }

    /// How much of the time from `started` to `now` the thread can have been running.
    #[inline]
    pub fn cost(&mut self, started: u64, now: u64) -> u64 {
        let cycles = now.saturating_sub(started);
        if cycles > SUSPICIOUSLY_LONG {
            return cycles.min(self.pay(now));
        }
        self.advance(now);
        cycles
    }

    pub fn was_blocked(&mut self, cycles: u64) {
        self.blocked += cycles;
    }

    #[inline]
    pub fn charge(&mut self, cycles: u64) {
        self.tracking.spend(cycles);
    }

    #[inline]
    pub fn charge_logging(&mut self, bytes: usize) {
        self.tracking.spend(bytes as u64 * LOGGED_KILOBYTE / 1024);
    }

    /// Books a trap whose handler began at `started`, and returns its whole cost.
    pub fn charge_trap(&mut self, started: u64, purpose: Purpose) -> u64 {
        let cycles = self.cost(started, sys::cycles()) + TRAP_DELIVERY;
        self.tracking.spend(cycles);
        self.reopening += cycles;
        if self.is_counting {
            (self.traps, self.recent_traps) = (self.traps.saturating_add(1), self.recent_traps.saturating_add(1));
        }
        match purpose {
            // Closing the page again costs about as much.
            Purpose::Guarded => self.guarded.spend(2 * cycles),
            Purpose::Loose => self.loosening += cycles,
            Purpose::Plain => {}
        }
        cycles
    }

    #[inline]
    pub fn pressure(&self) -> Pressure {
        match self.tracking.balance {
            _ if layout().settings.exact || self.is_counting => Pressure::Relaxed,
            _ if !layout().settings.records => Pressure::Exhausted,
            ..=0 => Pressure::Exhausted,
            balance if balance < self.tracking.limit / 2 => Pressure::Strained,
            _ => Pressure::Relaxed,
        }
    }

    /// How much to open for a read, which needs no private copy.
    pub fn pressure_on_reads(&self) -> Pressure {
        match self.traps / AFFORDABLE_TRAPS {
            _ if !layout().settings.records => Pressure::Exhausted,
            _ if !self.is_counting => self.pressure(),
            0..2 => Pressure::Relaxed,
            2..4 => Pressure::Strained,
            _ => Pressure::Exhausted,
        }
    }

    /// Whether writes under a lock are still kept exact. In the shared model they would be contested anyway.
    #[inline]
    pub fn affords_guarding(&self) -> bool {
        self.guarded.balance > 0 && !world().shared.load(Ordering::Relaxed) && !layout().settings.deterministic
    }

    /// Whether pages are still worth making private copies of.
    #[inline]
    pub fn affords_copies(&self) -> bool {
        self.guarded.balance > 0 || self.pressure() < Pressure::Exhausted
    }

    /// `pages` stay hot for one more commit and refresh, only because they are written under a lock.
    pub fn charge_spared(&mut self, pages: usize) {
        self.guarded.spend(pages as u64 * MICROSECOND / 5);
    }

    pub fn give_up_guarding(&mut self) {
        self.guarded.balance = -self.guarded.limit;
    }

    /// Loose pages have been made read-only, and will trap again.
    pub fn charge_tightening(&mut self, started: u64) {
        let cycles = self.cost(started, sys::cycles());
        self.guarded.spend(cycles + std::mem::take(&mut self.loosening));
    }

    /// Whether to seal everything now. Sealing costs about half as much as opening.
    #[inline]
    pub fn affords_sealing(&mut self) -> bool {
        if !layout().settings.records {
            return false;
        }
        if self.is_counting {
            let left = self.spare_traps.checked_sub(self.recent_traps.max(1));
            return left.inspect(|&left| (self.spare_traps, self.recent_traps) = (left, 0)).is_some();
        }
        let cost = (self.reopening + self.reopening / 2) as i64;
        if self.resealing.balance < cost.min(self.resealing.limit) {
            return false;
        }
        // A large debt is allowed here: it is what spaces out the sealings of a large working set.
        self.resealing.balance -= cost;
        (self.reopening, self.loosening) = (0, 0);
        true
    }
}
