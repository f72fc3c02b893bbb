//! Finds the node that a task of the kernel's was running at a given time.

use inspector_format::Stamp;

use crate::{Graph, NodeId, Thread};

/// The threads of a graph, by worker and then by start.
pub struct Workers<'a> {
    graph: &'a Graph,
    threads: Vec<(u32, Stamp, &'a Thread)>,
}

impl<'a> Workers<'a> {
    pub fn of(graph: &'a Graph) -> Self {
        let entry = |thread: &'a Thread| (thread.worker, graph.node(thread.nodes.first).start, thread);
        let mut threads: Vec<_> = graph.threads().iter().map(entry).collect();
        threads.sort_unstable_by_key(|&(worker, start, _)| (worker, start));
        Self { graph, threads }
    }

    /// The last node that the task `tid` had started by `stamp`, unless its thread had ended. If `stamp` is past the
    /// node's end, the task was in the call that ends the node.
    pub fn node_at(&self, tid: u32, stamp: Stamp) -> Option<NodeId> {
        let later = self.threads.partition_point(|&(worker, start, _)| (worker, start) <= (tid, stamp));
        let &(_, _, thread) = self.threads[..later].last().filter(|&&(worker, ..)| worker == tid)?;
        let node = thread.nodes.first_failing(|node| self.graph.node(node).start <= stamp).previous();
        let is_in_cut = self.graph.cut.until.is_none_or(|until| stamp <= until);
        (is_in_cut && (node != thread.nodes.last || stamp <= self.graph.node(node).end)).then_some(node)
    }
}
