//! A thread's stand-in in the leader, and how its worker asks it for things.
//!
//! Stubs share the leader's variables with the main thread, so they use only what is shared between processes.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering};

use bytemuck::Zeroable;

use super::Thread;
use super::table::Desk;
use crate::entry::ATTENTION;
use crate::process::accounting;
use crate::signals::{ALL_BUT_KICK, KICK};
use crate::sys::gate::{self, Outcome};
use crate::sys::{self, Errno, Span, SysResult, sys};
use crate::world::{STUB_STACK, layout, world};

const IDLE: u32 = 0;
const POSTED: u32 = 1;
const SERVING: u32 = 2;
const REQUEST_WORDS: usize = 16;
const NOT_STARTED: Errno = Errno(512);
const RESTARTABLE: Errno = Errno(513);

pub const THREAD_FLAGS: i32 = libc::CLONE_VM
    | libc::CLONE_FS
    | libc::CLONE_FILES
    | libc::CLONE_SIGHAND
    | libc::CLONE_THREAD
    | libc::CLONE_SYSVSEM;

/// A request is a closure, copied by value. Code has the same address in every process.
#[derive(Zeroable)]
pub struct Mailbox {
    state: AtomicU32,
    /// The stub's counterpart of `ATTENTION`.
    pub attention: AtomicU32,
    interrupt: AtomicBool,
    runner: AtomicUsize,
    request: [AtomicUsize; REQUEST_WORDS],
    result: AtomicUsize,
}

impl Mailbox {
    /// Whether the worker is waiting for an answer, and will look at its inbox then.
    pub fn is_serving(&self) -> bool {
        self.state.load(Ordering::SeqCst) == SERVING
    }

    fn post<F: FnOnce() -> SysResult + Copy + 'static>(&self, request: F) {
        fn run<F: FnOnce() -> SysResult>(mailbox: &Mailbox) -> SysResult {
            // SAFETY: `post` wrote an `F` there, which owns nothing and refers only to shared memory.
            unsafe { mailbox.request.as_ptr().cast::<F>().read()() }
        }
        const { assert!(size_of::<F>() <= REQUEST_WORDS * 8 && align_of::<F>() <= 8) };
        // SAFETY: it fits, the words are atomics and so mutable, and the stub does not read them before `POSTED`.
        unsafe { self.request.as_ptr().cast::<F>().cast_mut().write(request) };
        self.runner.store(run::<F> as fn(&Mailbox) -> SysResult as usize, Ordering::Relaxed);
        self.interrupt.store(false, Ordering::Relaxed);
        self.state.store(POSTED, Ordering::SeqCst);
    }

    fn serve(&self) {
        if self.state.compare_exchange(POSTED, SERVING, Ordering::SeqCst, Ordering::SeqCst).is_ok() {
            // SAFETY: `post` stored a function of this type.
            let run: fn(&Self) -> SysResult = unsafe { std::mem::transmute(self.runner.load(Ordering::Relaxed)) };
            self.answer(run(self));
        }
    }

    fn answer(&self, result: SysResult) {
        self.result.store(sys::encode(result), Ordering::Relaxed);
        self.state.store(IDLE, Ordering::SeqCst);
        sys::wake_all(&self.state);
    }

    fn await_answer(&self) -> SysResult {
        loop {
            match self.state.load(Ordering::SeqCst) {
                IDLE => return sys::decode(self.result.load(Ordering::Relaxed)),
                state => sys::wait(&self.state, state, 1000),
            }
        }
    }
}

pub fn stack(index: usize) -> Span {
    Span::at(layout().stub_stacks.start + index * STUB_STACK, STUB_STACK)
}

/// The slot of the stub whose stack holds `address`.
pub fn owner_of_stack(address: usize) -> Option<usize> {
    let stacks = layout().stub_stacks;
    stacks.contains(address).then(|| (address - stacks.start) / STUB_STACK)
}

/// Serves the worker `pid` until it ends.
pub(super) fn attend_worker(index: usize, pid: u32) -> ! {
    let (slot, desk) = (world().threads.slot(index), world().threads.desk(index));
    let mut info = [0i32; 32];
    let options = (libc::WEXITED | libc::WNOWAIT | libc::__WCLONE) as u32 as usize;
    loop {
        desk.mailbox.attention.store(0, Ordering::SeqCst);
        desk.mailbox.serve();
        if desk.mailbox.state.load(Ordering::SeqCst) == POSTED {
            continue;
        }
        let arguments = [libc::P_PID as usize, pid as usize, info.as_mut_ptr() as usize, options, 0, 0];
        if !gate::blocking_call(&desk.mailbox.attention, libc::SYS_waitid, arguments).was_interrupted() {
            break;
        }
    }
    sys::set_mask(u64::MAX);
    // A worker that ends the process leaves its last request behind.
    desk.mailbox.serve();
    if !slot.is_gone() {
        // Whatever kills one thread kills all.
        let _ = sys!(SYS_kill, sys::process_id(), libc::SIGKILL);
    }
    accounting::reap(index, pid);
    leave(desk)
}

/// Ends a stub. Signals that it took for the whole process go to another thread.
fn leave(desk: &Desk) -> ! {
    sys::set_mask(u64::MAX);
    while let Some(info) = desk.inbox.take(0) {
        if !info.is_for_thread() {
            info.requeue();
        }
    }
    desk.mailbox.state.store(IDLE, Ordering::SeqCst);
    sys::exit_task(0)
}

/// Blocks in the stub until the call ends, a signal arrives that `mask` lets in, or the worker interrupts.
fn block_in_stub(desk: &Desk, mask: u64, number: i64, arguments: [usize; 6]) -> SysResult {
    let mut outcome = Outcome::NotStarted;
    loop {
        desk.mailbox.attention.store(0, Ordering::SeqCst);
        let should_stop = || desk.mailbox.interrupt.load(Ordering::SeqCst) || desk.inbox.has_deliverable(mask);
        if outcome.was_interrupted() && !should_stop() {
            outcome = gate::blocking_call(&desk.mailbox.attention, number, arguments);
            continue;
        }
        return match outcome {
            Outcome::Done(result) => result,
            Outcome::NotStarted => Err(NOT_STARTED),
            Outcome::Restartable => Err(RESTARTABLE),
        };
    }
}

fn ring(tid: u32) {
    while sys!(SYS_tgkill, world().leader.load(Ordering::Relaxed), tid, KICK) == Err(Errno(libc::EAGAIN)) {
        sys::yield_now();
    }
}

impl Thread {
    fn ring_stub(&self) {
        ring(self.slot.tid.load(Ordering::Relaxed));
    }

    fn collect_answer(&self) -> SysResult {
        let result = self.desk.mailbox.await_answer();
        if !self.desk.inbox.is_empty() {
            ATTENTION.store(1, Ordering::SeqCst);
        }
        result
    }

    /// Runs `request` in the leader, as this thread.
    pub fn in_leader(&mut self, request: impl FnOnce() -> SysResult + Copy + 'static) -> SysResult {
        if self.is_main() {
            return request();
        }
        self.desk.mailbox.post(request);
        self.ring_stub();
        self.collect_answer()
    }

    /// Ends the stub, and not the worker.
    pub(super) fn retire_stub(&mut self) {
        let desk = self.desk;
        // Once the stub is gone, the slot may get another.
        let tid = self.slot.tid.load(Ordering::Relaxed);
        desk.mailbox.post(move || leave(desk));
        ring(tid);
    }

    /// Ends the worker, and has the leader run `request`, which ends the process.
    pub fn bequeath(&mut self, request: impl FnOnce() -> SysResult + Copy + 'static) -> ! {
        if self.is_main() {
            let _ = request();
        }
        self.desk.mailbox.post(request);
        sys::exit_process(0)
    }

    /// Makes a system call that may block in the leader, as this thread.
    pub fn block_in_leader(&mut self, number: i64, arguments: [usize; 6]) -> Outcome {
        if self.is_main() {
            return gate::blocking_call(&ATTENTION, number, arguments);
        }
        let (desk, mask) = (self.desk, self.signals.mask);
        desk.mailbox.post(move || block_in_stub(desk, mask, number, arguments));
        self.ring_stub();
        loop {
            let state = desk.mailbox.state.load(Ordering::SeqCst);
            if state == IDLE {
                break;
            }
            if ATTENTION.load(Ordering::SeqCst) != 0 {
                desk.mailbox.interrupt.store(true, Ordering::SeqCst);
                self.ring_stub();
                break;
            }
            let wait = [desk.mailbox.state.as_ptr() as usize, libc::FUTEX_WAIT as usize, state as usize, 0, 0, 0];
            gate::blocking_call(&ATTENTION, libc::SYS_futex, wait);
        }
        match self.collect_answer() {
            Err(NOT_STARTED) => Outcome::NotStarted,
            Err(RESTARTABLE) => Outcome::Restartable,
            result => Outcome::Done(result),
        }
    }
}

/// Runs `work`, which makes a process, with no signal handled by a child that has not set itself up.
pub fn with_signals_blocked<R>(work: impl FnOnce() -> R) -> R {
    let (all, mut old) = (u64::MAX, ALL_BUT_KICK);
    let _ = sys!(SYS_rt_sigprocmask, libc::SIG_SETMASK, &raw const all, &raw mut old, 8);
    let result = work();
    sys::set_mask(old);
    result
}
