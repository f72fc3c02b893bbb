//! The calls and lines that nodes ran, for as many nodes as are quick to decode.

use std::cell::Cell;
use std::cmp::Reverse;
use std::io::{self, Write};

use inspector_export::branches::{self, Branches};
use inspector_export::flow::{self, Heading, Lookup, Options};
use inspector_export::units::grouped;
use inspector_format::container::Recording;
use inspector_format::note::BranchSource;
use inspector_graph::{NodeId, Progress};
use serde_json::{Value, json};

use crate::numbering::Numbering;

const MOST_BRANCHES: u64 = 50_000_000;
const MOST_BYTES: usize = 8 << 20;
/// As `DEEPEST_CALLS` in `page/path.js`.
const DEEPEST_CALLS: usize = 40;

/// Lets the choice of nodes see how much has been written.
struct Measured<'a>(Vec<u8>, &'a Cell<usize>);

impl Write for Measured<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.1.set(self.0.len());
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The nodes of `flow --json`, or null if no branches were recorded. The ends of threads come first, as bugs show there.
pub fn decode(
    numbering: &Numbering<'_>,
    recording: &Recording,
    lookup: Lookup<'_>,
    omissions: &mut Vec<String>,
    progress: Progress<'_>,
) -> Value {
    let graph = numbering.graph;
    if branches::source(recording, graph) == BranchSource::Off {
        return Value::Null;
    }
    let Ok(trace) = branches::load(recording, graph, None, &[], progress) else {
        omissions.push("Paths are left out for size; `inspector flow --node` shows one.".to_owned());
        return json!([]);
    };
    let counts = Branches::count(recording, graph, progress);
    let mut nodes: Vec<_> = numbering.nodes().collect();
    nodes.sort_by_key(|&node| (node != graph.thread_of(node).nodes.last, Reverse(graph.node(node).end)));
    let (written, mut left) = (Cell::new(0), MOST_BRANCHES);
    let fits = |&node: &NodeId| left.checked_sub(counts.of(node)).inspect(|&rest| left = rest).is_some();
    let chosen = nodes.into_iter().take_while(|_| written.get() < MOST_BYTES).filter(fits).map(|node| node.0);
    let heading = |node| {
        let name = graph.name(NodeId(node));
        Heading { id: name.to_string(), thread: name.thread, about: None }
    };
    let mut text = Measured(Vec::new(), &written);
    let options = Options { json: true, depth: DEEPEST_CALLS, system: false };
    let outcome = flow::write_outline(&mut text, &trace, chosen, heading, lookup, options);
    let parsed = outcome.ok().and_then(|_| serde_json::from_slice::<Value>(&text.0).ok());
    let paths = parsed.map_or(json!([]), |mut parsed| parsed["nodes"].take());

    let missing = numbering.count() - paths.as_array().map_or(0, Vec::len);
    let sentence = || format!("Nodes whose path is left out for size: {}.", grouped(missing as u64));
    omissions.extend((missing > 0).then(sentence));
    omissions.extend(trace.problems().iter().map(|problem| format!("Paths have gaps: {problem}.")));
    paths
}
