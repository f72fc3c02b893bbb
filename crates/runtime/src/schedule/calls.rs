//! Synchronisation calls as turns. A mutex that only one thread uses, and a `pthread_once` that is done, need none.

use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use bytemuck::Zeroable;
use inspector_format::sync_op::{Effect, ObjectKind, SyncOp};

use super::Point;
use crate::memory::pages;
use crate::sync::Call;
use crate::sys::{Span, raw};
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
}

/// It changes only under the token. A mutex whose place is taken has no owner.
#[derive(Zeroable)]
pub struct Owners([Ownership; 1 << TABLE_BITS]);

fn place_of(mutex: usize) -> &'static Ownership {
    &world().schedule.locks.0[mutex.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - TABLE_BITS)]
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
        }
        let uses = place.uses.load(Relaxed);
        if place.mutex.load(Relaxed) != mutex || uses == CONTESTED {
            return;
        }
        if place.thread.load(Relaxed) == self.number {
            return place.uses.store((uses + 1).min(USES_TO_OWN), Relaxed);
        }
        place.uses.store(CONTESTED, Relaxed);
        // The owner may not yet have published what it wrote under the mutex.
        if uses == USES_TO_OWN {
            self.turn.is_clean |= self.pass_turn();
        }
    }

    /// The holder has made or destroyed the object at `address`.
    pub fn forget_owner(&mut self, address: usize) {
        // An owner that has used it since its last turn must publish before another thread can.
        if owner_of(address).is_some_and(|owner| owner != self.number) {
            self.pass_turn();
        }
        let _ = place_of(address).mutex.compare_exchange(address, 0, Relaxed, Relaxed);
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
