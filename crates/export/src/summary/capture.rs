//! What the summary says of snapshots, rings and page-fault samples.

use inspector_format::container::Recording;
use inspector_format::perf::Scope;
use inspector_graph::Graph;
use rustc_hash::FxHashMap;
use serde::Serialize;

use crate::json::Address;
use crate::units::{counted, duration};

const MOST_INSTRUCTIONS: usize = 10;

#[derive(Serialize)]
pub struct Capture {
    /// Whether the program ran on.
    pub snapshot: bool,
    aged_out: Option<AgedOut>,
    faults: Option<FaultSummary>,
}

#[derive(Serialize)]
struct AgedOut {
    nanoseconds: Option<u64>,
    acquires: usize,
}

#[derive(Serialize)]
struct FaultSummary {
    samples: usize,
    lost: u64,
    scope: &'static str,
    /// Those with the most samples.
    instructions: Vec<Instruction>,
}

#[derive(Serialize)]
struct Instruction {
    instruction: Address,
    place: String,
    samples: u64,
}

impl Capture {
    pub fn of(recording: &Recording, graph: &Graph) -> Self {
        let aged_out = graph.cut.horizon.map(|horizon| AgedOut {
            nanoseconds: recording.clock.nanoseconds(horizon),
            acquires: graph.aged_acquires().len(),
        });
        let faults = graph.faults.as_ref().map(|faults| {
            let mut counts = FxHashMap::<u64, u64>::default();
            faults
                .samples
                .iter()
                .filter_map(|fault| fault.instruction)
                .for_each(|at| *counts.entry(at).or_default() += 1);
            let mut counts: Vec<_> = counts.into_iter().collect();
            counts.sort_unstable_by_key(|&(at, samples)| (std::cmp::Reverse(samples), at));
            let describe = |(at, samples)| Instruction {
                instruction: Address(at),
                place: faults.place(graph, at).to_string(),
                samples,
            };
            FaultSummary {
                samples: faults.samples.len(),
                lost: faults.lost,
                scope: if faults.scope == Scope::Cgroup { "cgroup" } else { "tasks" },
                instructions: counts.into_iter().take(MOST_INSTRUCTIONS).map(describe).collect(),
            }
        });
        Self { snapshot: graph.cut.until.is_some(), aged_out, faults }
    }

    /// Each with its title.
    pub fn rows(&self) -> impl Iterator<Item = (&'static str, String)> {
        let ring = self.aged_out.as_ref().map(|aged| {
            let length = aged.nanoseconds.map_or("part".to_owned(), duration);
            format!("the first {length} aged out, with the releases of {}", counted(aged.acquires as u64, "acquire"))
        });
        let faults = self.faults.as_ref().map(|FaultSummary { samples, lost, scope, .. }| {
            let lost = if *lost == 0 { "none lost".to_owned() } else { format!("{} lost", counted(*lost, "record")) };
            format!("{} from the program's {scope}, {lost}", counted(*samples as u64, "sample"))
        });
        [("Ring", ring), ("Faults", faults)].into_iter().filter_map(|(title, text)| Some((title, text?)))
    }

    pub fn instruction_lines(&self) -> Vec<String> {
        let instructions = self.faults.iter().flat_map(|faults| &faults.instructions);
        instructions.map(|Instruction { place, samples, .. }| format!("{samples:>10}  {place}")).collect()
    }
}
