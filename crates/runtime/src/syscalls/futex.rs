//! Futexes, which have to work between processes.

use inspector_format::note::SwitchReason;
use inspector_format::sync_op::SyncOp;
use libc::*;

use super::buffers::{Buffer, Length};
use super::{Request, Scope, Spec, Transfer};
use crate::memory::regions::{Backing, Tracking};
use crate::schedule;
use crate::sync::Call;
use crate::sys::gate::Outcome;
use crate::sys::{self, Errno, Span};
use crate::threads::Thread;
use crate::world::layout;

const TIMEOUT: &[Buffer] = &[Buffer::In(3, Length::Bytes(size_of::<timespec>()))];

pub fn futex(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    let (mut arguments, word) = (request.arguments, request.arguments[0]);
    arguments[1] &= !(FUTEX_PRIVATE_FLAG as usize);
    let command = request.int(1) & FUTEX_CMD_MASK;
    // The kernel checks the owner of a priority-inheriting lock against the caller's id.
    let (op, scope, buffers, has_second) = match command {
        FUTEX_WAIT | FUTEX_WAIT_BITSET => (SyncOp::FutexWait, Scope::Here, TIMEOUT, false),
        FUTEX_WAKE | FUTEX_WAKE_BITSET => (SyncOp::FutexWake, Scope::Here, &[][..], false),
        FUTEX_REQUEUE | FUTEX_CMP_REQUEUE | FUTEX_WAKE_OP | FUTEX_CMP_REQUEUE_PI => {
            (SyncOp::FutexWake, Scope::Here, &[][..], true)
        }
        FUTEX_LOCK_PI | FUTEX_LOCK_PI2 => (SyncOp::FutexLockPi, Scope::Leader, TIMEOUT, false),
        FUTEX_TRYLOCK_PI => (SyncOp::FutexLockPi, Scope::LeaderAtOnce, &[][..], false),
        FUTEX_UNLOCK_PI => (SyncOp::FutexUnlockPi, Scope::LeaderAtOnce, &[][..], false),
        FUTEX_WAIT_REQUEUE_PI => (SyncOp::FutexWait, Scope::Leader, TIMEOUT, true),
        _ => return Err(Errno(ENOSYS)).into(),
    };

    let by_libc = layout().host.is_glibcs_call(thread.position.instruction);
    let is_isolated = |thread: &mut Thread| {
        thread
            .region_at(word)
            .is_some_and(|region| region.backing == Backing::Store && region.tracking == Tracking::Model)
    };
    // Where threads take turns, the atomics that go with a futex are turns too, unless they are glibc's.
    let is_unseen = if by_libc { !layout().alias.contains(word) && is_isolated(thread) } else { !schedule::is_on() };
    if !thread.follows_shared && is_unseen {
        thread.leave_isolation(SwitchReason::Futex);
    }
    for index in [0, 4].into_iter().take(1 + usize::from(has_second)) {
        match thread.reach(Span::at(arguments[index], 4), PROT_READ) {
            Ok(reached) => arguments[index] = reached,
            // Waking a private futex does not touch it, and its memory may be gone by now.
            Err(_) if op == SyncOp::FutexWake && !has_second => return Ok(0).into(),
            Err(error) => return Err(error).into(),
        }
    }

    let call = (!by_libc).then(|| Call { op, object: word, second: 0, site: thread.call_site() });
    call.inspect(|&call| thread.begin_call(call));
    thread.log.publish();
    let outcome = thread.futex_in_turn(arguments, by_libc).unwrap_or_else(|| match op {
        SyncOp::FutexWake => sys::call(SYS_futex, arguments).into(),
        _ => thread.forward(SYS_futex, arguments, Spec { scope, buffers, transfer: Transfer::NONE }),
    });
    if let Some(call) = call {
        let error = match outcome {
            Outcome::Done(result) => result.err().map_or(0, |Errno(code)| code),
            _ => EINTR,
        };
        thread.end_call(call, error);
    }
    match outcome {
        Outcome::Restartable if op == SyncOp::FutexLockPi => Outcome::NotStarted,
        // Starting again would put a relative time-out off. Callers expect to be woken for nothing.
        Outcome::Done(Err(sys::EINTR)) if command == FUTEX_WAIT && thread.next_handler().is_none() => Ok(0).into(),
        outcome => outcome,
    }
}
