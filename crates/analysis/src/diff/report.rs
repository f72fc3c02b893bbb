//! The answer in the user's terms. Its fields are the keys of the JSON.

use std::rc::Rc;

use inspector_export::json::Source;
use inspector_export::names;
use inspector_format::SiteId;
use inspector_format::event::{Ending, INTERRUPTED};
use inspector_graph::text::base_name;
use inspector_graph::{Graph, NodeId, Thread};
use serde::Serialize;

use super::threads::{Run, common_indices, own_frames};
use super::{Kind, Parting};
use crate::naming::{call_object, thread_name};

pub const LETTERS: [&str; 2] = ["A", "B"];

/// Of the nodes that one node synchronised with, so many are listed.
const MOST_SOURCES: usize = 64;

#[derive(Serialize)]
pub struct Report {
    pub(super) recordings: [Recording; 2],
    pub(super) same_program: bool,
    /// `None` if the recordings have no node in common.
    pub(super) same_schedule: Option<bool>,
    pub(super) differences: Vec<Difference>,
    pub(super) notes: Vec<String>,
}

#[derive(Serialize)]
pub struct Recording {
    pub path: String,
    pub program: String,
    pub seed: Option<u64>,
    pub schedule_hash: String,
    /// What the thread that ended the process did.
    pub ending: Option<Side>,
}

#[derive(Serialize)]
pub struct Difference {
    pub(super) kind: Kind,
    pub turn: Option<u64>,
    pub sides: [Option<Side>; 2],
    pub last_common: Option<Side>,
}

/// What one node did.
#[derive(Serialize)]
pub struct Side {
    pub node: String,
    pub thread: u32,
    pub thread_name: Option<String>,
    pub action: String,
    #[serde(flatten)]
    pub source: Source,
    pub callers: Vec<Source>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub synchronised_with: Option<Vec<Side>>,
}

impl Report {
    pub(super) fn new(paths: [String; 2], runs: &[Run<'_>; 2], partings: impl Iterator<Item = Parting>) -> Self {
        let graphs = runs.each_ref().map(|run| run.graph);
        let differences: Vec<_> = partings.map(|parting| difference(runs, parting)).collect();
        let overlaps = |thread: &Thread| {
            graphs[1].thread_numbered(thread.number).is_some_and(|other| !common_indices([thread, other]).is_empty())
        };
        let same_schedule = graphs[0].threads().iter().any(overlaps).then_some(differences.is_empty());
        let [first, second] = paths;
        let recordings = [recording(first, &runs[0]), recording(second, &runs[1])];
        let notes = notes(graphs, same_schedule == Some(true));
        Self { recordings, same_program: is_same_program(graphs), same_schedule, differences, notes }
    }
}

/// By build id, or by name where one is missing.
fn is_same_program(graphs: [&Graph; 2]) -> bool {
    let ids = graphs.map(|graph| graph.symbols.modules.first().map(|main| &main.build_id).filter(|id| !id.is_empty()));
    match ids {
        [Some(first), Some(second)] => first == second,
        _ => base_name(&graphs[0].process.program) == base_name(&graphs[1].process.program),
    }
}

fn recording(path: String, run: &Run<'_>) -> Recording {
    let graph = run.graph;
    let ended_process =
        |thread: &&Thread| thread.end.is_some_and(|end| !matches!(end.how, Ending::Exited | Ending::Stopped));
    Recording {
        path,
        program: graph.process.program.clone(),
        seed: graph.process.seed,
        schedule_hash: format!("{:016x}", graph.schedule_hash()),
        ending: graph.threads().iter().find(ended_process).map(|thread| end_of(run, thread.nodes.last)),
    }
}

fn difference(runs: &[Run<'_>; 2], Parting { kind, nodes, turn, .. }: Parting) -> Difference {
    let side = |run: usize| Some(if kind == Kind::Sync { start_of } else { end_of }(&runs[run], nodes[run]?));
    let last_common = (0..2).find_map(|run| {
        let (graph, node) = (runs[run].graph, nodes[run]?);
        let before = match kind {
            Kind::Turn => graph.turns().iter().find(|before| before.number.checked_add(1) == turn)?.node,
            _ => graph.predecessor(node).or(graph.thread_of(node).creator)?,
        };
        Some(end_of(&runs[run], before))
    });
    Difference { kind, turn: turn.filter(|_| kind == Kind::Turn), sides: [side(0), side(1)], last_common }
}

/// The acquire with which `node` starts.
fn start_of(run: &Run<'_>, node: NodeId) -> Side {
    let graph = run.graph;
    let (action, site) = match (graph.predecessor(node), graph.starting_call(node)) {
        (Some(before), Some(call)) => (format!("came out of {}", call_text(run, before)), call.site),
        _ => ("started".to_owned(), graph.thread_of(node).routine),
    };
    let sources = run.sources(node).into_iter().take(MOST_SOURCES).map(|source| end_of(run, source));
    Side { synchronised_with: Some(sources.collect()), ..side(graph, node, action, site) }
}

/// The call that ends `node`, or the end of its thread.
fn end_of(run: &Run<'_>, node: NodeId) -> Side {
    let graph = run.graph;
    let (call, end) = (graph.node(node).call, graph.thread_of(node).end);
    let called = |outcome: &str| format!("called {}{outcome}", call_text(run, node));
    let fate = || match end.map(|end| (end.how, end.code)) {
        Some((Ending::Exited, _)) => "finished its thread".to_owned(),
        Some((Ending::ExitedProcess, status)) => format!("ended the process with status {status}"),
        Some((Ending::Signalled, signal)) => format!("took {}", names::signal(signal)),
        Some((Ending::Replaced, _)) => "called exec".to_owned(),
        Some((Ending::Stopped, _)) => "was stopped with the process".to_owned(),
        None => "was not recorded any further".to_owned(),
    };
    let action = match call.map(|call| call.error) {
        Some(Some(0)) => called(""),
        Some(Some(INTERRUPTED)) => called(", which a signal handler interrupted"),
        Some(Some(error)) => called(&format!(", which gave {}", names::error(error))),
        Some(None) => called(&format!(", and in it {}", fate())),
        None => fate(),
    };
    // A return from `main` has no frame of the user's, and glibc's would say nothing.
    let end = end.filter(|end| end.how == Ending::Signalled || own_frames(graph, end.site).next().is_some());
    side(graph, node, action, call.map(|call| call.site).or(end.map(|end| end.site)).unwrap_or(0))
}

fn call_text(run: &Run<'_>, node: NodeId) -> String {
    let name = run.graph.node(node).call.map_or("", |call| call.op.name());
    call_object(run.graph, node).map_or(name.to_owned(), |object| format!("{name}({object})"))
}

fn side(graph: &Graph, node: NodeId, action: String, site: SiteId) -> Side {
    let thread = graph.thread_of(node);
    let mut frames = own_frames(graph, site);
    let place = frames.next().or_else(|| graph.innermost_place(site));
    Side {
        node: graph.name(node).to_string(),
        thread: thread.number,
        thread_name: thread_name(graph, thread),
        action,
        source: Source(place.map(Rc::new)),
        callers: frames.map(|frame| Source(Some(Rc::new(frame)))).collect(),
        synchronised_with: None,
    }
}

fn notes(graphs: [&Graph; 2], is_same: bool) -> Vec<String> {
    let mut notes = Vec::new();
    for (letter, graph) in LETTERS.iter().zip(graphs) {
        let other_has_turns = graphs.iter().any(|graph| graph.process.seed.is_some());
        let limits = [
            (graph.cut.horizon.is_some(), "has lost its start to a ring, so the runs may have parted earlier"),
            (!graph.damage.is_empty(), "is incomplete, and only its intact part was compared"),
            (
                other_has_turns && graph.process.seed.is_none(),
                "was not recorded with --deterministic, so it has no turns",
            ),
            (
                !graph.process.irregularities.is_empty(),
                "let timing into a deterministic run; `inspector info` says where",
            ),
        ];
        notes.extend(limits.iter().filter(|(applies, _)| *applies).map(|(_, text)| format!("{letter} {text}.")));
    }
    if is_same && notes.is_empty() && graphs[0].schedule_hash() != graphs[1].schedule_hash() {
        notes.push("The hashes differ only because a wait took in a release that its thread already knew of.".into());
    }
    if is_same && graphs.iter().any(|graph| graph.process.seed.is_none()) {
        notes.push("Values are not compared: races and atomics can still have gone differently.".into());
    }
    notes
}
