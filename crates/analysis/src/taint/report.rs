//! The answer, in the user's terms.

use inspector_export::json::Source;
use inspector_format::SiteId;
use inspector_graph::text::decode;
use inspector_graph::{Graph, NodeId};
use serde::Serialize;

use super::Sources;
use super::trail::{Action, Certainty, Findings, Link, Reached, Step};
use crate::naming::source;

/// A longer chain keeps its first step and its last ones.
const MOST_STEPS: usize = 64;

#[derive(Serialize)]
pub struct Report {
    pub(super) sources: Vec<String>,
    /// The paths that name nothing that the program read.
    pub(super) unread: Vec<String>,
    pub(super) sinks: Vec<Sink>,
    /// How many more outputs are only not ruled out.
    pub(super) unlikely: usize,
    /// How many other outputs there are.
    pub(super) clear: usize,
    pub(super) opaque_calls: u64,
    /// Whether every read is recorded.
    pub(super) reads_traced: bool,
    pub(super) complete: bool,
    /// The start of the run has aged out of a ring.
    pub(super) aged_out: bool,
}

#[derive(Serialize)]
pub struct Sink {
    pub path: String,
    pub node: String,
    /// The nodes of the chain, from the one that read the source to `node`.
    pub via: Vec<String>,
    pub exact: bool,
    pub certainty: Certainty,
    pub bytes: u64,
    pub steps: Vec<Told>,
}

/// One step of a chain.
#[derive(Serialize)]
pub struct Told {
    pub node: String,
    pub what: String,
    #[serde(flatten)]
    pub source: Source,
}

impl Report {
    pub(super) fn of(graph: &Graph, sources: &Sources, findings: &Findings, all: bool) -> Self {
        let path = |file: u32| graph.process.files[file as usize].path.clone();
        let mut names: Vec<_> = sources.files.iter().copied().map(path).collect();
        names.sort();
        let mut reached: Vec<_> = findings
            .reached
            .iter()
            .filter(|(_, reached)| all || reached.taint.certainty < Certainty::Unlikely)
            .collect();
        reached.sort_by_key(|(_, reached)| (reached.taint.certainty, reached.taint.step));
        let outputs = graph.tally.files.iter().filter(|(_, used)| used.written > 0);
        Self {
            sources: names,
            unread: sources.unread.iter().map(|path| decode(path.as_os_str().as_encoded_bytes())).collect(),
            unlikely: findings.reached.len() - reached.len(),
            sinks: reached
                .into_iter()
                .map(|(&file, reached)| Sink::new(graph, findings, path(file), reached))
                .collect(),
            clear: outputs.filter(|(file, _)| !findings.reached.contains_key(file)).count(),
            opaque_calls: findings.opaque_calls,
            reads_traced: graph.process.tracing.reads,
            complete: graph.damage.is_empty(),
            aged_out: graph.cut.horizon.is_some(),
        }
    }
}

impl Sink {
    fn new(graph: &Graph, findings: &Findings, path: String, &Reached { taint, bytes }: &Reached) -> Self {
        let last = &findings.steps[taint.step];
        let before = |link: &&Link| link.before.map(|before| &findings.steps[before]);
        let mut chain: Vec<_> = std::iter::successors(Some(last), before).take(MOST_STEPS).collect();
        if chain.last().is_some_and(|first| first.before.is_some()) {
            chain.push(&findings.steps[last.root]);
        }
        let mut steps = Vec::new();
        let mut previous = None;
        for Link { step, .. } in chain.into_iter().rev() {
            let mut tell = |node: NodeId, site: SiteId, what| {
                steps.push(Told { node: graph.name(node).to_string(), what, source: source(graph, site) });
            };
            let (given, taken) = describe(graph, step);
            // What a system call put in memory has been told already.
            if let Some(((node, site), given)) = step.giver.filter(|&giver| Some(giver) != previous).zip(given) {
                tell(node, site, given);
            }
            tell(step.node, step.site, taken);
            previous = Some((step.node, step.site));
        }
        let mut via: Vec<_> = steps.iter().map(|step| step.node.clone()).collect();
        via.dedup();
        let (node, certainty) = (graph.name(last.step.node).to_string(), taint.certainty);
        Self { path, node, via, exact: certainty == Certainty::Exact, certainty, bytes, steps }
    }
}

/// What the giver did, and what the step's own node did.
fn describe(graph: &Graph, step: &Step) -> (Option<String>, String) {
    let path = |file: u32| &graph.process.files[file as usize].path;
    let thread = |node: NodeId| graph.thread_of(node).number;
    match step.action {
        Action::ReadFile(file) => (None, format!("reads {}", path(file))),
        Action::MappedFile(file) => (None, format!("maps {}", path(file))),
        Action::ReadMemory { object, seen } => {
            let name = object.label.text(graph);
            (Some(format!("writes {name}")), format!("{} {name}", if seen { "reads" } else { "may read" }))
        }
        Action::Started => (Some(format!("creates T{}", thread(step.node))), "starts".into()),
        Action::Joined => (Some("ends".into()), "takes its result".into()),
        Action::Wrote(file, Some(object)) => {
            let name = object.label.text(graph);
            (Some(format!("writes {name}")), format!("sends {name} to {}", path(file)))
        }
        Action::Wrote(file, None) => (None, format!("writes to {}", path(file))),
        Action::WroteMapping(file) => (None, format!("writes to a mapping of {}", path(file))),
        Action::Assumed => (None, "is assumed to have it, as too many threads race to follow them all".into()),
    }
}
