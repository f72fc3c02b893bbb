//! Puts findings into the user's terms.

use std::rc::Rc;

use inspector_export::json::Source;
use inspector_format::SiteId;
use inspector_graph::{DataFlow, Graph, Label, NodeId};
use rustc_hash::{FxHashMap, FxHashSet};

use super::inversions::{self, Hold};
use super::judge::{Doubt, Finding};
use super::memory::Memory;
use super::report::{Access, Creation, Inversion, Lock, Nesting, Race};
use super::segment::Operation;
use super::sites::Sites;
use crate::holds::locks_held;
use crate::naming::source;
use crate::objects::Object;

pub struct Namer<'a> {
    graph: &'a Graph,
    memory: &'a Memory<'a>,
    held: FxHashMap<NodeId, Vec<(u64, NodeId)>>,
}

impl<'a> Namer<'a> {
    pub fn new(graph: &'a Graph, memory: &'a Memory<'a>, findings: &[Finding]) -> Self {
        let nodes = findings.iter().flat_map(|finding| &finding.sides).map(|side| side.node).collect();
        Self { graph, memory, held: locks_held(graph, nodes) }
    }

    fn stack(&self, site: SiteId) -> Vec<Source> {
        self.graph.stack(site).map(|(place, _)| Source(Some(Rc::new(place)))).collect()
    }

    fn lock(&self, address: u64, object: Object, site: SiteId) -> Lock {
        let (symbol, address) = (object.text(self.graph), format!("{address:#x}"));
        Lock { symbol, address, source: source(self.graph, site), stack: self.stack(site) }
    }

    fn call_site(&self, node: NodeId) -> SiteId {
        self.graph.node(node).call.map_or(0, |call| call.site)
    }

    fn access(&self, node: NodeId, writes: bool, operation: Operation, site: SiteId) -> Access {
        let (graph, thread) = (self.graph, self.graph.thread_of(node));
        let lock =
            |&(address, taken): &(u64, NodeId)| self.lock(address, self.memory.object(address), self.call_site(taken));
        let creation =
            |node| Creation { thread: graph.thread_of(node).number, source: source(self.graph, self.call_site(node)) };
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
            source: source(self.graph, site),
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

    pub fn race(&self, finding: &Finding, sites: &Sites<'_>) -> Race {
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
    pub fn page_suspicions(&self, data: &DataFlow, mut known: FxHashSet<Label>) -> Vec<Race> {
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

    pub fn inversion(&self, ring: &[&inversions::Nesting]) -> Inversion {
        let lock = |(hold, object): (Hold, Object)| self.lock(hold.address, object, hold.site);
        let step = |step: &&inversions::Nesting| Nesting {
            thread: self.graph.thread_of(step.node).number,
            node: self.graph.name(step.node).to_string(),
            holds: lock(step.holds),
            takes: lock(step.takes),
        };
        Inversion { steps: ring.iter().map(step).collect() }
    }
}
