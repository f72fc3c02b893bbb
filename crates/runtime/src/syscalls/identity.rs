//! Calls about who a thread or the process is, and the limits and priorities that go with that.

use std::sync::atomic::Ordering;

use super::buffers::Buffer::{In, Out};
use super::buffers::Length::Bytes;
use super::{Request, Scope, Spec, Transfer};
use crate::sys::gate::Outcome;
use crate::sys::{self, SysResult, sys};
use crate::threads::Thread;
use crate::world::world;

const ROBUST_HEAD_BYTES: usize = 24;

pub fn getpid(_: &mut Thread, _: &mut Request<'_>) -> SysResult {
    Ok(world().leader.load(Ordering::Relaxed) as usize)
}

pub fn gettid(thread: &mut Thread, _: &mut Request<'_>) -> SysResult {
    Ok(thread.slot.tid.load(Ordering::Relaxed) as usize)
}

pub fn set_tid_address(thread: &mut Thread, request: &mut Request<'_>) -> SysResult {
    thread.exit_word = request.arguments[0];
    gettid(thread, request)
}

pub fn set_robust_list(thread: &mut Thread, request: &mut Request<'_>) -> SysResult {
    if request.arguments[1] != ROBUST_HEAD_BYTES {
        return Err(sys::EINVAL);
    }
    thread.robust_list = request.arguments[0];
    Ok(0)
}

pub fn get_robust_list(thread: &mut Thread, request: &mut Request<'_>) -> SysResult {
    let [tid, head, length, ..] = request.arguments;
    if tid as u32 != 0 && Ok(tid as u32 as usize) != gettid(thread, request) {
        return Err(sys::Errno(libc::EPERM));
    }
    thread.write(head, thread.robust_list)?;
    thread.write(length, ROBUST_HEAD_BYTES).map(|()| 0)
}

fn is_own_process(id: i32) -> bool {
    id == 0 || world().threads.find(id as u32).is_some() || id as u32 == world().leader.load(Ordering::Relaxed)
}

pub fn setpgid(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    let (arguments, moves_us) = (request.arguments, is_own_process(request.int(0)));
    let result = thread.in_leader(move || {
        sys::call(libc::SYS_setpgid, arguments)?;
        if moves_us {
            let group = sys!(SYS_getpgrp)?;
            world().threads.workers().for_each(|worker| _ = sys!(SYS_setpgid, worker, group));
        }
        Ok(0)
    });
    result.into()
}

pub fn set_priority(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    const IOPRIO_WHO_PROCESS: i32 = 1;
    let one_task = if request.number == libc::SYS_setpriority { libc::PRIO_PROCESS as i32 } else { IOPRIO_WHO_PROCESS };
    thread.forward_to(request, if request.int(0) == one_task { Scope::Task(1) } else { Scope::Leader }, &[])
}

/// `setrlimit` and `prlimit`.
pub fn set_limit(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    const LIMITS: &[super::buffers::Buffer] = &[In(2, Bytes(16)), Out(3, Bytes(16))];
    let [first, second, ..] = request.arguments;
    let arguments = if request.number == libc::SYS_setrlimit { [0, first, second, 0, 0, 0] } else { request.arguments };
    let [process, resource, new, ..] = arguments;
    let changes_ours = new != 0 && is_own_process(process as i32);
    let scope = if changes_ours { Scope::LeaderAtOnce } else { Scope::Here };
    let outcome =
        thread.forward(libc::SYS_prlimit64, arguments, Spec { scope, buffers: LIMITS, transfer: Transfer::NONE });
    if changes_ours && outcome == Outcome::Done(Ok(0)) {
        let mut limit = [0usize; 2];
        let _ = sys!(SYS_prlimit64, world().leader.load(Ordering::Relaxed), resource, 0, &raw mut limit);
        world().threads.workers().for_each(|worker| _ = sys!(SYS_prlimit64, worker, resource, &raw const limit, 0));
        if resource as u32 == libc::RLIMIT_STACK {
            thread.grow_main_stack(limit[0]);
        }
    }
    outcome
}
