//! What all threads know about each page of the store: who writes it, and where its synchronisation objects are.

use std::sync::atomic::{AtomicU64, Ordering};

use super::store;
use crate::sys::raw::Carver;
use crate::sys::{PAGE, Span};
use crate::world::layout;

const WRITER: u64 = 1;
const WRITERS: u64 = 0x7fff;
const HOLDS_OBJECTS: u64 = 0x8000;
/// Counts the objects that were unmarked, whose bytes no refresh would look at again.
const RETIREMENT: u64 = 0x1_0000;
const RETIREMENTS: u64 = 0xff_ffff_0000;
const EPOCH: u64 = 0x100_0000_0000;

/// A page's status: how many write straight to it now, under an epoch that moves when one starts or stops. While the
/// status stays the same and shows no writer, only synchronisation objects change.
#[derive(Debug, Clone, Copy, PartialEq, Eq, bytemuck::Zeroable)]
pub struct Status(u64);

impl Status {
    #[inline]
    pub fn writers(self) -> u64 {
        self.0 & WRITERS
    }

    #[inline]
    pub fn holds_objects(self) -> bool {
        self.0 & HOLDS_OBJECTS != 0
    }

    /// Whether nothing but synchronisation objects has changed since `earlier`.
    #[inline]
    pub fn has_same_writes(self, earlier: Self) -> bool {
        (self.0 ^ earlier.0) & !(HOLDS_OBJECTS | RETIREMENTS) == 0
    }

    /// Whether no thread has ever written the page through a mapping of its own.
    pub fn is_pristine(self) -> bool {
        self.0 == 0
    }
}

/// A status before and after our own change.
pub struct Step {
    pub before: Status,
    pub after: Status,
}

pub struct PageTables {
    statuses: &'static [AtomicU64],
    /// One bit for each four bytes that are part of a synchronisation object, or once were.
    object_words: &'static [[AtomicU64; 16]],
}

impl PageTables {
    pub fn size(pages: usize) -> usize {
        pages * size_of::<[AtomicU64; 17]>()
    }

    pub fn carve(carver: &mut Carver, pages: usize) -> Self {
        Self { statuses: carver.many(pages), object_words: carver.many(pages) }
    }
}

/// The shared record of one page.
#[derive(Clone, Copy, bytemuck::Zeroable)]
pub struct Record(usize);

impl Record {
    #[inline]
    pub fn of(address: usize) -> Self {
        Self(store::page_index(address))
    }

    #[inline]
    pub fn at(index: usize) -> Self {
        Self(index)
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0
    }

    #[inline]
    pub fn alias(self) -> usize {
        layout().alias.start + self.0 * PAGE
    }

    #[inline]
    pub fn status(self) -> Status {
        Status(layout().pages.statuses[self.0].load(Ordering::Acquire))
    }

    #[inline]
    fn add(self, amount: u64) -> Step {
        let before = layout().pages.statuses[self.0].fetch_add(amount, Ordering::AcqRel);
        Step { before: Status(before), after: Status(before.wrapping_add(amount)) }
    }

    #[inline]
    pub fn start_writing(self) -> Step {
        self.add(EPOCH + WRITER)
    }

    #[inline]
    pub fn stop_writing(self) -> Step {
        self.add(EPOCH - WRITER)
    }

    /// Says that the page has changed.
    pub fn disturb(self) {
        self.add(EPOCH);
    }

    /// The lines that hold part of a synchronisation object.
    #[inline]
    pub fn object_lines(self) -> u64 {
        let mut lines = 0;
        for (index, words) in layout().pages.object_words[self.0].iter().enumerate() {
            let words = words.load(Ordering::Relaxed);
            if words != 0 {
                let quarter = (0..4).map(|line| u64::from((words >> (line * 16)) as u16 != 0) << line).sum::<u64>();
                lines |= quarter << (index * 4);
            }
        }
        lines
    }

    /// The bytes of `line` that are part of a synchronisation object.
    pub fn object_bytes(self, line: usize) -> u64 {
        let words = layout().pages.object_words[self.0][line / 4].load(Ordering::Relaxed) >> (line % 4 * 16);
        (0..16).filter(|word| words & (1 << word) != 0).map(|word| 0xf << (word * 4)).sum()
    }
}

#[inline]
fn object_bit(offset: usize) -> (&'static AtomicU64, u64) {
    (&layout().pages.object_words[offset / PAGE][offset % PAGE / 256], 1 << (offset % 256 / 4))
}

/// The alias of `object`, if it has been marked since its memory was mapped.
#[inline]
pub fn known_object(object: Span) -> Option<usize> {
    let offset = store::try_offset(object.start)?;
    let marked = |offset| {
        let (words, bit) = object_bit(offset);
        words.load(Ordering::Relaxed) & bit != 0
    };
    (marked(offset) && marked(offset + object.len() - 1)).then(|| layout().alias.start + offset)
}

/// Says whether glibc changes `object` in the store, behind the backs of private copies.
pub fn mark_object(object: Span, live: bool) {
    for address in (object.start & !3..object.end).step_by(4) {
        let (words, bit) = object_bit(store::offset(address));
        if live {
            words.fetch_or(bit, Ordering::Relaxed);
        } else {
            words.fetch_and(!bit, Ordering::Relaxed);
        }
    }
    for record in object.pages().map(Record::of) {
        layout().pages.statuses[record.0].fetch_or(HOLDS_OBJECTS, Ordering::AcqRel);
        if !live {
            record.add(RETIREMENT);
        }
    }
}

/// Makes `span` zero and gives its memory back.
pub fn discard(span: Span) {
    for extent in store::extents(span) {
        store::punch(Span::at(store::alias(extent.start), extent.len()));
        for record in extent.pages().map(Record::of).filter(|record| !record.status().is_pristine()) {
            if record.status().holds_objects() {
                layout().pages.object_words[record.0].iter().for_each(|words| words.store(0, Ordering::Relaxed));
                layout().pages.statuses[record.0].fetch_and(!HOLDS_OBJECTS, Ordering::AcqRel);
            }
            record.disturb();
        }
    }
}
