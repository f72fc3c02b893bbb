//! Carries clocks along the graph's sync edges.

use std::rc::Rc;

use inspector_graph::{Graph, NodeId};
use rustc_hash::FxHashMap;

use super::clock::{Clock, Slot};

/// A thread's clock at a point.
#[derive(Clone)]
pub struct Release {
    pub clock: Rc<Clock>,
    pub slot: Slot,
    pub position: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Origin {
    Node(NodeId),
    Group(u32),
}

/// Many releases that several nodes may acquire together, as in a round of a barrier.
struct Group {
    releases: Vec<NodeId>,
    clock: Clock,
    takers: u32,
}

pub struct Calls {
    /// By the acquiring node.
    acquires: Vec<(NodeId, Origin)>,
    /// For each node, where its acquires start, and how often its release is yet to be acquired.
    nodes: Vec<(u32, u32)>,
    groups: FxHashMap<u32, Group>,
    releases: FxHashMap<NodeId, Release>,
}

impl Calls {
    pub fn new(graph: &Graph) -> Self {
        let (mut nodes, mut groups) = (vec![(u32::MAX, 0); graph.nodes().len()], FxHashMap::default());
        let mut acquires = Vec::with_capacity(graph.acquires().len());
        for &acquire in graph.acquires() {
            let mut releases = graph.edges_of(acquire).map(|edge| edge.from);
            let mut count = |release: &NodeId| nodes[release.0 as usize].1 += 1;
            let Some(group) = acquire.group() else {
                acquires.extend(releases.next().inspect(count).map(|release| (acquire.to, Origin::Node(release))));
                continue;
            };
            // The edges leave out what this taker knew already, and the others may not.
            let all = releases.chain(graph.predecessor(acquire.to)).inspect(&mut count);
            let new = || Group { releases: all.collect(), clock: Clock::default(), takers: 0 };
            groups.entry(group).or_insert_with(new).takers += 1;
            acquires.push((acquire.to, Origin::Group(group)));
        }
        acquires.iter().enumerate().rev().for_each(|(index, (node, _))| nodes[node.0 as usize].0 = index as u32);
        Self { acquires, nodes, groups, releases: FxHashMap::default() }
    }

    #[inline]
    pub fn release(&mut self, node: NodeId, release: impl FnOnce() -> Release) {
        if self.nodes[node.0 as usize].1 != 0 {
            self.releases.insert(node, release());
        }
    }

    /// Adds to `clock` what `node` starts by acquiring.
    #[inline]
    pub fn acquire(&mut self, node: NodeId, clock: &mut Rc<Clock>) {
        let Self { acquires, nodes, groups, releases } = self;
        let ours = acquires.get(nodes[node.0 as usize].0 as usize..).unwrap_or_default();
        let mut take = |from: NodeId, clock: &mut Clock| {
            let uses = &mut nodes[from.0 as usize].1;
            *uses = uses.saturating_sub(1);
            if let Some(release) = if *uses == 0 { releases.remove(&from) } else { releases.get(&from).cloned() } {
                clock.follow(&release.clock, release.slot, release.position, None);
            }
        };
        for &(_, origin) in ours.iter().take_while(|(to, _)| *to == node) {
            match origin {
                Origin::Node(from) => take(from, Rc::make_mut(clock)),
                Origin::Group(index) => {
                    let Some(group) = groups.get_mut(&index) else { continue };
                    group.releases.drain(..).for_each(|from| take(from, &mut group.clock));
                    Rc::make_mut(clock).join(&group.clock, None);
                    group.takers -= 1;
                    if group.takers == 0 {
                        groups.remove(&index);
                    }
                }
            }
        }
    }
}
