//! The options of `graph` and `view` that keep only a part of the graph.

use clap::ValueEnum;
use inspector_export::selection::{EdgeKinds, NodeRange, Selection, ThreadRange};
use inspector_format::container::Recording;
use inspector_graph::{DataFlow, Graph};

use crate::reading::{self, Input};

#[derive(clap::Args)]
pub struct Filters {
    /// Only these threads, such as 0,2-5
    #[arg(long, alias = "thread", value_name = "LIST", value_delimiter = ',', help_heading = "Filters")]
    threads: Vec<ThreadRange>,
    /// Only these nodes: 10-20 in each thread, or T1.3-9,T2.0-4
    #[arg(long, value_name = "LIST", value_delimiter = ',', help_heading = "Filters")]
    nodes: Vec<NodeRange>,
    /// Only these kinds of edge
    #[arg(long, value_name = "LIST", value_delimiter = ',', help_heading = "Filters")]
    edges: Vec<EdgeKind>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum EdgeKind {
    Control,
    Sync,
    Data,
}

impl Filters {
    pub fn apply<'a>(
        &self,
        input: &Input,
        recording: &Recording,
        graph: &'a Graph,
    ) -> Result<(Selection<'a>, DataFlow), String> {
        let Self { threads, nodes, edges } = self;
        let wanted = |kind| edges.is_empty() || edges.contains(&kind);
        let kinds = EdgeKinds {
            control: wanted(EdgeKind::Control),
            sync: wanted(EdgeKind::Sync),
            data: wanted(EdgeKind::Data),
        };
        let selection = Selection::new(graph, threads, nodes, kinds).map_err(|error| input.blame(error))?;
        let build = if kinds.data { DataFlow::build } else { DataFlow::without_edges };
        let data =
            build(recording, graph, &mut reading::progress("Tracing data")).map_err(|error| input.blame(error))?;
        Ok((selection, data))
    }
}
