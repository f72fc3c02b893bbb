//! Locks, conditions, semaphores, barriers and joins.
//!
//! glibc does the work, so that every kind of object and every error code is its own. It does it on the alias of the
//! object, where all threads see each change at once.

use inspector_format::event::Event;
use inspector_format::sync_op::{Effect, ObjectKind, SyncOp};

use super::unwinding::inspector_cancellable;
use super::{Invocation, is_active};
use crate::entry::enter;
use crate::memory::pages;
use crate::schedule::{self, Point};
use crate::sync::Call;
use crate::sys::{Span, raw};
use crate::traps;

/// How a function reports failure.
#[derive(Clone, Copy)]
pub enum Reports {
    Code,
    /// -1 and `errno`.
    Errno,
    /// A `thrd_` constant.
    C11,
    Nothing,
}

impl Reports {
    #[inline]
    fn error(self, result: usize) -> i32 {
        match (self, result as i32) {
            (Self::Nothing, _) | (_, 0) => 0,
            // One thread leaves a barrier with -1.
            (Self::Code, code) => code.max(0),
            (Self::Errno, _) => std::io::Error::last_os_error().raw_os_error().unwrap_or(libc::EINVAL),
            (Self::C11, 1) => libc::EBUSY,
            (Self::C11, 4) => libc::ETIMEDOUT,
            (Self::C11, _) => libc::EINVAL,
        }
    }
}

/// What a call that orders nothing does to its object.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Init,
    Destroy,
    Other,
}

impl Invocation {
    /// A call that ends the node.
    #[inline(always)]
    pub fn synchronise(self, op: SyncOp, reports: Reports) -> usize {
        if !is_active() {
            return self.pass_on();
        }
        let [object, other, c, d] = self.arguments;
        let waits = op.effect() == Effect::CondWait;
        let second = if waits { other } else { usize::from(op.effect() == Effect::Join && other != 0) };
        let (site, a, b) = enter(self.caller, move |thread| {
            if schedule::takes_turns() {
                thread.take_turn_for(op, object, second);
            }
            let a = op.object_kind().map_or(object, |kind| thread.locate_object(object, kind));
            let b = if waits && other != 0 { thread.locate_object(other, ObjectKind::Mutex) } else { other };
            (thread.begin_call_here(op, object, second), a, b)
        });
        while op == SyncOp::SpinLock
            && schedule::takes_turns()
            && !enter(self.caller, move |thread| thread.await_spin_lock(a))
        {}
        let result = match op.effect() {
            // SAFETY: as in `Invocation::call`.
            Effect::CondWait | Effect::Take | Effect::Join => unsafe {
                inspector_cancellable(a, b, c, d, self.function)
            },
            _ => self.call([a, b, c, d]),
        };
        self.finish(Call { op, object, second, site }, reports.error(result));
        result
    }

    #[inline(always)]
    fn finish(self, call: Call, error: i32) {
        // A handler may have forked meanwhile.
        if is_active() {
            enter(self.caller, move |thread| thread.end_hooked_call(call, error));
        }
    }

    /// A join, which stores a `T` through its second argument. That store belongs to the node that follows.
    pub fn join<T: bytemuck::Pod>(mut self, op: SyncOp, reports: Reports) -> usize {
        let mut value = T::zeroed();
        let target = self.arguments[1];
        self.arguments[1] = if target == 0 { 0 } else { &raw mut value as usize };
        let result = self.synchronise(op, reports);
        if result as i32 == 0 && target != 0 {
            traps::touching(Span::at(target, size_of::<T>()), traps::Kind::Write, self.caller.instruction);
            raw::store(target, raw::load::<T>(self.arguments[1]));
        }
        result
    }

    /// A call that works on an object and orders nothing.
    pub fn operate(self, kind: ObjectKind, operation: Operation, reports: Reports) -> usize {
        if !is_active() {
            return self.pass_on();
        }
        let [object, b, c, d] = self.arguments;
        let span = Span::at(object, kind.size() as usize);
        let alias = enter(self.caller, move |thread| {
            if schedule::takes_turns() {
                thread.begin_point();
                thread.forget_owner(object);
            }
            thread.commit_span(span.paged());
            thread.locate_object(object, kind)
        });
        let result = self.call([alias, b, c, d]);
        let has_succeeded = reports.error(result) == 0;
        enter(self.caller, move |thread| {
            let (address, value) = (object as u64, c as u32);
            match operation {
                Operation::Init if has_succeeded => {
                    let value = if matches!(kind, ObjectKind::Barrier | ObjectKind::Semaphore) { value } else { 0 };
                    let site = thread.call_site();
                    thread.log.push(Event::ObjectInit { kind, address, value, site });
                }
                Operation::Destroy if has_succeeded => {
                    let site = thread.call_site();
                    thread.log.push(Event::ObjectDestroy { kind, address, site });
                }
                _ => {}
            }
            if alias != object && has_succeeded && operation != Operation::Other {
                pages::object_rewritten(span, operation == Operation::Destroy);
            }
            thread.absorb_object(span);
            thread.end_point(Point::Exchange);
        });
        result
    }
}
