//! The program's address space as it would be natively. Each process maps parts of it as it faults on them.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use bytemuck::Zeroable;
use inspector_bounded::Bounded;

use super::store;
use crate::descriptors::Handle;
use crate::sys::lock::{Guard, Lock};
use crate::sys::{self, Span, SysResult, sys};
use crate::world::world;

const CAPACITY: usize = 1 << 17;
const CHANGES: usize = 1024;

/// Where a region's bytes are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum Backing {
    /// Mapped before we started, the same in every process, and never private and writable.
    Inherited = 0,
    Store,
    /// Mapped without write access. The parts that are written move to the store.
    PrivateFile,
    SharedFile,
    /// System V shared memory, whose id is the region's `origin`.
    Segment,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum Tracking {
    /// Open for good once touched: code, and glibc's own state.
    Off = 0,
    /// Tracked as the run's memory model says.
    Model,
    /// Tracked, but shared in both models, because locks that we do not see guard it.
    WriteThrough,
}

/// Bits of [`Region::marks`].
pub mod mark {
    /// A module's variables.
    pub const GLOBALS: u8 = 1;
    pub const MAIN_STACK: u8 = 2;
    /// Code that has been searched for atomics.
    pub const SEARCHED: u8 = 4;
    /// An inherited region whose protection has changed since.
    pub const REPROTECTED: u8 = 8;
    pub const DONT_FORK: u8 = 16;
    pub const WIPE_ON_FORK: u8 = 32;
    /// Copied from the file that `handle` names, which discarding its pages brings back.
    pub const FROM_FILE: u8 = 64;
    /// A thread is replacing the region. Others wait before they use it.
    pub const BUSY: u8 = 128;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Zeroable)]
pub struct Region {
    pub span: Span,
    /// For a file: the address at which its first byte would be, which may wrap.
    pub origin: usize,
    pub handle: Handle,
    pub protection: i32,
    pub backing: Backing,
    pub tracking: Tracking,
    pub marks: u8,
}

impl Region {
    pub fn new(span: Span, protection: i32, backing: Backing, tracking: Tracking) -> Self {
        Self { span, protection, backing, tracking, ..Self::zeroed() }
    }

    #[inline]
    pub fn has(&self, mark: u8) -> bool {
        self.marks & mark != 0
    }

    #[inline]
    pub fn allows(&self, protection: i32) -> bool {
        // The processor can read whatever it can write.
        let readable = if self.protection & libc::PROT_WRITE != 0 { libc::PROT_READ } else { 0 };
        (self.protection | readable) & protection == protection
    }

    pub fn uses_file(&self) -> bool {
        matches!(self.backing, Backing::PrivateFile | Backing::SharedFile) || self.has(mark::FROM_FILE)
    }

    pub fn file_offset(&self, address: usize) -> usize {
        address.wrapping_sub(self.origin)
    }

    pub fn clipped(self, span: Span) -> Self {
        Self { span: self.span.clip(span), ..self }
    }

    /// Gives this process's mapping of the region `protection`, without making anything private.
    pub(super) fn map(self, protection: i32) -> SysResult<()> {
        match self.backing {
            Backing::Inherited | Backing::Store => sys::protect(self.span, protection),
            Backing::PrivateFile => self.map_file(protection & !libc::PROT_WRITE, libc::MAP_PRIVATE),
            Backing::SharedFile => self.map_file(protection, libc::MAP_SHARED),
            Backing::Segment => {
                let read_only = if self.allows(libc::PROT_WRITE) { 0 } else { libc::SHM_RDONLY };
                sys!(SYS_shmat, self.origin, self.span.start, libc::SHM_REMAP | read_only).map(drop)
            }
        }
    }

    pub(super) fn map_file(self, protection: i32, flags: i32) -> SysResult<()> {
        let file = world().descriptors.file(self.handle);
        sys::map_at(self.span, protection, flags, file, self.file_offset(self.span.start))
    }

    fn continues_as(&self, next: &Self) -> bool {
        let contiguous = || {
            let end = store::try_offset(self.span.start).map(|offset| offset + self.span.len());
            end.is_some() && end == store::try_offset(next.span.start)
        };
        self.span.end == next.span.start
            && Self { span: next.span, ..*self } == *next
            && !matches!(self.backing, Backing::Inherited | Backing::Segment)
            && contiguous()
    }
}

#[derive(Zeroable)]
pub struct Table {
    /// Sorted and disjoint. But for inherited ones, each is contiguous in the store.
    regions: Bounded<Region, CAPACITY>,
    /// The last spans that processes must map anew.
    changes: [Span; CHANGES],
}

#[derive(Zeroable)]
pub struct Regions {
    /// Bumped by every edit.
    version: AtomicU64,
    /// How many changes there have been.
    changes: AtomicU64,
    table: Lock<Table>,
}

impl Regions {
    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    #[inline]
    pub fn changes(&self) -> u64 {
        self.changes.load(Ordering::Acquire)
    }

    pub fn read(&self) -> Guard<'_, Table> {
        self.table.lock()
    }

    /// The change with this number, unless it has been forgotten.
    pub fn change(&self, number: u64) -> Option<Span> {
        let table = self.read();
        (self.changes() - number <= CHANGES as u64).then(|| table.changes[number as usize % CHANGES])
    }

    /// Changes the table, and tells every process to map `stale` anew unless that is empty.
    pub fn edit<R>(&self, stale: Span, edit: impl FnOnce(&mut Table) -> R) -> R {
        let mut table = self.table.lock();
        let result = edit(&mut table);
        if !stale.is_empty() {
            table.changes[self.changes() as usize % CHANGES] = stale;
            self.changes.fetch_add(1, Ordering::SeqCst);
        }
        self.version.fetch_add(1, Ordering::SeqCst);
        result
    }

    /// The parts of regions inside `span`. The table is not locked in between.
    pub fn within(&self, span: Span) -> impl Iterator<Item = Region> {
        let mut rest = span;
        std::iter::from_fn(move || {
            let region = self.read().overlapping(rest).first()?.clipped(rest);
            rest.start = region.span.end;
            Some(region)
        })
    }
}

impl Table {
    fn indices(&self, span: Span) -> Range<usize> {
        let first = self.regions.partition_point(|region| region.span.end <= span.start);
        let end = self.regions.partition_point(|region| region.span.start < span.end);
        first..if span.is_empty() { first } else { end }
    }

    pub fn overlapping(&self, span: Span) -> &[Region] {
        &self.regions[self.indices(span)]
    }

    pub fn at(&self, address: usize) -> Option<Region> {
        self.overlapping(Span::at(address, 1)).first().copied()
    }

    pub fn is_mapped(&self, span: Span) -> bool {
        self.overlapping(span).iter().map(|region| region.span.clip(span).len()).sum::<usize>() == span.len()
    }

    /// Whether one more operation is sure to fit.
    pub fn has_room(&self) -> bool {
        self.regions.room() > 4096
    }

    /// The highest free span of `length` bytes in `area`, as the kernel would choose.
    pub fn find_free(&self, area: Span, length: usize) -> Option<Span> {
        let mut end = area.end;
        for region in self.overlapping(area).iter().rev() {
            if end.saturating_sub(region.span.end) >= length {
                break;
            }
            end = region.span.start;
        }
        (end.saturating_sub(area.start) >= length).then(|| Span::new(end - length, end))
    }

    fn split_at(&mut self, address: usize) {
        let index = self.indices(Span::at(address, 1)).start;
        if let Some(&region) = self.regions.get(index).filter(|region| region.span.start < address) {
            let halves = [Span::new(0, address), Span::new(address, usize::MAX)].map(|half| region.clipped(half));
            self.regions.splice(index..index + 1, &halves);
        }
    }

    fn isolate(&mut self, span: Span) -> Range<usize> {
        self.split_at(span.start);
        self.split_at(span.end);
        self.indices(span)
    }

    fn merge_around(&mut self, span: Span) {
        let touching = self.indices(Span::new(span.start.saturating_sub(1), span.end + 1));
        for index in (touching.start + 1..touching.end).rev() {
            if self.regions[index - 1].continues_as(&self.regions[index]) {
                self.regions[index - 1].span.end = self.regions[index].span.end;
                self.regions.splice(index..index + 1, &[]);
            }
        }
    }

    pub fn remove(&mut self, span: Span) {
        let indices = self.isolate(span);
        self.regions.splice(indices, &[]);
    }

    /// Replaces whatever `region` overlaps. Unless it is inherited, it has a place in the store.
    pub fn insert(&mut self, region: Region) {
        let mut put = |piece: Span| {
            let indices = self.isolate(piece);
            self.regions.splice(indices, &[region.clipped(piece)]);
        };
        match region.backing {
            Backing::Inherited => put(region.span),
            _ => store::pieces(region.span).for_each(put),
        }
        self.merge_around(region.span);
    }

    pub fn update(&mut self, span: Span, change: impl FnMut(&mut Region)) {
        let indices = self.isolate(span);
        self.regions[indices].iter_mut().for_each(change);
        self.merge_around(span);
    }
}
