//! When each node ran, the call that ends it, and the locks that it holds.

use inspector_export::times::Times;
use inspector_graph::{NodeId, Span};
use rustc_hash::FxHashMap;

use crate::catalogue::Catalogue;
use crate::numbering::Numbering;
use crate::table::Table;

/// On the axis that shows only order, the room after a node's start and after its end.
const STEPS: [i64; 2] = [3, 1];

pub fn tables(numbering: &Numbering<'_>, times: &Times<'_>, catalogue: &mut Catalogue<'_>) -> (Table, Table) {
    let (graph, kept_waiting) = (numbering.graph, numbering.graph.kept_waiting());
    let columns = ["start", "length", "step", "steps", "call", "object", "place", "waits"];
    let mut table = Table::new("nodes", "nodes", &columns);
    for (node, [step, last_step]) in numbering.nodes().zip(steps(numbering)) {
        let (start, end, [call, object]) = (times.start(node) as i64, times.end(node) as i64, catalogue.call(node));
        let hangs = graph.node(node).call.is_some_and(|call| call.is_locking() && call.error.is_none());
        let waits = hangs || kept_waiting.get(node.0 as usize + 1) == Some(&true);
        table.push(&[
            start,
            end - start,
            step,
            last_step - step,
            call,
            object,
            catalogue.node_place(node),
            waits.into(),
        ]);
    }
    (table, holds(numbering, catalogue))
}

/// Where each node starts and ends, when the time from one such event to the next does not count.
fn steps(numbering: &Numbering<'_>) -> Vec<[i64; 2]> {
    let nodes = numbering.nodes().map(|node| numbering.graph.node(node));
    let mut events: Vec<(_, u32)> = nodes.flat_map(|node| [node.start, node.end.max(node.start)]).zip(0..).collect();
    events.sort_by_key(|&(stamp, _)| stamp);
    let (mut steps, mut step) = (vec![[0; 2]; numbering.count()], 0);
    for (_, event) in events {
        let (node, side) = (event as usize / 2, event as usize % 2);
        steps[node][side] = step;
        step += STEPS[side];
    }
    steps
}

fn holds(numbering: &Numbering<'_>, catalogue: &mut Catalogue<'_>) -> Table {
    let graph = numbering.graph;
    let mut table = Table::new("holds", "holds of locks", &["first", "more", "name", "place"]);
    for span in numbering.selection.spans() {
        // A condition wait names only its condition, so its mutex keeps the name from when it was locked.
        let (mut held, mut names) = (Vec::new(), FxHashMap::default());
        let mut add = |(address, taker): (u64, NodeId), last| {
            let Some(call) = graph.node(taker).call else { return };
            if call.is_locking() {
                names.insert(address, catalogue.call(taker)[1]);
            }
            if let Some([first, more]) = numbering.span(Span { first: NodeId(taker.0 + 1), last }) {
                let name = names.get(&address).copied().unwrap_or_else(|| catalogue.object(address, None));
                table.push(&[first, more, name, catalogue.site(call.site)]);
            }
        };
        for node in (graph.thread_of(span.first).nodes.first.0..span.last.0).map(NodeId) {
            graph.update_holds(node, &mut held).into_iter().for_each(|hold| add(hold, node));
        }
        held.into_iter().for_each(|hold| add(hold, span.last));
    }
    table
}
