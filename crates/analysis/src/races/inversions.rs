//! Finds rings of threads that take locks in orders that could deadlock.

use inspector_format::SiteId;
use inspector_format::sync_op::{Effect, SyncOp};
use inspector_graph::{Graph, NodeId};
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::clock::Slot;
use super::memory::Memory;
use crate::objects::Object;

const MOST_HELD: usize = 64;
/// Of one pair of locks.
const MOST_NESTINGS: usize = 8;
const MOST_PAIRS: usize = 1 << 20;
const LONGEST_RING: usize = 16;
const MOST_SEARCH_STEPS: u64 = 1 << 22;

/// An index into [`Locks::locks`].
type LockId = u32;

#[derive(Debug, Clone, Copy)]
pub struct Hold {
    pub address: u64,
    pub site: SiteId,
    is_shared: bool,
}

/// A thread waited for one lock while it held another.
#[derive(Debug, Clone)]
pub struct Nesting {
    pub node: NodeId,
    pub holds: (Hold, Object),
    pub takes: (Hold, Object),
    thread: u32,
    /// All that it held exclusively.
    gates: Vec<u64>,
}

#[derive(Default)]
pub struct Locks {
    /// By slot.
    held: Vec<Vec<(u64, NodeId)>>,
    /// By address, with the serial number of the memory.
    ids: FxHashMap<u64, (u64, LockId)>,
    locks: Vec<Object>,
    nestings: FxHashMap<(LockId, LockId), Vec<Nesting>>,
}

impl Locks {
    pub fn renew(&mut self, address: u64) {
        self.ids.remove(&address);
    }

    pub fn start_thread(&mut self, slot: Slot) {
        self.held.resize(self.held.len().max(slot as usize + 1), Vec::new());
        self.held[slot as usize].clear();
    }

    fn id(&mut self, address: u64, memory: &Memory<'_>) -> LockId {
        let serial = memory.serial(address);
        self.ids.get(&address).filter(|known| known.0 == serial).map(|known| known.1).unwrap_or_else(|| {
            self.ids.insert(address, (serial, self.locks.len() as LockId));
            self.locks.push(memory.object(address));
            self.locks.len() as LockId - 1
        })
    }

    /// Follows the call whose return starts `node`.
    #[inline]
    pub fn start_node(&mut self, graph: &Graph, memory: &Memory<'_>, node: NodeId, slot: Slot) {
        use SyncOp::*;
        let Some((caller, call)) = graph.predecessor(node).zip(graph.starting_call(node)) else { return };
        let held = &mut self.held[slot as usize];
        graph.update_holds(caller, held);
        held.truncate(MOST_HELD);
        let waits =
            matches!(call.op, MutexLock | ReadLock | WriteLock | SpinLock | FileLock | CondWait | CondTimedWait);
        if let [earlier @ .., (address, taker)] = &held[..]
            && *taker == caller
            && waits
            && !earlier.is_empty()
            && earlier.iter().all(|hold| hold.0 != *address)
            && self.nestings.len() < MOST_PAIRS
        {
            let hold = |&(address, taker): &(u64, NodeId)| {
                let call = graph.node(taker).call.unwrap_or(call);
                Hold { address, site: call.site, is_shared: call.op.effect() == Effect::ReadLock }
            };
            let (taken, earlier): (_, SmallVec<[_; 4]>) =
                (hold(&(*address, caller)), earlier.iter().map(hold).collect());
            self.nest(graph.node(node).thread, caller, &earlier, taken, memory);
        }
    }

    fn nest(&mut self, thread: u32, node: NodeId, held: &[Hold], taken: Hold, memory: &Memory<'_>) {
        let gates = || held.iter().filter(|hold| !hold.is_shared).map(|hold| hold.address);
        let to = self.id(taken.address, memory);
        for &hold in held {
            let from = self.id(hold.address, memory);
            let known = self.nestings.entry((from, to)).or_default();
            let covers = |it: &Nesting| {
                let modes = (it.holds.0.is_shared, it.takes.0.is_shared) == (hold.is_shared, taken.is_shared);
                it.thread == thread && modes && it.gates.iter().all(|&gate| gates().any(|ours| ours == gate))
            };
            if known.len() < MOST_NESTINGS && !known.iter().any(covers) {
                let (holds, takes) = ((hold, self.locks[from as usize]), (taken, self.locks[to as usize]));
                known.push(Nesting { node, holds, takes, thread, gates: gates().collect() });
            }
        }
    }

    /// One for each set of places, the shortest first.
    pub fn rings(&self) -> Vec<Vec<&Nesting>> {
        let mut pairs: Vec<_> = self.nestings.keys().copied().collect();
        pairs.sort_unstable();
        let mut search = Search { locks: self, pairs, steps: 0, places: FxHashSet::default(), rings: Vec::new() };
        search.prune();
        let mut starts: Vec<_> = search.pairs.iter().map(|pair| pair.0).collect();
        starts.dedup();
        for length in 2..=LONGEST_RING {
            starts.iter().for_each(|&start| search.extend(start, start, length, &mut Vec::new()));
        }
        search.rings
    }
}

struct Search<'a> {
    locks: &'a Locks,
    pairs: Vec<(LockId, LockId)>,
    steps: u64,
    places: FxHashSet<Vec<(SiteId, SiteId)>>,
    rings: Vec<Vec<&'a Nesting>>,
}

/// Two readers do not keep each other waiting.
fn blocks(waiter: &Nesting, holder: &Nesting) -> bool {
    !(waiter.takes.0.is_shared && holder.holds.0.is_shared)
}

impl<'a> Search<'a> {
    fn leaving(&self, lock: LockId) -> std::ops::Range<usize> {
        self.pairs.partition_point(|pair| pair.0 < lock)..self.pairs.partition_point(|pair| pair.0 <= lock)
    }

    /// Drops the pairs that no ring leads to, which in a program with one order of locks is all.
    fn prune(&mut self) {
        let mut arrivals = vec![0u32; self.locks.locks.len()];
        self.pairs.iter().for_each(|pair| arrivals[pair.1 as usize] += 1);
        let mut unreached: Vec<_> = (0..arrivals.len() as LockId).filter(|&it| arrivals[it as usize] == 0).collect();
        while let Some(lock) = unreached.pop() {
            for &(_, next) in &self.pairs[self.leaving(lock)] {
                arrivals[next as usize] -= 1;
                unreached.extend((arrivals[next as usize] == 0).then_some(next));
            }
        }
        self.pairs.retain(|pair| arrivals[pair.0 as usize] != 0);
    }

    /// `start` is the lowest lock of the ring.
    fn extend(&mut self, start: LockId, lock: LockId, length: usize, path: &mut Vec<&'a Nesting>) {
        for index in self.leaving(lock) {
            let (pair, closes) = (self.pairs[index], path.len() + 1 == length);
            self.steps += 1;
            if self.steps > MOST_SEARCH_STEPS || if closes { pair.1 != start } else { pair.1 <= start } {
                continue;
            }
            for nesting in &self.locks.nestings[&pair] {
                let can_meet = |other: &&Nesting| {
                    other.thread != nesting.thread && !other.gates.iter().any(|gate| nesting.gates.contains(gate))
                };
                if !path.iter().all(can_meet) || path.last().is_some_and(|last| !blocks(last, nesting)) {
                    continue;
                }
                path.push(nesting);
                if !closes {
                    self.extend(start, pair.1, length, path);
                } else if blocks(nesting, path[0]) {
                    let mut places: Vec<_> = path.iter().map(|step| (step.holds.0.site, step.takes.0.site)).collect();
                    places.sort_unstable();
                    places.dedup();
                    self.rings.extend(self.places.insert(places).then(|| path.clone()));
                }
                path.pop();
            }
        }
    }
}
