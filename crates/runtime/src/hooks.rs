//! What the synchronisation hooks call. It runs as part of the program, on its stack, and may call libc.
//!
//! glibc does the work, so that every kind of object and every error code is its own. It does it on the alias of the
//! object, where all threads see each change at once.

use std::arch::global_asm;

use inspector_format::event::Event;
use inspector_format::note::{Note, SwitchReason};
use inspector_format::sync_op::{Effect, ObjectKind, SyncOp};

use crate::entry::{Phase, Position, enter, phase};
use crate::memory::{pages, regions::Tracking};
use crate::schedule::{self, Point};
use crate::sync::{Call, Once};
use crate::sys::{Span, raw};
use crate::threads::Creation;
use crate::traps;

/// A function of glibc that takes up to four integers or pointers.
pub type Function = unsafe extern "C" fn(usize, usize, usize, usize) -> usize;

/// A call of a hooked function, with arguments as the program gave them.
#[derive(Clone, Copy)]
pub struct Invocation {
    function: Function,
    arguments: [usize; 4],
    caller: Position,
}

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

pub fn set_errno(code: i32) {
    // SAFETY: glibc returns the calling thread's own variable.
    unsafe { *libc::__errno_location() = code };
}

// Calls the fifth argument with the first four, in a frame whose personality routine learns of any unwinding through it.
global_asm!(
    ".macro inspector_guarded name, personality",
    ".globl \\name",
    ".hidden \\name",
    "\\name:",
    "    .cfi_startproc",
    "    .cfi_personality 0x1b, \\personality",
    "    push rax",
    "    .cfi_adjust_cfa_offset 8",
    "    call r8",
    "    pop rcx",
    "    .cfi_adjust_cfa_offset -8",
    "    ret",
    "    .cfi_endproc",
    ".endm",
    "inspector_guarded inspector_cancellable, {cancelled}",
    "inspector_guarded inspector_initialising, {initialiser_threw}",
    cancelled = sym cancelled,
    initialiser_threw = sym initialiser_threw,
);

unsafe extern "C" {
    fn inspector_cancellable(a: usize, b: usize, c: usize, d: usize, function: Function) -> usize;
    fn inspector_initialising(a: usize, b: usize, c: usize, d: usize, routine: usize);
}

fn when_unwinding(actions: i32, cleanup: impl FnOnce()) -> i32 {
    const CLEANUP_PHASE: i32 = 2;
    const CONTINUE_UNWINDING: i32 = 8;
    if actions & CLEANUP_PHASE != 0 && is_active() {
        cleanup();
    }
    CONTINUE_UNWINDING
}

/// By now glibc has taken a condition's mutex back, and the program's cleanup handlers have yet to run.
extern "C" fn cancelled(_: i32, actions: i32) -> i32 {
    when_unwinding(actions, || enter(Position::default(), |thread| thread.abandon_call()))
}

extern "C" fn initialiser_threw(_: i32, actions: i32) -> i32 {
    when_unwinding(actions, || {
        finish_initialiser();
        enter(Position::default(), |thread| _ = thread.sync.onces.pop());
    })
}

#[inline]
pub(crate) fn is_active() -> bool {
    phase() == Phase::Active && !traps::is_inside()
}

impl Invocation {
    /// # Safety
    /// The program is calling `function` with `arguments`, and the hook that is used suits that function.
    #[inline]
    pub unsafe fn new(function: Function, arguments: [usize; 4], caller: Position) -> Self {
        Self { function, arguments, caller }
    }

    #[inline]
    fn call(self, [a, b, c, d]: [usize; 4]) -> usize {
        // SAFETY: see `new`. Where an argument is replaced, it is by another address of the same object.
        unsafe { (self.function)(a, b, c, d) }
    }

    #[inline]
    pub fn pass_on(self) -> usize {
        self.call(self.arguments)
    }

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
            // SAFETY: as in `call`.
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

    /// `pthread_create`, whose routine is its third argument, or `thrd_create`, whose routine is its second.
    pub fn create(self, has_attributes: bool) -> usize {
        if !is_active() {
            return self.pass_on();
        }
        traps::start_process();
        if schedule::is_on() && !schedule::takes_turns() {
            crate::printing::flush_before_company();
        }
        let routine = self.arguments[1 + usize::from(has_attributes)];
        let stack_size = stack_size(if has_attributes { self.arguments[1] } else { 0 });
        enter(self.caller, move |thread| {
            thread.take_turn();
            thread.creation = Some(Creation { site: thread.call_site(), routine, stack_size })
        });
        let result = self.pass_on();
        if result as i32 != 0 {
            enter(self.caller, |thread| thread.creation = None);
        }
        result
    }

    pub fn once(self) -> usize {
        let [object, routine, ..] = self.arguments;
        let begun = is_active().then(|| {
            enter(self.caller, move |thread| {
                if schedule::takes_turns() {
                    thread.take_turn_for(SyncOp::Once, object, 0);
                }
                let (alias, site) =
                    (thread.locate_object(object, ObjectKind::Once), thread.begin_call_here(SyncOp::Once, object, 0));
                (alias, site, thread.sync.onces.push(Once { object, routine, site }))
            })
        });
        let Some((alias, site, is_listed)) = begun else { return self.pass_on() };
        let result =
            self.call([alias, if is_listed { run_initialiser as extern "C" fn() as usize } else { routine }, 0, 0]);
        if is_active() {
            enter(self.caller, move |thread| {
                thread.sync.onces.truncate(thread.sync.onces.len().saturating_sub(is_listed.into()));
                thread.end_hooked_call(Call { op: SyncOp::Once, object, second: 0, site }, 0);
            });
        } else if result == 0 {
            // The routine forked, so glibc has marked only the alias as done.
            raw::store(object, raw::load::<u32>(alias));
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

    /// A call that gives a `FILE` the program's own memory: `length` bytes at the argument `address`.
    pub fn lend_to_stream(self, address: usize, length: usize) -> usize {
        let span = Span::at(self.arguments[address], length);
        if is_active() && span.start != 0 {
            self.lend(span);
        }
        self.pass_on()
    }

    fn lend(self, span: Span) {
        enter(self.caller, move |thread| {
            thread.share(span, Tracking::WriteThrough);
            thread.log.push(Event::Lent { address: span.start as u64, length: span.len() as u64 });
        });
    }

    #[inline]
    pub fn argument(self, index: usize) -> usize {
        self.arguments[index]
    }

    /// `open_memstream`, which updates two of the program's variables at each flush.
    pub fn open_growing_stream(self) -> usize {
        for variable in self.arguments.into_iter().take(if is_active() { 2 } else { 0 }) {
            self.lend(Span::at(variable, 8));
        }
        self.pass_on()
    }

    /// `fopencookie`, whose functions may touch any memory under the stream's lock.
    pub fn open_custom_stream(self) -> usize {
        /// `cookie_io_functions_t`, which is passed on the stack.
        #[repr(C)]
        struct Functions([usize; 4]);
        if is_active() {
            enter(self.caller, |thread| thread.switch_model(SwitchReason::CustomStream));
        }
        // SAFETY: this is the hidden function's signature.
        let open: extern "C" fn(usize, usize, Functions) -> usize = unsafe { std::mem::transmute(self.function) };
        open(self.arguments[0], self.arguments[1], Functions(raw::load(self.caller.stack)))
    }

    pub fn name_thread(self) -> usize {
        let result = self.pass_on();
        if is_active() && result as i32 == 0 {
            let (handle, mut name) = (self.arguments[0], [0; 16]);
            let given = raw::string_at(self.arguments[1]);
            let length = given.len().min(name.len());
            name[..length].copy_from_slice(&given[..length]);
            enter(self.caller, move |thread| {
                // A thread that names itself does it with a system call, which is noted.
                if let Some(number) =
                    crate::world::world().threads.number_of(handle).filter(|_| handle != thread.handle)
                {
                    crate::log::notes::note(Note::ThreadName { thread: number, name: &name[..length] });
                }
            });
        }
        result
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Init,
    Destroy,
    Other,
}

/// The size of the stack that the attributes at `address` ask for, or the default.
fn stack_size(address: usize) -> usize {
    let mut size = 0;
    // SAFETY: the program passed these attributes to `pthread_create`. Zeroed ones are as new.
    unsafe {
        let default = std::mem::zeroed();
        libc::pthread_attr_getstacksize(if address == 0 { &default } else { address as *const _ }, &mut size);
    }
    size
}

/// Runs the program's routine as a node of its own.
extern "C" fn run_initialiser() {
    let (routine, way_in) = enter(Position::default(), |thread| {
        let Once { object, routine, site } = *thread.sync.onces.last().expect("listed by the hook");
        thread.end_call(Call { op: SyncOp::Once, object, second: 0, site }, 0);
        (routine, thread.way_into_program())
    });
    // SAFETY: it is the routine that the program gave `pthread_once`.
    unsafe { inspector_initialising(routine, 0, 0, 0, way_in.unwrap_or(routine)) };
    if is_active() {
        finish_initialiser();
    }
}

fn finish_initialiser() {
    enter(Position::default(), |thread| {
        if let Some(&Once { object, site, .. }) = thread.sync.onces.last() {
            let call = Call { op: SyncOp::OnceDone, object, second: 0, site };
            thread.take_turn();
            thread.begin_call(call);
            thread.end_call(call, 0);
        }
    });
}
