//! What was found, in the user's terms. Its fields are the keys of the JSON.

use std::io;
use std::rc::Rc;

use inspector_export::json::Source;
use inspector_format::container::Recording;
use inspector_format::{SiteId, Stamp};
use inspector_graph::{BuildError, DataFlow, Graph, Label, NodeId, Place, Progress};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::Serialize;

use super::inversions::{Hold, Locks};
use super::judge::{Doubt, Finding, Judge};
use super::memory::Memory;
use super::sampled::{self, Sampling};
use super::segment::Operation;
use super::sites::Sites;
use super::{Options, coverage};
use crate::timeline::Object;
use crate::why::objects::locks_held;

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
    pub program: String,
    pub level: Level,
    /// `None` at the other levels.
    pub sampling: Option<Sampling>,
    pub races: Vec<Race>,
    pub possible: Vec<Race>,
    /// Empty unless they were asked for.
    pub suspicions: Vec<Race>,
    pub inversions: Vec<Inversion>,
    pub suppressed: usize,
    /// What the recording could and could not have shown.
    pub notes: Vec<String>,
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
    pub(super) fn of(
        recording: &Recording,
        graph: &Graph,
        Found { level, unseen_from, judge, memory, locks, sites }: Found<'_>,
        options: &Options<'_>,
        progress: Progress<'_>,
    ) -> Result<Self, BuildError> {
        let mut findings = merge(graph, sites, judge.into_findings());
        let is_suspicion = |finding: &Finding| finding.doubt.is_some_and(Doubt::is_suspicion);
        let withheld = findings.extract_if(.., |finding| !options.suspicions && is_suspicion(finding)).count();
        let nodes = findings.iter().flat_map(|finding| &finding.sides).map(|side| side.node).collect();
        let namer = Namer { graph, memory: &memory, held: locks_held(graph, nodes) };
        let mut report = Self {
            program: graph.process.program.clone(),
            level,
            sampling: options.rebuilt.map(|replay| Sampling::of(graph, replay)),
            races: Vec::new(),
            possible: Vec::new(),
            suspicions: Vec::new(),
            inversions: locks.rings().iter().map(|ring| namer.inversion(ring)).collect(),
            suppressed: 0,
            notes: coverage::notes(graph, level, unseen_from, withheld),
        };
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

    pub fn write_json(&self, output: &mut impl io::Write) -> io::Result<()> {
        serde_json::to_writer_pretty(&mut *output, self)?;
        writeln!(output)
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

struct Namer<'a> {
    graph: &'a Graph,
    memory: &'a Memory<'a>,
    held: FxHashMap<NodeId, Vec<(u64, NodeId)>>,
}

impl Namer<'_> {
    fn source(&self, site: SiteId) -> Source {
        Source(self.graph.place(site).map(Rc::new))
    }

    fn stack(&self, site: SiteId) -> Vec<Source> {
        self.graph.stack(site).map(|(place, _)| Source(Some(Rc::new(place)))).collect()
    }

    fn lock(&self, address: u64, object: Object, site: SiteId) -> Lock {
        let (symbol, address) = (object.text(self.graph), format!("{address:#x}"));
        Lock { symbol, address, source: self.source(site), stack: self.stack(site) }
    }

    fn call_site(&self, node: NodeId) -> SiteId {
        self.graph.node(node).call.map_or(0, |call| call.site)
    }

    fn access(&self, node: NodeId, writes: bool, operation: Operation, site: SiteId) -> Access {
        let (graph, thread) = (self.graph, self.graph.thread_of(node));
        let lock =
            |&(address, taken): &(u64, NodeId)| self.lock(address, self.memory.object(address), self.call_site(taken));
        let creation =
            |node| Creation { thread: graph.thread_of(node).number, source: self.source(self.call_site(node)) };
        Access {
            thread: thread.number,
            thread_name: graph.process.thread_names.get(&thread.number).cloned(),
            node: graph.name(node).to_string(),
            kind: if writes { "write" } else { "read" },
            operation: match operation {
                Operation::Atomic => Some("atomic"),
                Operation::Free => Some("free"),
                Operation::SystemCall => Some("system call"),
                Operation::Instruction | Operation::Contested => None,
            },
            source: self.source(site),
            stack: self.stack(site),
            locks: self.held.get(&node).into_iter().flatten().map(lock).collect(),
            created: thread.creator.map(creation),
            own_frames: graph.stack(site).filter_map(|(place, is_own)| is_own.then_some(place)).collect(),
        }
    }

    fn about(&self, label: Label, doubt: Option<Doubt>, accesses: [Access; 2]) -> Race {
        Race {
            symbol: label.text(self.graph),
            offset: 0,
            address: None,
            size: None,
            count: 1,
            reason: doubt.map(Doubt::text),
            flag: None,
            accesses,
            allocated: match label {
                Label::Block { site, .. } | Label::Mapping(site) => self.stack(site),
                _ => Vec::new(),
            },
            is_variable: matches!(label, Label::Variable { .. }),
        }
    }

    fn race(&self, finding: &Finding, sites: &Sites<'_>) -> Race {
        let accesses =
            finding.sides.each_ref().map(|it| self.access(it.node, it.writes, it.operation, sites[it.site].id));
        Race {
            offset: finding.object.offset,
            address: Some(format!("{:#x}", finding.address)),
            size: Some(finding.size),
            count: finding.count,
            flag: finding.flag.map(|flag| flag.text(self.graph)),
            ..self.about(finding.object.label, finding.doubt, accesses)
        }
    }

    /// One for each object but the `known` that has a data edge which no sync edges order.
    fn page_suspicions(&self, data: &DataFlow, mut known: FxHashSet<Label>) -> Vec<Race> {
        let mut suspicions = Vec::new();
        for edge in data.edges() {
            let (marks, [from, to]) = (edge.marks, [edge.from.last, edge.to.last]);
            let is_explained = marks.ordered || marks.libc || marks.own_stack || marks.through_file;
            if is_explained || self.graph.node(from).thread == self.graph.node(to).thread {
                continue;
            }
            for label in edge.labels().map(|label| data.labels()[label.0 as usize]).filter(|&it| known.insert(it)) {
                let sides = [(from, true), (to, false)];
                let accesses = sides.map(|(node, writes)| self.access(node, writes, Operation::Instruction, 0));
                suspicions.push(self.about(label, Some(Doubt::SamePage), accesses));
            }
        }
        suspicions
    }

    fn inversion(&self, ring: &[&super::inversions::Nesting]) -> Inversion {
        let lock = |(hold, object): (Hold, Object)| self.lock(hold.address, object, hold.site);
        let step = |step: &&super::inversions::Nesting| Nesting {
            thread: self.graph.thread_of(step.node).number,
            node: self.graph.name(step.node).to_string(),
            holds: lock(step.holds),
            takes: lock(step.takes),
        };
        Inversion { steps: ring.iter().map(step).collect() }
    }
}
