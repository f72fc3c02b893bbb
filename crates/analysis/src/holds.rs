//! Which locks a node holds.

use inspector_graph::{Graph, NodeId};
use rustc_hash::FxHashMap;

const MOST_LOCKS: usize = 64;

/// For each of `nodes`, the locks that it holds, oldest first: their addresses, and the nodes that end in taking them.
pub fn locks_held(graph: &Graph, mut nodes: Vec<NodeId>) -> FxHashMap<NodeId, Vec<(u64, NodeId)>> {
    nodes.sort_unstable();
    nodes.dedup();
    let (mut answers, mut held, mut next) = (FxHashMap::default(), Vec::new(), NodeId(0));
    for node in nodes {
        let first = graph.thread_of(node).nodes.first;
        if next <= first {
            (held, next) = (Vec::new(), first);
        }
        for earlier in (next.0..node.0).map(NodeId) {
            graph.update_holds(earlier, &mut held);
        }
        next = node;
        answers.insert(node, held[held.len().saturating_sub(MOST_LOCKS)..].to_vec());
    }
    answers
}
