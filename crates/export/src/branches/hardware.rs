//! The processors' packets, which go to threads by the kernel's records of switches, and to nodes by time.

use inspector_format::container::{Chunk, Perf, Recording};
use inspector_format::perf::{Aux, RecordKind, Records, TimeConversion};
use inspector_graph::{Graph, NodeId, Span};
use inspector_pt::decode::{Buffer, Label, Schedule, Timing, Trace};
use rustc_hash::FxHashMap;

use super::modules::{self, tsc};
use super::{MOST_TRACE_BYTES, TooLarge};

/// The threads that each of the kernel's tasks ran.
struct Lives<'a> {
    graph: &'a Graph,
    /// By task, oldest first.
    threads: FxHashMap<u32, Vec<Span>>,
    start: u64,
}

impl<'a> Lives<'a> {
    fn of(graph: &'a Graph) -> Self {
        let mut threads = FxHashMap::<_, Vec<_>>::default();
        graph.threads().iter().for_each(|thread| threads.entry(thread.worker).or_default().push(thread.nodes));
        threads.values_mut().for_each(|spans| spans.sort_by_key(|span| graph.node(span.first).start));
        let start = graph.threads().iter().map(|thread| tsc(graph.node(thread.nodes.first).start)).min().unwrap_or(0);
        Self { graph, threads, start }
    }

    /// The node that `task` was in or on its way to at `time`, and until when.
    fn node_at(&self, task: u32, time: u64) -> (Option<NodeId>, u64) {
        if time < self.start {
            return (None, self.start);
        }
        let has_ended = |node: &inspector_graph::Node| tsc(node.end) <= time;
        let spans = self.threads.get(&task).map_or(&[][..], Vec::as_slice);
        let Some(span) = spans.get(spans.partition_point(|span| has_ended(self.graph.node(span.last)))) else {
            return (None, u64::MAX);
        };
        let earlier = &self.graph.nodes()[span.first.0 as usize..span.last.0 as usize];
        let node = NodeId(span.first.0 + earlier.partition_point(has_ended) as u32);
        (Some(node), tsc(self.graph.node(node).end))
    }
}

/// Between the time stamp counter and the time of the kernel's records.
pub fn time_conversion(recording: &Recording) -> Option<TimeConversion> {
    TimeConversion::of(&recording.clock, &recording.perf.as_ref()?.setup)
}

fn schedule(recording: &Recording, perf: &Perf, conversion: TimeConversion) -> Schedule {
    let mut schedule = Schedule::default();
    for (&processor, chunks) in &perf.records {
        for bytes in chunks.iter().map_while(|chunk| recording.read(chunk).ok()) {
            for record in Records(&bytes).flatten() {
                let time = conversion.tsc(record.origin.time);
                match record.kind {
                    RecordKind::Switch { out: true } => schedule.leave(processor, time, record.origin.tid),
                    RecordKind::Switch { out: false } => schedule.arrive(processor, time, record.origin.tid),
                    RecordKind::TraceStart { tid, .. } => schedule.arrive(processor, time, tid),
                    _ => {}
                }
            }
        }
    }
    schedule
}

fn buffer(recording: &Recording, processor: u32, chunks: &[Chunk], reference: u64) -> Buffer {
    let (mut buffer, mut end) = (Buffer { processor: Some(processor), reference, ..Buffer::default() }, Some(0));
    for bytes in chunks.iter().map(|chunk| recording.read(chunk).unwrap_or_default()) {
        let aux = Aux::decode(&bytes).ok();
        let follows = aux.is_some_and(|aux| !aux.after_gap && Some(aux.offset) == end);
        buffer.append(aux.map_or(&[], |aux| aux.packets), !follows);
        end = aux.and_then(|aux| aux.offset.checked_add(aux.packets.len() as u64));
    }
    buffer
}

pub fn load(recording: &Recording, graph: &Graph, wanted: Span, trace: &mut Trace) -> Result<(), TooLarge> {
    let Some((perf, conversion)) = recording.perf.as_ref().zip(time_conversion(recording)) else { return Ok(()) };
    if perf.aux.values().flatten().map(Chunk::plain_bytes).sum::<u64>() > MOST_TRACE_BYTES {
        return Err(TooLarge);
    }
    let setup = perf.setup.trace.unwrap_or_default();
    let timing = Timing::new(setup.config, setup.tsc_art_ratio, setup.max_nonturbo_ratio);
    let (lives, schedule) = (Lives::of(graph), schedule(recording, perf, conversion));
    let space = trace.spaces[0].clone();
    for (&processor, chunks) in &perf.aux {
        trace.split(buffer(recording, processor, chunks, lives.start), timing, &schedule, |task, time| {
            let (node, node_ends) = task.map_or((None, u64::MAX), |task| lives.node_at(task, time));
            let node = node.filter(|node| (wanted.first..=wanted.last).contains(node)).map(|node| node.0);
            let (mappings, code_changes) = space.shown_at(time);
            (Label { node, space: 0, mappings, time }, node_ends.min(code_changes))
        });
    }
    trace.runtime = modules::runtime(graph);
    Ok(())
}
