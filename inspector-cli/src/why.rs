//! `inspector why`: who last wrote some memory, and where its data came from.

use inspector_analysis::target::Resolver;
use inspector_analysis::why::{self, Question};
use inspector_format::symbols::Module;
use inspector_graph::{DataFlow, Graph, NodeId, NodeName};

use crate::binaries::Binaries;
use crate::reading::{self, Input};

const EXAMPLES: &str = "Examples:
  inspector why out.cpg counter
  inspector why out.cpg 'queue.jobs[3].size' --at T2.5
  inspector why out.cpg 0x7f12a4c01010 --size 8
  inspector why out.cpg result --depth 3";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    #[command(flatten)]
    input: Input,
    /// A variable, `name+OFFSET`, `name.field[3]`, `file.c::name`, `0xADDRESS` or `MODULE+0xOFFSET`
    expression: String,
    /// Ask about the end of this node, such as T2.5 [default: the end of the run]
    #[arg(long, value_name = "NODE")]
    at: Option<NodeName>,
    /// Follow this many data edges back from the writers, and list the files that they reach
    #[arg(long, value_name = "N")]
    depth: Option<u32>,
    /// Ask about this many bytes [default: the size of the variable, field or element, else 1]
    #[arg(long, value_name = "BYTES", value_parser = clap::value_parser!(u64).range(1..))]
    size: Option<u64>,
    #[command(flatten)]
    binaries: Binaries,
    /// Print JSON, with nothing left out
    #[arg(long)]
    json: bool,
    /// What to call the bytes, when gdb has evaluated the expression
    #[arg(long, hide = true)]
    label: Option<String>,
}

fn node(graph: &Graph, name: NodeName) -> Result<NodeId, String> {
    graph.find(name).ok_or_else(|| match graph.thread_numbered(name.thread) {
        Some(thread) => format!("there is no node {name}; that thread ends with {}", graph.name(thread.nodes.last)),
        None => format!("there is no thread {}; `inspector info` lists the threads", name.thread),
    })
}

pub fn run(arguments: &Arguments) -> Result<(), String> {
    let Arguments { input, expression, at, depth, size, binaries, json, label } = arguments;
    let (recording, graph) = input.read()?;
    if graph.nodes().is_empty() {
        return Err(input.blame("no thread was recorded, so nothing is known of any write"));
    }
    let debug_files = |module: &Module| binaries.debug_files(module);
    let mut target = Resolver { graph: &graph, debug_files: &debug_files }.resolve(expression, *size)?;
    target.name = label.clone().unwrap_or(target.name);
    let at = at.map(|name| node(&graph, name)).transpose()?;
    let data = depth.map(|_| DataFlow::build(&recording, &graph, &mut reading::progress("Tracing data")));
    let data = data.transpose().map_err(|error| input.blame(error))?;
    let question = Question { target, at, slice: depth.zip(data.as_ref()) };
    let report = why::answer(&recording, &graph, &question, &mut reading::progress("Searching"));
    input.tell_of_damage(&graph);
    reading::print(&report, *json)
}
