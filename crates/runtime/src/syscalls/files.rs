//! Opens, closes and replaces descriptors, around the runtime's own.

use std::sync::atomic::Ordering;

use super::buffers::Buffer::Path;
use super::{Request, Scope};
use crate::log::files::forget;
use crate::sys::gate::Outcome;
use crate::sys::{self, EINVAL, Errno, SysResult, sys};
use crate::threads::Thread;
use crate::world::world;

pub const EBADF: Errno = Errno(libc::EBADF);

pub fn open(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    let is_relative = request.number == libc::SYS_openat;
    let [path, flags] = [0, 1].map(|index| request.arguments[index + usize::from(is_relative)]);
    if names_own_mappings(thread, path) {
        return super::maps::open(flags as i32).into();
    }
    thread.forward_to(request, Scope::Here, if is_relative { &[Path(1)] } else { &[Path(0)] })
}

fn names_own_mappings(thread: &mut Thread, path: usize) -> bool {
    let mut bytes = [0; 32];
    let Ok(length @ ..32) = thread.string_length(path, 32) else { return false };
    let is_own = |process: &[u8]| {
        let id = std::str::from_utf8(process).ok().and_then(|digits| digits.parse().ok());
        process == b"self" || process == b"thread-self" || id == Some(world().leader.load(Ordering::Relaxed))
    };
    thread.read_bytes(path, &mut bytes[..length]).is_ok()
        && bytes[..length].strip_prefix(b"/proc/").and_then(|rest| rest.strip_suffix(b"/maps")).is_some_and(is_own)
}

pub fn close(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    let descriptor = request.int(0);
    if world().descriptors.is_ours(descriptor) {
        return Err(EBADF).into();
    }
    forget(descriptor as u32, descriptor as u32);
    // The descriptor is gone even if a signal interrupts, so this must never start again.
    let result = thread.parked(request.number, |_| sys!(SYS_close, descriptor));
    if result == Err(sys::EINTR) { Ok(0) } else { result }.into()
}

pub fn close_range(_: &mut Thread, request: &mut Request<'_>) -> Outcome {
    let (first, last) = (request.int(0) as u32, request.int(1) as u32);
    forget(first, last);
    close_all_but(first, last, request.arguments[2], || world().descriptors.all()).into()
}

/// `close_range`, around the descriptors that are `kept`.
pub fn close_all_but<I: Iterator<Item = i32>>(
    mut first: u32,
    last: u32,
    flags: usize,
    kept: impl Fn() -> I,
) -> SysResult {
    if first > last {
        return Err(EINVAL);
    }
    while let Some(next) = kept().map(|kept| kept as u32).filter(|kept| (first..=last).contains(kept)).min() {
        if next > first {
            sys!(SYS_close_range, first, next - 1, flags)?;
        }
        first = next + 1;
    }
    if first > last { Ok(0) } else { sys!(SYS_close_range, first, last, flags) }
}

pub fn duplicate_onto(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    let (source, target, ours) = (request.int(0), request.int(1), &world().descriptors);
    if ours.is_ours(source) {
        return Err(EBADF).into();
    }
    let was_ours = ours.is_ours(target);
    if was_ours {
        if let Err(error) = ours.vacate(target) {
            return Err(error).into();
        }
        thread.interrupt_all();
    }
    let result = sys::call(request.number, request.arguments);
    if was_ours && result.is_err() {
        sys::close(target);
    }
    forget(target as u32, target as u32);
    result.into()
}
