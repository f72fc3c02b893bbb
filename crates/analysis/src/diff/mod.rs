//! Where two recordings part. `docs/commands.md` says what the answer means.
//!
//! Nodes are paired by name. `threads` finds each thread's first difference and `turns` that in the order of turns;
//! this file decides which came first.

mod report;
mod text;
mod threads;
mod turns;

use inspector_graph::{Graph, NodeId};
use serde::Serialize;

pub use self::report::Report;

/// So many of the earliest differences are checked against all the others.
const MOST_CANDIDATES: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    /// The nodes end in different calls.
    Call,
    /// They end in the same call, which returns something else.
    Result,
    /// They start by acquiring from different nodes.
    Sync,
    /// A turn went to different nodes.
    Turn,
    /// In one run or both the thread ends there.
    End,
}

#[derive(Debug, Clone, Copy)]
struct Parting {
    kind: Kind,
    /// In each run. A run may lack the thread, or the turn.
    nodes: [Option<NodeId>; 2],
    /// The first turn that it can have affected, in either run.
    turn: Option<u64>,
    /// A thread only got further in one run before the process or the log ended. That is the effect of something else.
    is_cut_off: bool,
}

/// `names` are what the report calls the two recordings.
pub fn compare(names: [String; 2], graphs: [&Graph; 2]) -> Report {
    let runs = graphs.map(threads::Run::new);
    let structural = earliest(graphs, threads::partings(&runs));
    let precedes = |turn: &Parting| {
        structural.is_none_or(|other| match (other.is_cut_off, turn.is_cut_off) {
            (_, true) => false,
            (true, false) => true,
            (false, false) => other.turn.is_none_or(|other| Some(other) >= turn.turn),
        })
    };
    Report::new(names, &runs, turns::parting(graphs).filter(precedes).into_iter().chain(structural))
}

/// One that no other happens before in either run, if there is one: the rest may be its effects.
fn earliest(graphs: [&Graph; 2], mut partings: Vec<Parting>) -> Option<Parting> {
    if partings.iter().any(|parting| !parting.is_cut_off) {
        partings.retain(|parting| !parting.is_cut_off);
    }
    // Turns come before stamps, so that deterministic runs always get the same answer.
    partings.sort_by_key(|parting| {
        let node = parting.nodes[0].map(|node| graphs[0].node(node));
        let stamp = node.map_or(u64::MAX, |node| if parting.kind == Kind::Sync { node.start } else { node.end });
        (parting.turn.unwrap_or(u64::MAX), stamp)
    });
    let follows = |later: &Parting, earlier: &Parting| {
        let in_run = |run: usize| Some(graphs[run].happens_before(earlier.nodes[run]?, later.nodes[run]?));
        later.nodes != earlier.nodes && (0..2).any(|run| in_run(run) == Some(true))
    };
    let is_cause = |parting: &&Parting| !partings.iter().any(|other| follows(parting, other));
    partings.iter().take(MOST_CANDIDATES).find(is_cause).or(partings.first()).copied()
}
