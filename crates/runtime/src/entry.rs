//! The ways into the runtime. It runs on a stack of its own, and a signal that finds it there is put off.

use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, Ordering, compiler_fence};

use crate::signals::KICK;
use crate::sys::context::{Context, Register};
use crate::sys::{self, gate, sys};
use crate::threads::Thread;
use crate::world::layout;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// Not started, or in a forked child: hooks pass everything on.
    Passive,
    Active,
    /// In a child of `vfork`, which shares the program's heap and nothing else of ours.
    Borrowing,
}

static PHASE: AtomicU8 = AtomicU8::new(Phase::Passive as u8);

/// Set when something awaits this thread: a handshake, a tick or a signal.
pub static ATTENTION: AtomicU32 = AtomicU32::new(0);

/// Keeps [`ATTENTION`] from cutting short a wait that has to go on, and sets it again when dropped.
#[derive(Default)]
pub struct Postponed(u32);

impl Postponed {
    /// Comes before each look at what could end the wait, so that nothing is missed.
    pub fn take_attention(&mut self) {
        self.0 |= ATTENTION.swap(0, Ordering::SeqCst);
    }
}

impl Drop for Postponed {
    fn drop(&mut self) {
        ATTENTION.fetch_or(self.0, Ordering::SeqCst);
    }
}

/// The thread's state is borrowed.
static BUSY: AtomicBool = AtomicBool::new(false);

struct ThreadCell(UnsafeCell<MaybeUninit<Thread>>);

// SAFETY: a process runs one of the program's threads, and stubs never use the cell.
unsafe impl Sync for ThreadCell {}

static THREAD: ThreadCell = ThreadCell(UnsafeCell::new(MaybeUninit::uninit()));

#[inline]
pub fn phase() -> Phase {
    match PHASE.load(Ordering::Relaxed) {
        0 => Phase::Passive,
        1 => Phase::Active,
        _ => Phase::Borrowing,
    }
}

pub fn set_phase(phase: Phase) {
    PHASE.store(phase as u8, Ordering::SeqCst);
}

/// Where the program is.
#[derive(Debug, Clone, Copy, Default)]
pub struct Position {
    /// An address inside the current instruction.
    pub instruction: usize,
    pub stack: usize,
    /// The value of `rbp`.
    pub frame: usize,
    /// The stack below this holds nothing.
    pub stack_floor: usize,
}

impl Position {
    /// The call that entered a hook with these values of `rsp` and `rbp`.
    #[inline]
    pub fn of_caller(entry_stack: usize, frame: usize) -> Self {
        let slot = crate::tracing::trampoline::programs_slot(entry_stack);
        Self { instruction: sys::raw::load::<usize>(slot) - 1, stack: slot + 8, frame, stack_floor: slot + 8 }
    }
}

impl Context {
    pub fn position(&self) -> Position {
        const RED_ZONE: usize = 128;
        let stack = self[Register::Rsp];
        let stack_floor = stack.saturating_sub(RED_ZONE);
        Position { instruction: self[Register::Rip], stack, frame: self[Register::Rbp], stack_floor }
    }
}

/// Makes `thread` the one that this process runs.
pub fn install(thread: Thread) {
    ATTENTION.store(1, Ordering::Relaxed);
    BUSY.store(false, Ordering::Relaxed);
    // SAFETY: no borrow of the cell is alive: the process is new, or has not started the runtime.
    unsafe { (*THREAD.0.get()).write(thread) };
}

pub fn is_busy() -> bool {
    BUSY.load(Ordering::Relaxed)
}

/// For code that is on the runtime's stack already.
#[inline(always)]
pub fn with_thread<R>(work: impl FnOnce(&mut Thread) -> R) -> R {
    BUSY.store(true, Ordering::Relaxed);
    compiler_fence(Ordering::SeqCst);
    // SAFETY: the thread is installed, and a handler that interrupts us borrows it only while `BUSY` is clear.
    let thread = unsafe { (*THREAD.0.get()).assume_init_mut() };
    let result = work(thread);
    thread.log.publish();
    compiler_fence(Ordering::SeqCst);
    BUSY.store(false, Ordering::Relaxed);
    result
}

#[inline(always)]
pub fn on_runtime_stack<R>(work: impl FnOnce() -> R) -> R {
    // SAFETY: the program's code never runs on the runtime's stack, so it is free whenever a hook is called.
    unsafe { gate::on_stack(layout().runtime_stack.end, work) }
}

/// Runs `work` for a hook. It must not refer to the program's stack, which may be sealed meanwhile.
#[inline(always)]
pub fn enter<R>(position: Position, work: impl FnOnce(&mut Thread) -> R + Copy + 'static) -> R {
    let result = on_runtime_stack(move || {
        // SAFETY: a read of locals, which keeps the compiler from putting it off until pages have been sealed.
        let (position, work) = unsafe { std::ptr::read_volatile(&(position, work)) };
        with_thread(|thread| {
            thread.position = position;
            work(thread)
        })
    });
    if ATTENTION.load(Ordering::Relaxed) != 0 {
        kick_self();
    }
    result
}

/// What was put off is done by a signal handler, which has the program's registers.
#[cold]
fn kick_self() {
    let _ = sys!(SYS_tkill, sys::thread_id(), KICK);
}
