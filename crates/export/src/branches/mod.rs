//! Joins a recording's branch trace to the nodes of its graph.

mod hardware;
mod modules;
mod soft;

use std::convert::Infallible;
use std::fmt;
use std::path::PathBuf;

use inspector_format::container::Recording;
use inspector_format::note::BranchSource;
use inspector_graph::{Graph, NodeId, Progress, Span};
use inspector_pt::decode::{Batch, Label, Run, Trace, Turn, Visitor};

pub(crate) use self::hardware::time_conversion;

/// The most packets that are held in memory.
const MOST_TRACE_BYTES: u64 = 8 << 30;

/// The message reads well after the file's name and a colon.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TooLarge;

impl fmt::Display for TooLarge {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let most = MOST_TRACE_BYTES >> 30;
        write!(formatter, "the branch trace is over {most} GiB; pick a --node, or record a shorter run")
    }
}

impl std::error::Error for TooLarge {}

pub fn source(recording: &Recording, graph: &Graph) -> BranchSource {
    match graph.process.tracing.branches {
        BranchSource::Soft => BranchSource::Soft,
        _ if recording.perf.as_ref().is_some_and(|perf| perf.setup.trace.is_some()) => BranchSource::Pt,
        _ => BranchSource::Off,
    }
}

pub(crate) fn source_name(source: BranchSource) -> &'static str {
    match source {
        BranchSource::Off => "off",
        BranchSource::Soft => "soft",
        BranchSource::Pt => "pt",
    }
}

/// The trace of the `wanted` nodes, or of all. A label's node is a [`NodeId`], and space 0 has the modules. A binary
/// that has moved may be in one of `folders`.
pub fn load(
    recording: &Recording,
    graph: &Graph,
    wanted: Option<Span>,
    folders: &[PathBuf],
    progress: Progress<'_>,
) -> Result<Trace, TooLarge> {
    let wanted = wanted.unwrap_or(Span { first: NodeId(0), last: NodeId(u32::MAX) });
    let mut trace = Trace { spaces: vec![modules::space(recording, graph, folders)], ..Trace::default() };
    match source(recording, graph) {
        BranchSource::Off => {}
        BranchSource::Soft => soft::load(recording, graph, wanted, &mut trace, progress)?,
        BranchSource::Pt => hardware::load(recording, graph, wanted, &mut trace)?,
    }
    Ok(trace)
}

/// How many decisions each node made: conditional branches, returns, and indirect jumps and calls.
#[derive(Debug, Clone, Default)]
pub struct Branches {
    /// By id. Empty if there is no trace.
    per_node: Vec<u64>,
    pub gaps: u64,
    /// Before compression.
    pub(crate) packet_bytes: u64,
    /// Why the counts are too low, as sentences.
    pub problems: Vec<String>,
}

impl Branches {
    pub fn count(recording: &Recording, graph: &Graph, progress: Progress<'_>) -> Self {
        let untouched = || Self { per_node: vec![0; graph.nodes().len()], ..Self::default() };
        match source(recording, graph) {
            BranchSource::Off => Self::default(),
            BranchSource::Soft => soft::count(recording, graph, untouched(), progress),
            BranchSource::Pt => match load(recording, graph, None, &[], progress) {
                Ok(trace) => untouched().with_flow_of(&trace),
                Err(error) => Self { problems: vec![error.to_string()], ..Self::default() },
            },
        }
    }

    pub fn of(&self, node: NodeId) -> u64 {
        self.per_node.get(node.0 as usize).copied().unwrap_or(0)
    }

    pub fn total(&self) -> u64 {
        self.per_node.iter().sum()
    }

    /// Only the flow shows which of a processor's packets are the runtime's.
    fn with_flow_of(mut self, trace: &Trace) -> Self {
        let Ok(()) = trace.decode(&trace.in_order(), |mut counts: Counts| {
            counts.begin(Label::default());
            counts.done.into_iter().for_each(|(node, branches)| self.per_node[node as usize] += branches);
            self.gaps += counts.gaps;
            Ok::<_, Infallible>(())
        });
        let packet_bytes = trace.streams.iter().map(|stream| stream.bytes.len() as u64).sum();
        Self { packet_bytes, problems: trace.problems(), ..self }
    }
}

#[derive(Default)]
struct Counts {
    done: Vec<(u32, u64)>,
    node: Option<u32>,
    branches: u64,
    gaps: u64,
}

impl Visitor for Counts {
    #[inline(always)]
    fn run(&mut self, run: Run<'_>) {
        self.branches += u64::from(run.ends_in_decision());
    }

    fn turn(&mut self, turn: Turn) {
        self.gaps += u64::from(matches!(turn, Turn::Gap(_)));
    }
}

impl Batch for Counts {
    fn begin(&mut self, label: Label) {
        let branches = std::mem::take(&mut self.branches);
        self.done.extend(std::mem::replace(&mut self.node, label.node).map(|node| (node, branches)));
    }
}
