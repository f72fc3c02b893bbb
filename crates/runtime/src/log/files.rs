//! Knows which file each of the program's descriptors is.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use bytemuck::Zeroable;
use inspector_format::FileId;
use inspector_format::note::{FileKind, Note};

use super::notes::note;
use crate::sys::{self, sys, text::Text};
use crate::world::world;

const CACHED_DESCRIPTORS: usize = 1 << 20;
const REGULAR: u64 = 1 << 32;
const PER_PROCESS: u64 = 1 << 33;
const OWN: u64 = 1 << 34;

#[derive(Zeroable)]
pub struct Files {
    issued: AtomicU32,
    highest: AtomicU32,
    by_descriptor: [AtomicU64; CACHED_DESCRIPTORS],
}

/// An id, and the flags above.
#[derive(Clone, Copy)]
pub struct OpenFile(u64);

impl OpenFile {
    pub fn id(self) -> FileId {
        self.0 as FileId
    }

    pub fn is_regular(self) -> bool {
        self.0 & REGULAR != 0
    }

    /// The program made it, and has both its ends.
    pub fn is_own(self) -> bool {
        self.0 & OWN != 0
    }

    /// What it does depends on the process that uses it: a signalfd, or a thread's name.
    pub fn needs_leader(self) -> bool {
        self.0 & PER_PROCESS != 0
    }
}

pub fn path_of(descriptor: i32) -> Text {
    Text::link_target(Text::of(format_args!("/proc/thread-self/fd/{descriptor}")).as_c_str())
}

#[inline]
pub fn identify(descriptor: i32) -> OpenFile {
    let entry = world().files.by_descriptor.get(descriptor as usize);
    match entry.map_or(0, |entry| entry.load(Ordering::Acquire)) {
        0 => {
            let file = describe(descriptor);
            if let Some(entry) = entry {
                world().files.highest.fetch_max(descriptor as u32, Ordering::Relaxed);
                entry.store(file.0, Ordering::Release);
            }
            file
        }
        known => OpenFile(known),
    }
}

pub fn mark_own(descriptor: i32, is_own: bool) {
    let marked = identify(descriptor).0 & !OWN | if is_own { OWN } else { 0 };
    world().files.by_descriptor.get(descriptor as usize).inspect(|entry| entry.store(marked, Ordering::Release));
}

/// It passes for a regular file, but has no offsets, and waits for other threads.
fn is_message_queue(descriptor: i32, status: &libc::stat) -> bool {
    const MQUEUE_MAGIC: usize = 0x1980_0202;
    let mut system = [0usize; size_of::<libc::statfs>() / 8];
    libc::major(status.st_dev) == 0
        && sys!(SYS_fstatfs, descriptor, &raw mut system).is_ok()
        && system[0] == MQUEUE_MAGIC
}

#[cold]
pub fn describe(descriptor: i32) -> OpenFile {
    let Ok(status) = sys::stat(descriptor) else { return OpenFile(0) };
    let kind = match status.st_mode & libc::S_IFMT {
        libc::S_IFREG if !is_message_queue(descriptor, &status) => FileKind::Regular,
        libc::S_IFIFO => FileKind::Pipe,
        libc::S_IFSOCK => FileKind::Socket,
        libc::S_IFCHR | libc::S_IFBLK => FileKind::Device,
        _ => FileKind::Other,
    };
    let path = path_of(descriptor);
    let id = world().files.issued.fetch_add(1, Ordering::Relaxed).wrapping_add(1);
    note(Note::File { id, kind, device: status.st_dev, inode: status.st_ino, path: path.as_bytes() });
    crate::deny::describe(id, &status, path.as_bytes());
    let regular = if kind == FileKind::Regular { REGULAR } else { 0 };
    let name = path.as_bytes();
    let is_per_process = name == b"anon_inode:[signalfd]" || name.starts_with(b"/proc/") && name.ends_with(b"/comm");
    OpenFile(u64::from(id) | regular | if is_per_process { PER_PROCESS } else { 0 })
}

/// The descriptors from `first` to `last` are being closed or replaced.
pub fn forget(first: u32, last: u32) {
    let files = &world().files;
    let last = last.min(files.highest.load(Ordering::Relaxed));
    for entry in files.by_descriptor.get(first as usize..=last as usize).unwrap_or_default() {
        entry.store(0, Ordering::Release);
    }
}
