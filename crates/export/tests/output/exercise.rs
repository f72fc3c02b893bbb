//! Puts a file through all that reads one. The mutation test and the fuzz target share this.

use std::io::sink;

use inspector_export::selection::Selection;
use inspector_export::summary::Summary;
use inspector_export::{dot, json, json_text, perfetto};
use inspector_format::container::Recording;
use inspector_graph::{DataFlow, Graph};

/// The number of nodes, or `None` if the file is refused.
pub fn exercise(file: Vec<u8>) -> Option<usize> {
    let recording = Recording::from_bytes(file).ok()?;
    let graph = Graph::build(&recording, None, &mut |_, _| {}).ok()?;
    let summary = Summary::new(&recording, &graph);
    assert!(!summary.to_string().contains(|c: char| c.is_control() && c != '\n'));
    json_text::write_pretty(&mut sink(), &summary).unwrap();
    let data = DataFlow::build(&recording, &graph, &mut |_, _| {}).ok()?;
    let selection = Selection::all(&graph);
    json::write(&mut sink(), &selection, &data, &Default::default(), None).unwrap();
    dot::write(&mut Vec::new(), &selection, &data, &dot::Options::DEFAULT).unwrap();
    perfetto::write(&mut sink(), &recording, &selection, &data).unwrap();
    Some(graph.nodes().len())
}
