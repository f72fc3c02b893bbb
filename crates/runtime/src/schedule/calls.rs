//! Synchronisation calls as turns. A mutex that only one thread uses, and a `pthread_once` that is done, need none.

use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

use bytemuck::Zeroable;
use inspector_format::sync_op::{Effect, ObjectKind, SyncOp};

use super::Point;
use crate::memory::pages;
use crate::sync::Call;
use crate::sys::{self, Span, raw};
use crate::threads::Thread;
use crate::world::{layout, world};

const TABLE_BITS: u32 = 16;
/// A thread owns a mutex once it alone has made so many calls on it.
const USES_TO_OWN: u32 = 4;
const CONTESTED: u32 = u32::MAX;
/// glibc's value of a finished `pthread_once_t`.
const DONE: u32 = 2;

#[derive(Zeroable)]
struct Ownership {
    mutex: AtomicUsize,
    thread: AtomicU32,
    uses: AtomicU32,
    /// The round in which it was taken from its owner.
    revoked_in: AtomicU64,
}

/// It changes only under the token. A mutex whose place is taken has no owner.
#[derive(Zeroable)]
pub struct Owners([Ownership; 1 << TABLE_BITS]);

fn place_of(mutex: usize) -> &'static Ownership {
    &world().schedule.owners.0[sys::place_in_table(mutex, TABLE_BITS)]
}

fn owner_of(mutex: usize) -> Option<u32> {
    let place = place_of(mutex);
    (place.mutex.load(Relaxed) == mutex && place.uses.load(Relaxed) == USES_TO_OWN).then(|| place.thread.load(Relaxed))
}

/// The objects that glibc works on during a call.
fn objects_of(op: SyncOp, object: usize, second: usize) -> impl Iterator<Item = Span> {
    let mutex = (op.effect() == Effect::CondWait).then_some((second, ObjectKind::Mutex));
    let objects = op.object_kind().map(|kind| (object, kind)).into_iter().chain(mutex);
    objects.map(|(address, kind)| Span::at(address, kind.size() as usize))
}

impl Thread {
    /// Comes before the call is logged.
    #[inline]
    pub fn take_turn_for(&mut self, op: SyncOp, object: usize, second: usize) {
        let is_free = self.turn.defers && self.needs_no_turn(op, object) && self.turn.pace.allows_free_point();
        if !is_free {
            self.turn.is_clean = self.begin_point();
            self.turn.pace.met_others();
            match op.object_kind() {
                Some(ObjectKind::Mutex) => self.count_use(object),
                _ if op.effect() == Effect::CondWait => self.count_use(second),
                _ => {}
            }
        }
        self.turn.is_lazy = !layout().settings.records;
    }

    #[inline]
    fn needs_no_turn(&self, op: SyncOp, object: usize) -> bool {
        let known = |kind: ObjectKind| pages::known_object(Span::at(object, kind.size() as usize), kind);
        match op.object_kind() {
            Some(ObjectKind::Mutex) => owner_of(object) == Some(self.number) && known(ObjectKind::Mutex).is_some(),
            Some(ObjectKind::Once) => known(ObjectKind::Once).is_some_and(|alias| raw::load::<u32>(alias) == DONE),
            _ => false,
        }
    }

    #[inline]
    fn count_use(&mut self, mutex: usize) {
        let place = place_of(mutex);
        if place.mutex.load(Relaxed) == 0 {
            place.mutex.store(mutex, Relaxed);
            place.thread.store(self.number, Relaxed);
            place.uses.store(0, Relaxed);
            place.revoked_in.store(u64::MAX, Relaxed);
        }
        let uses = place.uses.load(Relaxed);
        match place.thread.load(Relaxed) == self.number {
            _ if place.mutex.load(Relaxed) != mutex => {}
            true if uses < USES_TO_OWN => place.uses.store(uses + 1, Relaxed),
            true => {}
            false => self.contest(place),
        }
    }

    /// An owner may not publish what it wrote under its mutex until the end of the round.
    #[inline]
    fn contest(&mut self, place: &Ownership) {
        if place.uses.swap(CONTESTED, Relaxed) == USES_TO_OWN {
            place.revoked_in.store(self.turn.round, Relaxed);
        }
        if place.revoked_in.load(Relaxed) == self.turn.round {
            self.turn.is_clean |= self.pass_turn();
        }
    }

    /// The holder has made or destroyed the object at `address`.
    pub fn forget_owner(&mut self, address: usize) {
        let place = place_of(address);
        if place.mutex.load(Relaxed) == address && place.thread.load(Relaxed) != self.number {
            self.contest(place);
            self.turn.is_clean = false;
        }
        let _ = place.mutex.compare_exchange(address, 0, Relaxed, Relaxed);
    }

    /// Comes after the call is logged. There may have been no commit, and glibc must see what the program stored.
    #[inline]
    pub fn hand_objects_to_glibc(&mut self, op: SyncOp, object: usize, second: usize) {
        objects_of(op, object, second).for_each(|object| self.publish_object(object));
        self.turn.is_clean |= !self.turn.is_lazy && !self.turn.defers;
    }

    /// Comes before the next node starts.
    #[inline]
    pub fn end_turn_for(&mut self, Call { op, object, second, .. }: Call, error: i32) {
        objects_of(op, object, second).for_each(|object| self.copy_object_back(object));
        if self.turn.defers {
            return self.turn.stall.reset();
        }
        self.end_point(match op.effect() {
            _ if matches!(error, libc::EBUSY | libc::EAGAIN | libc::ETIMEDOUT) => Point::Yield,
            Effect::Barrier | Effect::Join => Point::Meeting,
            _ if owner_of(object) == Some(self.number) => Point::Owned,
            _ => Point::Exchange,
        });
    }

    /// `pthread_testcancel`. A thread that only computes and asks must let the one that cancels it have a turn.
    pub fn poll_for_cancellation(&mut self) {
        const POLLS_PER_TURN: u32 = 64;
        self.turn.polls = self.turn.polls.wrapping_add(1);
        self.turn.stall.reset();
        if self.turn.polls.is_multiple_of(POLLS_PER_TURN) {
            self.begin_point();
            self.end_point(Point::Yield);
        }
    }

    /// glibc would spin on a lock that nobody can let go of while the thread has the token. Says whether it is free.
    pub fn await_spin_lock(&mut self, reached: usize) -> bool {
        self.take_turn();
        let is_free = !matches!(self.read::<i32>(reached), Ok(..=0));
        if !is_free {
            super::rota().clock += super::rota::ROUND;
            self.pass_turn();
        }
        is_free
    }
}
