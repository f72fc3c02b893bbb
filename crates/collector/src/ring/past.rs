//! What the events that have aged out leave behind for the whole process: blocks, mappings, locks, barriers and
//! the buffers of streams.

use std::collections::BTreeMap;
use std::ops::Range;

use inspector_format::cut::Hold;
use inspector_format::event::{Event, MapKind};
use inspector_format::sync_op::ObjectKind;
use inspector_format::{FileId, SiteId, Stamp};
use rangemap::{RangeMap, RangeSet};

/// Locks that die held, in freed memory, must not pile up.
const MOST_HOLDS: usize = 1 << 14;
/// Nor must the buffers of streams, whose closing is not logged.
const MOST_LENT: usize = 1 << 12;

/// One thread's effect on the process. Those of all threads are applied in the order of their stamps.
#[derive(Clone, Copy)]
pub enum Change {
    Allocate { address: u64, size: u64, site: SiteId, by_libc: bool },
    Resize { address: u64, size: u64 },
    Free { address: u64 },
    Lend { address: u64, length: u64 },
    Map { address: u64, length: u64, mapping: Option<Mapping> },
    Lock { thread: u32, object: u64, shared: bool },
    Unlock { thread: u32, object: u64 },
    Renew { object: u64, barrier_count: Option<u32> },
    Arrive { thread: u32, object: u64 },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Mapping {
    pub kind: MapKind,
    pub file: FileId,
    /// The offset less the address, which stays right when a part is unmapped.
    pub bias: u64,
    pub site: SiteId,
}

/// Its address keeps two neighbours from being joined.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Block {
    address: u64,
    site: SiteId,
    by_libc: bool,
}

struct Barrier {
    count: u32,
    /// The threads that have arrived in the round that is not yet full.
    arrived: Vec<u32>,
}

#[derive(Default)]
pub struct Past {
    blocks: RangeMap<u64, Block>,
    mappings: RangeMap<u64, Mapping>,
    lent: RangeSet<u64>,
    /// By object and thread: whether the hold is shared, and its depth.
    holds: BTreeMap<(u64, u32), (bool, u32)>,
    barriers: BTreeMap<u64, Barrier>,
}

/// `None` if it is empty, which a range map refuses.
pub fn extent(address: u64, length: u64) -> Option<Range<u64>> {
    Some(address..address.saturating_add(length)).filter(|bytes| !bytes.is_empty())
}

impl Past {
    pub fn apply(&mut self, change: Change) -> Option<()> {
        match change {
            Change::Allocate { address, size, site, by_libc } => {
                self.blocks.insert(extent(address, size)?, Block { address, site, by_libc });
            }
            Change::Resize { address, size } => {
                let (_, block) = self.take_block(address)?;
                self.blocks.insert(extent(address, size)?, block);
            }
            Change::Free { address } => {
                let (bytes, _) = self.take_block(address)?;
                self.lent.remove(bytes);
            }
            Change::Lend { address, length } => {
                self.lent.insert(extent(address, length).filter(|_| self.lent.len() < MOST_LENT)?);
            }
            Change::Map { address, length, mapping } => {
                let bytes = extent(address, length)?;
                self.blocks.remove(bytes.clone());
                self.lent.remove(bytes.clone());
                match mapping {
                    Some(mapping) => self.mappings.insert(bytes, mapping),
                    None => self.mappings.remove(bytes),
                }
            }
            Change::Lock { thread, object, shared } => {
                let (_, depth) = self.holds.remove(&(object, thread)).unwrap_or_default();
                if !shared {
                    self.forget_holds(object);
                }
                // Without a shared hold, its unlock would be taken for a writer's.
                if shared || self.holds.len() < MOST_HOLDS {
                    self.holds.insert((object, thread), (shared, depth.saturating_add(1)));
                }
            }
            Change::Unlock { thread, object } => match self.holds.remove(&(object, thread)) {
                Some((shared, depth @ 2..)) => drop(self.holds.insert((object, thread), (shared, depth - 1))),
                Some(_) => {}
                None => self.forget_holds(object),
            },
            Change::Renew { object, barrier_count } => {
                self.forget_holds(object);
                self.barriers.remove(&object);
                self.barriers.insert(object, Barrier { count: barrier_count?, arrived: Vec::new() });
            }
            Change::Arrive { thread, object } => {
                let barrier = self.barriers.get_mut(&object)?;
                barrier.arrived.push(thread);
                if barrier.arrived.len() >= barrier.count as usize {
                    barrier.arrived.clear();
                }
            }
        }
        Some(())
    }

    fn take_block(&mut self, address: u64) -> Option<(Range<u64>, Block)> {
        let (bytes, block) = self.blocks.get_key_value(&address).map(|(bytes, &block)| (bytes.clone(), block))?;
        self.blocks.remove(bytes.clone());
        Some((bytes, block))
    }

    fn forget_holds(&mut self, object: u64) {
        self.holds.extract_if((object, 0)..=(object, u32::MAX), |_, _| true).for_each(drop);
    }

    /// Whether the round that `thread` has arrived in still lacks others, as far as is known.
    pub fn is_awaiting_others(&self, thread: u32, barrier: u64) -> bool {
        self.barriers.get(&barrier).is_some_and(|barrier| barrier.arrived.contains(&thread))
    }

    pub fn holds(&self) -> Vec<Hold> {
        self.holds.iter().map(|(&(object, thread), &(shared, depth))| Hold { thread, object, shared, depth }).collect()
    }

    pub fn mapped_files(&self) -> impl Iterator<Item = FileId> {
        self.mappings.iter().map(|(_, mapping)| mapping.file)
    }

    /// Keeps the `most` largest blocks. The others only lose their names.
    pub fn limit_blocks(&mut self, most: usize) {
        if self.blocks.len() > most {
            let mut blocks: Vec<_> = std::mem::take(&mut self.blocks).into_iter().collect();
            blocks.select_nth_unstable_by_key(most, |(bytes, _)| std::cmp::Reverse(bytes.end - bytes.start));
            self.blocks = blocks.into_iter().take(most).collect();
        }
    }

    /// Events that set the state up again.
    pub fn restate(&self, stamp: Stamp) -> impl Iterator<Item = Event<'static>> {
        let mappings = self.mappings.iter().map(move |(bytes, &Mapping { kind, file, bias, site })| {
            let (address, length) = (bytes.start, bytes.end - bytes.start);
            Event::Map { address, length, kind, file, offset: bias.wrapping_add(address), site, stamp }
        });
        let blocks = self.blocks.iter().map(|(bytes, &Block { site, by_libc, .. })| Event::Allocate {
            address: bytes.start,
            size: bytes.end - bytes.start,
            site,
            by_libc,
        });
        let barriers = self.barriers.iter().map(|(&address, barrier)| Event::ObjectInit {
            kind: ObjectKind::Barrier,
            address,
            value: barrier.count,
            site: 0,
        });
        let lent = self.lent.iter().map(|bytes| Event::Lent { address: bytes.start, length: bytes.end - bytes.start });
        mappings.chain(blocks).chain(barriers).chain(lent)
    }
}
