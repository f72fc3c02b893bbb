//! Rust's allocator in this library.
//!
//! Start-up and the detached collector use glibc's own heap. On the runtime's stack only the instruction decoder
//! and encoder allocate, once, for their tables; that comes from a static buffer, which is safe in a signal handler.

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::c_void;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

use crate::entry;
use crate::sys::Span;

const BUFFER_BYTES: usize = 4 << 20;
static BUFFER: [AtomicU64; BUFFER_BYTES / 8] = [const { AtomicU64::new(0) }; BUFFER_BYTES / 8];
static USED: AtomicUsize = AtomicUsize::new(0);

static IS_FOR_KEEPS: AtomicBool = AtomicBool::new(false);

unsafe extern "C" {
    fn __libc_memalign(alignment: usize, size: usize) -> *mut c_void;
    fn __libc_free(block: *mut c_void);
}

pub struct PrivateHeap;

/// For start-up to make what the runtime goes on using, when glibc's heap is sealed.
pub fn for_keeps<R>(make: impl FnOnce() -> R) -> R {
    IS_FOR_KEEPS.store(true, Ordering::Relaxed);
    let made = make();
    IS_FOR_KEEPS.store(false, Ordering::Relaxed);
    made
}

fn buffer() -> Span {
    Span::at(BUFFER.as_ptr() as usize, BUFFER_BYTES)
}

// SAFETY: each block is aligned, and is either a part of the buffer that is handed out once or glibc's.
unsafe impl GlobalAlloc for PrivateHeap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let is_in_runtime = entry::is_busy() && entry::phase() != entry::Phase::Passive;
        if !is_in_runtime && !IS_FOR_KEEPS.load(Ordering::Relaxed) {
            // SAFETY: the alignment is a power of two.
            return unsafe { __libc_memalign(layout.align(), layout.size()).cast() };
        }
        let start = buffer().start + USED.fetch_add(layout.size() + layout.align(), Ordering::Relaxed);
        let block = Span::at(start.next_multiple_of(layout.align()), layout.size());
        if buffer().covers(block) { block.start as *mut u8 } else { std::ptr::null_mut() }
    }

    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        if !buffer().contains(block as usize) {
            // SAFETY: it came from glibc.
            unsafe { __libc_free(block.cast()) };
        }
    }
}
