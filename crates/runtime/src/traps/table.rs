//! The last writer of each byte, in a sparse table that all threads share. It takes no lock: where the program orders
//! two accesses, it orders their entries too.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use bytemuck::Zeroable;
use inspector_tracer::callout::{CODE_BITS, Page};

use crate::memory::store;
use crate::sys::{PAGE, Span};

/// The pages of so many bytes have their entries side by side.
const BLOCK: usize = 1 << 30;
const WRITERS_BYTES: usize = PAGE * size_of::<u64>();
/// The owner of a page that several threads have written.
const SEVERAL: u64 = 1;
/// The tag of a thread whose checks are all to fail.
pub const OWNS_NOTHING: u64 = 2;
/// Threads from this one on share a tag, and stand for nobody.
pub const MOST_THREADS: u32 = (u64::MAX >> CODE_BITS) as u32 - 1;
/// Forgetting more than this gives the table's memory back.
const LARGEST_KEPT: usize = 16 << 20;

/// A thread and a code point, or nobody.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Writer(u64);

impl Writer {
    const NOBODY: Self = Self(0);

    #[inline]
    pub fn new(thread: u32, code: usize) -> Self {
        Self(u64::from(thread.min(MOST_THREADS) + 1) << CODE_BITS | Self(code as u64).code() as u64)
    }

    #[inline]
    pub fn tag(self) -> u64 {
        self.0 >> CODE_BITS << CODE_BITS
    }

    #[inline]
    pub fn thread(self) -> Option<u32> {
        ((self.0 >> CODE_BITS) as u32).checked_sub(1).filter(|&thread| thread < MOST_THREADS)
    }

    #[inline]
    pub fn code(self) -> usize {
        (self.0 ^ self.tag()) as usize
    }
}

#[derive(Zeroable)]
pub struct Table {
    /// What is left of the memory that the rest of the table is cut from.
    free: [AtomicUsize; 2],
    pub has_overflowed: AtomicBool,
    /// The address of each block's pages, or 0.
    blocks: [AtomicU64; Span::EVERYTHING.end / BLOCK],
}

/// The last writers of `part`, which lies in `page`, unless that has never been written.
#[inline]
fn writers(page: &Page, part: Span) -> &'static [AtomicU64] {
    match page.writers.load(Acquire) as *const AtomicU64 {
        start if start.is_null() => &[],
        // SAFETY: it is a word for each byte of the page, cut from the table's memory, which stays.
        start => unsafe { std::slice::from_raw_parts(start.add(part.start % PAGE), part.len()) },
    }
}

impl Table {
    /// `memory` is shared, zero, and starts at a page.
    pub fn grow_into(&self, memory: Span) {
        self.free.iter().zip([memory.start, memory.end]).for_each(|(bound, address)| bound.store(address, Relaxed));
    }

    /// Points `pointer` at new zeros, unless another thread is quicker. Gives where it points.
    #[cold]
    fn provide(&self, pointer: &AtomicU64, bytes: usize) -> Option<u64> {
        let start = self.free[0].fetch_add(bytes, Relaxed);
        if start + bytes > self.free[1].load(Relaxed) {
            self.has_overflowed.store(true, Relaxed);
            return None;
        }
        Some(pointer.compare_exchange(0, start as u64, AcqRel, Acquire).err().unwrap_or(start as u64))
    }

    #[inline]
    pub fn page(&self, address: usize) -> Option<&'static Page> {
        let block = self.blocks.get(address / BLOCK)?;
        let start = match block.load(Acquire) {
            0 => self.provide(block, BLOCK / PAGE * size_of::<Page>())?,
            start => start,
        };
        // SAFETY: it is an entry for each page of the block, cut from the table's memory, which stays.
        Some(unsafe { &*(start as *const Page).add(address % BLOCK / PAGE) })
    }

    /// The parts of `span` that lie in pages which have been written.
    #[inline]
    pub fn written(&self, span: Span) -> impl Iterator<Item = (Span, &'static Page)> {
        let mut rest = span.clip(Span::EVERYTHING);
        std::iter::from_fn(move || {
            while !rest.is_empty() {
                let is_known = self.blocks[rest.start / BLOCK].load(Relaxed) != 0;
                let part = rest.clip(Span::around(rest.start, if is_known { PAGE } else { BLOCK }));
                rest.start = part.end;
                if let Some(page) = is_known.then(|| self.page(part.start)).flatten()
                    && page.owner.load(Acquire) != 0
                {
                    return Some((part, page));
                }
            }
            None
        })
    }

    /// Visits each longest run of bytes in `span` that another thread than that of `own` last wrote, at one code point.
    #[inline]
    pub fn each_foreign(&self, span: Span, own: Writer, mut visit: impl FnMut(Span, Writer)) {
        let (mut run, mut last) = (Span::default(), Writer::NOBODY);
        let mut end_run = |run, writer: Writer| {
            if writer.tag() != own.tag() && writer != Writer::NOBODY {
                visit(run, writer);
            }
        };
        for (part, page) in self.written(span).filter(|(_, page)| page.owner.load(Relaxed) != own.tag()) {
            for (address, writer) in (part.start..).zip(writers(page, part)) {
                let writer = Writer(writer.load(Relaxed));
                if (writer, address) != (last, run.end) {
                    end_run(run, last);
                    (run.start, last) = (address, writer);
                }
                run.end = address + 1;
            }
        }
        end_run(run, last);
    }

    #[inline]
    pub fn write(&self, span: Span, writer: Writer) {
        for start in span.clip(Span::EVERYTHING).pages() {
            let Some(page) = self.page(start) else { return };
            if page.writers.load(Acquire) == 0 && self.provide(&page.writers, WRITERS_BYTES).is_none() {
                return;
            }
            let owner = page.owner.load(Relaxed);
            if owner != writer.tag()
                && owner != SEVERAL
                && page.owner.compare_exchange(0, writer.tag(), AcqRel, Relaxed).is_err()
            {
                page.owner.store(SEVERAL, Release);
            }
            writers(page, span.clip(Span::at(start, PAGE))).iter().for_each(|word| word.store(writer.0, Relaxed));
        }
    }

    /// Nobody has written `span` from now on.
    pub fn forget(&self, span: Span) {
        for (part, page) in self.written(span) {
            let writers = writers(page, part);
            if part.len() == PAGE {
                page.owner.store(0, Release);
            }
            if part.len() == PAGE && span.len() > LARGEST_KEPT {
                store::punch(Span::at(writers.as_ptr() as usize, WRITERS_BYTES));
            } else {
                writers.iter().for_each(|word| word.store(0, Relaxed));
            }
        }
    }

    /// The bytes of `from` have been copied to `to`, which nobody has written.
    pub fn copy(&self, from: Span, to: usize) {
        let own = Writer::NOBODY;
        self.each_foreign(from, own, |run, writer| {
            self.write(Span::at(to + (run.start - from.start), run.len()), writer)
        });
    }
}
