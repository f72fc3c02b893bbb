//! `inspector graph`: the provenance graph, as a picture or as data.

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use clap::builder::RangedU64ValueParser;
use clap::{ArgGroup, ValueEnum};
use inspector_export::branches::{self, Branches};
use inspector_export::perf::PerfData;
use inspector_export::selection::{EdgeKinds, NodeRange, Selection, ThreadRange};
use inspector_export::{dot, json};
use inspector_format::container::Recording;
use inspector_graph::{DataFlow, Graph};

use crate::reading::{self, Input};

const EXAMPLES: &str = "Examples:
  inspector graph out.cpg --dot | dot -Tsvg -o graph.svg
  inspector graph out.cpg --dot --threads 1,2 --nodes 100-110 --edges control,data
  inspector graph out.cpg --json -o graph.json
  inspector graph out.cpg --perf -o perf.data && perf script --itrace=i0ns";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, group = ArgGroup::new("format").required(true))]
pub struct Arguments {
    #[command(flatten)]
    input: Input,
    /// Write a picture for Graphviz, folded to a size that can be read
    #[arg(long, group = "format")]
    dot: bool,
    /// Write every node and edge as JSON
    #[arg(long, group = "format")]
    json: bool,
    /// Write the branches, page faults and mappings as a perf.data file
    #[arg(long, group = "format", conflicts_with_all = ["threads", "nodes", "edges", "clocks"])]
    #[arg(conflicts_with_all = ["max_nodes", "max_threads", "max_arrows", "own_stack"])]
    perf: bool,
    /// Write here [default: standard output]
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,

    /// Only these threads, such as 0,2-5
    #[arg(long, alias = "thread", value_name = "LIST", value_delimiter = ',', help_heading = "Filters")]
    threads: Vec<ThreadRange>,
    /// Only these nodes: 10-20 in each thread, or T1.3-9,T2.0-4
    #[arg(long, value_name = "LIST", value_delimiter = ',', help_heading = "Filters")]
    nodes: Vec<NodeRange>,
    /// Only these kinds of edge
    #[arg(long, value_name = "LIST", value_delimiter = ',', help_heading = "Filters")]
    edges: Vec<EdgeKind>,

    /// Fold runs of nodes to leave about this many boxes
    #[arg(long, value_name = "N", default_value_t = dot::Options::DEFAULT.most_nodes, value_parser = positive())]
    #[arg(conflicts_with = "json", help_heading = "With --dot")]
    max_nodes: usize,
    /// Fold threads to leave this many lanes
    #[arg(long, value_name = "N", default_value_t = dot::Options::DEFAULT.most_threads, value_parser = positive())]
    #[arg(conflicts_with = "json", help_heading = "With --dot")]
    max_threads: usize,
    /// Draw this many data arrows, the best known first, and as many sync arrows at folded boxes
    #[arg(long, value_name = "N", default_value_t = dot::Options::DEFAULT.most_arrows)]
    #[arg(conflicts_with = "json", help_heading = "With --dot")]
    max_arrows: usize,
    /// Also draw what a thread passes to itself on its own stack
    #[arg(long, conflicts_with = "json", help_heading = "With --dot")]
    own_stack: bool,

    /// What each node's clock lists [default: full, up to 2,048 threads]
    #[arg(long, conflicts_with = "dot", help_heading = "With --json")]
    clocks: Option<Clocks>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum EdgeKind {
    Control,
    Sync,
    Data,
}

#[derive(Clone, Copy, ValueEnum)]
enum Clocks {
    Full,
    Changes,
}

fn positive() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..)
}

pub fn run(arguments: &Arguments) -> Result<(), String> {
    let Arguments { input, output, threads, nodes, edges, .. } = arguments;
    output.iter().try_for_each(|output| input.protect_from(output))?;
    let (recording, graph) = input.read()?;
    if let Some(damage) = graph.damage.first() {
        reading::tell(&input.blame(format_args!("showing the intact part of an incomplete recording: {damage}")));
    }
    if arguments.perf {
        return write_perf_data(arguments, &recording, &graph);
    }
    let wanted = |kind| edges.is_empty() || edges.contains(&kind);
    let kinds =
        EdgeKinds { control: wanted(EdgeKind::Control), sync: wanted(EdgeKind::Sync), data: wanted(EdgeKind::Data) };
    let selection = Selection::new(&graph, threads, nodes, kinds).map_err(|error| input.blame(error))?;
    let build = if kinds.data { DataFlow::build } else { DataFlow::without_edges };
    let data = build(&recording, &graph, &mut reading::progress("Tracing data")).map_err(|error| input.blame(error))?;
    reading::answer(output.as_deref(), |output| {
        if arguments.json {
            let clocks = arguments.clocks.map(|clocks| match clocks {
                Clocks::Full => json::Clocks::Full,
                Clocks::Changes => json::Clocks::Changes,
            });
            let branches = Branches::count(&recording, &graph, &mut reading::progress("Counting branches"));
            branches.problems.iter().for_each(|problem| reading::tell(&input.blame(problem)));
            return json::write(output, &selection, &data, &branches, clocks);
        }
        let &Arguments { max_nodes, max_threads, max_arrows, own_stack, .. } = arguments;
        let options =
            dot::Options { most_nodes: max_nodes, most_threads: max_threads, most_arrows: max_arrows, own_stack };
        dot::write(output, &selection, &data, &options)
    })
}

fn write_perf_data(
    Arguments { input, output, .. }: &Arguments,
    recording: &Recording,
    graph: &Graph,
) -> Result<(), String> {
    if output.is_none() && io::stdout().is_terminal() {
        return Err("a perf.data file is not text; add `-o perf.data`".to_owned());
    }
    let trace = branches::load(recording, graph, None, &[], &mut reading::progress("Loading"));
    let trace = trace.map_err(|error| input.blame(error))?;
    let nothing = || input.blame("it has neither branches nor page-fault samples; record with `--branches soft`");
    let data = PerfData::new(recording, graph, &trace).ok_or_else(nothing)?;
    reading::answer(output.as_deref(), |output| data.write(output))?;
    trace.problems().iter().for_each(|problem| reading::tell(&input.blame(problem)));
    Ok(())
}
