//! Calls about who a thread or the process is, and the groups and priorities that go with that.

use std::sync::atomic::Ordering;

use super::{Request, Scope};
use crate::sys::gate::Outcome;
use crate::sys::{self, SysResult, sys};
use crate::threads::Thread;
use crate::world::world;

const ROBUST_HEAD_BYTES: usize = 24;

pub fn getpid(_: &mut Thread, _: &mut Request<'_>) -> SysResult {
    Ok(world().leader.load(Ordering::Relaxed) as usize)
}

pub fn gettid(thread: &mut Thread, _: &mut Request<'_>) -> SysResult {
    Ok(thread.visible_id() as usize)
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
    if tid as u32 != 0 && tid as u32 != thread.slot.tid.load(Ordering::Relaxed) {
        return Err(sys::Errno(libc::EPERM));
    }
    thread.write(head, thread.robust_list)?;
    thread.write(length, ROBUST_HEAD_BYTES).map(|()| 0)
}

pub fn setpgid(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    let (arguments, moves_us) = (request.arguments, crate::process::is_own(request.int(0)));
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

pub fn setsid(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    // Idle workers would stay in the old session.
    thread.spoil_pool();
    thread.forward_to(request, Scope::LeaderAtOnce, &[])
}
