//! Resource limits, which every process has for itself.
//!
//! The reservation alone exceeds any useful limit on memory, and a process over such a limit cannot map or open a page.
//! So lower ones are only remembered, reported and passed on to children.

use std::sync::atomic::Ordering;

use bytemuck::Zeroable;

use crate::log::notes::warn;
use crate::sys::gate::Outcome;
use crate::sys::lock::Lock;
use crate::sys::{self, EINVAL, Errno, SysResult, sys};
use crate::syscalls::buffers::Buffer::{In, Out};
use crate::syscalls::buffers::Length::Bytes;
use crate::syscalls::{Request, Scope};
use crate::threads::Thread;
use crate::world::world;

/// The soft value and the hard one.
type Limit = [usize; 2];

const ON_MEMORY: [u32; 2] = [libc::RLIMIT_AS, libc::RLIMIT_DATA];

#[derive(Clone, Copy, Zeroable)]
struct Remembered {
    is_set: bool,
    limit: Limit,
}

/// Also held for any change of a limit.
#[derive(Zeroable)]
pub struct Limits(Lock<[Remembered; ON_MEMORY.len()]>);

fn apply(process: u32, resource: u32, limit: Limit) -> SysResult {
    sys!(SYS_prlimit64, process, resource, &raw const limit, 0)
}

/// Runs `work` with this process's soft limit out of the way.
pub fn at_hard_limit<R>(resource: u32, work: impl FnOnce() -> R) -> R {
    let _steady = world().process.limits.0.lock();
    let limit = sys::limit(resource);
    let _ = apply(0, resource, [limit[1]; 2]);
    let result = work();
    let _ = apply(0, resource, limit);
    result
}

/// What a new child is to do once it has mapped all that it needs. A recorded one needs a reservation of its own.
pub fn inherit() -> impl FnOnce() {
    let (remembered, is_recorded) = (*world().process.limits.0.lock(), crate::world::layout().settings.children);
    move || {
        for (resource, kept) in ON_MEMORY.into_iter().zip(remembered).filter(|(_, kept)| kept.is_set && !is_recorded) {
            let _ = apply(0, resource, kept.limit);
        }
    }
}

/// Gives the old limit.
fn exchange(resource: u32, new: Option<Limit>) -> SysResult<Limit> {
    let (mut remembered, mut real) = (world().process.limits.0.lock(), [0usize; 2]);
    sys!(SYS_prlimit64, 0, resource, 0, &raw mut real)?;
    let kept = ON_MEMORY.iter().position(|&known| known == resource).map(|index| &mut remembered[index]);
    let old = kept.as_ref().filter(|kept| kept.is_set).map_or(real, |kept| kept.limit);
    let Some(new) = new else { return Ok(old) };
    if new[0] > new[1] {
        return Err(EINVAL);
    }
    if kept.is_some() && new[1] > old[1] && sys!(SYS_geteuid) != Ok(0) {
        return Err(Errno(libc::EPERM));
    }
    let applied = if kept.is_some() { [0, 1].map(|index| new[index].max(real[index])) } else { new };
    apply(0, resource, applied)?;
    let others = world().threads.workers().chain([world().leader.load(Ordering::Relaxed)]);
    others.for_each(|process| _ = apply(process, resource, applied));
    if let Some(kept) = kept {
        if new[0] < applied[0] && old[0] >= real[0] {
            warn(format_args!("the program limited its own memory, which is not enforced while it is recorded"));
        }
        *kept = Remembered { is_set: true, limit: new };
    }
    Ok(old)
}

/// `getrlimit`, `setrlimit` and `prlimit`.
pub fn limit(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    let [process, resource, new, old] = match (request.number, request.arguments) {
        (libc::SYS_getrlimit, [resource, old, ..]) => [0, resource, 0, old],
        (libc::SYS_setrlimit, [resource, new, ..]) => [0, resource, new, 0],
        (_, [process, resource, new, old, ..]) => [process, resource, new, old],
    };
    if !super::is_own(process as i32) {
        return thread.forward_to(request, Scope::Here, &[In(2, Bytes(16)), Out(3, Bytes(16))]);
    }
    let result = (new != 0).then(|| thread.read::<Limit>(new)).transpose().and_then(|new| {
        let previous = exchange(resource as u32, new)?;
        if let Some([soft, _]) = new.filter(|_| resource as u32 == libc::RLIMIT_STACK) {
            thread.grow_main_stack(soft);
        }
        if old == 0 { Ok(0) } else { thread.write(old, previous).map(|()| 0) }
    });
    result.into()
}
