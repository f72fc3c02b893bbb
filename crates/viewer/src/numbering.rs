//! Numbers the nodes that are on the page, one thread after another.

use inspector_export::selection::Selection;
use inspector_graph::{Graph, NodeId, Span};
use serde::Serialize;

pub struct Numbering<'a> {
    pub graph: &'a Graph,
    pub selection: &'a Selection<'a>,
    /// By thread index, what to add to a node's id.
    shifts: Vec<i64>,
    count: usize,
}

#[derive(Serialize)]
pub struct Lane {
    /// An index into the summary's threads.
    thread: u32,
    first: i64,
    count: u32,
    /// The number in the name of its first node.
    index: u32,
}

impl<'a> Numbering<'a> {
    pub fn new(selection: &'a Selection<'a>) -> Self {
        let graph = selection.graph;
        let (mut shifts, mut count) = (vec![0; graph.threads().len()], 0);
        for Span { first, last } in selection.spans() {
            shifts[graph.node(first).thread as usize] = count as i64 - i64::from(first.0);
            count += (last.0 - first.0) as usize + 1;
        }
        Self { graph, selection, shifts, count }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.selection.spans().flat_map(Span::nodes)
    }

    pub fn node(&self, node: NodeId) -> Option<i64> {
        self.span(Span::of(node)).map(|[number, _]| number)
    }

    /// The first of `span` that is on the page, and how many more follow.
    #[inline]
    pub fn span(&self, span: Span) -> Option<[i64; 2]> {
        let Span { first, last } = self.selection.clip(span)?;
        Some([i64::from(first.0) + self.shifts[self.graph.node(first).thread as usize], (last.0 - first.0).into()])
    }

    pub fn lanes(&self) -> Vec<Lane> {
        let lane = |span: Span| {
            let (thread, index) = (self.graph.node(span.first).thread, self.graph.name(span.first).index);
            Some(Lane { thread, first: self.node(span.first)?, count: span.last.0 - span.first.0 + 1, index })
        };
        self.selection.spans().filter_map(lane).collect()
    }
}
