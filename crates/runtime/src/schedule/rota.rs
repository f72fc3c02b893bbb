//! Whose turn it is. Until the rota is told to hurry, what it decides does not depend on when it is told things.

use bytemuck::Zeroable;
use inspector_bounded::Bounded;
use inspector_channel::SLOTS;
use inspector_format::SiteId;

use super::pace::Pace;

/// The rota's own clock, by which threads sleep, gains so many nanoseconds in each round.
pub const ROUND: u64 = 50_000;
pub const NEVER: u64 = u64::MAX;
/// What those that wait on the program's own pipes wait on. No futex is there.
pub const PIPES: usize = 1;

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

    fn find(&self, wanted: impl Fn(&Member) -> bool, key: impl Fn(&Member) -> u64) -> Option<usize> {
        let is_it = |&slot: &usize| self.members[slot].place == Place::Waiting && wanted(&self.members[slot]);
        self.slots().filter(is_it).min_by_key(|&slot| key(&self.members[slot]))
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

    pub fn woken(&self, slot: usize) -> Woken {
        self.members[slot].woken
    }

    /// Every thread, oldest first.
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

    /// Whether any thread but one that is running takes part in the rounds.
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

    pub fn is_deadlocked(&self) -> bool {
        self.is_idle && self.slots().all(|slot| self.is_waiting(slot) && self.members[slot].wait.is_endless)
    }

    /// The holder gives the token up, and goes on in the first parallel phase after `delay`.
    pub fn rest(&mut self, slot: usize, delay: u64, grant: impl Granter) {
        self.sit_out(slot, delay);
        self.advance(grant);
    }

    fn sit_out(&mut self, slot: usize, delay: u64) {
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

    /// The holder gives the token up until its wait ends.
    pub fn block(&mut self, slot: usize, wait: Wait, grant: impl Granter) {
        self.set_waiting(slot, wait);
        self.advance(grant);
    }

    /// The holder has ended.
    pub fn leave(&mut self, slot: usize, grant: impl Granter) {
        self.put(slot, Place::Absent);
        self.ranks[usize::from(self.members[slot].rank)] = false;
        self.order.retain(|&other| usize::from(other) != slot);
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

    fn admit(&mut self, slot: usize, why: Woken) {
        self.members[slot].woken = why;
        self.put(slot, if self.members[slot].is_delayed { Place::Resting } else { Place::Ready });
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

    /// Between two rounds. Says whether the next can begin.
    fn admit_those_due(&mut self) -> bool {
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

#[cfg(test)]
mod tests {
    use super::*;
    use Grant::{Run, Token};

    /// A rota in which thread 0 has made the others, and holds the token.
    fn with_threads(count: usize) -> Box<Rota> {
        let mut rota = Box::new(Rota::zeroed());
        rota.start(0, 0, false);
        (1..count).for_each(|slot| rota.join(slot, 0));
        rota
    }

    /// The grants that a step makes.
    fn grants(step: impl FnOnce(&mut dyn FnMut(usize, Grant))) -> Vec<(usize, Grant)> {
        let mut made = Vec::new();
        step(&mut |slot, grant| made.push((slot, grant)));
        made
    }

    #[test]
    fn turns_go_by_age_whoever_arrives_first() {
        for arrivals in [[0, 1, 2], [2, 1, 0], [1, 2, 0]] {
            let mut rota = with_threads(3);
            assert_eq!(grants(|grant| rota.rest(0, 0, grant)), [(0, Run), (1, Run), (2, Run)]);
            let at_fence = arrivals.map(|slot| grants(|grant| rota.arrive(slot, grant)));
            assert_eq!(at_fence, [vec![], vec![], vec![(0, Token)]]);
            assert_eq!(grants(|grant| rota.block(0, Wait::on(8, 1), grant)), [(1, Token)]);
            assert_eq!(rota.wake(8, 2, 1), 0);
            assert_eq!(rota.wake(8, 3, 5), 1);
            assert_eq!(grants(|grant| rota.leave(1, grant)), [(2, Token)]);
            assert_eq!(grants(|grant| rota.rest(2, 0, grant)), [(0, Token)]);
        }
    }

    #[test]
    fn sleepers_wake_by_the_rotas_clock_whoever_knocks_first() {
        let mut rota = with_threads(2);
        assert_eq!(grants(|grant| rota.block(0, Wait::lasting(9 * ROUND), grant)), [(1, Token)]);
        assert_eq!(grants(|grant| rota.block(1, Wait::lasting(2 * ROUND), grant)), []);
        assert_eq!(grants(|grant| rota.knock(0, grant)), []);
        assert_eq!(grants(|grant| rota.knock(1, grant)), [(1, Token)]);
        assert!(!rota.has_rivals());
        assert_eq!(grants(|grant| rota.leave(1, grant)), [(0, Token)]);
    }

    #[test]
    fn a_time_out_waits_for_the_others_unless_the_rota_hurries() {
        let mut rota = with_threads(2);
        assert_eq!(grants(|grant| rota.block(0, Wait::on(8, 1), grant)), [(1, Token)]);
        rota.knock(0, |_, _| ());
        assert_eq!(grants(|grant| rota.pass(1, grant)), [(1, Token)]);
        rota.hurry(|_, _| ());
        assert_eq!(grants(|grant| rota.pass(1, grant)), [(0, Token)]);
        assert_eq!(rota.woken(0), Woken::FromOutside);
    }
}
