//! Hands out runs of units, joins free neighbours, and gives idle memory back to the system.

use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed};

use bytemuck::Zeroable;
use inspector_channel::SLOTS;

use super::classes::{CLASSES, size_of_class};
use crate::memory::pages;
use crate::sys::Span;
use crate::sys::lock::Lock;
use crate::sys::raw::Carver;
use crate::world::{layout, world};

pub const UNIT: usize = 64 << 10;
/// Free memory beyond this many units goes back to the system.
const MOST_DIRTY_UNITS: usize = 512;

/// Values of a unit's kind, besides one more than a class of small blocks.
const UNUSED: u8 = 0;
const LARGE: u8 = 0xff;

/// What is known about a run, kept at its first unit. A free run has `units` and `free` at its last too.
#[derive(Zeroable)]
pub struct Run {
    pub units: AtomicU32,
    next: AtomicU32,
    previous: AtomicU32,
    /// For each unit of a run of small blocks: the run's first.
    pub first: AtomicU32,
    pub holder: AtomicU32,
    pub free_blocks: AtomicU32,
    free: AtomicU8,
    dirty: AtomicU8,
}

pub struct UnitTables {
    kinds: &'static [AtomicU8],
    runs: &'static [Run],
    /// One bit for each free small block.
    free_bits: &'static [[AtomicU64; 64]],
}

impl UnitTables {
    pub fn size(heap_size: usize) -> usize {
        heap_size / UNIT * (1 + size_of::<Run>() + size_of::<[AtomicU64; 64]>())
    }

    pub fn carve(carver: &mut Carver, heap_size: usize) -> Self {
        let units = heap_size / UNIT;
        Self { kinds: carver.many(units), runs: carver.many(units), free_bits: carver.many(units) }
    }
}

/// A unit of the heap. Unit 0 is never used, and stands for none.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Zeroable)]
pub struct Unit(pub u32);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Content {
    Unused,
    Small { class: usize },
    Large,
}

impl Unit {
    #[inline]
    pub fn of(address: usize) -> Self {
        Self(((address - layout().heap.start) / UNIT) as u32)
    }

    pub fn address(self) -> usize {
        layout().heap.start + self.0 as usize * UNIT
    }

    pub fn plus(self, units: usize) -> Self {
        Self(self.0 + units as u32)
    }

    pub fn run(self) -> &'static Run {
        &layout().units.runs[self.0 as usize]
    }

    pub fn units(self) -> usize {
        self.run().units.load(Relaxed) as usize
    }

    /// Adds the run that follows to this one. Both are in use.
    pub fn join(self, next: Self) {
        set_extent(self, self.units() + next.units(), false);
    }

    /// Cuts a run that is in use after `units`, and gives the rest.
    pub fn split(self, units: usize) -> Self {
        let left = self.units() - units;
        set_extent(self, units, false);
        if left != 0 {
            set_extent(self.plus(units), left, false);
        }
        self.plus(units)
    }

    pub fn span(self) -> Span {
        Span::at(self.address(), self.units() * UNIT)
    }

    pub fn free_bits(self) -> &'static [AtomicU64; 64] {
        &layout().units.free_bits[self.0 as usize]
    }

    #[inline]
    pub fn content(self) -> Content {
        match layout().units.kinds[self.0 as usize].load(Relaxed) {
            UNUSED => Content::Unused,
            LARGE => Content::Large,
            kind => Content::Small { class: usize::from(kind - 1) },
        }
    }

    pub fn set_content(self, content: Content) {
        let kind = match content {
            Content::Unused => UNUSED,
            Content::Large => LARGE,
            Content::Small { class } => class as u8 + 1,
        };
        layout().units.kinds[self.0 as usize].store(kind, Relaxed);
    }

    /// The size of a block that starts in this unit.
    pub fn block_size(self) -> usize {
        match self.content() {
            Content::Unused => 0,
            Content::Small { class } => size_of_class(class),
            Content::Large => self.span().len(),
        }
    }
}

/// A doubly linked list of runs.
#[derive(Clone, Copy, Zeroable)]
pub struct List(Unit);

impl List {
    pub fn push(&mut self, unit: Unit) {
        unit.run().previous.store(0, Relaxed);
        unit.run().next.store(self.0.0, Relaxed);
        if self.0.0 != 0 {
            self.0.run().previous.store(unit.0, Relaxed);
        }
        self.0 = unit;
    }

    pub fn remove(&mut self, unit: Unit) {
        let (previous, next) = (Unit(unit.run().previous.load(Relaxed)), Unit(unit.run().next.load(Relaxed)));
        if next.0 != 0 {
            next.run().previous.store(previous.0, Relaxed);
        }
        if previous.0 != 0 { previous.run().next.store(next.0, Relaxed) } else { self.0 = next }
    }

    pub fn iter(self) -> impl Iterator<Item = Unit> {
        std::iter::successors(Some(self.0), |unit| Some(Unit(unit.run().next.load(Relaxed))))
            .take_while(|unit| unit.0 != 0)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Owner {
    Program,
    Libc,
}

impl Owner {
    #[inline]
    pub fn span(self) -> Span {
        let heap = layout().heap;
        let split = heap.end - heap.len() / 8;
        if self == Self::Program { Span::new(heap.start, split) } else { Span::new(split, heap.end) }
    }

    #[inline]
    pub fn of(address: usize) -> Self {
        if Self::Libc.span().contains(address) { Self::Libc } else { Self::Program }
    }

    fn used_units(self) -> &'static AtomicU32 {
        &world().pools.used[self as usize]
    }

    /// All that has ever been handed out.
    pub fn used(self) -> Span {
        Span::at(self.span().start + UNIT, self.used_units().load(Relaxed) as usize * UNIT)
    }

    /// A run of `units` that starts at a multiple of `alignment`, and whether it may hold anything but zeros.
    pub fn take(self, units: usize, alignment: usize) -> Option<(Unit, bool)> {
        let slack = alignment.max(UNIT) / UNIT - 1;
        let mut pool = world().pools.pools[self as usize].lock();
        let (found, dirty) = pool.take(self, units.checked_add(slack)?)?;
        let start = Unit::of(found.address().next_multiple_of(alignment.max(UNIT)));
        let (skipped, total) = ((start.0 - found.0) as usize, found.units());
        set_extent(start, units, false);
        pool.add_free(found, skipped, dirty);
        pool.add_free(start.plus(units), total - skipped - units, dirty);
        Some((start, dirty))
    }

    /// Makes the run at `unit` as long as `units` if the room after it is free.
    pub fn extend(self, unit: Unit, units: usize) -> bool {
        let mut pool = world().pools.pools[self as usize].lock();
        let (next, missing) = (unit.plus(unit.units()), units - unit.units());
        let rest = if next.address() == self.used().end {
            if self.grow(missing).is_none() {
                return false;
            }
            None
        } else if next.run().free.load(Relaxed) != 0 && next.units() >= missing {
            Some((next.units() - missing, pool.unlist(next)))
        } else {
            return false;
        };
        set_extent(unit, units, false);
        if let Some((left, dirty)) = rest {
            pool.add_free(unit.plus(units), left, dirty);
        }
        true
    }

    /// Frees all but the first `kept` units of the run at `unit`.
    pub fn give_back(self, unit: Unit, kept: usize) {
        let mut pool = world().pools.pools[self as usize].lock();
        let (mut start, mut units) = (unit.plus(kept), unit.units() - kept);
        if kept != 0 {
            set_extent(unit, kept, false);
        }
        pool.dirty_units += units;
        let (before, after) = (Unit(start.0 - 1), start.plus(units));
        if after.address() < self.used().end && after.run().free.load(Relaxed) != 0 {
            pool.unlist(after);
            units += after.units();
        }
        if before.run().free.load(Relaxed) != 0 {
            start = Unit(start.0 - before.units() as u32);
            pool.unlist(start);
            units += start.units();
        }
        pool.add_free(start, units, true);
        if pool.dirty_units > MOST_DIRTY_UNITS {
            pool.purge();
        }
    }

    /// Gives all free memory back to the system, and says whether there was any.
    pub fn trim(self) -> bool {
        let mut pool = world().pools.pools[self as usize].lock();
        let had_any = pool.dirty_units != 0;
        pool.purge();
        had_any
    }

    /// Bytes in blocks that are in use or in a thread's cache.
    pub fn bytes_in_use(self) -> usize {
        let _pool = world().pools.pools[self as usize].lock();
        let runs =
            std::iter::successors(Some(Unit::of(self.used().start)), |unit| Some(unit.plus(unit.units().max(1))));
        let in_use = |unit: Unit| match unit.content() {
            Content::Unused => 0,
            Content::Large => unit.span().len(),
            Content::Small { class } => {
                let size = size_of_class(class);
                (unit.span().len() / size).saturating_sub(unit.run().free_blocks.load(Relaxed) as usize) * size
            }
        };
        runs.take_while(|unit| unit.address() < self.used().end).map(in_use).sum()
    }

    fn grow(self, units: usize) -> Option<Unit> {
        let used = self.used();
        (units.checked_mul(UNIT)? <= self.span().end - used.end).then(|| {
            self.used_units().fetch_add(units as u32, Relaxed);
            Unit::of(used.end)
        })
    }
}

fn set_extent(unit: Unit, units: usize, free: bool) {
    for end in [unit, unit.plus(units - 1)] {
        end.run().units.store(units as u32, Relaxed);
        end.run().free.store(free.into(), Relaxed);
    }
}

#[derive(Zeroable)]
struct Pool {
    /// Free runs, by the logarithm of their length.
    bins: [List; 32],
    dirty_units: usize,
}

impl Pool {
    fn take(&mut self, owner: Owner, units: usize) -> Option<(Unit, bool)> {
        let bins = self.bins.get(units.ilog2() as usize..)?;
        let Some(unit) = bins.iter().flat_map(|bin| bin.iter().take(16)).find(|unit| unit.units() >= units) else {
            return owner.grow(units).inspect(|&unit| set_extent(unit, units, false)).map(|unit| (unit, false));
        };
        let dirty = self.unlist(unit);
        if dirty {
            self.dirty_units = self.dirty_units.saturating_sub(units);
        }
        Some((unit, dirty))
    }

    /// Says whether the run is dirty.
    fn unlist(&mut self, unit: Unit) -> bool {
        self.bins[unit.units().ilog2() as usize].remove(unit);
        unit.run().dirty.load(Relaxed) != 0
    }

    fn add_free(&mut self, unit: Unit, units: usize, dirty: bool) {
        if units != 0 {
            set_extent(unit, units, true);
            unit.run().dirty.store(dirty.into(), Relaxed);
            self.bins[units.ilog2() as usize].push(unit);
        }
    }

    fn purge(&mut self) {
        self.dirty_units = 0;
        for unit in self.bins.iter().flat_map(|bin| bin.iter()) {
            if unit.run().dirty.swap(0, Relaxed) != 0 {
                pages::discard(unit.span());
            }
        }
    }
}

/// The runs of each class that have free blocks.
#[derive(Zeroable)]
#[repr(align(64))]
pub struct Shelf(pub Lock<[List; CLASSES]>);

#[derive(Zeroable)]
pub struct Pools {
    used: [AtomicU32; 2],
    pools: [Lock<Pool>; 2],
    /// One for each thread slot, and a last one for glibc.
    pub shelves: [Shelf; SLOTS + 1],
}
