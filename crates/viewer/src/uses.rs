//! What nodes wrote, the files that they used, and the source lines at which they are known to have been.

use inspector_format::container::Recording;
use inspector_format::event::{Access, Event};
use inspector_graph::{DataFlow, Label, NodeId, Progress};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::catalogue::Catalogue;
use crate::numbering::Numbering;
use crate::table::{NONE, Table};

const MOST_BYTES: u64 = 1 << 51;

/// As `DEEDS` in `page/model.js`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Deed {
    Reads,
    Writes,
    Updates,
    Input,
    Output,
    Allocates,
    Frees,
}

pub fn writes(numbering: &Numbering<'_>, data: &DataFlow, catalogue: &mut Catalogue<'_>) -> Table {
    let (graph, mut rows) = (numbering.graph, Vec::new());
    for (nodes, id, is_certain) in data.writes() {
        let label = data.labels()[id.0 as usize];
        let is_plumbing = label.is_libc(graph) || label == Label::Stack(graph.node(nodes.first).thread);
        let row = numbering.span(nodes).map(|span| (span, catalogue.label(id, None), !is_certain, is_plumbing));
        rows.extend(row.filter(|row| rows.last() != Some(row)));
    }
    rows.sort();
    rows.dedup_by_key(|&mut (span, name, ..)| (span, name));
    let mut table = Table::new("writes", "writes", &["first", "more", "name", "exact", "plumbing"]);
    for ([first, more], name, is_doubtful, is_plumbing) in rows {
        table.push(&[first, more, name, (!is_doubtful).into(), is_plumbing.into()]);
    }
    table
}

pub fn transfers(numbering: &Numbering<'_>, data: &DataFlow, catalogue: &mut Catalogue<'_>) -> Table {
    let columns = ["first", "more", "name", "bytes", "output", "exact"];
    let mut table = Table::new("transfers", "inputs and outputs", &columns);
    for (is_output, transfers) in [(false, &data.inputs), (true, &data.outputs)] {
        for same in transfers.chunk_by(|a, b| (a.file, a.nodes, a.exact) == (b.file, b.nodes, b.exact)) {
            let Some([first, more]) = numbering.span(same[0].nodes) else { continue };
            let name = catalogue.name(numbering.graph.process.files[same[0].file as usize].path.clone());
            let bytes = same.iter().fold(0, |sum, transfer| transfer.length.saturating_add(sum)).min(MOST_BYTES);
            table.push(&[first, more, name, bytes as i64, is_output.into(), same[0].exact.into()]);
        }
    }
    table
}

/// Only the lines of the program's own code, each once for a node and a deed.
pub fn lines(
    numbering: &Numbering<'_>,
    recording: &Recording,
    catalogue: &mut Catalogue<'_>,
    progress: Progress<'_>,
) -> Table {
    let graph = numbering.graph;
    let mut table = Table::new("lines", "source lines of accesses", &["node", "place", "deed"]);
    let (mut places, mut seen, mut current) = (FxHashMap::default(), FxHashSet::default(), NodeId(0));
    graph.walk(recording, progress, |step, event| {
        let (site, deed) = match *event {
            Event::Touch { site, access, .. }
            | Event::Kernel { site, access, .. }
            | Event::Accessed { site, access, .. } => match access {
                Access::Read => (site, Deed::Reads),
                Access::Write => (site, Deed::Writes),
                Access::Update => (site, Deed::Updates),
            },
            Event::Input { site, .. } => (site, Deed::Input),
            Event::Output { site, .. } => (site, Deed::Output),
            Event::Allocate { site, by_libc: false, .. } => (site, Deed::Allocates),
            Event::Free { site, .. } => (site, Deed::Frees),
            _ => return,
        };
        let Some(node) = numbering.node(step.node).filter(|_| !step.in_call) else { return };
        let place = *places.entry(site).or_insert_with(|| catalogue.place(graph.own_place(site).as_ref()));
        if std::mem::replace(&mut current, step.node) != step.node {
            seen = FxHashSet::default();
        }
        if place != NONE && seen.insert((place, deed)) {
            table.push(&[node, place, deed as i64]);
        }
    });
    table
}
