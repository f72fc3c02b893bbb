//! How each thread ended, and what it was waiting for.

use inspector_format::container::Recording;
use inspector_format::event::Ending;
use inspector_format::sync_op::Effect;
use inspector_graph::{Graph, Thread, Wait};
use rustc_hash::FxHashMap;
use serde::Serialize;

use crate::json::Address;
use crate::names;

#[derive(Serialize)]
pub struct ThreadSummary {
    pub thread: u32,
    pub name: Option<String>,
    pub routine: Option<String>,
    pub nodes: u32,
    pub ending: End,
    /// The exit status or the signal.
    pub code: Option<u32>,
    pub place: Option<String>,
    pub syscall: Option<String>,
    pub waiting: Option<Waiting>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum End {
    Signalled,
    ExitedProcess,
    Replaced,
    /// It was killed, or its log is cut short.
    Unknown,
    /// The recording is a snapshot.
    Running,
    Stopped,
    Exited,
}

#[derive(Serialize)]
pub struct Waiting {
    pub call: &'static str,
    object: Address,
    pub object_name: String,
    pub place: Option<String>,
    pub held_by: Vec<u32>,
}

/// One thread of a cycle, which waits for the thread of the next step.
#[derive(Serialize)]
pub struct CycleStep {
    pub thread: u32,
    #[serde(flatten)]
    pub waiting: Waiting,
    pub waits_for: u32,
    /// Where that thread took the lock.
    pub taken_at: Option<String>,
}

pub fn summarise(recording: &Recording, graph: &Graph, waits: &[Wait]) -> Vec<ThreadSummary> {
    let trailer = recording.trailer.as_ref().filter(|_| graph.image + 1 == recording.images.len());
    let blocked: FxHashMap<u32, u32> =
        trailer.iter().flat_map(|trailer| &trailer.blocked).map(|blocked| (blocked.thread, blocked.syscall)).collect();
    let mut waits = waits.iter().peekable();
    let mut places = FxHashMap::default();
    let mut place = |site| places.entry(site).or_insert_with(|| graph.place(site)).clone();
    let summary = |thread: &Thread| {
        let ending = match thread.end.map(|end| end.how) {
            Some(Ending::Exited) => End::Exited,
            Some(Ending::ExitedProcess) => End::ExitedProcess,
            Some(Ending::Signalled) => End::Signalled,
            Some(Ending::Replaced) => End::Replaced,
            Some(Ending::Stopped) => End::Stopped,
            None if graph.cut.until.is_some() => End::Running,
            None => End::Unknown,
        };
        let syscall = thread.end.map_or(blocked.get(&thread.number).copied(), |end| end.syscall);
        ThreadSummary {
            thread: thread.number,
            name: graph.process.thread_names.get(&thread.number).cloned(),
            routine: place(thread.routine).map(|place| place.function.clone().unwrap_or_else(|| place.brief())),
            nodes: thread.node_count(),
            ending,
            code: thread.end.map(|end| end.code).filter(|_| matches!(ending, End::ExitedProcess | End::Signalled)),
            place: thread.end.and_then(|end| place(end.site)).map(|place| place.to_string()),
            syscall: syscall.map(names::syscall),
            waiting: waits.next_if(|wait| wait.node == thread.nodes.last).map(|wait| waiting(graph, wait)),
        }
    };
    graph.threads().iter().map(summary).collect()
}

pub fn cycles(graph: &Graph, waits: &[Wait]) -> Vec<Vec<CycleStep>> {
    let step = |(&wait, &next): (&usize, &usize)| {
        let (wait, waits_for) = (&waits[wait], graph.name(waits[next].node).thread);
        let hold = wait.blockers.iter().find(|&&hold| graph.name(hold).thread == waits_for);
        let taken = hold.filter(|_| wait.call.op.effect() != Effect::Join).and_then(|&hold| graph.starting_call(hold));
        let taken_at = taken.and_then(|call| graph.place(call.site)).map(|place| place.to_string());
        CycleStep { thread: graph.name(wait.node).thread, waiting: waiting(graph, wait), waits_for, taken_at }
    };
    graph
        .wait_cycles(waits)
        .iter()
        .map(|cycle| cycle.iter().zip(cycle.iter().cycle().skip(1)).map(step).collect())
        .collect()
}

fn waiting(graph: &Graph, Wait { call, blockers, .. }: &Wait) -> Waiting {
    let mut held_by: Vec<u32> = blockers.iter().map(|&node| graph.name(node).thread).collect();
    let name = match call.op.effect() {
        Effect::Join => held_by.pop().map(|thread| format!("T{thread}")),
        _ => graph.variable_name(call.object),
    };
    Waiting {
        call: call.op.name(),
        object: Address(call.object),
        object_name: name.unwrap_or_else(|| format!("{:#x}", call.object)),
        place: graph.place(call.site).map(|place| place.to_string()),
        held_by,
    }
}
