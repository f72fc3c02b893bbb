//! `inspector flow`: the path that a node or a thread took.

use std::path::PathBuf;

use inspector_export::branches;
use inspector_export::flow::{self, Gaps, Heading, Options};
use inspector_format::note::BranchSource;
use inspector_graph::text::decode;
use inspector_graph::{Graph, NodeId, NodeName, Span};
use inspector_pt::decode::Trace;
use inspector_pt::decode::perf_file::PerfFile;

use crate::binaries::frames_by_path;
use crate::messages::tell;
use crate::reading::{self, Input};

const EXAMPLES: &str = "Examples:
  inspector record --branches soft -- ./app
  inspector flow out.cpg --node T1.3
  inspector flow out.cpg --thread 1 --addresses
  inspector flow perf.data --binaries ./old-build";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    #[command(flatten)]
    input: Input,
    /// Only this node, such as T1.3
    #[arg(long, conflicts_with = "thread")]
    node: Option<NodeName>,
    /// Only this thread. In a perf.data file, its tid will also do
    #[arg(long, value_name = "N", value_parser = thread_number)]
    thread: Option<u32>,
    /// Print the address of each instruction, in hexadecimal and in order
    #[arg(long, conflicts_with_all = ["json", "depth", "system"])]
    addresses: bool,
    /// Print the calls and lines as JSON
    #[arg(long)]
    json: bool,
    /// Show only this many levels of calls
    #[arg(long, value_name = "N")]
    depth: Option<usize>,
    /// Also show the calls inside glibc and the compiler's libraries
    #[arg(long)]
    system: bool,
    /// Look here for binaries that have moved or changed; may be repeated
    #[arg(long, value_name = "DIR")]
    binaries: Vec<PathBuf>,
}

fn thread_number(text: &str) -> Result<u32, &'static str> {
    text.strip_prefix(['T', 't']).unwrap_or(text).parse().map_err(|_| "give a thread's number, such as 1")
}

pub fn run(arguments: &Arguments) -> Result<(), String> {
    let input = &arguments.input;
    if let Some(file) = input.read_perf_data(&arguments.binaries)? {
        if file.trace.streams.is_empty() && !file.samples.is_empty() {
            return Err(input.blame(inspector_pt::decode::perf_file::Error::NoTrace));
        }
        return arguments.show_perf_data(&file);
    }
    let (recording, graph) = input.read()?;
    if branches::source(&recording, &graph) == BranchSource::Off {
        return Err(input.blame("it has no branches; record with `--branches soft`"));
    }
    let wanted = match (arguments.node, arguments.thread) {
        (Some(name), _) => Some(graph.find(name).map(Span::of).ok_or_else(|| arguments.not_found())?),
        (_, Some(number)) => Some(graph.thread_numbered(number).ok_or_else(|| arguments.not_found())?.nodes),
        _ => None,
    };
    let trace = branches::load(&recording, &graph, wanted, &arguments.binaries, &mut reading::progress("Loading"))
        .map_err(|error| input.blame(error))?;
    input.tell_of_damage(&graph);
    let spans = wanted.map_or_else(|| graph.threads().iter().map(|thread| thread.nodes).collect(), |span| vec![span]);
    let nodes = spans.iter().flat_map(|span| span.nodes()).map(|node| node.0);
    arguments.show(&trace, nodes, |node| heading(&graph, NodeId(node)))
}

fn heading(graph: &Graph, node: NodeId) -> Heading {
    let (name, call) = (graph.name(node), graph.node(node).call);
    Heading { id: name.to_string(), thread: name.thread, about: call.map(|call| format!("ends in {}", call.op.name())) }
}

impl Arguments {
    fn not_found(&self) -> String {
        let what = self.node.map_or(format!("thread {}", self.thread.unwrap_or(0)), |name| format!("node {name}"));
        self.input.blame(format_args!("there is no {what}; `inspector info` lists the threads and counts their nodes"))
    }

    fn show_perf_data(&self, PerfFile { trace, threads, .. }: &PerfFile) -> Result<(), String> {
        let count = threads.len() as u32;
        let with_tid = |tid| threads.iter().position(|thread| thread.tid == Some(tid)).map(|index| index as u32);
        let wanted = match (self.node, self.thread) {
            (Some(name), _) => Some(Some(name.thread).filter(|&thread| thread < count && name.index == 0)),
            (_, number) => number.map(|number| if number < count { Some(number) } else { with_tid(number) }),
        };
        let wanted = wanted.map(|thread| thread.ok_or_else(|| self.not_found())).transpose()?;
        self.show(trace, wanted.map_or(0..count, |thread| thread..thread + 1), |thread| {
            let task = &threads[thread as usize];
            let about = task.tid.map(|tid| format!("tid {tid} {}", decode(&task.name)).trim_end().to_owned());
            Heading { id: NodeName { thread, index: 0 }.to_string(), thread, about }
        })
    }

    /// Prints all that can be decoded, and only then fails for want of a binary.
    fn show(
        &self,
        trace: &Trace,
        nodes: impl Iterator<Item = u32>,
        heading: impl Fn(u32) -> Heading,
    ) -> Result<(), String> {
        let options = Options { json: self.json, depth: self.depth.unwrap_or(usize::MAX), system: self.system };
        let mut gaps = Gaps::default();
        reading::answer(None, |output| {
            gaps = match self.addresses {
                true => flow::write_addresses(output, trace, nodes)?,
                false => flow::write_outline(output, trace, nodes, heading, &mut frames_by_path(), options)?,
            };
            Ok(())
        })?;
        let problems = trace.problems();
        gaps.sentence().iter().chain(&problems).for_each(|sentence| tell(&self.input.blame(sentence)));
        match problems.is_empty() {
            true => Ok(()),
            false => {
                Err(self.input.blame("the flow needs the binaries that ran; put them in a folder, and give --binaries"))
            }
        }
    }
}
