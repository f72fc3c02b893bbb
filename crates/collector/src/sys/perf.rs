//! Perf events, and the buffers that they share with the kernel.

use std::io;
use std::mem::offset_of;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicU64, Ordering};

use inspector_format::PAGE_SIZE;
use memmap2::{MmapOptions, MmapRaw};
use nix::unistd::Pid;
use perf_event_open_sys::bindings::{
    PERF_FLAG_FD_CLOEXEC, PERF_FLAG_PID_CGROUP, perf_event_attr, perf_event_mmap_page,
};
use perf_event_open_sys::{ioctls, perf_event_open};

use super::checked;
use crate::perf::Buffer;

const PAGE: usize = PAGE_SIZE as usize;

/// What an event follows.
#[derive(Clone, Copy)]
pub enum Target<'a> {
    Task(Pid),
    /// A cgroup, by its open directory.
    Cgroup(BorrowedFd<'a>),
}

pub fn attribute_bytes(attribute: &perf_event_attr) -> &[u8] {
    // SAFETY: the structure is made of integers, with no padding between them.
    unsafe { std::slice::from_raw_parts(std::ptr::from_ref(attribute).cast(), size_of::<perf_event_attr>()) }
}

pub struct Event(OwnedFd);

impl Event {
    /// Without a `processor`, it counts on all.
    pub fn open(mut attribute: perf_event_attr, target: Target<'_>, processor: Option<u32>) -> io::Result<Self> {
        let (subject, flags) = match target {
            Target::Task(pid) => (pid.as_raw(), PERF_FLAG_FD_CLOEXEC),
            Target::Cgroup(directory) => (directory.as_raw_fd(), PERF_FLAG_FD_CLOEXEC | PERF_FLAG_PID_CGROUP),
        };
        let processor = processor.map_or(-1, |number| number as i32);
        attribute.size = attribute.size.min(size_of::<perf_event_attr>() as u32);
        // SAFETY: the kernel uses no more than `size` bytes of the attribute.
        let descriptor = checked(unsafe { perf_event_open(&raw mut attribute, subject, processor, -1, flags.into()) })?;
        // SAFETY: the descriptor is new, and nobody else owns it.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(descriptor as RawFd) }))
    }

    pub fn id(&self) -> io::Result<u64> {
        let mut id = 0;
        // SAFETY: `id` is valid for the write.
        checked(unsafe { ioctls::ID(self.0.as_raw_fd(), &raw mut id) }).map(|_| id)
    }

    pub fn set_enabled(&self, enabled: bool) -> io::Result<()> {
        let request = if enabled { ioctls::ENABLE } else { ioctls::DISABLE };
        // SAFETY: neither request takes a pointer.
        checked(unsafe { request(self.0.as_raw_fd(), 0) }).map(drop)
    }

    /// Sends its records to the buffer of `owner`.
    pub fn share_buffer_of(&self, owner: &Self) -> io::Result<()> {
        // SAFETY: the request takes no pointer.
        checked(unsafe { ioctls::SET_OUTPUT(self.0.as_raw_fd(), owner.0.as_raw_fd()) }).map(drop)
    }
}

/// The mappings of one event. A copy of this process does not inherit them.
pub struct Mappings {
    /// The control page, then the records.
    main: MmapRaw,
    aux: Option<MmapRaw>,
}

impl Mappings {
    /// Each size is a power of two of pages.
    pub fn of(event: &Event, record_bytes: usize) -> io::Result<Self> {
        Ok(Self { main: MmapOptions::new().len(PAGE + record_bytes).map_raw(&event.0)?, aux: None })
    }

    /// The kernel overwrites old packets if the mapping is read-only, and otherwise stops when it is full.
    pub fn add_aux(&mut self, event: &Event, bytes: usize, overwritten: bool) -> io::Result<()> {
        let offset = self.main.len() as u64;
        self.control(offset_of!(perf_event_mmap_page, aux_offset)).store(offset, Ordering::Relaxed);
        self.control(offset_of!(perf_event_mmap_page, aux_size)).store(bytes as u64, Ordering::Relaxed);
        let mut options = MmapOptions::new();
        options.offset(offset).len(bytes);
        self.aux = Some(if overwritten { options.map_raw_read_only(&event.0)? } else { options.map_raw(&event.0)? });
        Ok(())
    }

    fn control(&self, offset: usize) -> &AtomicU64 {
        // SAFETY: each caller names an aligned 64-bit field of the control page, which lives as long as `self`.
        unsafe { AtomicU64::from_ptr(self.main.as_mut_ptr().add(offset).cast()) }
    }

    pub fn records(&self) -> impl Buffer {
        let head = self.control(offset_of!(perf_event_mmap_page, data_head));
        let tail = self.control(offset_of!(perf_event_mmap_page, data_tail));
        Mapped { head, tail, mapping: &self.main, start: PAGE }
    }

    pub fn aux(&self) -> Option<impl Buffer> {
        let head = self.control(offset_of!(perf_event_mmap_page, aux_head));
        let tail = self.control(offset_of!(perf_event_mmap_page, aux_tail));
        self.aux.as_ref().map(|mapping| Mapped { head, tail, mapping, start: 0 })
    }
}

struct Mapped<'a> {
    head: &'a AtomicU64,
    tail: &'a AtomicU64,
    mapping: &'a MmapRaw,
    start: usize,
}

impl Buffer for Mapped<'_> {
    fn size(&self) -> usize {
        self.mapping.len() - self.start
    }

    fn unread(&self) -> Range<u64> {
        self.tail.load(Ordering::Relaxed)..self.head.load(Ordering::Acquire)
    }

    fn release(&self, tail: u64) {
        self.tail.store(tail, Ordering::Release);
    }

    fn copy(&self, bytes: Range<usize>, into: &mut Vec<u8>) {
        assert!(bytes.start <= bytes.end && bytes.end <= self.size());
        // SAFETY: the bytes are in the mapping, and the kernel leaves them alone until they are released or, if it
        // overwrites, while the event is disabled.
        into.extend(unsafe {
            std::slice::from_raw_parts(self.mapping.as_ptr().add(self.start + bytes.start), bytes.len())
        });
    }
}
