//! Flows that leave the program through a file or a pipe and come back in.

use std::collections::BTreeMap;

use inspector_format::note::FileKind;

use super::access::{Accesses, Read, ReadKind, SPACE_END, Write, WriteKind, extent};
use super::edge::{Cargo, Flows, Marks};
use super::label::{Label, LabelId, Labels};
use super::sweep::Sweep;
use super::transfer::Transfer;
use crate::{BuildError, Graph, Span};

/// What went into one inode and what came out, by rising node.
#[derive(Default)]
struct Traffic {
    written: Vec<Transfer>,
    read: Vec<Transfer>,
}

pub fn add_flows(
    graph: &Graph,
    inputs: &[Transfer],
    outputs: &[Transfer],
    labels: &mut Labels,
    flows: &mut Flows,
) -> Result<(), BuildError> {
    let inode = |transfer: &Transfer| graph.process.inodes[transfer.file as usize];
    let mut inodes = BTreeMap::<u32, Traffic>::new();
    outputs.iter().for_each(|output| inodes.entry(inode(output)).or_default().written.push(*output));
    for input in inputs {
        inodes.entry(inode(input)).and_modify(|traffic| traffic.read.push(*input));
    }
    for (file, mut traffic) in inodes.into_iter().filter(|(_, traffic)| !traffic.read.is_empty()) {
        traffic.written.sort_by_key(|transfer| transfer.nodes);
        traffic.read.sort_by_key(|transfer| transfer.nodes);
        match graph.process.files[file as usize].kind {
            FileKind::Regular => {
                let mut accesses = traffic.as_accesses(labels);
                Sweep { graph, labels, flows, is_file: true, inputs: &mut Vec::new() }
                    .run(&mut accesses, &mut |_, _| {})?;
            }
            FileKind::Pipe if traffic.is_one_queue(graph) => {
                traffic.match_in_order(graph, labels.id(Label::File(file)), flows)
            }
            FileKind::Pipe | FileKind::Other => traffic.match_threads(graph, labels.id(Label::File(file)), flows)?,
            // What is written to a socket or a terminal does not come back out of it.
            FileKind::Socket | FileKind::Device => {}
        }
    }
    Ok(())
}

/// For each thread in `transfers`, the span from its first to its last.
fn spans_by_thread(graph: &Graph, transfers: &[Transfer]) -> Vec<Span> {
    let thread = |transfer: &Transfer| graph.node(transfer.nodes.first).thread;
    let span = |same: &[Transfer]| Span { first: same[0].nodes.first, last: same[same.len() - 1].nodes.last };
    transfers.chunk_by(|left, right| thread(left) == thread(right)).map(span).collect()
}

fn add_flow(graph: &Graph, from: Span, to: Span, label: LabelId, exact: bool, flows: &mut Flows) {
    let same_thread = graph.node(from.first).thread == graph.node(to.first).thread;
    let ordered = same_thread || graph.happens_before(from.last, to.first);
    let marks = Marks { writer_exact: exact, reader_exact: exact, ordered, through_file: true, ..Marks::default() };
    flows.push(from, to, Cargo { label, marks, hit: exact, offset: 0 });
}

impl Traffic {
    fn as_accesses(&self, labels: &mut Labels) -> Accesses {
        let bytes =
            |transfer: &Transfer| transfer.offset.map_or(0..SPACE_END, |offset| extent(offset, transfer.length));
        let is_certain = |transfer: &Transfer| transfer.offset.is_some() && !transfer.mapped;
        let mut accesses = Accesses::default();
        for output in &self.written {
            let kind = if is_certain(output) { WriteKind::Certain } else { WriteKind::Loose };
            accesses.add_write(Write::solid(bytes(output), output.nodes, kind, labels.id(Label::File(output.file))));
        }
        for input in &self.read {
            let kind = if is_certain(input) { ReadKind::Buffer } else { ReadKind::Open };
            accesses.add_read(Read::new(bytes(input), input.nodes, kind));
        }
        accesses
    }

    /// Whether one thread wrote, one thread read, and the totals leave no room for another process.
    fn is_one_queue(&self, graph: &Graph) -> bool {
        let total = |transfers: &[Transfer]| transfers.iter().map(|transfer| u128::from(transfer.length)).sum::<u128>();
        let one_thread = |transfers| spans_by_thread(graph, transfers).len() == 1;
        // What was in the pipe at the horizon is unknown.
        graph.cut.horizon.is_none()
            && one_thread(&self.written)
            && one_thread(&self.read)
            && total(&self.read) == total(&self.written)
    }

    fn match_in_order(&self, graph: &Graph, label: LabelId, flows: &mut Flows) {
        let mut written = self.written.iter().map(|output| (output.nodes, output.length));
        let mut current = written.next();
        for input in &self.read {
            let mut wanted = input.length;
            while let Some((from, left)) = current.filter(|_| wanted > 0) {
                if from != input.nodes {
                    add_flow(graph, from, input.nodes, label, true, flows);
                }
                let taken = left.min(wanted);
                wanted -= taken;
                current = if taken < left { Some((from, left - taken)) } else { written.next() };
            }
        }
    }

    /// Nothing shows whose bytes a read got, so each reading thread may have those of each writing thread.
    fn match_threads(&self, graph: &Graph, label: LabelId, flows: &mut Flows) -> Result<(), BuildError> {
        let readers = spans_by_thread(graph, &self.read);
        for from in spans_by_thread(graph, &self.written) {
            flows.spend(readers.len())?;
            for &to in &readers {
                if graph.node(from.first).start <= graph.node(to.last).end && from.first != to.last {
                    add_flow(graph, from, to, label, false, flows);
                }
            }
            flows.make_room()?;
        }
        Ok(())
    }
}
