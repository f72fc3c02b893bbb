//! Allocations and frees that wait to be logged. A block that is taken and freed again and again in one node keeps one
//! entry, which is what makes such loops cheap.

use bytemuck::Zeroable;
use inspector_bounded::Bounded;
use inspector_format::SiteId;
use inspector_format::event::Event;

use crate::log::Log;
use crate::log::sites::site_at;
use crate::sys;

const ENTRIES: usize = 1024;
const PLACES: usize = 4096;
const MOST_PROBES: usize = 4;

/// The calling instruction, or a site that has its id already.
#[derive(Clone, Copy, PartialEq, Eq, Zeroable)]
pub struct Origin(usize);

impl Origin {
    const NONE: Self = Self(0);
    const IS_SITE: usize = 1 << 63;

    #[inline]
    pub fn instruction(address: usize) -> Self {
        Self(address)
    }

    pub fn site(site: SiteId) -> Self {
        Self(Self::IS_SITE | site as usize)
    }

    #[inline]
    fn id(self) -> SiteId {
        if self.0 & Self::IS_SITE != 0 { self.0 as SiteId } else { site_at(self.0) }
    }
}

#[derive(Clone, Copy, Zeroable)]
struct Entry {
    address: usize,
    size: u32,
    place: u16,
    allocated: Origin,
    freed: Origin,
}

impl Entry {
    #[inline]
    fn log(&self, log: &mut Log) {
        let (address, size) = (self.address as u64, u64::from(self.size));
        if self.allocated != Origin::NONE {
            log.push(Event::Allocate { address, size, site: self.allocated.id(), by_libc: false });
        }
        if self.freed != Origin::NONE {
            log.push(Event::Free { address, site: self.freed.id() });
        }
    }
}

#[derive(Zeroable)]
pub struct Journal {
    entries: Bounded<Entry, ENTRIES>,
    /// The latest entry of each address. A place is vacant unless its entry points back to it.
    places: [u16; PLACES],
}

impl Journal {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.entries.room() == 0
    }

    /// The place for `address`, and the index of its latest entry if the place has that.
    #[inline(always)]
    fn find(&self, address: usize) -> (usize, Option<usize>) {
        let mut place = sys::place_in_table(address, PLACES.ilog2());
        for _ in 0..MOST_PROBES {
            let index = usize::from(self.places[place]);
            match self.entries.get(index) {
                Some(entry) if entry.address == address => return (place, Some(index)),
                Some(entry) if usize::from(entry.place) == place => place = (place + 1) % PLACES,
                _ => break,
            }
        }
        (place, None)
    }

    #[inline(always)]
    fn add(&mut self, entry: Entry) {
        self.places[usize::from(entry.place) % PLACES] = self.entries.len() as u16;
        self.entries.push(entry);
    }

    /// `size` is that of a small block.
    #[inline(always)]
    pub fn allocated(&mut self, address: usize, size: usize, origin: Origin) {
        let (place, latest) = self.find(address);
        let entry = Entry { address, size: size as u32, place: place as u16, allocated: origin, freed: Origin::NONE };
        match latest.and_then(|index| self.entries.get_mut(index)).filter(|latest| latest.allocated != Origin::NONE) {
            Some(latest) => *latest = entry,
            None => self.add(entry),
        }
    }

    /// Says whether the block was in use, as far as the journal knows.
    #[inline(always)]
    pub fn freed(&mut self, address: usize, origin: Origin) -> bool {
        let (place, latest) = self.find(address);
        match latest.and_then(|index| self.entries.get_mut(index)) {
            Some(latest) => std::mem::replace(&mut latest.freed, origin) == Origin::NONE,
            None => {
                self.add(Entry { address, size: 0, place: place as u16, allocated: Origin::NONE, freed: origin });
                true
            }
        }
    }

    pub fn flush(&mut self, log: &mut Log) {
        self.entries.iter().for_each(|entry| entry.log(log));
        self.entries.clear();
    }

    /// Keeps the frees of the blocks that are free now.
    pub fn flush_all_but_last_frees(&mut self, log: &mut Log) {
        let mut kept = 0;
        for index in 0..self.entries.len() {
            let entry = self.entries[index];
            if entry.freed == Origin::NONE || usize::from(self.places[usize::from(entry.place)]) != index {
                entry.log(log);
                continue;
            }
            Entry { freed: Origin::NONE, ..entry }.log(log);
            self.entries[kept] = Entry { allocated: Origin::NONE, ..entry };
            kept += 1;
        }
        self.entries.truncate(kept);
        for index in 0..kept {
            let (place, _) = self.find(self.entries[index].address);
            (self.entries[index].place, self.places[place]) = (place as u16, index as u16);
        }
    }
}
