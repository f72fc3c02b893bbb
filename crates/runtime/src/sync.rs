//! Ends one node and starts the next, around a synchronisation call.

use inspector_bounded::Bounded;
use inspector_format::SiteId;
use inspector_format::event::{Event, INTERRUPTED};
use inspector_format::sync_op::{Effect, ObjectKind, SyncOp};

use crate::memory::{pages, store};
use crate::schedule;
use crate::sys::{self, READ_WRITE, Span};
use crate::threads::Thread;
use crate::world::layout;

/// Reading the clock is a good part of a cheap call's cost, so only some are timed. An odd share is fair to loops.
const TIMED_ONE_IN: u64 = 17;

#[derive(Debug, Clone, Copy)]
pub struct Call {
    pub op: SyncOp,
    pub object: usize,
    pub second: usize,
    pub site: SiteId,
}

/// A `pthread_once` in progress.
#[derive(Clone, Copy, bytemuck::Zeroable)]
pub struct Once {
    pub object: usize,
    pub routine: usize,
    pub site: SiteId,
}

pub struct Local {
    current: Option<Call>,
    /// The last call that a signal handler interrupted, which cancellation may yet unwind.
    interrupted: Option<Call>,
    locks_held: u32,
    calls: u64,
    /// The current call has blocked, so time has passed.
    pub waited: bool,
    pub onces: Bounded<Once, 64>,
}

impl Default for Local {
    fn default() -> Self {
        Self { current: None, interrupted: None, locks_held: 0, calls: 0, waited: false, onces: Bounded::new() }
    }
}

impl Local {
    #[inline]
    pub fn in_call(&self) -> bool {
        self.current.is_some()
    }

    pub fn holds_locks(&self) -> bool {
        self.locks_held != 0
    }

    /// Pages that cover the aliases of the objects of all calls that may yet go on.
    pub fn alias_in_use(&self) -> Span {
        let interrupted = self.interrupted.iter().flat_map(|call| [call.object, call.second]);
        let objects = self.onces.iter().map(|once| once.object).chain(interrupted);
        let aliases = objects.filter(|&object| store::try_offset(object).is_some()).map(store::alias);
        let pages = aliases.map(|alias| Span::at(alias, sys::PAGE).paged());
        pages.reduce(Span::hull).unwrap_or_default()
    }

    /// No node follows a call that has not returned.
    pub fn nodes(&self) -> u64 {
        self.calls + u64::from(!self.in_call())
    }
}

impl Thread {
    /// Ends the node. The caller may then release what `call` releases.
    #[inline]
    pub fn begin_call(&mut self, call: Call) {
        self.log_call(call, false);
    }

    /// As [`Self::begin_call`], for a call at the thread's position, whose site it returns.
    #[inline]
    pub fn begin_call_here(&mut self, op: SyncOp, object: usize, second: usize) -> SiteId {
        let site = if self.turn.is_lazy() { 0 } else { self.call_site() };
        self.log_call(Call { op, object, second, site }, false);
        if schedule::takes_turns() {
            self.hand_objects_to_glibc(op, object, second);
        }
        site
    }

    #[inline]
    fn log_call(&mut self, call: Call, resumed: bool) {
        self.interrupt_call();
        if self.turn.is_lazy() {
            return self.sync.current = Some(call);
        }
        let started = sys::cycles();
        let weight = if self.has_many_hot_pages() {
            1
        } else if self.sync.calls.is_multiple_of(TIMED_ONE_IN) {
            TIMED_ONE_IN
        } else {
            0
        };
        // In a resumed call, or one that the runtime makes up, the stack may be in use further down.
        if !self.turn.is_clean() {
            self.commit_above(if self.dead_stack().is_empty() || resumed { 0 } else { self.position.stack_floor });
        }
        if weight != 0 {
            self.charge_commits(started, weight);
        }
        let stamp = self.log.clock.at(started);
        self.sync.waited = call.op == SyncOp::SpinLock;
        match call.op.effect() {
            Effect::Unlock | Effect::Notify | Effect::Post | Effect::Barrier => self.log.clock.release(call.object),
            Effect::CondWait => self.log.clock.release(call.second),
            _ => {}
        }
        let (object, second) = (call.object as u64, call.second as u64);
        self.log.push(Event::Call { op: call.op, object, second, site: call.site, resumed, stamp });
        self.sync.current = Some(call);
        self.sync.calls += 1;
    }

    /// Starts the next node. `error` is 0 or an `errno` value.
    #[inline]
    pub fn end_call(&mut self, call: Call, error: i32) {
        self.count_locks(call, error);
        self.start_node(call, error);
    }

    /// As [`Self::end_call`], when the hook is about to return to the program.
    #[inline]
    pub fn end_hooked_call(&mut self, call: Call, error: i32) {
        self.count_locks(call, error);
        if schedule::is_on() {
            self.end_turn_for(call, error);
        }
        self.start_node(call, error);
    }

    #[inline]
    fn count_locks(&mut self, call: Call, error: i32) {
        if !self.sync.in_call() {
            self.log_call(call, true);
        }
        match (call.op.effect(), error) {
            (Effect::Lock | Effect::WriteLock | Effect::ReadLock, 0 | libc::EOWNERDEAD) => self.sync.locks_held += 1,
            (Effect::Unlock, 0) => self.sync.locks_held = self.sync.locks_held.saturating_sub(1),
            _ => {}
        }
    }

    #[inline]
    fn start_node(&mut self, call: Call, error: i32) {
        if self.turn.leave_call() {
            return self.sync.current = None;
        }
        let effect = call.op.effect();
        if !matches!(effect, Effect::Unlock | Effect::Notify | Effect::Post | Effect::Create) {
            self.log.clock.acquire(call.object);
        }
        if effect == Effect::CondWait {
            self.log.clock.acquire(call.second);
        }
        let is_timed = self.sync.waited || self.has_many_hot_pages();
        let started = if is_timed { sys::cycles() } else { 0 };
        let stamp = self.log.clock.at(started);
        self.catch_up();
        if call.op.object_kind() == Some(ObjectKind::Mutex) || effect == Effect::CondWait {
            let mutex = if effect == Effect::CondWait { call.second } else { call.object };
            self.unsettle_object(Span::at(mutex, ObjectKind::Mutex.size() as usize));
        }
        self.refresh();
        self.seal_for_new_node();
        if is_timed {
            self.charge_commits(started, 1);
        }
        if self.sync.holds_locks() {
            self.tighten_for_lock();
        }
        self.ticks.active = true;
        self.sync.current = None;
        self.log.push(Event::Return { error: error as u8, stamp });
    }

    /// The program's code is about to run in the middle of a call.
    #[inline]
    pub fn interrupt_call(&mut self) {
        if let Some(call) = self.sync.current.take() {
            self.sync.interrupted = Some(call);
            self.turn.leave_call();
            let stamp = self.log.clock.now();
            self.log.push(Event::Return { error: INTERRUPTED, stamp });
        }
    }

    /// Cancellation is unwinding a call.
    pub fn abandon_call(&mut self) {
        if let Some(call) = self.sync.current.or(self.sync.interrupted.take()) {
            self.end_call(call, libc::ECANCELED);
        }
    }

    /// The thread is dying with the robust mutex at `reached`, so its next owner follows on from here.
    pub fn log_orphaned_mutex(&mut self, reached: usize) {
        if !self.sync.in_call() {
            let call = Call { op: SyncOp::MutexUnlock, object: store::address_of(reached), second: 0, site: 0 };
            self.begin_call(call);
            self.end_call(call, 0);
            self.log.publish();
        }
    }

    /// Where glibc can work on the object at `address` so that all threads see it at once.
    #[inline]
    pub fn locate_object(&mut self, address: usize, kind: ObjectKind) -> usize {
        let object = Span::at(address, kind.size() as usize);
        pages::known_object(object, kind).unwrap_or_else(|| self.locate_new_object(object, kind))
    }

    #[cold]
    fn locate_new_object(&mut self, object: Span, kind: ObjectKind) -> usize {
        match self.reach(object, READ_WRITE) {
            Ok(alias) if layout().alias.contains(alias) && alias != object.start => {
                pages::mark_object(object, kind);
                alias
            }
            // It is in memory that is shared anyway, or glibc is about to crash on it.
            _ => object.start,
        }
    }
}
