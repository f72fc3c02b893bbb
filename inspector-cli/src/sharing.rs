//! `inspector sharing`: what threads share, and what it costs them.

use inspector_analysis::sharing::Report;

use crate::reading::{self, Input};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  inspector sharing out.cpg --numa-nodes 4")]
pub struct Arguments {
    #[command(flatten)]
    input: Input,
    /// Place threads and pages on this many NUMA nodes
    #[arg(long, visible_alias = "nodes", alias = "numa", value_name = "N", default_value_t = 2)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=256))]
    numa_nodes: u16,
    /// Print JSON, with every pair of threads and every range of pages
    #[arg(long)]
    json: bool,
}

pub fn run(Arguments { input, numa_nodes, json }: &Arguments) -> Result<(), String> {
    let (recording, graph) = input.read()?;
    let report = Report::new(&recording, &graph, (*numa_nodes).into(), &mut reading::progress("Following data"))
        .map_err(|error| input.blame(error))?;
    input.tell_of_damage(&graph);
    reading::print(&report, *json)
}
