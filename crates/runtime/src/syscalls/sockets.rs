//! Socket calls that tell a peer which process made them, and so run in the leader.

use libc::*;

use super::buffers::Buffer::{In, Sent};
use super::buffers::Length::Each;
use super::{Request, Scope, Spec, Transfer};
use crate::sys::gate::Outcome;
use crate::threads::Thread;

/// `bind` and `connect`. A local peer learns who connected, and a netlink socket is named after its process.
pub fn name(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    let is_local = matches!(thread.read::<u16>(request.arguments[1]).map(i32::from), Ok(AF_UNIX | AF_NETLINK));
    thread.forward_to(request, if is_local { Scope::Leader } else { Scope::Here }, &[In(1, Each(2, 1))])
}

pub fn sendmsg(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    // The kernel refuses credentials that name another process.
    let scope =
        if !thread.is_main() && has_credentials(thread, request.arguments[1]) { Scope::Leader } else { Scope::Here };
    let transfer = Transfer { from: None, to: Some((0, None)) };
    thread.forward(request.number, request.arguments, Spec { scope, buffers: &[Sent(1, None)], transfer })
}

fn has_credentials(thread: &mut Thread, message: usize) -> bool {
    const HEADER: usize = size_of::<cmsghdr>();
    let control = message.wrapping_add(std::mem::offset_of!(msghdr, msg_control));
    let [mut next, mut left] = thread.read::<[usize; 2]>(control).unwrap_or_default();
    while left >= HEADER
        && let Ok([length, level_and_kind]) = thread.read::<[usize; 2]>(next)
        && (HEADER..=left).contains(&length)
    {
        if bytemuck::cast::<_, [i32; 2]>(level_and_kind) == [SOL_SOCKET, SCM_CREDENTIALS] {
            return true;
        }
        let step = length.checked_next_multiple_of(8).unwrap_or(left);
        (next, left) = (next.wrapping_add(step), left.saturating_sub(step));
    }
    false
}

pub fn setsockopt(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    // A filter's value points on to its instructions.
    if request.int(1) == SOL_SOCKET && matches!(request.int(2), SO_ATTACH_FILTER | SO_ATTACH_REUSEPORT_CBPF) {
        return thread.forward_blindly(request.number, request.arguments);
    }
    thread.forward_to(request, Scope::Here, &[In(3, Each(4, 1))])
}
