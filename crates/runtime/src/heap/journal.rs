//! Allocations and frees that wait to be logged. A block that is taken and freed again and again in one node keeps one
//! entry, which is what makes such loops cheap.

use bytemuck::Zeroable;
use inspector_bounded::Bounded;
use inspector_format::SiteId;
use inspector_format::event::Event;

use crate::log::Log;
use crate::log::sites::site_at;

const ENTRIES: usize = 1024;
const PLACES: usize = 4096;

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
    size: usize,
    allocated: Origin,
    freed: Origin,
}

impl Entry {
    #[inline]
    fn log(&self, log: &mut Log) {
        let (address, size) = (self.address as u64, self.size as u64);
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
    /// Where the latest entry of an address may be.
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

    #[inline]
    fn place(address: usize) -> usize {
        (address >> 4 ^ address >> 16) % PLACES
    }

    #[inline]
    fn latest(&mut self, address: usize) -> Option<&mut Entry> {
        self.entries.get_mut(usize::from(self.places[Self::place(address)])).filter(|entry| entry.address == address)
    }

    #[inline]
    fn add(&mut self, entry: Entry) {
        self.places[Self::place(entry.address)] = self.entries.len() as u16;
        self.entries.push(entry);
    }

    #[inline]
    pub fn allocated(&mut self, address: usize, size: usize, origin: Origin) {
        let entry = Entry { address, size, allocated: origin, freed: Origin::NONE };
        match self.latest(address).filter(|latest| latest.allocated != Origin::NONE) {
            Some(latest) => *latest = entry,
            None => self.add(entry),
        }
    }

    /// Says whether the block was in use, as far as the journal knows.
    #[inline]
    pub fn freed(&mut self, address: usize, origin: Origin) -> bool {
        match self.latest(address) {
            Some(latest) => std::mem::replace(&mut latest.freed, origin) == Origin::NONE,
            None => {
                self.add(Entry { address, size: 0, allocated: Origin::NONE, freed: origin });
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
            let place = Self::place(entry.address);
            if entry.freed == Origin::NONE || usize::from(self.places[place]) != index {
                entry.log(log);
                continue;
            }
            Entry { freed: Origin::NONE, ..entry }.log(log);
            (self.entries[kept], self.places[place]) = (Entry { allocated: Origin::NONE, ..entry }, kept as u16);
            kept += 1;
        }
        self.entries.truncate(kept);
    }
}
