//! When a thread keeps the token, and how a seed disturbs that.
//!
//! Time must not show, so all of it goes by counts. A round costs microseconds, so threads that do little but
//! synchronise run faster one at a time.

use bytemuck::Zeroable;

use super::rota::ROUND;
use super::{rota, takes_turns};
use crate::threads::Thread;

/// The starvation bound: after so many points a thread lets the others have the token, or stops at the fence.
const QUANTUM: u32 = 1024;
/// A thread that has kept the token for so many points writes straight to the store.
const SETTLED: u32 = 64;
/// A creator keeps the token for so many points of other kinds, so that the threads that it makes start together.
const CREATING: u32 = 32;
/// What a point adds to the rota's clock. With less, sleepers are late; with more, busy threads wait for them.
const POINT: u64 = 5000;

/// Rounds for locks and the like are paid for in credit. A line that was written in bulk is a sign of work, and earns
/// one; a page that was written thinly costs one. Both count in lots, so that a stray write changes nothing.
const ROUND_COST: i64 = 32;
const BULK_LINES_PER_PAGE: u64 = 8;
const LOT: u64 = 256;
const FULL_CREDIT: i64 = 4096 * ROUND_COST;
const TRIAL_CREDIT: i64 = 64 * ROUND_COST;

/// What a thread has just done with the token.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Point {
    /// Something that goes on, and still needs it.
    Unfinished,
    /// Used a lock, an atomic or the kernel.
    Exchange,
    /// Used a lock that no other thread does.
    Owned,
    /// Met the other threads, which now have work too.
    Meeting,
    /// Found that it has to wait for another.
    Yield,
}

#[derive(Zeroable)]
pub struct Pace {
    /// 0 for the plain schedule.
    random: u64,
    credit: i64,
    exchanges: u64,
    /// Without credit: after how many exchanges to try parallel phases again.
    next_trial: u64,
}

impl Pace {
    pub fn new(seed: u64) -> Self {
        Self { random: seed, credit: FULL_CREDIT, ..Self::zeroed() }
    }

    fn below(&mut self, limit: u64) -> u64 {
        self.random = self.random.wrapping_add(0x9e37_79b9_7f4a_7c15).max(1);
        let mix = |value: u64| (value ^ value >> 31).wrapping_mul(0xd6e8_feb8_6659_fd93);
        (mix(mix(self.random)) >> 32) % limit
    }

    pub fn shuffle(&mut self, turns: &mut [u16]) {
        for last in (1..if self.random == 0 { 0 } else { turns.len() }).rev() {
            turns.swap(last, self.below(last as u64 + 1) as usize);
        }
    }

    /// Whether to disturb a thread at its point `number`, and how long a delay to add. Ever fewer points are, so that
    /// short and long runs both get some and neither is swamped.
    #[inline]
    pub fn disturbance(&mut self, number: u64) -> Option<u64> {
        const LONGEST_DELAY_BITS: u64 = 13;
        let is_chosen = self.random != 0 && self.below(number.max(12)) < 4;
        is_chosen.then(|| if self.below(2) == 0 { 0 } else { ROUND << self.below(LONGEST_DELAY_BITS) })
    }

    /// A thread has published what it wrote in a parallel phase.
    pub fn account_for(&mut self, pages: u64, lines: u64) {
        let in_lots = |count: u64| (count / LOT * LOT) as i64;
        let change = if lines >= BULK_LINES_PER_PAGE * pages { in_lots(lines) } else { -in_lots(pages) };
        if self.next_trial != u64::MAX {
            self.credit = (self.credit + change).clamp(0, FULL_CREDIT);
        }
    }

    /// Threads spin, so each round may take a tick.
    pub fn end_credit(&mut self) {
        (self.credit, self.next_trial) = (0, u64::MAX);
    }

    /// Pays for a round, unless they have become too many.
    #[inline]
    fn affords_round(&mut self) -> bool {
        self.exchanges += 1;
        if self.credit <= 0 && self.exchanges >= self.next_trial {
            self.credit = TRIAL_CREDIT;
        }
        if self.credit <= 0 {
            return false;
        }
        (self.credit, self.next_trial) = (self.credit - ROUND_COST, 2 * self.exchanges);
        true
    }
}

#[derive(Default)]
pub struct Local {
    /// Points in the thread's life, and since it last got the token or began to run in parallel.
    all: u64,
    recent: u32,
    creating: u32,
    /// Bytes printed since the last point.
    output: usize,
    /// It has kept the token for want of credit.
    is_crowded: bool,
}

impl Local {
    pub fn restart(&mut self) {
        *self = Self { all: self.all, ..Self::default() };
    }

    pub fn created_thread(&mut self) {
        self.creating = CREATING;
    }

    pub fn count_output(&mut self, bytes: usize) -> usize {
        self.output += bytes;
        self.output
    }

    pub fn met_others(&mut self) {
        self.creating = 0;
    }

    /// Counts a point that needs no token, unless the thread has had its share.
    #[inline]
    pub fn allows_free_point(&mut self) -> bool {
        self.recent += 1;
        self.recent <= QUANTUM
    }
}

impl Thread {
    /// Makes sure of the token for something shared. Says whether that took a commit and a refresh.
    #[inline]
    pub fn begin_point(&mut self) -> bool {
        // Locks are best let go of first, or the others only queue up behind them.
        let bound = if self.sync.holds_locks() { 2 * QUANTUM } else { QUANTUM };
        self.take_turn() || self.turn.pace.recent >= bound && !self.sync.in_call() && self.pass_turn()
    }

    /// Keeps the token, or goes on in the next parallel phase.
    #[inline]
    pub fn end_point(&mut self, point: Point) {
        if takes_turns() && !self.turn.defers {
            self.decide(point);
        }
    }

    fn decide(&mut self, point: Point) {
        let (mut rota, local) = (rota(), &mut self.turn.pace);
        rota.clock += if point == Point::Yield { ROUND } else { POINT };
        (local.all, local.output) = (local.all + 1, 0);
        local.recent = local.recent.saturating_add(1);
        local.creating = local.creating.saturating_sub(1);
        self.turn.stall.reset();
        if point == Point::Unfinished {
            return;
        }
        let delay = rota.pace.disturbance(local.all);
        let keeps = match point {
            _ if delay.is_some() => false,
            _ if !rota.has_rivals() => true,
            Point::Yield => false,
            _ if self.sync.holds_locks() || local.creating != 0 => true,
            Point::Exchange => {
                local.is_crowded = !rota.pace.affords_round();
                local.is_crowded
            }
            _ => point == Point::Owned && local.is_crowded,
        };
        drop(rota);
        if !keeps {
            self.run_in_parallel(delay.unwrap_or(0));
        } else if local.recent == SETTLED {
            self.stop_isolating();
        }
    }
}
