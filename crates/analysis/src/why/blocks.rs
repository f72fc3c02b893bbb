//! Finds how much each `free` freed. The event has only an address, and another thread may have allocated the block.

use std::ops::Range;

use inspector_format::Stamp;
use inspector_format::container::Recording;
use inspector_format::event::Event;
use inspector_graph::Graph;
use rustc_hash::{FxHashMap, FxHashSet};

/// An allocation or a free.
#[derive(Clone, Copy)]
struct Turn {
    address: u64,
    /// The stamp before an allocation, and the one after a free.
    stamp: Stamp,
    thread: u32,
    /// Among all turns, in the order of the walk.
    index: usize,
    /// `None` for a free.
    size: Option<u64>,
}

/// The frees of the blocks that ever held some bytes.
#[derive(Default)]
pub struct Frees {
    starts: FxHashSet<u64>,
    /// For each free at one of `starts`, last first.
    sizes: Vec<u64>,
}

impl Frees {
    pub fn around(recording: &Recording, graph: &Graph, bytes: &Range<u64>) -> Self {
        let mut starts = FxHashSet::default();
        if graph.symbols.variable_at(bytes.start).is_none() {
            graph.walk(recording, &mut |_, _| {}, |_, event| {
                if let Event::Allocate { address, size, .. } | Event::Resize { address, size } = *event
                    && address < bytes.end
                    && address.saturating_add(size.max(1)) > bytes.start
                {
                    starts.insert(address);
                }
            });
        }
        let turns = if starts.is_empty() { Vec::new() } else { turns_at(recording, graph, &starts) };
        let mut allocations: FxHashMap<u64, Vec<Turn>> = FxHashMap::default();
        for turn in turns.iter().filter(|turn| turn.size.is_some()) {
            allocations.entry(turn.address).or_default().push(*turn);
        }
        allocations.values_mut().for_each(|turns| turns.sort_by_key(|turn| turn.stamp));
        let size_freed = |free: &Turn| {
            let all = allocations.get(&free.address)?;
            let begun = &all[..all.partition_point(|allocation| allocation.stamp < free.stamp)];
            let is_earlier = |allocation: &Turn| allocation.thread != free.thread || allocation.index < free.index;
            begun[..begun.partition_point(is_earlier)].last()?.size
        };
        let frees = turns.iter().rev().filter(|turn| turn.size.is_none());
        Self { starts, sizes: frees.map(|free| size_freed(free).map_or(0, |size| size.max(1))).collect() }
    }

    /// To be called for each `Free` of a walk. Gives 0 for a block that is not of interest.
    pub fn next_size(&mut self, address: u64) -> u64 {
        if self.starts.contains(&address) { self.sizes.pop().unwrap_or(0) } else { 0 }
    }
}

fn turns_at(recording: &Recording, graph: &Graph, starts: &FxHashSet<u64>) -> Vec<Turn> {
    let (mut turns, mut stamped, mut now) = (Vec::<Turn>::new(), 0, 0);
    graph.walk(recording, &mut |_, _| {}, |step, event| {
        if matches!(event, Event::ThreadStart { .. }) {
            stamped = turns.len();
        } else if step.stamp != now {
            turns[stamped..].iter_mut().filter(|turn| turn.size.is_none()).for_each(|free| free.stamp = step.stamp);
            stamped = turns.len();
        }
        now = step.stamp;
        let (address, stamp, size) = match *event {
            Event::Allocate { address, size, .. } | Event::Resize { address, size } => (address, now, Some(size)),
            Event::Free { address, .. } => (address, Stamp::MAX, None),
            _ => return,
        };
        if starts.contains(&address) {
            turns.push(Turn { address, stamp, thread: graph.node(step.node).thread, index: turns.len(), size });
        }
    });
    turns
}
