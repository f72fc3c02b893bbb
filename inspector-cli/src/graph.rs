//! `inspector graph`: the provenance graph, as a picture or as data.

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use clap::builder::RangedU64ValueParser;
use clap::{ArgGroup, ValueEnum};
use inspector_export::branches::{self, Branches};
use inspector_export::perf::PerfData;
use inspector_export::{dot, json, perfetto};

use crate::filters::Filters;
use crate::messages::tell;
use crate::reading::{self, Input};

const EXAMPLES: &str = "Examples:
  inspector graph out.cpg --dot | dot -Tsvg -o graph.svg
  inspector graph out.cpg --dot --threads 1,2 --nodes 100-110 --edges control,data
  inspector graph out.cpg --json -o graph.json
  inspector graph out.cpg --html -o graph.html
  inspector graph out.cpg --perfetto -o graph.pftrace
  inspector graph out.cpg --perf -o perf.data && perf script --itrace=i0ns";

const NOT_DOT: [&str; 4] = ["json", "html", "perfetto", "perf"];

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
    /// Write one web page, which needs no network; `inspector view` also opens it
    #[arg(long, group = "format")]
    html: bool,
    /// Write a trace for Perfetto, with thread tracks, lock waits, and flows for sync edges and certain data edges
    #[arg(long, group = "format")]
    perfetto: bool,
    /// Write the branches, page faults and mappings as a perf.data file
    #[arg(long, group = "format", conflicts_with_all = ["threads", "nodes", "edges", "clocks"])]
    perf: bool,
    /// Write here [default: standard output]
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,

    #[command(flatten)]
    filters: Filters,

    /// Fold runs of nodes to leave about this many boxes
    #[arg(long, value_name = "N", default_value_t = dot::Options::DEFAULT.most_nodes, value_parser = positive())]
    #[arg(conflicts_with_all = NOT_DOT, help_heading = "With --dot")]
    max_nodes: usize,
    /// Fold threads to leave this many lanes
    #[arg(long, value_name = "N", default_value_t = dot::Options::DEFAULT.most_threads, value_parser = positive())]
    #[arg(conflicts_with_all = NOT_DOT, help_heading = "With --dot")]
    max_threads: usize,
    /// Draw this many data arrows, the best known first, and as many sync arrows at folded boxes
    #[arg(long, value_name = "N", default_value_t = dot::Options::DEFAULT.most_arrows)]
    #[arg(conflicts_with_all = NOT_DOT, help_heading = "With --dot")]
    max_arrows: usize,
    /// Also draw what a thread passes to itself on its own stack
    #[arg(long, conflicts_with_all = NOT_DOT, help_heading = "With --dot")]
    own_stack: bool,

    /// What each node's clock lists [default: full, up to 2,048 threads]
    #[arg(long, conflicts_with_all = ["dot", "html", "perfetto"], help_heading = "With --json")]
    clocks: Option<Clocks>,

    /// Copy no lines of source code into the page
    #[arg(long, conflicts_with_all = ["dot", "json", "perfetto", "perf"], help_heading = "With --html")]
    no_source: bool,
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
    let Arguments { input, output, filters, .. } = arguments;
    if output.is_none() && io::stdout().is_terminal() {
        let files =
            [(arguments.html, "graph.html"), (arguments.perfetto, "graph.pftrace"), (arguments.perf, "perf.data")];
        if let Some((_, name)) = files.into_iter().find(|&(is_chosen, _)| is_chosen) {
            return Err(format!("this format is not text for a terminal; add `-o {name}`"));
        }
    }
    output.iter().try_for_each(|output| input.protect_from(output))?;
    if arguments.perf {
        return write_perf_data(arguments);
    }
    let (recording, graph, data) = filters.read(input)?;
    let selection = filters.select(input, &graph)?;
    reading::answer(output.as_deref(), |output| {
        if arguments.html {
            return crate::view::page(&recording, &selection, &data, !arguments.no_source).write(output);
        }
        if arguments.perfetto {
            return perfetto::write(output, &recording, &selection, &data);
        }
        if arguments.json {
            let clocks = arguments.clocks.map(|clocks| match clocks {
                Clocks::Full => json::Clocks::Full,
                Clocks::Changes => json::Clocks::Changes,
            });
            let branches = Branches::count(&recording, &graph, &mut reading::progress("Counting branches"));
            branches.problems.iter().for_each(|problem| tell(&input.blame(problem)));
            return json::write(output, &selection, &data, &branches, clocks);
        }
        let &Arguments { max_nodes, max_threads, max_arrows, own_stack, .. } = arguments;
        let options =
            dot::Options { most_nodes: max_nodes, most_threads: max_threads, most_arrows: max_arrows, own_stack };
        dot::write(output, &selection, &data, &options)
    })
}

fn write_perf_data(Arguments { input, output, .. }: &Arguments) -> Result<(), String> {
    let (recording, graph) = input.read()?;
    input.tell_of_damage(&graph);
    let trace = branches::load(&recording, &graph, None, &[], &mut reading::progress("Loading"));
    let trace = trace.map_err(|error| input.blame(error))?;
    let nothing = || input.blame("it has neither branches nor page-fault samples; record with `--branches soft`");
    let data = PerfData::new(&recording, &graph, &trace).ok_or_else(nothing)?;
    reading::answer(output.as_deref(), |output| data.write(output))?;
    trace.problems().iter().for_each(|problem| tell(&input.blame(problem)));
    Ok(())
}
