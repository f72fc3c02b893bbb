//! Opens, lists, closes and replaces descriptors, around the runtime's own.

use std::ffi::CStr;
use std::mem::offset_of;
use std::sync::atomic::Ordering;

use super::buffers::Buffer::{Filled, Path};
use super::{Request, Scope};
use crate::log::files::{forget, path_of};
use crate::process::is_own;
use crate::sys::gate::Outcome;
use crate::sys::{self, EINVAL, Errno, Span, SysResult, raw, sys};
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

/// What `path` names in the program's own folder of `/proc`, or in that of one of its threads.
fn own_entry(path: &[u8]) -> Option<&str> {
    let (process, entry) = std::str::from_utf8(path).ok()?.strip_prefix("/proc/")?.split_once('/')?;
    // `/dev/fd` leads to the folder of the worker that opens it.
    let is_ours = |id: i32| id != 0 && is_own(id) || world().threads.workers().any(|worker| worker == id as u32);
    let is_own = matches!(process, "self" | "thread-self") || process.parse().is_ok_and(is_ours);
    entry.strip_prefix("task/").map_or(Some(entry), |rest| Some(rest.split_once('/')?.1)).filter(|_| is_own)
}

fn names_own_mappings(thread: &mut Thread, path: usize) -> bool {
    let mut bytes = [0; 40];
    let Ok(length @ ..40) = thread.string_length(path, 40) else { return false };
    thread.read_bytes(path, &mut bytes[..length]).is_ok() && own_entry(&bytes[..length]) == Some("maps")
}

/// `getdents64`, which leaves the runtime's descriptors out of `/proc/self/fd`.
pub fn list_directory(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    loop {
        let outcome = thread.forward_to(request, Scope::Here, &[Filled(1, 2, 1)]);
        let Outcome::Done(Ok(length @ 1..)) = outcome else { return outcome };
        match hide_descriptors(thread, request.int(0), Span::at(request.arguments[1], length)) {
            // That would read as the end of the directory.
            Ok(0) => {}
            kept => return Ok(kept.unwrap_or(length)).into(),
        }
    }
}

/// Gives the length of the entries that are left.
fn hide_descriptors(thread: &mut Thread, directory: i32, listing: Span) -> SysResult {
    const SIZE: usize = offset_of!(libc::dirent64, d_reclen);
    const NAME: usize = offset_of!(libc::dirent64, d_name);
    let entries = raw::bytes(Span::at(thread.reach(listing, libc::PROT_READ)?, listing.len()));
    let (mut read, mut kept, mut lists_descriptors) = (0, 0, None);
    while let Some(&[low, high, kind]) = entries.get(read + SIZE..read + NAME)
        && let size @ NAME.. = usize::from(u16::from_le_bytes([low, high]))
        && let Some(entry) = entries.get(read..read + size)
    {
        let number = || CStr::from_bytes_until_nul(&entry[NAME..]).ok()?.to_str().ok()?.parse().ok();
        let is_hidden = kind == libc::DT_LNK
            && number().is_some_and(|number| world().descriptors.is_ours(number))
            && *lists_descriptors.get_or_insert_with(|| own_entry(path_of(directory).as_bytes()) == Some("fd"));
        if !is_hidden && kept != read {
            thread.write_bytes(listing.start + kept, entry)?;
        }
        (read, kept) = (read + size, kept + if is_hidden { 0 } else { size });
    }
    Ok(kept)
}

pub fn flock(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    world().process.locks_open_files.store(true, Ordering::Relaxed);
    thread.forward_to(request, Scope::Here, &[])
}

pub fn close(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    let descriptor = request.int(0);
    if world().descriptors.is_ours(descriptor) {
        return Err(EBADF).into();
    }
    forget(descriptor as u32, descriptor as u32);
    // The descriptor is gone even if a signal interrupts, so this must never start again.
    let result = thread.blocking(request.number, |_| sys!(SYS_close, descriptor));
    if result == Err(sys::EINTR) { Ok(0) } else { result }.into()
}

pub fn close_range(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    if request.int(2) as u32 & libc::CLOSE_RANGE_UNSHARE != 0 {
        // Idle workers would keep the old table.
        thread.spoil_pool();
    }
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
