//! A byte queue from one writer to one reader, in different processes.

use std::cell::UnsafeCell;
use std::sync::atomic::{AtomicU32, Ordering};

/// The capacity of a ring.
pub const RING_BYTES: usize = 1 << 20;

/// The writer publishes whole records only, so whatever the reader takes ends at a record's end.
#[repr(C, align(64))]
pub struct Ring {
    written: AtomicU32,
    _own_line: [u32; 15],
    /// Futex: bytes taken so far, wrapping. The collector wakes it after a drain, for a writer that found no room.
    pub taken: AtomicU32,
    _own_line_too: [u32; 15],
    bytes: UnsafeCell<[u8; RING_BYTES]>,
}

// SAFETY: the two counters give the writer and the reader disjoint parts of `bytes`, and every index is reduced modulo
// its size, so even a peer that scribbles on the counters cannot cause an access outside it.
unsafe impl Sync for Ring {}

impl Ring {
    /// Bytes written and not yet taken.
    #[inline]
    pub fn backlog(&self) -> usize {
        let backlog = self.written.load(Ordering::Acquire).wrapping_sub(self.taken.load(Ordering::Acquire));
        (backlog as usize).min(RING_BYTES)
    }

    /// Publishes all of `records`, or nothing if there is no room. One writer at a time.
    #[inline]
    pub fn push(&self, records: &[u8]) -> bool {
        if records.len() > RING_BYTES - self.backlog() {
            return false;
        }
        let written = self.written.load(Ordering::Relaxed);
        let start = written as usize % RING_BYTES;
        let (first, wrapped) = records.split_at(records.len().min(RING_BYTES - start));
        let bytes = self.bytes.get().cast::<u8>();
        // SAFETY: both parts lie inside `bytes`, in the free space that the reader does not look at.
        unsafe {
            bytes.add(start).copy_from_nonoverlapping(first.as_ptr(), first.len());
            if !wrapped.is_empty() {
                bytes.copy_from_nonoverlapping(wrapped.as_ptr(), wrapped.len());
            }
        }
        self.written.store(written.wrapping_add(records.len() as u32), Ordering::Release);
        true
    }

    /// Appends all that is published to `into`, and returns how many bytes that was. One reader at a time.
    pub fn drain(&self, into: &mut Vec<u8>) -> usize {
        let count = self.backlog();
        let taken = self.taken.load(Ordering::Relaxed);
        let start = taken as usize % RING_BYTES;
        let first = count.min(RING_BYTES - start);
        let bytes = self.bytes.get().cast::<u8>();
        // SAFETY: both parts lie inside `bytes`, and the writer leaves them alone until `taken` moves.
        unsafe {
            into.extend_from_slice(std::slice::from_raw_parts(bytes.add(start), first));
            into.extend_from_slice(std::slice::from_raw_parts(bytes, count - first));
        }
        self.taken.store(taken.wrapping_add(count as u32), Ordering::Release);
        count
    }
}
