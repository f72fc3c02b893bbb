//! Puts the accesses that replay has rebuilt where `--accesses all` would have logged them.

use inspector_format::SiteId;
use inspector_format::event::Event;
use inspector_graph::{Graph, NodeId};
use inspector_replay::{BlindSpots, Replay};
use serde::Serialize;

use super::segment::Operation;
use super::shadow::Access;
use super::sites::{Sites, Written};

/// How much was rebuilt. Its fields are keys of the JSON.
#[derive(Serialize)]
pub struct Sampling {
    pub period: u32,
    pub samples: u64,
    /// On the path, and those of them whose address is known.
    pub accesses: u64,
    pub rebuilt: u64,
}

impl Sampling {
    pub(super) fn of(graph: &Graph, Replay { counts, .. }: &Replay) -> Self {
        let period = graph.process.tracing.sample_period;
        Self { period, samples: counts.samples, accesses: counts.accesses, rebuilt: counts.rebuilt }
    }
}

/// What the replay adds to the report's notes.
pub fn notes(Replay { counts, is_cut_short, problems, .. }: &Replay) -> impl Iterator<Item = String> {
    let inspector_replay::Counts { samples, accesses, rebuilt, gaps, contradictions, .. } = *counts;
    let notes = [
        (true, format!("Samples: {samples}. Accesses on the path: {accesses}. Rebuilt: {rebuilt}.")),
        (gaps != 0, format!("Gaps in the path, whose accesses were not checked: {gaps}.")),
        (contradictions != 0, format!("Regions that did not fit their samples, and were left out: {contradictions}.")),
        (*is_cut_short, "Too many accesses were rebuilt to check them all; record a shorter run.".into()),
    ];
    let problems = problems.iter().map(|problem| format!("{problem}, so its code could not be replayed."));
    notes.into_iter().filter_map(|(applies, note)| applies.then_some(note)).chain(problems)
}

/// Follows the events of one stream.
#[derive(Default)]
pub struct Feed {
    /// The number of the current event in its thread.
    event: u64,
    /// The indices of the next access and the next atomic instruction.
    access: usize,
    atomic: usize,
}

impl Feed {
    /// Must be given each event. Gives the indices of the accesses that belong just before it.
    #[inline]
    pub fn advance(&mut self, replay: &Replay, node: NodeId, event: &Event<'_>) -> std::ops::Range<usize> {
        self.event += 1;
        if let Event::ThreadStart { .. } = event {
            let access = replay.accesses.partition_point(|access| access.node < node);
            *self = Self { event: 0, access, atomic: replay.atomics.partition_point(|atomic| atomic.node < node) };
        }
        let due = replay.accesses[self.access..].iter().take_while(|it| (it.node, it.event) <= (node, self.event));
        let count = due.count();
        self.access += count;
        self.access - count..self.access
    }

    /// The site of the current event, which is an `Atomic`, with its callers.
    pub fn atomic_site(&mut self, replay: &Replay, node: NodeId) -> Option<SiteId> {
        let atomic = replay.atomics.get(self.atomic).filter(|it| (it.node, it.event) == (node, self.event))?;
        self.atomic += 1;
        Some(atomic.site)
    }
}

/// What the replay could not see.
pub struct Unseen<'a> {
    graph: &'a Graph,
    replay: &'a Replay,
    spots: BlindSpots,
}

impl<'a> Unseen<'a> {
    pub fn new(graph: &'a Graph, replay: &'a Replay, sites: &mut Sites<'_>) -> Self {
        let spots = replay.blind_spots(|site| {
            let site = sites.find(site);
            sites[site].stores != Written::Plain
        });
        Self { graph, replay, spots }
    }

    /// Whether a hand-off in it may order the two.
    pub fn may_order(&self, sides: [&Access; 2]) -> bool {
        let [one, other] = sides.map(|access| {
            let node = self.graph.node(access.node);
            let time = match access.rebuilt {
                Some(index) => self.replay.accesses[index as usize].time.clone(),
                None if is_coarse(access) => node.start..node.end,
                None => access.start..access.end,
            };
            (node.thread, time)
        });
        self.spots.may_order(&one, &other)
    }
}

/// In a recording with samples, whether it was found by tracking pages. Its place among the atomics is then unknown.
pub fn is_coarse(access: &Access) -> bool {
    access.rebuilt.is_none() && access.operation == Operation::Instruction
}
