//! What was found, in the user's terms. Its fields are the keys of the JSON.

use inspector_export::json::Source;
use inspector_format::Stamp;
use inspector_format::container::Recording;
use inspector_graph::{BuildError, DataFlow, Graph, Place, Progress};
use rustc_hash::FxHashMap;
use serde::Serialize;

use super::inversions::Locks;
use super::judge::{Doubt, Finding, Judge};
use super::memory::Memory;
use super::namer::Namer;
use super::sampled::{self, Sampling};
use super::sites::Sites;
use super::{Options, coverage};

/// What the recording has of the program's accesses.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Pages,
    Writes,
    Sampled,
    Accesses,
}

#[derive(Serialize)]
pub struct Report {
    pub(super) program: String,
    pub(super) level: Level,
    /// `None` at the other levels.
    pub(super) sampling: Option<Sampling>,
    pub(super) races: Vec<Race>,
    pub(super) possible: Vec<Race>,
    /// Empty unless they were asked for.
    pub(super) suspicions: Vec<Race>,
    pub(super) inversions: Vec<Inversion>,
    pub(super) suppressed: usize,
    /// What the recording could and could not have shown.
    pub(super) notes: Vec<String>,
}

#[derive(Serialize)]
pub struct Race {
    /// The variable, block, mapping or stack, and how far into a variable or block the bytes are.
    pub symbol: String,
    pub offset: u64,
    /// The first bytes that were seen to conflict, unless only their page is known.
    pub address: Option<String>,
    pub size: Option<u32>,
    /// How many conflicts, of up to a word each, were merged.
    pub count: u64,
    /// Why it is not a proven race.
    pub reason: Option<&'static str>,
    /// The flag that may hand it over.
    pub flag: Option<String>,
    pub accesses: [Access; 2],
    /// The call stack that made the block or mapping.
    pub allocated: Vec<Source>,
    #[serde(skip)]
    pub(super) is_variable: bool,
}

#[derive(Serialize)]
pub struct Access {
    pub thread: u32,
    pub thread_name: Option<String>,
    pub node: String,
    /// `read` or `write`.
    pub kind: &'static str,
    /// `atomic`, `free` or `system call`, unless it is a plain instruction.
    pub operation: Option<&'static str>,
    #[serde(flatten)]
    pub source: Source,
    /// Innermost first.
    pub stack: Vec<Source>,
    pub locks: Vec<Lock>,
    pub created: Option<Creation>,
    /// The frames in the program's own code.
    #[serde(skip)]
    pub(super) own_frames: Vec<Place>,
}

/// A lock, and where it was taken.
#[derive(Serialize)]
pub struct Lock {
    pub symbol: String,
    pub address: String,
    #[serde(flatten)]
    pub source: Source,
    #[serde(skip)]
    pub(super) stack: Vec<Source>,
}

/// Which thread created another, and where.
#[derive(Serialize)]
pub struct Creation {
    pub thread: u32,
    #[serde(flatten)]
    pub source: Source,
}

/// Each step takes the lock that the next one holds.
#[derive(Serialize)]
pub struct Inversion {
    pub steps: Vec<Nesting>,
}

#[derive(Serialize)]
pub struct Nesting {
    pub thread: u32,
    pub node: String,
    pub holds: Lock,
    pub takes: Lock,
}

/// What the last pass leaves.
pub(super) struct Found<'a> {
    pub level: Level,
    pub unseen_from: Stamp,
    pub has_whole_buffers: bool,
    pub judge: Judge<'a>,
    pub memory: Memory<'a>,
    pub locks: Locks,
    pub sites: &'a Sites<'a>,
}

impl Level {
    pub(super) fn of(graph: &Graph, options: &Options<'_>) -> Self {
        match graph.process.tracing {
            tracing if tracing.reads => Self::Accesses,
            _ if options.rebuilt.is_some() => Self::Sampled,
            tracing if tracing.writes => Self::Writes,
            _ => Self::Pages,
        }
    }
}

impl Report {
    /// Whether a race was proved, and not suppressed.
    pub fn has_races(&self) -> bool {
        !self.races.is_empty()
    }

    pub(super) fn of(
        recording: &Recording,
        graph: &Graph,
        Found { level, unseen_from, has_whole_buffers, judge, memory, locks, sites }: Found<'_>,
        options: &Options<'_>,
        progress: Progress<'_>,
    ) -> Result<Self, BuildError> {
        let mut findings = merge(graph, sites, judge.into_findings());
        let is_suspicion = |finding: &Finding| finding.doubt.is_some_and(Doubt::is_suspicion);
        let withheld = findings.extract_if(.., |finding| !options.suspicions && is_suspicion(finding)).count();
        let namer = Namer::new(graph, &memory, &findings);
        let mut report = Self {
            program: graph.process.program.clone(),
            level,
            sampling: options.rebuilt.map(|replay| Sampling::of(graph, replay)),
            races: Vec::new(),
            possible: Vec::new(),
            suspicions: Vec::new(),
            inversions: locks.rings().iter().map(|ring| namer.inversion(ring)).collect(),
            suppressed: 0,
            notes: coverage::notes(graph, level, unseen_from, sites.sources.is_at_hand, withheld),
        };
        report.notes.splice(1..1, (!has_whole_buffers).then(|| coverage::CUT_BUFFERS.into()));
        report.notes.splice(1..1, options.rebuilt.into_iter().flat_map(sampled::notes));
        for finding in &findings {
            let list = match finding.doubt {
                None => &mut report.races,
                Some(doubt) if doubt.is_suspicion() => &mut report.suspicions,
                Some(_) => &mut report.possible,
            };
            list.push(namer.race(finding, sites));
        }
        if options.suspicions && level != Level::Accesses {
            let known = findings.iter().map(|finding| finding.object.label).collect();
            report.suspicions.extend(namer.page_suspicions(&DataFlow::build(recording, graph, progress)?, known));
        }
        options.suppressions.inspect(|suppressions| suppressions.apply(&mut report));
        Ok(report)
    }
}

/// Leaves one finding for each object and pair of lines: the least doubtful, and of those the one with more writes.
fn merge(graph: &Graph, sites: &Sites<'_>, mut findings: Vec<Finding>) -> Vec<Finding> {
    let count = |finding: &Finding, test: fn(&super::shadow::Access) -> bool| {
        finding.sides.iter().filter(|side| test(side)).count()
    };
    findings.sort_by_cached_key(|it| {
        let (vague, reads) = (count(it, |side| side.is_vague), count(it, |side| !side.writes));
        (it.doubt, vague, reads, it.address, it.sides.each_ref().map(|side| (side.node, sites[side.site].id)))
    });
    let (mut merged, mut indices, mut named) = (Vec::<Finding>::new(), FxHashMap::default(), FxHashMap::default());
    for finding in findings {
        let mut places = finding.sides.each_ref().map(|side| graph.place(sites[side.site].id).map(|it| it.to_string()));
        places.sort_unstable();
        // A change with no site adds nothing to a finding that has its lines.
        let name = finding.object.label.text(graph);
        let better = named.get(&name).copied().filter(|_| places[0].is_none());
        let index = better.unwrap_or_else(|| *indices.entry((name.clone(), places)).or_insert(merged.len()));
        named.entry(name).or_insert(index);
        match merged.get_mut(index) {
            Some(first) => first.count += finding.count,
            None => merged.push(finding),
        }
    }
    merged
}
