//! The threads that take no part in the rounds, and how they come back: woken by another, by the rota's clock, or by
//! *knocking* once their wait is over in real time.

use bytemuck::Zeroable;

use super::{Granter, Member, NEVER, Place, Rota};

/// What those that wait on the program's own pipes wait on. No futex is there.
pub const PIPES: usize = 1;

/// Why a wait ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum Woken {
    /// By another thread, or by the rota's clock.
    InTurn = 0,
    BySignal,
    /// By a time-out, or something else outside the program.
    FromOutside,
}

/// What a thread waits for.
#[derive(Clone, Copy, Zeroable)]
pub struct Wait {
    /// A futex and its bit set, or 0.
    pub key: usize,
    pub bits: u32,
    /// How long it lasts on the rota's clock.
    pub length: u64,
    /// Only another thread or a signal can end it.
    pub is_endless: bool,
}

impl Wait {
    pub const OUTSIDE: Self = Self { key: 0, bits: 0, length: NEVER, is_endless: false };

    pub fn lasting(length: u64) -> Self {
        Self { length: length.min(1 << 62), ..Self::OUTSIDE }
    }

    pub fn on(key: usize, bits: u32) -> Self {
        Self { key, bits, ..Self::OUTSIDE }
    }
}

impl Rota {
    fn find(&self, wanted: impl Fn(&Member) -> bool, key: impl Fn(&Member) -> u64) -> Option<usize> {
        let is_it = |&slot: &usize| self.members[slot].place == Place::Waiting && wanted(&self.members[slot]);
        self.slots().filter(is_it).min_by_key(|&slot| key(&self.members[slot]))
    }

    /// The holder gives the token up until its wait ends.
    pub fn block(&mut self, slot: usize, wait: Wait, grant: impl Granter) {
        self.set_waiting(slot, wait);
        self.advance(grant);
    }

    /// The holder wakes up to `count` of those that wait on `key`, longest first, and learns how many there were.
    pub fn wake(&mut self, key: usize, bits: u32, count: usize) -> usize {
        let waits = |member: &Member| member.wait.key == key && member.wait.bits & bits != 0;
        let mut woken = 0;
        while woken < count
            && let Some(slot) = self.find(waits, |member| member.ticket)
        {
            self.rouse(slot, Woken::InTurn);
            woken += 1;
        }
        woken
    }

    /// The holder makes up to `count` of those that wait on `key` wait on `other`, and learns how many there were.
    pub fn requeue(&mut self, key: usize, other: usize, count: usize) -> usize {
        let (mut moved, last) = (0, self.tickets);
        while moved < count
            && let Some(slot) =
                self.find(|member| member.wait.key == key && member.ticket <= last, |member| member.ticket)
        {
            self.tickets += 1;
            (self.members[slot].wait.key, self.members[slot].ticket) = (other, self.tickets);
            moved += 1;
        }
        moved
    }

    /// The holder ends the wait of the thread in `slot`, if it is in one.
    pub fn rouse(&mut self, slot: usize, why: Woken) {
        if self.members[slot].place == Place::Waiting && !self.members[slot].is_delayed {
            self.admit(slot, why);
            // Two threads that wake each other must not keep the rest from ever running.
            if self.queue.len() < 4 * self.order.len() {
                self.queue.push(slot as u16);
            }
        }
    }

    pub fn woken(&self, slot: usize) -> Woken {
        self.members[slot].woken
    }

    pub fn is_waiting(&self, slot: usize) -> bool {
        self.members[slot].place == Place::Waiting
    }

    /// Whether the thread would go on if it were let, or may.
    pub fn is_held_up(&self, slot: usize) -> bool {
        !self.is_waiting(slot) || self.members[slot].knocks || self.members[slot].wait.key == PIPES
    }

    /// Whether the thread is in a wait that only the kernel can end.
    pub fn is_outside(&self, slot: usize) -> bool {
        let Member { place, wait, .. } = self.members[slot];
        place == Place::Waiting && wait.key == 0 && wait.length == NEVER
    }

    pub fn is_deadlocked(&self) -> bool {
        self.is_idle && self.slots().all(|slot| self.is_waiting(slot) && self.members[slot].wait.is_endless)
    }

    /// A thread's wait is over in real time.
    pub fn knock(&mut self, slot: usize, grant: impl Granter) {
        self.set_knocking(slot);
        if self.is_idle {
            self.advance(grant);
        }
    }

    /// From now on, whoever knocks is let in at once.
    pub fn hurry(&mut self, grant: impl Granter) {
        self.hurries = true;
        while let Some(slot) = self.find(|member| member.wait.key == PIPES, |member| member.ticket) {
            self.admit(slot, Woken::InTurn);
        }
        if self.is_idle {
            self.advance(grant);
        }
    }

    pub(super) fn sit_out(&mut self, slot: usize, delay: u64) {
        if delay == 0 {
            return self.put(slot, Place::Resting);
        }
        self.set_waiting(slot, Wait::lasting(delay));
        self.members[slot].is_delayed = true;
        self.set_knocking(slot);
    }

    fn set_waiting(&mut self, slot: usize, wait: Wait) {
        self.put(slot, Place::Waiting);
        self.tickets += 1;
        let (ticket, wakes_at) = (self.tickets, self.clock.saturating_add(wait.length));
        self.members[slot] = Member { wait, ticket, wakes_at, is_delayed: false, ..self.members[slot] };
        self.next_wake = self.next_wake.min(wakes_at);
    }

    fn set_knocking(&mut self, slot: usize) {
        let member = &mut self.members[slot];
        self.knockers += u32::from(member.place == Place::Waiting && !std::mem::replace(&mut member.knocks, true));
    }

    fn admit(&mut self, slot: usize, why: Woken) {
        self.members[slot].woken = why;
        self.put(slot, if self.members[slot].is_delayed { Place::Resting } else { Place::Ready });
    }

    /// Between two rounds. Says whether the next can begin.
    pub(super) fn admit_those_due(&mut self) -> bool {
        let sleeps = |member: &Member| member.wakes_at != NEVER;
        while self.hurries
            && self.knockers != 0
            && let Some(slot) = self.find(|member| member.knocks, |member| member.ticket)
        {
            self.admit(slot, if sleeps(&self.members[slot]) { Woken::InTurn } else { Woken::FromOutside });
        }
        // With nothing else to do, time passes until the first sleeper wakes.
        while self.clock >= self.next_wake || self.contenders == 0 {
            let first = self.find(sleeps, |member| member.wakes_at);
            self.next_wake = first.map_or(NEVER, |slot| self.members[slot].wakes_at);
            match first.filter(|_| self.clock >= self.next_wake || self.contenders == 0) {
                Some(slot) if self.members[slot].knocks => {
                    self.clock = self.clock.max(self.next_wake);
                    self.admit(slot, Woken::InTurn);
                }
                Some(_) if self.hurries => {
                    self.next_wake = NEVER;
                    break;
                }
                Some(_) if self.contenders != 0 => return false,
                _ => break,
            }
        }
        if self.contenders == 0
            && let Some(slot) = self.find(|member| member.knocks && !sleeps(member), |member| member.ticket)
        {
            self.admit(slot, Woken::FromOutside);
        }
        self.contenders != 0
    }
}
