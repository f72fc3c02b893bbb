//! Which nodes reach which along control and sync edges, worked out without the graph's own clocks.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};

use crate::harness::{EdgeKind, Graph, NodeId};

/// For each node and thread, how many of that thread's nodes reach the node, itself included.
pub struct Order(HashMap<NodeId, Vec<usize>>);

impl Order {
    pub fn of(graph: &Graph) -> Result<Self> {
        let threads = graph.nodes.iter().map(|node| node.id.thread + 1).max().unwrap_or(0);
        let mut reach: HashMap<_, _> = graph.nodes.iter().map(|node| (node.id, vec![0; threads])).collect();
        let mut waiting_for: HashMap<_, _> = graph.nodes.iter().map(|node| (node.id, 0)).collect();
        let mut successors: HashMap<_, Vec<_>> = HashMap::new();
        for edge in graph.edges(EdgeKind::Control).chain(graph.edges(EdgeKind::Sync)) {
            *waiting_for.get_mut(&edge.to).with_context(|| format!("an edge leads nowhere: {edge:?}"))? += 1;
            successors.entry(edge.from).or_default().push(edge.to);
        }
        let mut ready: Vec<_> = waiting_for.iter().filter(|(_, count)| **count == 0).map(|(node, _)| *node).collect();
        let mut order = HashMap::new();
        while let Some(node) = ready.pop() {
            let mut counts = reach.remove(&node).context("a node was visited twice")?;
            ensure!(counts[node.thread] == node.index, "{node:?} is not reached by the node before it");
            counts[node.thread] += 1;
            for next in successors.remove(&node).unwrap_or_default() {
                let known = reach.entry(next).or_default();
                known.iter_mut().zip(&counts).for_each(|(known, count)| *known = (*known).max(*count));
                if *waiting_for.entry(next).and_modify(|count| *count -= 1).or_default() == 0 {
                    ready.push(next);
                }
            }
            order.insert(node, counts);
        }
        ensure!(reach.is_empty(), "the edges have a cycle, at or before {:?}", reach.keys().min());
        Ok(Self(order))
    }

    pub fn precedes(&self, earlier: NodeId, later: NodeId) -> bool {
        self.0.get(&later).is_some_and(|counts| counts[earlier.thread] > earlier.index)
    }

    /// By the clocks, one node precedes another whose counter for its thread is at least its own.
    pub fn equals_clocks(&self, graph: &Graph) -> Result<()> {
        let mut own_counters: HashMap<usize, Vec<u64>> = HashMap::new();
        let mut nodes: Vec<_> = graph.nodes.iter().collect();
        nodes.sort_by_key(|node| node.id);
        for node in &nodes {
            let own = *node.clock.get(&node.id.thread).with_context(|| format!("{:?} has no counter", node.id))?;
            let counters = own_counters.entry(node.id.thread).or_default();
            ensure!(counters.last() < Some(&own), "the counter of {:?} does not grow", node.id);
            counters.push(own);
        }
        for node in nodes {
            for (thread, counters) in &own_counters {
                let by_clock = node.clock.get(thread).map_or(0, |seen| counters.partition_point(|own| own <= seen));
                let (id, by_edges) = (node.id, self.0[&node.id][*thread]);
                ensure!(
                    by_clock == by_edges,
                    "{id:?} follows {by_clock} nodes of T{thread} by clock, {by_edges} by edges"
                );
            }
        }
        Ok(())
    }
}
