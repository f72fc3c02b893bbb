//! Holds the builder against an oracle that looks at every pair of nodes and every byte.

use std::collections::{BTreeMap, BTreeSet};

use inspector_format::PAGE_SIZE;
use inspector_graph::{Graph, NodeId};

use crate::simulation::{MEMORY, PAGES, Shape, Simulation, Truth};

/// For each node, the nodes that lead to it.
struct Reach(Vec<Vec<bool>>);

impl Reach {
    fn of(graph: &Graph, edges: impl Iterator<Item = (NodeId, NodeId)>) -> Self {
        let mut edges: Vec<_> = edges.collect();
        edges.sort_by_key(|&(_, to)| graph.node(to).start);
        let mut reach = vec![vec![false; graph.nodes().len()]; graph.nodes().len()];
        for (from, to) in edges {
            let inherited = reach[from.0 as usize].clone();
            reach[to.0 as usize].iter_mut().zip(inherited).for_each(|(own, inherited)| *own |= inherited);
            reach[to.0 as usize][from.0 as usize] = true;
        }
        Self(reach)
    }

    fn of_truth(graph: &Graph, truth: &Truth) -> Self {
        Self::of(graph, truth.order.iter().map(|&(from, to)| (graph.find(from).unwrap(), graph.find(to).unwrap())))
    }

    fn leads(&self, from: NodeId, to: NodeId) -> bool {
        self.0[to.0 as usize][from.0 as usize]
    }
}

fn all_nodes(graph: &Graph) -> impl Iterator<Item = NodeId> + use<> {
    (0..graph.nodes().len() as u32).map(NodeId)
}

#[test]
fn clocks_and_edges_both_give_the_true_order() {
    let mut gathered_acquires = 0;
    for seed in 0..150 {
        let threads = [2, 4, 12, 70][seed as usize % 4];
        let simulation = Simulation::run(seed, Shape { threads, steps: 1500, racy: true });
        let graph = simulation.script.build().graph;
        let truth = Reach::of_truth(&graph, &simulation.truth);
        let control = all_nodes(&graph).filter_map(|node| Some((graph.predecessor(node)?, node)));
        let by_edges = Reach::of(&graph, control.chain(graph.sync_edges().map(|edge| (edge.from, edge.to))));
        assert!(by_edges.0 == truth.0, "seed {seed}: the edges give another order");
        for later in all_nodes(&graph) {
            for earlier in all_nodes(&graph) {
                assert_eq!(graph.happens_before(earlier, later), truth.leads(earlier, later), "seed {seed}");
            }
            let last_known = |thread: &inspector_graph::Thread| {
                thread.nodes.nodes().rfind(|&node| node == later || truth.leads(node, later))
            };
            let clock: Vec<_> = graph.threads().iter().filter_map(last_known).collect();
            assert_eq!(graph.clock(later), clock, "seed {seed}");
            let base = graph
                .predecessor(later)
                .or(graph.thread_of(later).creator)
                .map_or(Vec::new(), |base| graph.clock(base));
            let changes: Vec<_> = clock.into_iter().filter(|entry| !base.contains(entry)).collect();
            assert_eq!(graph.clock_changes(later), changes, "seed {seed}");
        }
        for edge in graph.sync_edges() {
            let implied = graph.predecessor(edge.to).is_some_and(|before| truth.leads(edge.from, before));
            assert!(!implied, "seed {seed}: {edge:?} adds nothing");
        }
        gathered_acquires += graph.acquires().iter().filter(|acquire| acquire.group().is_some()).count();
    }
    assert!(gathered_acquires > 1000, "the programs must reach the path for many releases");
}

/// Each pair of a writer and a reader that may have seen it, and whether both ends are certain.
fn dependences(graph: &Graph, truth: &Truth, reach: &Reach) -> BTreeMap<(NodeId, NodeId), bool> {
    let id = |name| graph.find(name).unwrap();
    // Every access starts and ends within 80 bytes of a page's edge, so byte 80 stands for all in between.
    let is_telling = |byte: &u64| byte % PAGE_SIZE <= 80 || byte % PAGE_SIZE >= PAGE_SIZE - 8;
    let mut pairs = BTreeMap::new();
    for byte in (MEMORY..MEMORY + (PAGES + 2) * PAGE_SIZE).filter(is_telling) {
        let writes = truth.writes.iter().filter(|write| write.bytes.contains(&byte));
        let writers: BTreeSet<_> =
            writes.flat_map(|write| write.nodes.iter().map(|&node| (id(node), write.certain))).collect();
        let reads = truth.reads.iter().filter(|(_, bytes, _)| bytes.contains(&byte));
        for (reader, certainly_read) in reads.map(|&(node, _, certain)| (id(node), certain)).collect::<BTreeSet<_>>() {
            let known: Vec<_> =
                writers.iter().filter(|&&(later, certain)| certain && reach.leads(later, reader)).collect();
            for &(writer, certainly_written) in &writers {
                let in_time = writer != reader && graph.node(writer).start <= graph.node(reader).end;
                if in_time && !known.iter().any(|&&(later, _)| reach.leads(writer, later)) {
                    *pairs.entry((writer, reader)).or_default() |= certainly_written && certainly_read;
                }
            }
        }
    }
    pairs
}

fn check_data(seed: u64, shape: Shape) -> usize {
    let simulation = Simulation::run(seed, shape);
    let built = simulation.script.build();
    let (graph, reach) = (&built.graph, Reach::of_truth(&built.graph, &simulation.truth));
    let expected = dependences(graph, &simulation.truth, &reach);
    let mut found = BTreeMap::<_, bool>::new();
    for edge in built.data.edges() {
        assert!(!edge.marks.writer_exact || edge.from.is_single(), "seed {seed}");
        assert!(!edge.marks.reader_exact || edge.to.is_single(), "seed {seed}");
        if graph.node(edge.from.first).thread != graph.node(edge.to.first).thread {
            assert_eq!(edge.marks.ordered, reach.leads(edge.from.last, edge.to.first), "seed {seed}");
        }
        for pair in edge.from.nodes().flat_map(|writer| edge.to.nodes().map(move |reader| (writer, reader))) {
            *found.entry(pair).or_default() |= edge.marks.exact();
        }
    }
    for (&(writer, reader), &exact) in &expected {
        let (from, to) = (graph.name(writer), graph.name(reader));
        assert!(found.get(&(writer, reader)) >= Some(&exact), "seed {seed}: {from} > {to} is missing or too vague");
    }
    // Of two racing writes that both replace a third, the builder follows only the first, so races may add edges.
    assert!(shape.racy || found == expected, "seed {seed}: an edge claims more than is known");
    expected.len()
}

#[test]
fn without_racing_writes_the_data_edges_are_exactly_the_dependences() {
    let pairs: usize =
        (0..120).map(|seed| check_data(seed, Shape { threads: 2 + seed as u32 % 5, steps: 900, racy: false })).sum();
    assert!(pairs > 10_000, "only {pairs} dependences were checked");
}

#[test]
fn races_and_shortcuts_lose_no_dependence() {
    let pairs: usize =
        (0..80).map(|seed| check_data(seed, Shape { threads: 2 + seed as u32 % 9, steps: 500, racy: true })).sum();
    assert!(pairs > 10_000, "only {pairs} dependences were checked");
}
