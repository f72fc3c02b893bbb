//! Vector clocks. A counter is one more than the id of the last known node of its thread, or 0.
//!
//! A node's own counter is not stored, so all nodes from one acquire to the next share a clock.

use super::tree::{Forest, Tree};
use crate::{Node, NodeId};

#[derive(Debug, Clone, Copy, Default)]
struct Entry {
    thread: u32,
    counter: u32,
}

#[derive(Debug, Clone, Copy)]
pub struct Clock {
    tree: Tree,
    /// The release acquired last. Kept beside the tree, it lets most acquires reuse a tree as it is.
    latest: Entry,
    /// The first node to have this clock. Whoever knows that node knows all that is in here.
    since: NodeId,
}

impl Clock {
    const EMPTY: Self = Self { tree: Tree::EMPTY, latest: Entry { thread: 0, counter: 0 }, since: NodeId(0) };
}

#[derive(Debug)]
pub struct Clocks {
    forest: Forest,
    clocks: Vec<Clock>,
}

impl Clocks {
    /// Clock 0 is empty.
    pub fn new(threads: usize) -> Self {
        Self { forest: Forest::new(threads), clocks: vec![Clock::EMPTY] }
    }

    pub fn bytes(&self) -> usize {
        self.forest.bytes()
    }

    #[inline]
    pub fn get(&self, clock: u32, thread: u32) -> u32 {
        self.counter(&self.clocks[clock as usize], thread)
    }

    #[inline(always)]
    pub fn happens_before(&self, nodes: &[Node], earlier: NodeId, later: NodeId) -> bool {
        let (thread, later_node) = (nodes[earlier.0 as usize].thread, &nodes[later.0 as usize]);
        if thread == later_node.thread { earlier < later } else { self.get(later_node.clock, thread) > earlier.0 }
    }

    /// Adds `release`, which does not yet happen before `node`, and all that it knows to the clock of `node`.
    pub fn acquire(&mut self, nodes: &mut [Node], node: NodeId, release: NodeId) {
        let (ours, theirs) = (self.of(nodes, node), self.of(nodes, release));
        let (our_thread, their_thread) = (nodes[node.0 as usize].thread, nodes[release.0 as usize].thread);
        let (mut tree, leftovers) = if self.counter(&theirs, our_thread) > ours.since.0 {
            (theirs.tree, [theirs.latest, Entry::default()])
        } else if self.counter(&ours, their_thread) > theirs.since.0 {
            (ours.tree, [ours.latest, Entry::default()])
        } else {
            (self.forest.merge(ours.tree, theirs.tree), [ours.latest, theirs.latest])
        };
        for entry in leftovers {
            if entry.counter != 0 && entry.thread != our_thread && entry.thread != their_thread {
                tree = self.forest.raise(tree, entry.thread, entry.counter);
            }
        }
        self.assign(nodes, node, tree, Entry { thread: their_thread, counter: release.0 + 1 });
    }

    /// Adds `releases` and all that they know to `tree`, which must be empty or come from here. It is fastest with the
    /// newest release first.
    pub fn gather(&mut self, nodes: &[Node], mut tree: Tree, releases: impl Iterator<Item = NodeId>) -> Tree {
        let mut merged_last = Tree::EMPTY;
        for release in releases {
            let (clock, thread) = (self.of(nodes, release), nodes[release.0 as usize].thread);
            if self.forest.get(tree, thread) <= clock.since.0 {
                // The arrivals at a barrier mostly still have the tree of the round before.
                if clock.tree != merged_last {
                    (tree, merged_last) = (self.forest.merge(tree, clock.tree), clock.tree);
                }
                tree = self.forest.raise(tree, clock.latest.thread, clock.latest.counter);
            }
            tree = self.forest.raise(tree, thread, release.0 + 1);
        }
        self.forest.seal();
        tree
    }

    /// Adds a gathered tree to the clock of `node`. It holds all that is in `earlier`.
    pub fn acquire_gathered(&mut self, nodes: &mut [Node], node: NodeId, gathered: Tree, earlier: Tree) {
        let ours = self.of(nodes, node);
        if self.forest.get(gathered, nodes[node.0 as usize].thread) > ours.since.0 {
            return self.assign(nodes, node, gathered, Entry::default());
        }
        let tree = if ours.tree == earlier { gathered } else { self.forest.merge(ours.tree, gathered) };
        self.assign(nodes, node, tree, ours.latest);
    }

    /// The entries of `node`'s clock, by thread, without those that `base` has too.
    pub fn entries(&self, nodes: &[Node], node: NodeId, base: Option<NodeId>) -> Vec<NodeId> {
        let clock = self.of(nodes, node);
        let mut entries = vec![node];
        entries.extend(clock.latest.counter.checked_sub(1).map(NodeId));
        let base_tree = base.map_or(Tree::EMPTY, |base| self.of(nodes, base).tree);
        self.forest.for_each_above(clock.tree, base_tree, &mut |counter| entries.push(NodeId(counter - 1)));
        entries.sort_by_key(|entry| (nodes[entry.0 as usize].thread, std::cmp::Reverse(*entry)));
        entries.dedup_by_key(|entry| nodes[entry.0 as usize].thread);
        entries.retain(|&entry| base.is_none_or(|base| entry != base && !self.happens_before(nodes, entry, base)));
        entries
    }

    fn of(&self, nodes: &[Node], node: NodeId) -> Clock {
        self.clocks[nodes[node.0 as usize].clock as usize]
    }

    #[inline]
    fn counter(&self, clock: &Clock, thread: u32) -> u32 {
        let latest = if clock.latest.thread == thread { clock.latest.counter } else { 0 };
        latest.max(self.forest.get(clock.tree, thread))
    }

    fn assign(&mut self, nodes: &mut [Node], node: NodeId, tree: Tree, latest: Entry) {
        self.forest.seal();
        let index = &mut nodes[node.0 as usize].clock;
        let clock = Clock { tree, latest, since: node };
        if *index != 0 && self.clocks[*index as usize].since == node {
            self.clocks[*index as usize] = clock;
        } else {
            *index = self.clocks.len() as u32;
            self.clocks.push(clock);
        }
    }
}
