//! What is known of an image after the first pass. It is enough to list the accesses, which need not wait for clocks.

use inspector_format::symbols::Symbols;

use crate::scan::StreamExtent;
use crate::{Graph, NodeId, Process, Thread};

pub struct Outline<'a> {
    pub image: usize,
    pub process: &'a Process,
    pub symbols: &'a Symbols,
    pub streams: &'a [StreamExtent],
    /// By rising number.
    threads: &'a [Thread],
    /// Each thread's first node and its index, by node.
    starts: Vec<(NodeId, u32)>,
}

impl<'a> Outline<'a> {
    pub fn new(
        image: usize,
        process: &'a Process,
        symbols: &'a Symbols,
        streams: &'a [StreamExtent],
        threads: &'a [Thread],
    ) -> Self {
        let mut starts: Vec<_> = threads.iter().map(|thread| thread.nodes.first).zip(0..).collect();
        starts.sort_unstable();
        Self { image, process, symbols, streams, threads, starts }
    }

    pub fn of(graph: &'a Graph) -> Self {
        Self::new(graph.image, &graph.process, &graph.symbols, &graph.streams, graph.threads())
    }

    pub fn node_count(&self) -> usize {
        self.threads.iter().map(|thread| thread.node_count() as usize).sum()
    }

    pub fn thread_numbered(&self, number: u32) -> Option<&'a Thread> {
        self.threads.binary_search_by_key(&number, |thread| thread.number).ok().map(|index| &self.threads[index])
    }

    /// As [`crate::Node::thread`].
    pub fn thread_of(&self, node: NodeId) -> u32 {
        self.starts[self.starts.partition_point(|&(first, _)| first <= node) - 1].1
    }
}
