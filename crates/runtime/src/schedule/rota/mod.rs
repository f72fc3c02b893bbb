//! Whose turn it is. Until the rota is told to hurry, what it decides does not depend on when it is told things.

#[cfg(test)]
mod tests;
mod waits;

use bytemuck::Zeroable;
use inspector_bounded::Bounded;
use inspector_channel::SLOTS;
use inspector_format::SiteId;

pub use self::waits::{PIPES, Wait, Woken};
use super::pace::Pace;

/// The rota's own clock, by which threads sleep, gains so many nanoseconds in each round.
pub const ROUND: u64 = 50_000;
pub const NEVER: u64 = u64::MAX;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Grant {
    Token = 2,
    /// The parallel phase has begun.
    Run = 3,
}

/// Tells the thread in a slot that it may go on.
pub trait Granter: FnMut(usize, Grant) {}
impl<F: FnMut(usize, Grant)> Granter for F {}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(u8)]
enum Place {
    Absent = 0,
    Running,
    /// It wants the token.
    Ready,
    Holding,
    /// It has had its turn, and waits for the parallel phase.
    Resting,
    /// It takes no part in the rounds.
    Waiting,
}

#[derive(Clone, Copy, Zeroable)]
struct Member {
    place: Place,
    woken: Woken,
    /// In real time, the wait is over.
    knocks: bool,
    /// The wait is one that the seed has put in.
    is_delayed: bool,
    /// The smallest number that no other thread had when this one started.
    rank: u16,
    wait: Wait,
    ticket: u64,
    wakes_at: u64,
}

/// A system call that the holder of the token may be blocked in.
#[derive(Clone, Copy, Zeroable)]
pub struct Loan {
    pub slot: usize,
    pub thread: u32,
    pub site: SiteId,
    /// When it runs out in real time, or 0 if there is none.
    pub until: u64,
}

#[derive(Zeroable)]
pub struct Rota {
    pub pace: Pace,
    pub loan: Loan,
    /// There are no parallel phases.
    pub is_serial: bool,
    /// Timing has got into the run, so whoever knocks is let in at once.
    pub hurries: bool,
    /// Nobody runs, and nobody will until someone knocks.
    is_idle: bool,
    pub rounds: u64,
    pub turns: u64,
    pub clock: u64,
    /// No sleeper is due before this.
    next_wake: u64,
    tickets: u64,
    running: u32,
    /// Those that are ready or resting, and those that knock.
    contenders: u32,
    knockers: u32,
    /// The slots that are in use, oldest thread first.
    order: Bounded<u16, SLOTS>,
    /// This serial phase's turns, and how many of them have begun.
    queue: Bounded<u16, { 4 * SLOTS }>,
    served: usize,
    /// The first so many are those that came from the fence.
    from_fence: usize,
    ranks: [bool; SLOTS],
    members: [Member; SLOTS],
}

impl Rota {
    pub fn start(&mut self, main: usize, seed: u64, is_serial: bool) {
        (self.pace, self.is_serial, self.next_wake) = (Pace::new(seed), is_serial, NEVER);
        self.join(main, 0);
        self.put(main, Place::Holding);
    }

    fn put(&mut self, slot: usize, place: Place) {
        let contends = |place| u32::from(matches!(place, Place::Ready | Place::Resting));
        let member = &mut self.members[slot];
        self.contenders = self.contenders + contends(place) - contends(std::mem::replace(&mut member.place, place));
        self.knockers -= u32::from(std::mem::take(&mut member.knocks));
    }

    fn slots(&self) -> impl Iterator<Item = usize> + Clone {
        self.order.iter().map(|&slot| usize::from(slot))
    }

    /// The holder has made a thread, which starts in the next parallel phase, or after `delay`.
    pub fn join(&mut self, slot: usize, delay: u64) {
        let rank = self.ranks.iter().position(|&is_taken| !is_taken).unwrap_or(0);
        self.ranks[rank] = true;
        self.members[slot].rank = rank as u16;
        self.order.push(slot as u16);
        self.sit_out(slot, delay);
    }

    pub fn rank(&self, slot: usize) -> usize {
        self.members[slot].rank.into()
    }

    /// The slot of a thread, counting from the oldest.
    pub fn nth(&self, position: usize) -> Option<usize> {
        self.slots().nth(position)
    }

    /// How many threads take part in the rounds, the holder aside.
    pub fn active(&self) -> u32 {
        self.contenders + self.running
    }

    /// Whether the holder is keeping anyone waiting.
    #[inline]
    pub fn has_rivals(&self) -> bool {
        self.contenders != 0 || self.clock >= self.next_wake || self.hurries && self.knockers != 0
    }

    pub fn has_knockers(&self) -> bool {
        self.knockers != 0
    }

    /// For a thread that is running: whether another is too.
    pub fn has_other_runners(&self) -> bool {
        self.running > 1
    }

    /// A thread has come to the fence.
    pub fn arrive(&mut self, slot: usize, grant: impl Granter) {
        self.put(slot, Place::Ready);
        self.running -= 1;
        if self.running == 0 {
            self.line_up();
            self.from_fence = self.queue.len();
            self.advance(grant);
        }
    }

    /// The holder gives the token up, and wants it back in the next round.
    pub fn pass(&mut self, slot: usize, grant: impl Granter) {
        self.put(slot, Place::Ready);
        self.advance(grant);
    }

    /// Whether some thread has yet to publish what it wrote in the last parallel phase.
    pub fn has_unpublished(&self) -> bool {
        self.served < self.from_fence
    }

    /// The holder gives the token up, and wants it back in this round.
    pub fn go_last(&mut self, slot: usize, grant: impl Granter) {
        self.queue.push(slot as u16);
        self.pass(slot, grant);
    }

    /// The holder gives the token up, and goes on in the first parallel phase after `delay`.
    pub fn rest(&mut self, slot: usize, delay: u64, grant: impl Granter) {
        self.sit_out(slot, delay);
        self.advance(grant);
    }

    /// The holder has ended.
    pub fn leave(&mut self, slot: usize, grant: impl Granter) {
        self.put(slot, Place::Absent);
        self.ranks[usize::from(self.members[slot].rank)] = false;
        self.order.retain(|&other| usize::from(other) != slot);
        self.advance(grant);
    }

    fn line_up(&mut self) {
        self.queue.clear();
        self.served = 0;
        for position in 0..self.order.len() {
            let slot = self.order[position];
            if self.members[usize::from(slot)].place == Place::Ready {
                self.queue.push(slot);
            }
        }
        self.from_fence = 0;
        self.pace.shuffle(&mut self.queue);
    }

    /// Nobody holds the token, and nobody is running.
    fn advance(&mut self, mut grant: impl Granter) {
        (self.is_idle, self.loan.until) = (false, 0);
        while self.served == self.queue.len() {
            if !self.admit_those_due() {
                self.is_idle = true;
                return;
            }
            (self.clock, self.rounds) = (self.clock + ROUND, self.rounds + 1);
            let is_parallel = self.contenders > 1 && !self.is_serial;
            for position in 0..self.order.len() {
                let slot = usize::from(self.order[position]);
                if self.members[slot].place == Place::Resting {
                    self.put(slot, if is_parallel { Place::Running } else { Place::Ready });
                    if is_parallel {
                        self.running += 1;
                        grant(slot, Grant::Run);
                    }
                }
            }
            if self.running != 0 {
                return;
            }
            self.line_up();
        }
        let slot = usize::from(self.queue[self.served]);
        self.served += 1;
        self.put(slot, Place::Holding);
        grant(slot, Grant::Token);
    }
}
