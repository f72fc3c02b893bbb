//! The second pass: replays the synchronisation calls in the order of their stamps, for clocks and sync edges.

mod aged;
mod clocks;
mod handles;
mod linker;
mod objects;
mod releases;
mod tree;

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use inspector_format::Stamp;
use inspector_format::cut::Cut;
use rustc_hash::{FxHashMap, FxHashSet};

use self::clocks::Clocks;
use self::handles::Handles;
use self::objects::Objects;
use self::releases::{ReleaseLogs, Stretch};
use crate::error::within;
use crate::scan::Life;
use crate::{BuildError, Graph, Node, NodeId, Thread, Turn, limits};

/// The call that ends `from` released what the call that starts `to` acquired.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SyncEdge {
    pub from: NodeId,
    pub to: NodeId,
}

/// One or many sync edges into a node, in constant space. [`Graph::edges_of`] lists them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Acquire {
    pub to: NodeId,
    from: Releases,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Releases {
    One(NodeId),
    /// An index into [`Order::stretches`].
    Many(u32),
}

impl Acquire {
    /// Equal for acquires that take the same set of many releases, as those of one barrier round do.
    pub fn group(self) -> Option<u32> {
        match self.from {
            Releases::One(_) => None,
            Releases::Many(stretch) => Some(stretch),
        }
    }
}

#[derive(Debug)]
pub(crate) struct Order {
    pub clocks: Clocks,
    pub acquires: Vec<Acquire>,
    pub aged_acquires: Vec<NodeId>,
    pub schedule_hash: u64,
    /// For each lock held at the end, by address, the node with which each hold began.
    pub holds: FxHashMap<u64, Vec<NodeId>>,
    /// The locks that a thread has been seen to take while holding them.
    pub recursive_locks: FxHashSet<u64>,
    pub handles: Handles,
    logs: ReleaseLogs,
    stretches: Vec<Stretch>,
}

impl Order {
    pub fn edges_of(&self, graph: &Graph, Acquire { to, from }: Acquire) -> impl Iterator<Item = SyncEdge> {
        let (one, many) = match from {
            Releases::One(release) => (Some(release), None),
            Releases::Many(stretch) => (None, Some(self.logs.covering(self.stretches[stretch as usize]))),
        };
        let mut threads_seen = FxHashSet::default();
        let is_news = move |&release: &NodeId| {
            let implied = |before: NodeId| release == before || graph.happens_before(release, before);
            threads_seen.insert(graph.node(release).thread) && !graph.predecessor(to).is_some_and(implied)
        };
        one.into_iter().chain(many.into_iter().flatten().filter(is_news)).map(move |from| SyncEdge { from, to })
    }
}

/// At one stamp, releases come before acquires.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    Ends,
    Starts,
}

/// Gives each node its clock and each thread its creator.
pub(crate) fn build(
    threads: &mut [Thread],
    nodes: &mut [Node],
    mut lives: Vec<Life>,
    turns: &[Turn],
    cut: &Cut,
) -> Result<Order, BuildError> {
    // Initialising counts from as early as it may have happened and destroying from as late, so no use falls outside.
    let due = |life: &Life| if life.value.is_some() { life.after } else { nodes[life.node.0 as usize].end };
    lives.sort_by_key(due);
    let lives: Vec<_> = lives.iter().map(|life| (due(life), *life)).collect();
    let mut lives = lives.into_iter().peekable();

    let first_step = |thread: &Thread| (nodes[thread.nodes.first.0 as usize].start, Step::Starts, thread.nodes.first);
    let mut unstarted: Vec<(Stamp, Step, NodeId)> = threads.iter().map(first_step).collect();
    unstarted.sort_unstable_by_key(|&step| Reverse(step));
    let mut waiting = BinaryHeap::new();
    let mut objects = Objects::new(threads, nodes, cut);
    let mut following = None;
    loop {
        let soonest = following.into_iter().chain(waiting.peek().map(|&Reverse(step)| step)).min();
        waiting.extend(unstarted.pop_if(|first| soonest.is_none_or(|soonest| *first < soonest)).map(Reverse));
        let (stamp, step, node) = match (following, waiting.peek_mut()) {
            (Some(own), Some(mut other)) if other.0 < own => std::mem::replace(&mut other.0, own),
            (Some(own), _) => own,
            (None, Some(other)) => std::collections::binary_heap::PeekMut::pop(other).0,
            (None, None) => return Ok(objects.finish(turns)),
        };
        while let Some((_, life)) = lives.next_if(|(due, _)| *due < stamp) {
            objects.begin_or_end_life(&life);
        }
        following = match step {
            Step::Starts => Some((objects.start(node), Step::Ends, node)),
            Step::Ends => objects.end(node).map(|start| (start, Step::Starts, node.next())),
        };
        within(objects.clock_bytes(), limits::CLOCK_BYTES, "the size of the vector clocks")?;
    }
}
