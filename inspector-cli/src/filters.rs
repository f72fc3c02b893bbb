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
    fn kinds(&self) -> EdgeKinds {
        let wanted = |kind| self.edges.is_empty() || self.edges.contains(&kind);
        EdgeKinds { control: wanted(EdgeKind::Control), sync: wanted(EdgeKind::Sync), data: wanted(EdgeKind::Data) }
    }

    /// Builds data edges only if they are wanted.
    pub fn read(&self, input: &Input) -> Result<(Recording, Graph, DataFlow), String> {
        let (recording, graph, data) = if self.kinds().data {
            input.read_with_data()?
        } else {
            let (recording, graph) = input.read()?;
            let data = DataFlow::without_edges(&recording, &graph, &mut reading::progress("Tracing data"));
            (recording, graph, data.map_err(|error| input.blame(error))?)
        };
        input.tell_of_damage(&graph);
        Ok((recording, graph, data))
    }

    pub fn select<'a>(&self, input: &Input, graph: &'a Graph) -> Result<Selection<'a>, String> {
        Selection::new(graph, &self.threads, &self.nodes, self.kinds()).map_err(|error| input.blame(error))
    }
}
