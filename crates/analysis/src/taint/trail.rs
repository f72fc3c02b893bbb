//! What is known to be tainted, and the steps that made it so.

use inspector_format::{SiteId, Stamp};
use inspector_graph::{Graph, NodeId};
use rustc_hash::FxHashMap;
use serde::Serialize;

use crate::objects::Object;

/// How well the recording supports a flow, best first. A chain is as good as its worst step.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Certainty {
    /// Recorded reads of recorded writes.
    Exact,
    Possible,
    /// It takes a data race, stale memory, or glibc's own bookkeeping.
    Unlikely,
}

/// Something tainted, and the last step that made it so, as an index into [`Findings::steps`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Taint {
    pub certainty: Certainty,
    pub step: usize,
}

impl Taint {
    pub fn at_best(self, certainty: Certainty) -> Self {
        Self { certainty: self.certainty.max(certainty), ..self }
    }
}

#[derive(Debug, Clone, Copy)]
pub enum Action {
    ReadFile(u32),
    MappedFile(u32),
    /// Read tainted bytes, or if not `seen` had their page open.
    ReadMemory {
        object: Object,
        seen: bool,
    },
    Started,
    Joined,
    /// Wrote tainted bytes of this object, or with none made any output while it was tainted.
    Wrote(u32, Option<Object>),
    WroteMapping(u32),
    /// The search was cut short.
    Assumed,
}

#[derive(Debug, Clone, Copy)]
pub struct Step {
    pub action: Action,
    pub node: NodeId,
    pub site: SiteId,
    /// The node that handed the data over, and where it did.
    pub giver: Option<(NodeId, SiteId)>,
}

#[derive(Debug, Clone, Copy)]
pub struct Link {
    pub step: Step,
    pub before: Option<usize>,
    /// The first step of the chain.
    pub root: usize,
}

/// An output that taint reached.
#[derive(Debug, Clone, Copy)]
pub struct Reached {
    pub taint: Taint,
    /// The bytes of the writes that are as certain as `taint`.
    pub bytes: u64,
}

/// For each [`Certainty`], the earliest point from which something has it, and the step that gave it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Onsets([Option<(u64, usize)>; 3]);

impl Onsets {
    pub fn at(&self, point: u64) -> Option<Taint> {
        let certainties = [Certainty::Exact, Certainty::Possible, Certainty::Unlikely];
        let taint = |(onset, certainty): (&Option<(u64, usize)>, _)| {
            onset.filter(|&(since, _)| since <= point).map(|(_, step)| Taint { certainty, step })
        };
        self.0.iter().zip(certainties).find_map(taint)
    }

    pub fn lacks(&self, certainty: Certainty, point: u64) -> bool {
        self.at(point).is_none_or(|known| known.certainty > certainty)
    }

    pub fn set(&mut self, taint: Taint, point: u64) {
        self.0[taint.certainty as usize] = Some((point, taint.step));
    }
}

pub struct Findings {
    pub steps: Vec<Link>,
    /// By thread index. The points are indices of segments.
    pub threads: Vec<Onsets>,
    /// By inode, or `None` for all sockets. The points are stamps.
    pub files: FxHashMap<Option<u32>, Onsets>,
    /// By file, as the last pass found them.
    pub reached: FxHashMap<u32, Reached>,
    /// System calls with unknown buffers that tainted threads made.
    pub opaque_calls: u64,
    /// The last pass found taint that started before the point at which it was found.
    pub is_unsettled: bool,
}

impl Findings {
    pub fn new(graph: &Graph) -> Self {
        let (steps, files, reached) = Default::default();
        let threads = vec![Onsets::default(); graph.threads().len()];
        Self { steps, threads, files, reached, opaque_calls: 0, is_unsettled: false }
    }

    /// `before`, or a source, carried one step further.
    pub fn extend(&mut self, before: Option<Taint>, step: Step) -> Taint {
        let root = before.map_or(self.steps.len(), |before| self.steps[before.step].root);
        self.steps.push(Link { step, before: before.map(|before| before.step), root });
        Taint { certainty: before.map_or(Certainty::Exact, |before| before.certainty), step: self.steps.len() - 1 }
    }

    /// Taints a thread from the segment `since` on, unless it is as tainted already. Says whether it was not.
    pub fn taint_thread(&mut self, thread: u32, since: usize, before: Option<Taint>, step: Step) -> bool {
        let certainty = before.map_or(Certainty::Exact, |before| before.certainty);
        let is_news = self.threads[thread as usize].lacks(certainty, since as u64);
        if is_news {
            let taint = self.extend(before, step);
            self.threads[thread as usize].set(taint, since as u64);
        }
        is_news
    }

    /// Says whether it is news.
    pub fn taint_file(&mut self, inode: Option<u32>, since: Stamp, taint: Taint) -> bool {
        let onsets = self.files.entry(inode).or_default();
        let is_news = onsets.lacks(taint.certainty, since);
        if is_news {
            onsets.set(taint, since);
        }
        is_news
    }

    /// For a search that does not settle: any thread may be next in the chain.
    pub fn taint_every_thread(&mut self, graph: &Graph) {
        let first = Taint { certainty: Certainty::Possible, step: 0 };
        for (thread, index) in graph.threads().iter().zip(0..) {
            let step = Step { action: Action::Assumed, node: thread.nodes.first, site: 0, giver: None };
            self.taint_thread(index, 0, Some(first), step);
        }
    }
}
