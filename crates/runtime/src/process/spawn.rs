//! `fork`, `vfork` and `clone`. The leader makes every child, so that it is the program's and any thread can wait for
//! it.

use std::sync::atomic::Ordering;

use libc::{CLONE_VFORK, CLONE_VM};

use super::child::{self, Child};
use crate::sys::context::Register;
use crate::sys::gate::Outcome;
use crate::sys::{self, SysResult, raw, sys};
use crate::syscalls::Request;
use crate::threads::{Thread, stub};
use crate::world::world;

/// The runtime does what these ask for itself, because the kernel would reach the wrong memory.
const EMULATED: i32 = CLONE_VM
    | libc::CLONE_SIGHAND
    | libc::CLONE_SETTLS
    | libc::CLONE_PARENT_SETTID
    | libc::CLONE_CHILD_SETTID
    | libc::CLONE_CHILD_CLEARTID;

pub fn clone(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    let arguments = match request.number {
        libc::SYS_fork => sys::padded([libc::SIGCHLD as usize]),
        libc::SYS_vfork => sys::padded([(CLONE_VM | CLONE_VFORK | libc::SIGCHLD) as usize]),
        _ => request.arguments,
    };
    let [flags, stack, parent_word, child_word, thread_pointer, _] = arguments;
    let (flags, has) = (flags as i32, |flag: i32| flags as i32 & flag != 0);
    if has(libc::CLONE_THREAD) {
        return thread.create_thread(request.context, arguments).into();
    }

    if crate::schedule::is_on() {
        thread.note_child();
    }
    let mut context = *request.context;
    (context[Register::Rax], context.mask, context.stack) = (0, thread.signals.mask, thread.signals.alternate);
    if stack != 0 {
        context[Register::Rsp] = stack;
    }
    thread.desk.context.lock().save(&context);
    let child = Child {
        desk: thread.desk,
        thread_pointer: if has(libc::CLONE_SETTLS) { thread_pointer } else { raw::thread_pointer() },
        id_word: if has(libc::CLONE_CHILD_SETTID) { child_word } else { 0 },
        exit_word: if has(libc::CLONE_CHILD_CLEARTID) { child_word } else { 0 },
        alias_in_use: thread.sync.alias_in_use(),
    };
    let result = if has(CLONE_VM) { thread.lend_memory(flags, child) } else { thread.fork(flags, child) };
    let reported = |pid: usize| {
        [(libc::CLONE_PARENT_SETTID, pid as u32), (libc::CLONE_PIDFD, raw::load(child.desk.scratch().start))]
    };
    for (_, value) in result.into_iter().flat_map(reported).filter(|&(flag, _)| has(flag)) {
        let _ = thread.write(parent_word, value);
    }
    result.into()
}

/// In the leader.
fn make_child(flags: i32, child: Child, run: fn(Child) -> !) -> SysResult {
    let flags = (flags & !EMULATED) as u32;
    stub::with_signals_blocked(|| match sys!(SYS_clone, flags, 0, child.desk.scratch().start, 0, 0) {
        Ok(0) => run(child),
        result => result,
    })
}

impl Thread {
    /// All threads stand still until the child has its own copy of memory.
    fn fork(&mut self, flags: i32, child: Child) -> SysResult {
        let lead = self.lead();
        self.holding_all(lead, |thread| {
            thread.in_leader(move || {
                let taken = &world().process.snapshot_taken;
                taken.store(0, Ordering::SeqCst);
                let pid = make_child(flags, child, child::run_forked)?;
                while taken.load(Ordering::SeqCst) == 0 && is_running(pid) {
                    sys::wait(taken, 0, 100);
                }
                Ok(pid)
            })
        })
    }

    /// The child writes straight to the store until it calls `exec`.
    fn lend_memory(&mut self, flags: i32, child: Child) -> SysResult {
        let disturb = || world().disturbances.fetch_add(1, Ordering::AcqRel);
        disturb();
        let result = self.parked(libc::SYS_vfork, |thread| {
            thread.in_leader(move || {
                let pid = make_child(flags, child, child::run_borrowing)?;
                // The child's first step is to take its registers from the desk.
                while flags & CLONE_VFORK == 0
                    && child.desk.context.lock().context[Register::Rip] != 0
                    && is_running(pid)
                {
                    sys::yield_now();
                }
                Ok(pid)
            })
        });
        disturb();
        self.refresh();
        result
    }
}

fn is_running(pid: usize) -> bool {
    let mut info = [0i32; 32];
    let options = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT | libc::__WALL;
    sys!(SYS_waitid, libc::P_PID, pid, &raw mut info, options, 0).is_ok() && info[0] == 0
}
