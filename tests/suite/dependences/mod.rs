//! The graph of a generated race-free program holds every dependence that the program itself saw.

mod generator;
mod notes;
mod order;

use std::collections::{HashMap, HashSet};

use anyhow::{Result, ensure};

use crate::harness::{Edge, EdgeKind, Graph, Mode, NodeId, Product, Program, RECORDING, Scratch, Suite, setting};
use notes::Notes;
use order::Order;

const EXACT_SHARED: Mode = Mode::Record(&["--exact", "--memory", "shared"]);

pub fn register(suite: &mut Suite) {
    for seed in 0..setting("SEEDS").unwrap_or(2) {
        for mode in [Mode::Native, Mode::AUTO, Mode::SHARED, Mode::EXACT, EXACT_SHARED] {
            suite.add(format!("dependences::seed_{seed}::{}", mode.name()), move |scratch| check(scratch, seed, mode));
        }
    }
}

fn check(scratch: &Scratch, seed: u64, mode: Mode) -> Result<()> {
    let generated = generator::generate(seed);
    let file = scratch.write("generated.c", generated.source)?;
    let program = Program::build_to(&file, scratch.path("generated"), &[])?;
    let product = Product::new(scratch);
    let outcome = product.run(mode, program.command(&[]))?.finish()?.succeeded()?;
    let notes = Notes::read(scratch, generated.threads)?;
    if mode == Mode::Native {
        return Ok(());
    }

    let isolated = mode == Mode::AUTO || mode == Mode::EXACT;
    let info = product.complete(RECORDING, generated.threads as u64)?;
    outcome.expect(!isolated || info.memory == "isolated", "it to stay isolated")?;
    let graph = Graph::read(&product)?;
    for (thread, &counted) in notes.node_counts.iter().enumerate() {
        let recorded = graph.nodes_of(thread);
        ensure!(recorded == counted, "thread {thread} has {recorded} nodes, but counted {counted}");
    }
    let order = Order::of(&graph)?;
    order.equals_clocks(&graph)?;
    has_every_dependence(&graph, &order, &notes, isolated)?;
    if mode == Mode::EXACT {
        joins_only_nodes_that_share_a_page(&graph, &notes)?;
    }
    Ok(())
}

fn has_every_dependence(graph: &Graph, order: &Order, notes: &Notes, isolated: bool) -> Result<()> {
    let mut by_target: HashMap<NodeId, Vec<&Edge>> = HashMap::new();
    for edge in graph.edges(EdgeKind::Data) {
        for index in edge.to.index..=edge.targets().end().index {
            by_target.entry(NodeId { index, ..edge.to }).or_default().push(edge);
        }
    }
    for dependence in &notes.dependences {
        let (writer, reader) = (dependence.writer, dependence.reader);
        ensure!(order.precedes(writer, reader), "no control and sync edges lead along {dependence:x?}");
        let edges =
            by_target.get(&reader).into_iter().flatten().copied().filter(|edge| edge.sources().contains(&writer));
        let edges: Vec<_> = edges.collect();
        ensure!(!edges.is_empty(), "no data edge holds {dependence:x?}");
        if isolated && dependence.under_mutex && writer.thread != reader.thread {
            let is_exact = |edge: &Edge| edge.writer_exact && edge.sources() == (writer..=writer);
            ensure!(edges.iter().copied().any(is_exact), "{dependence:x?} has no exact writer, only {edges:?}");
        }
    }
    Ok(())
}

/// The notes leave out the pages of a thread's own stack and bookkeeping, and what starting and ending a thread
/// touches. So this judges the edges between different threads, after their set-up and before main joins them.
fn joins_only_nodes_that_share_a_page(graph: &Graph, notes: &Notes) -> Result<()> {
    let threads = notes.node_counts.len();
    let sets_up = |node: NodeId| node.index < if node.thread == 0 { threads } else { 1 };
    let is_last = |node: NodeId| node.index + 1 == notes.node_counts[node.thread];
    let no_pages = HashSet::new();
    let pages = |node| notes.pages.get(&node).unwrap_or(&no_pages);
    let mut judged = 0;
    for edge in graph.edges(EdgeKind::Data) {
        if edge.from.thread != edge.to.thread && !sets_up(edge.from) && !(is_last(edge.from) && edge.to.thread == 0) {
            // On a very busy page the builder joins reads into a range, whose ends are still real readers.
            let share_a_page = |reader: &NodeId| !pages(edge.from).is_disjoint(pages(*reader));
            ensure!([edge.to, *edge.targets().end()].iter().all(share_a_page), "the nodes share no page: {edge:?}");
            judged += 1;
        }
    }
    ensure!(judged > 0, "no edge was judged");
    Ok(())
}
