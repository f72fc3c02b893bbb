//! The graph as a Perfetto trace: a track for each thread, a slice for each node and call, and a flow for each edge.

mod packets;

use std::io::{self, Write};

use inspector_format::container::Recording;
use inspector_graph::{DataEdge, DataFlow, Graph, NodeId, Place, Span, SyncEdge};
use rustc_hash::FxHashSet;

use self::packets::Packets;
use crate::names::Names;
use crate::selection::Selection;
use crate::times::Times;
use crate::units::{grouped, list};

/// Above any id that the kernel gives. Perfetto would join two threads that had the same id into one track.
const SPARE_TIDS: u32 = 1 << 23;
/// In the annotation of one node.
const MOST_READS: usize = 8;
/// Their ends take 1 GiB. The edges of a barrier grow with the square of its threads, so a small file can have more.
const MOST_FLOWS: u64 = 1 << 25;

/// Perfetto draws a flow from the earlier of its two events, and a writer may begin after its reader does.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Role {
    Source,
    /// Finishes where the node begins.
    Acquirer,
    /// Finishes where the node ends.
    Reader,
}

/// A node, its part in a flow, and the id of that flow.
type End = (NodeId, Role, u64);

struct Tracks<'a, W> {
    packets: Packets<W>,
    graph: &'a Graph,
    names: Names<'a>,
    times: Times<'a>,
    kept_waiting: Vec<bool>,
    /// The data edges that are drawn. The flow of each has its index, plus one, as its id.
    reads: Vec<DataEdge<'a>>,
}

pub fn write(
    output: &mut impl Write,
    recording: &Recording,
    selection: &Selection<'_>,
    data: &DataFlow,
) -> io::Result<()> {
    let graph = selection.graph;
    let is_selected = |from, to| selection.contains(from) && selection.contains(to);
    // An arrow cannot look doubtful in Perfetto, so only certain ones are drawn.
    let is_drawn = |edge: &DataEdge<'_>| {
        let crosses = graph.node(edge.from.first).thread != graph.node(edge.to.first).thread;
        crosses && edge.is_certain() && !edge.marks.libc && is_selected(edge.from.first, edge.to.first)
    };
    let reads: Vec<_> = data.edges().take_while(|_| selection.kinds.data).filter(is_drawn).collect();
    let acquires = graph.acquires().iter().filter(|acquire| selection.kinds.sync && selection.contains(acquire.to));
    let sync = acquires.flat_map(|&acquire| graph.edges_of(acquire)).filter(|edge| selection.contains(edge.from));
    let flows = reads.iter().map(|edge| (edge.from.first, edge.to.first, Role::Reader));
    let ends = ends_of(flows.chain(sync.map(|SyncEdge { from, to }| (from, to, Role::Acquirer))), MOST_FLOWS)?;

    let pid = graph.process.pid % SPARE_TIDS;
    let mut tracks = Tracks {
        packets: Packets::of_process(output, pid, &graph.process.program)?,
        graph,
        names: Names::new(graph, data),
        times: Times::new(recording, graph),
        kept_waiting: graph.kept_waiting(),
        reads,
    };
    let mut tids = FxHashSet::default();
    for span in selection.spans() {
        let (thread, index) = (graph.thread_of(span.first), graph.node(span.first).thread);
        let is_usable = (1..SPARE_TIDS).contains(&thread.tid) && tids.insert(thread.tid);
        let tid = if is_usable { thread.tid } else { SPARE_TIDS + index };
        let track = tracks.packets.thread(pid, tid, &tracks.title(span))?;
        let mut ends = &ends[ends.partition_point(|end| end.0 < span.first)..];
        for node in span.nodes() {
            let own;
            (own, ends) = ends.split_at(ends.iter().take_while(|end| end.0 == node).count());
            tracks.node(track, node, own)?;
            tracks.call(track, node)?;
        }
    }
    Ok(())
}

/// Both ends of each flow, by node.
fn ends_of(mut flows: impl Iterator<Item = (NodeId, NodeId, Role)>, most: u64) -> io::Result<Vec<End>> {
    let both = |(flow, (from, to, role))| [(from, Role::Source, flow), (to, role, flow)];
    let mut ends: Vec<_> = (1..=most).zip(&mut flows).flat_map(both).collect();
    if flows.next().is_some() {
        let most = grouped(most);
        return Err(io::Error::other(format!(
            "the trace would have over {most} flows; choose fewer with --threads, --nodes or --edges"
        )));
    }
    ends.sort_unstable();
    Ok(ends)
}

fn titled(name: String, place: Option<&Place>) -> String {
    place.map_or(name.clone(), |place| format!("{name} {}", place.function.clone().unwrap_or_else(|| place.brief())))
}

impl<W: Write> Tracks<'_, W> {
    fn title(&self, span: Span) -> String {
        let thread = self.graph.thread_of(span.first);
        match self.graph.process.thread_names.get(&thread.number) {
            Some(name) => format!("T{} {name}", thread.number),
            None => titled(format!("T{}", thread.number), self.names.place(thread.routine).as_deref()),
        }
    }

    fn node(&mut self, track: u64, node: NodeId, ends: &[End]) -> io::Result<()> {
        let flows = |wanted| ends.iter().filter(move |&&(_, role, _)| role == wanted).map(|&(.., flow)| flow);
        let read = |flow: u64| {
            let edge = &self.reads[flow as usize - 1];
            let names = edge.hits().map(|(label, offset)| self.names.label_at(label, offset.into()));
            format!("{} from {}", list(names, MOST_READS), self.graph.name(edge.from.first))
        };
        if flows(Role::Reader).next().is_some() {
            self.packets.annotate("reads", &list(flows(Role::Reader).map(read), MOST_READS));
        }
        flows(Role::Source).for_each(|flow| self.packets.start_flow(flow));
        flows(Role::Acquirer).for_each(|flow| self.packets.finish_flow(flow));
        let name = titled(self.graph.name(node).to_string(), self.names.node_place(node).as_deref());
        self.packets.begin(track, self.times.start(node), "node", &name)?;
        flows(Role::Reader).for_each(|flow| self.packets.finish_flow(flow));
        self.packets.end(track, self.times.end(node))
    }

    /// The call that ends `node`.
    fn call(&mut self, track: u64, node: NodeId) -> io::Result<()> {
        let Some(call) = self.graph.node(node).call else { return Ok(()) };
        let next = (node < self.graph.thread_of(node).nodes.last).then(|| NodeId(node.0 + 1));
        let object = self.names.object(node).unwrap_or_else(|| format!("{:#x}", call.object));
        let name = format!("{}({object})", call.op.name());
        if let Some(place) = self.names.place(call.site) {
            self.packets.annotate("place", &place.to_string());
        }
        match call.error {
            Some(0) => {}
            Some(error) => self.packets.annotate("error", &error.to_string()),
            None => self.packets.annotate("error", "never returned"),
        }
        let start = self.times.end(node);
        match call.is_locking() && next.is_none_or(|next| self.kept_waiting[next.0 as usize]) {
            true => self.packets.begin(track, start, "lock_wait", &format!("lock wait: {name}"))?,
            false => self.packets.begin(track, start, "call", &name)?,
        }
        self.packets.end(track, next.map_or(self.times.last, |next| self.times.start(next)).max(start))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endless_flows_are_refused_with_a_remedy() {
        let flows = std::iter::repeat((NodeId(0), NodeId(1), Role::Acquirer));
        assert_eq!(ends_of(flows.clone().take(3), 3).unwrap().len(), 6);
        assert!(ends_of(flows, 3).is_err_and(|error| error.to_string().contains("--edges")));
    }
}
