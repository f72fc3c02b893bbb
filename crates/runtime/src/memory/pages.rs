//! What all threads know about each page of the store: who writes it, and where its synchronisation objects are.

use std::sync::atomic::{AtomicU64, Ordering};

use inspector_format::mask::LINE;
use inspector_format::sync_op::ObjectKind;

use super::store;
use crate::sys::raw::Carver;
use crate::sys::{PAGE, Span};
use crate::world::layout;

const WRITER: u64 = 1;
const WRITERS: u64 = 0x7fff;
const HOLDS_OBJECTS: u64 = 0x8000;
/// Counts the objects that were initialised or destroyed.
const REWRITE: u64 = 0x1_0000;
const REWRITES: u64 = 0xff_ffff_0000;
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
        (self.0 ^ earlier.0) & !(HOLDS_OBJECTS | REWRITES) == 0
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

/// The lines of a page that have held part of a synchronisation object.
#[derive(Default, Clone, Copy)]
pub struct ObjectLines {
    pub all: u64,
    /// Those with one that is not a mutex, and so need not be zeros when nobody uses it.
    pub restless: u64,
}

/// In deterministic mode: the only lines that changed between two statuses, by the commits of one round.
#[derive(bytemuck::Zeroable)]
struct Recent {
    round: AtomicU64,
    from: AtomicU64,
    to: AtomicU64,
    lines: AtomicU64,
}

pub struct PageTables {
    statuses: &'static [AtomicU64],
    /// One bit for each four bytes that are part of a synchronisation object, or once were.
    object_words: &'static [[AtomicU64; 16]],
    object_lines: &'static [[AtomicU64; 2]],
    recent: &'static [Recent],
}

impl PageTables {
    pub fn size(pages: usize) -> usize {
        pages * (size_of::<[AtomicU64; 19]>() + size_of::<Recent>())
    }

    pub fn carve(carver: &mut Carver, pages: usize) -> Self {
        Self {
            statuses: carver.many(pages),
            object_words: carver.many(pages),
            object_lines: carver.many(pages),
            recent: carver.many(pages),
        }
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

    /// For the holder of the token, whose commit of `lines` in `round` has made `step`.
    #[inline]
    pub fn note_lines(self, step: Step, lines: u64, round: u64) {
        let (recent, order) = (&layout().pages.recent[self.0], Ordering::Relaxed);
        let goes_on = recent.round.load(order) == round && recent.to.load(order) == step.before.0;
        if !goes_on {
            recent.round.store(round, order);
            recent.from.store(step.before.0, order);
        }
        recent.lines.store(lines | if goes_on { recent.lines.load(order) } else { 0 }, order);
        recent.to.store(step.after.0, order);
    }

    /// The lines that may have changed between two statuses, as far as [`Self::note_lines`] tells.
    #[inline]
    pub fn lines_changed(self, seen: Status, now: Status) -> u64 {
        let recent = &layout().pages.recent[self.0];
        let [from, to, lines] = [&recent.from, &recent.to, &recent.lines].map(|word| word.load(Ordering::Relaxed));
        let is_between = seen.0 % EPOCH == from % EPOCH && seen.0.wrapping_sub(from) <= to.wrapping_sub(from);
        if now.0 == to && is_between && now.writers() == 0 { lines } else { u64::MAX }
    }

    /// Says that the page has changed.
    pub fn disturb(self) {
        self.add(EPOCH);
    }

    #[inline]
    pub fn object_lines(self) -> ObjectLines {
        let [all, restless] = layout().pages.object_lines[self.0].each_ref().map(|lines| lines.load(Ordering::Relaxed));
        ObjectLines { all, restless }
    }

    /// The bytes of `line` that are part of a synchronisation object.
    #[inline]
    pub fn object_bytes(self, line: usize) -> u64 {
        let words = layout().pages.object_words[self.0][line / 4].load(Ordering::Relaxed) >> (line % 4 * 16);
        // Each of the 16 bits becomes four.
        let mut bits = words & 0xffff;
        for (shift, kept) in [
            (24, 0x0000_00ff_0000_00ff),
            (12, 0x000f_000f_000f_000f),
            (6, 0x0303_0303_0303_0303),
            (3, 0x1111_1111_1111_1111),
        ] {
            bits = (bits | bits << shift) & kept;
        }
        bits * 0xf
    }
}

#[inline]
fn object_bit(offset: usize) -> (&'static AtomicU64, u64) {
    (&layout().pages.object_words[offset / PAGE][offset % PAGE / 256], 1 << (offset % 256 / 4))
}

/// The alias of `object`, if it has been marked since its memory was mapped.
#[inline]
pub fn known_object(object: Span, kind: ObjectKind) -> Option<usize> {
    let offset = store::try_offset(object.start)?;
    let marked = |offset| {
        let (words, bit) = object_bit(offset);
        let is_restless = || Record(offset / PAGE).object_lines().restless & (1 << (offset % PAGE / LINE)) != 0;
        words.load(Ordering::Relaxed) & bit != 0 && (kind == ObjectKind::Mutex || is_restless())
    };
    (marked(offset) && marked(offset + object.len() - 1)).then(|| layout().alias.start + offset)
}

/// Says that glibc changes `object` in the store, behind the backs of private copies.
pub fn mark_object(object: Span, kind: ObjectKind) {
    for offset in (object.start & !3..object.end).step_by(4).map(store::offset) {
        let lines = &layout().pages.object_lines[offset / PAGE];
        let sets = lines.iter().take(if kind == ObjectKind::Mutex { 1 } else { 2 });
        let wanted = sets.map(|lines| (lines, 1 << (offset % PAGE / LINE))).chain([object_bit(offset)]);
        for (set, bit) in wanted.filter(|(set, bit)| set.load(Ordering::Relaxed) & bit == 0) {
            set.fetch_or(bit, Ordering::AcqRel);
        }
    }
    for record in object.pages().map(Record::of) {
        layout().pages.statuses[record.0].fetch_or(HOLDS_OBJECTS, Ordering::AcqRel);
    }
}

/// glibc has rewritten `object`, so every copy is to be renewed. If it is `destroyed`, its bytes are plain data again.
pub fn object_rewritten(object: Span, destroyed: bool) {
    for address in (object.start & !3..object.end).step_by(4).filter(|_| destroyed) {
        let (words, bit) = object_bit(store::offset(address));
        words.fetch_and(!bit, Ordering::Relaxed);
    }
    object.pages().for_each(|page| _ = Record::of(page).add(REWRITE));
}

/// Makes `span` zero and gives its memory back.
pub fn discard(span: Span) {
    crate::traps::forget(span);
    for extent in store::extents(span) {
        store::punch(Span::at(store::alias(extent.start), extent.len()));
        for record in extent.pages().map(Record::of).filter(|record| !record.status().is_pristine()) {
            if record.status().holds_objects() {
                layout().pages.object_words[record.0]
                    .iter()
                    .chain(&layout().pages.object_lines[record.0])
                    .for_each(|words| words.store(0, Ordering::Relaxed));
                layout().pages.statuses[record.0].fetch_and(!HOLDS_OBJECTS, Ordering::AcqRel);
            }
            record.disturb();
        }
    }
}
