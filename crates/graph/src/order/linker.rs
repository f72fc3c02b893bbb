//! Joins releases to acquires: updates the clock, keeps the edge unless it is implied, and feeds the schedule hash.

use std::cmp::Reverse;

use super::clocks::Clocks;
use super::handles::Handles;
use super::releases::Stretch;
use super::tree::Tree;
use super::{Acquire, Order, Releases};
use crate::{Node, NodeId, Thread, Turn};

/// Up to this many releases are stored as edges of their own.
const FEW: usize = 4;

/// Many releases, and all that they know.
#[derive(Clone, Copy)]
pub struct Gathered {
    stretch: u32,
    tree: Tree,
}

pub struct Linker<'a> {
    pub threads: &'a mut [Thread],
    pub nodes: &'a mut [Node],
    pub order: Order,
    /// What the node being started acquires one by one.
    sources: Vec<NodeId>,
}

/// The finaliser of SplitMix64. The schedule hash must not change with a library's version.
fn mix(value: u64) -> u64 {
    let value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

impl<'a> Linker<'a> {
    pub fn new(threads: &'a mut [Thread], nodes: &'a mut [Node], has_aged: bool) -> Self {
        let order = Order {
            clocks: Clocks::new(threads.len()),
            acquires: Vec::new(),
            aged_acquires: Vec::new(),
            schedule_hash: 0,
            holds: Default::default(),
            recursive_locks: Default::default(),
            handles: Handles::new(threads, nodes, has_aged),
            logs: Default::default(),
            stretches: Vec::new(),
        };
        Self { threads, nodes, order, sources: Vec::new() }
    }

    pub fn node(&self, node: NodeId) -> &Node {
        &self.nodes[node.0 as usize]
    }

    pub fn log_release(&mut self, log: u32, node: NodeId) {
        let fingerprint = self.fingerprint(node);
        let Order { logs, clocks, .. } = &mut self.order;
        logs.push(log, node, fingerprint, |earlier| clocks.happens_before(self.nodes, earlier, node));
    }

    /// Has `node` acquire `release` when [`Self::link`] is called.
    #[inline]
    pub fn acquire(&mut self, node: NodeId, release: Option<NodeId>) {
        if let Some(release) = release {
            self.hash(node, self.fingerprint(release));
            self.sources.push(release);
        }
    }

    /// Acquires the stretch if a few releases cover it, and says whether they did.
    pub fn acquire_if_few(&mut self, node: NodeId, stretch: Stretch) -> bool {
        let few = self.order.logs.covering(stretch).nth(FEW).is_none();
        if few {
            self.hash(node, self.order.logs.fingerprint(stretch));
            self.sources.extend(self.order.logs.covering(stretch));
        }
        few
    }

    pub fn acquire_stretch(&mut self, node: NodeId, stretch: Stretch) {
        if !self.acquire_if_few(node, stretch) {
            let tree = self.gather(Tree::EMPTY, stretch);
            let gathered = self.keep(stretch, tree);
            self.acquire_gathered(node, gathered, Tree::EMPTY);
        }
    }

    pub fn gather(&mut self, tree: Tree, stretch: Stretch) -> Tree {
        self.order.clocks.gather(self.nodes, tree, self.order.logs.covering(stretch))
    }

    pub fn keep(&mut self, stretch: Stretch, tree: Tree) -> Gathered {
        self.order.stretches.push(stretch);
        Gathered { stretch: self.order.stretches.len() as u32 - 1, tree }
    }

    /// `earlier` is a tree that the gathered one grew from.
    pub fn acquire_gathered(&mut self, node: NodeId, Gathered { stretch, tree }: Gathered, earlier: Tree) {
        self.hash(node, self.order.logs.fingerprint(self.order.stretches[stretch as usize]));
        self.order.clocks.acquire_gathered(self.nodes, node, tree, earlier);
        self.order.acquires.push(Acquire { to: node, from: Releases::Many(stretch) });
    }

    /// Completes the clock of `node`.
    pub fn link(&mut self, node: NodeId) {
        if self.sources.is_empty() {
            return;
        }
        // The newest release is the likeliest to imply the others.
        self.sources.sort_unstable_by_key(|source| Reverse(self.nodes[source.0 as usize].end));
        for release in self.sources.drain(..) {
            if !self.order.clocks.happens_before(self.nodes, release, node) {
                self.order.clocks.acquire(self.nodes, node, release);
                self.order.acquires.push(Acquire { to: node, from: Releases::One(release) });
            }
        }
    }

    /// Adds a fact about `node`. A sum does not depend on the order in which unrelated threads ran.
    pub fn hash(&mut self, node: NodeId, fact: u64) {
        let term = mix(self.fingerprint(node).rotate_left(1) ^ fact);
        self.order.schedule_hash = self.order.schedule_hash.wrapping_add(term);
    }

    /// The number is inverted, so that it is not taken for a call or a node.
    pub fn hash_turn(&mut self, turn: &Turn) {
        self.hash(turn.node, mix(!turn.number));
    }

    fn fingerprint(&self, node: NodeId) -> u64 {
        let thread = &self.threads[self.node(node).thread as usize];
        mix(u64::from(thread.number) << 32 | u64::from(node.0 - thread.nodes.first.0))
    }
}
