//! Puts the verdicts into the user's terms.

use std::ops::Range;

use inspector_export::json::Source;
use inspector_export::names::{self, Names};
use inspector_format::sync_op::ObjectKind;
use inspector_graph::{DataFlow, Graph, Label, NodeId, Span, Transfer};
use rustc_hash::FxHashMap;

use super::gather::Gathered;
use super::judge::{self, Judge, Verdict};
use super::report::{Call, Carried, Nodes, Part, Report, SliceLink, Status, Writer};
use super::slice::{self, Link};
use super::write::{Cause, Write};
use super::{Question, advice};
use crate::holds::locks_held;
use crate::naming::{call_object, source, thread_name};

pub struct Reporter<'a> {
    graph: &'a Graph,
    judge: &'a Judge<'a>,
    question: &'a Question<'a>,
    gathered: &'a Gathered,
    locks: FxHashMap<NodeId, Vec<(u64, NodeId)>>,
    is_cut_short: bool,
    is_tracked: bool,
}

impl<'a> Reporter<'a> {
    pub fn new(judge: &'a Judge, question: &'a Question, gathered: &'a Gathered, parts: &[judge::Part]) -> Self {
        let graph = judge.graph;
        let writes = parts.iter().flat_map(|part| &part.verdict.writes);
        let locks = locks_held(graph, writes.flat_map(|write| [write.nodes.first, write.nodes.last]).collect());
        let is_cut_short = advice::threads_cut_short(graph, question.at).next().is_some();
        Self { graph, judge, question, gathered, locks, is_cut_short, is_tracked: gathered.is_tracked(graph) }
    }

    pub fn report(&self, whole: &Verdict, parts: &[judge::Part]) -> Report {
        let (graph, bytes) = (self.graph, &self.gathered.table.bytes);
        let part = |part: &judge::Part| Part {
            ranges: part.ranges.iter().map(|range| (range.start - bytes.start, range.end - range.start)).collect(),
            status: self.status(&part.verdict),
            writers: self.writers(&part.verdict, &part.ranges),
        };
        let (object, start) = self.object().unzip();
        let status = self.status(whole);
        let (settle, notes) = advice::advise(self.judge, &self.question.target, self.gathered, status, whole);
        Report {
            expression: self.question.target.name.clone(),
            address: format!("{:#x}", bytes.start),
            size: bytes.end - bytes.start,
            object,
            offset: start.map(|start| bytes.start.wrapping_sub(start)),
            created: self
                .gathered
                .home
                .filter(|_| !self.may_have_aged_out())
                .map(|home| graph.name(home.nodes.first).to_string()),
            at: self.question.at.map(|at| graph.name(at).to_string()),
            status,
            writers: self.writers(whole, std::slice::from_ref(bytes)),
            parts: parts.iter().map(part).collect(),
            settle,
            notes,
            slice: self.question.slice.map(|(depth, data)| self.slice(data, parts, depth)),
            traced: graph.process.tracing.writes,
        }
    }

    /// What holds the first byte, and where that starts.
    fn object(&self) -> Option<(String, u64)> {
        let (symbols, address) = (&self.graph.symbols, self.gathered.table.bytes.start);
        let variable = symbols.variable_at(address);
        let variable = variable.map(|variable| (inspector_graph::text::decode(&variable.name), variable.address));
        let module = symbols.modules.iter().rposition(|module| module.contains(address));
        let module = module.map(|index| (self.graph.module_name(index), symbols.modules[index].base));
        match self.gathered.home.map(|home| home.cause) {
            Some(Cause::Birth(label @ (Label::Block { .. } | Label::Stack(_)), start)) if variable.is_none() => {
                Some((label.text(self.graph), start))
            }
            Some(Cause::Birth(label, start)) if module.is_none() => Some((label.text(self.graph), start)),
            _ => variable.or(module),
        }
    }

    /// A ring restates older blocks, mappings and stacks in the first nodes that it keeps.
    fn may_have_aged_out(&self) -> bool {
        let is_restated = |node| {
            let thread = self.graph.thread_of(node);
            thread.resumed_at.is_some() && thread.nodes.first == node
        };
        self.graph.cut.horizon.is_some() && self.gathered.home.is_none_or(|home| is_restated(home.nodes.first))
    }

    fn status(&self, verdict: &Verdict) -> Status {
        match verdict {
            Verdict { is_written: true, .. } => Status::Written,
            Verdict { writes, .. } if !writes.is_empty() => Status::PerhapsWritten,
            _ if self.is_tracked && self.may_have_aged_out() => Status::AgedOut,
            _ if self.is_tracked => Status::NeverWritten,
            _ => Status::NotTracked,
        }
    }

    fn writers(&self, verdict: &Verdict, ranges: &[Range<u64>]) -> Vec<Writer> {
        let is_settled = self.is_tracked
            && !self.is_cut_short
            && verdict.writes.iter().all(|write| write.nodes == Span::of(verdict.writes[0].nodes.first));
        let writer = |write: &Write| {
            let (graph, Span { first, last }) = (self.graph, write.nodes);
            let (kind, action) = self.action(write.cause, ranges[0].start);
            let traps = &self.gathered.traps[self.gathered.traps.partition_point(|trap| trap.node < first)..];
            let hits = |address| {
                ranges
                    .get(ranges.partition_point(|range| range.end <= address))
                    .is_some_and(|range| range.start <= address)
            };
            let trap = traps.iter().take_while(|trap| trap.node == first).find(|trap| hits(trap.address));
            // A lock is held throughout a span only if one hold covers both its ends.
            let held = |node| self.locks.get(&node).map_or(&[][..], Vec::as_slice);
            let locks = held(first).iter().filter(|hold| held(last).contains(hold));
            Writer {
                nodes: self.nodes(write.nodes),
                thread_name: thread_name(graph, graph.thread_of(first)),
                exact: is_settled && write.cause.is_certain() && self.judge.is_past(write),
                kind,
                action,
                source: source(graph, write.site),
                first_write: trap.filter(|_| write.site == 0).map(|trap| source(graph, trap.site)),
                start: graph.predecessor(first).and_then(|node| self.call(node, None)),
                end: self.call(last, None),
                locks: locks.filter_map(|&(lock, node)| self.call(node, Some(lock))).collect(),
            }
        };
        verdict.writes.iter().map(writer).collect()
    }

    fn action(&self, cause: Cause, address: u64) -> (&'static str, String) {
        let (kind, action) = match cause {
            Cause::Store => ("store", "stored to it"),
            Cause::Change => ("change", "wrote it"),
            Cause::Contested => ("contested", "saw it change while it had the page writable"),
            Cause::Loose => ("loose", "had its page writable and unwatched"),
            Cause::Opaque(syscall) => {
                return ("opaque", format!("called {}, which may write any memory", names::syscall(syscall)));
            }
            Cause::Input(file, origin) => {
                let path = file.map_or("a file", |file| &self.graph.process.files[file as usize].path);
                let is_first = origin.filter(|_| address == self.gathered.table.bytes.start);
                let offset = is_first.map(|origin| format!(" (offset {})", origin.wrapping_add(address)));
                return ("input", format!("read it from {path}{}", offset.unwrap_or_default()));
            }
            Cause::Kernel => ("kernel", "had a system call write it"),
            Cause::Move => ("move", "moved it here"),
            Cause::Init(kind) => return ("init", format!("initialised the {}", object_noun(kind))),
            Cause::Destroy(kind) => return ("destroy", format!("destroyed the {}", object_noun(kind))),
            Cause::Free => ("free", "freed it"),
            Cause::Unmap => ("unmap", "unmapped it"),
            Cause::Birth(..) => ("create", "created it"),
        };
        (kind, action.to_owned())
    }

    fn nodes(&self, Span { first, last }: Span) -> Nodes {
        let name = self.graph.name(first);
        Nodes { node: name.to_string(), node_last: self.graph.name(last).to_string(), thread: name.thread }
    }

    /// The call that ends `node`, about its object or else about `lock`.
    fn call(&self, node: NodeId, lock: Option<u64>) -> Option<Call> {
        let call = self.graph.node(node).call?;
        let address = lock.unwrap_or(call.object);
        let name = lock.map_or_else(|| call_object(self.graph, node), |lock| self.graph.variable_name(lock));
        let object = name.unwrap_or_else(|| format!("{address:#x}"));
        Some(Call { name: call.op.name(), object, source: source(self.graph, call.site) })
    }

    fn slice(&self, data: &DataFlow, parts: &[judge::Part], depth: u32) -> Vec<SliceLink> {
        let names = Names::new(self.graph, data);
        let input = |depth, input: Transfer, earlier: bool| {
            let path = self.graph.process.files[input.file as usize].path.clone();
            let source = Source(names.place(input.site));
            let carried = Carried::Input { path, offset: input.offset, length: input.length, earlier, source };
            SliceLink { depth, nodes: self.nodes(input.nodes), exact: input.exact && !earlier, carried }
        };
        let link = |(depth, link)| match link {
            Link::Input(transfer) => input(depth, transfer, false),
            Link::EarlierInput(transfer) => input(depth, transfer, true),
            Link::Data(edge) => {
                let Nodes { node: to, node_last: to_last, .. } = self.nodes(edge.to);
                let symbols = edge.labels().map(|label| names.label(label).to_owned()).collect();
                let symbols_read = edge.hits().map(|(label, offset)| names.label_at(label, offset.into())).collect();
                let granularity = if edge.is_byte_granular() { "byte" } else { "page" };
                let carried =
                    Carried::Data { to, to_last, symbols, symbols_read, granularity, own_stack: edge.marks.own_stack };
                SliceLink { depth, nodes: self.nodes(edge.from), exact: edge.marks.exact(), carried }
            }
        };
        let start = parts.iter().flat_map(|part| &part.verdict.writes).map(|write| write.nodes).collect();
        slice::slice(self.graph, data, start, depth).into_iter().map(link).collect()
    }
}

fn object_noun(kind: ObjectKind) -> &'static str {
    match kind {
        ObjectKind::Mutex => "mutex",
        ObjectKind::Cond => "condition variable",
        ObjectKind::RwLock => "read-write lock",
        ObjectKind::Barrier => "barrier",
        ObjectKind::Spin => "spin lock",
        ObjectKind::Semaphore => "semaphore",
        ObjectKind::Once => "once flag",
    }
}
