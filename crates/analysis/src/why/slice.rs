//! Follows data edges back from some nodes, to the files that their values may have come from.

use inspector_graph::{DataEdge, DataFlow, Graph, NodeId, RangeMap, Span, Transfer};
use rustc_hash::FxHashMap;

pub enum Link<'a> {
    Data(DataEdge<'a>),
    /// Read by a node of the slice.
    Input(Transfer),
    /// Read by an earlier node of a thread of the slice, which may have kept it in a register.
    EarlierInput(Transfer),
}

/// The edges not yet followed. They are sorted by their first reading node, and a tree holds their highest last one.
struct Unfollowed<'a> {
    edges: Vec<DataEdge<'a>>,
    /// One more than the node's id, or 0 for none. Leaves are in the second half.
    reach: Vec<u32>,
}

impl<'a> Unfollowed<'a> {
    fn new(data: &'a DataFlow) -> Self {
        let edges: Vec<_> = data.edges().collect();
        let leaves = edges.len().next_power_of_two();
        let mut reach = vec![0; 2 * leaves];
        reach[leaves..].iter_mut().zip(&edges).for_each(|(leaf, edge)| *leaf = edge.to.last.0 + 1);
        (1..leaves).rev().for_each(|parent| reach[parent] = reach[2 * parent].max(reach[2 * parent + 1]));
        Self { edges, reach }
    }

    /// Moves those that lead into `nodes`, under the tree's node `index`, to `taken`.
    fn take(&mut self, index: usize, nodes: Span, taken: &mut Vec<DataEdge<'a>>) {
        let leaves = self.reach.len() / 2;
        let leftmost = (index << (leaves.ilog2() - index.ilog2())) - leaves;
        if self.reach[index] <= nodes.first.0 || self.edges[leftmost].to.first > nodes.last {
            return;
        }
        self.reach[index] = if index >= leaves {
            taken.push(self.edges[leftmost]);
            0
        } else {
            self.take(2 * index, nodes, taken);
            self.take(2 * index + 1, nodes, taken);
            self.reach[2 * index].max(self.reach[2 * index + 1])
        };
    }
}

fn ids(nodes: Span) -> std::ops::Range<u64> {
    u64::from(nodes.first.0)..u64::from(nodes.last.0) + 1
}

/// Each link with the number of edges that lead from it to `start`, nearest first.
pub fn slice<'a>(graph: &Graph, data: &'a DataFlow, start: Vec<Span>, depth: u32) -> Vec<(u32, Link<'a>)> {
    let (mut unfollowed, mut links, mut levels) = (Unfollowed::new(data), Vec::new(), vec![start]);
    while let Some(frontier) = levels.last().filter(|frontier| !frontier.is_empty() && levels.len() <= depth as usize) {
        let mut edges = Vec::new();
        frontier.iter().for_each(|&nodes| unfollowed.take(1, nodes, &mut edges));
        edges.sort_by_key(|edge| {
            (edge.marks.own_stack || edge.marks.libc, !edge.is_byte_granular(), !edge.marks.exact())
        });
        links.extend(edges.iter().map(|&edge| (levels.len() as u32, Link::Data(edge))));
        levels.push(edges.iter().map(|edge| edge.from).collect());
    }

    let (mut depths, mut last_nodes) = (RangeMap::default(), FxHashMap::<u32, (NodeId, u32)>::default());
    for (level, spans) in levels.iter().enumerate().rev() {
        for &nodes in spans {
            depths.insert(ids(nodes), level as u32);
            let last = last_nodes.entry(graph.node(nodes.last).thread).or_insert((nodes.last, level as u32));
            *last = if nodes.last >= last.0 { (nodes.last, level as u32) } else { *last };
        }
    }
    for &input in &data.inputs {
        let direct = depths.overlapping(ids(input.nodes)).map(|(_, level)| level).min();
        let later = last_nodes.get(&graph.node(input.nodes.first).thread).filter(|last| last.0 > input.nodes.last);
        let link = direct.map(|level| (level, Link::Input(input)));
        links.extend(link.or(later.map(|&(_, level)| (level, Link::EarlierInput(input)))));
    }
    links.sort_by_key(|&(level, _)| level);
    links
}
