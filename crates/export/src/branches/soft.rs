//! The software tracer's packets, which lie among each thread's events.

use inspector_format::container::Recording;
use inspector_format::event::Event;
use inspector_graph::{Graph, Progress, Span};
use inspector_pt::decode::{Counter, Cutter, Label, Mapping, Packet, Packets, Space, Trace};

use super::modules::tsc;
use super::{Branches, MOST_TRACE_BYTES, TooLarge};

pub fn count(recording: &Recording, graph: &Graph, mut branches: Branches, progress: Progress<'_>) -> Branches {
    // Nothing before a thread's first PSB can be decoded.
    let (mut counter, mut is_synchronised, mut has_lost) = (Counter::default(), false, false);
    graph.walk(recording, progress, |step, event| match *event {
        Event::ThreadStart { .. } => (is_synchronised, has_lost) = (false, false),
        Event::Branches { packets: bytes } => {
            let packets = if is_synchronised { Packets::midway(bytes) } else { Packets::new(bytes) };
            if packets.rest.len() < bytes.len() && !std::mem::replace(&mut has_lost, true) {
                counter.add(Packet::Garbage);
            }
            is_synchronised |= !packets.rest.is_empty();
            packets.for_each(|packet| counter.add(packet));
            branches.per_node[step.node.0 as usize] += std::mem::take(&mut counter.branches);
            branches.packet_bytes += bytes.len() as u64;
        }
        _ => {}
    });
    Branches { gaps: counter.gaps, ..branches }
}

#[derive(Default)]
struct ThreadTrace {
    cutter: Cutter,
    /// Its own address space, once it has run generated code.
    own: Option<Vec<Mapping>>,
    /// How many of the shared mappings it has been shown, and how many of those had really been made.
    shown: usize,
    made: usize,
}

impl ThreadTrace {
    fn catch_up(&mut self, shared: &Space, time: u64) {
        let shown = shared.shown_at(time).0 as usize;
        let made = shared.mappings.partition_point(|mapping| mapping.since <= time);
        if let Some(own) = &mut self.own {
            // A module that was shown early is shown again, as it may have taken the place of generated code.
            own.extend_from_slice(&shared.mappings[self.made..made]);
            own.extend_from_slice(&shared.mappings[self.shown.max(made)..shown]);
        }
        (self.shown, self.made) = (shown, made);
    }

    fn finish(self, trace: &mut Trace) {
        self.cutter.finish(trace);
        trace.spaces.extend(self.own.map(Space::new));
    }
}

pub fn load(
    recording: &Recording,
    graph: &Graph,
    wanted: Span,
    trace: &mut Trace,
    progress: Progress<'_>,
) -> Result<(), TooLarge> {
    let (mut current, mut bytes) = (None::<ThreadTrace>, 0);
    graph.walk(recording, progress, |step, event| {
        if let Event::ThreadStart { .. } = event {
            current.take().into_iter().for_each(|thread| thread.finish(trace));
            let nodes = graph.thread_of(step.node).nodes;
            current = (nodes.last >= wanted.first).then(ThreadTrace::default);
        }
        let Some(thread) = current.as_mut().filter(|_| step.node <= wanted.last && bytes <= MOST_TRACE_BYTES) else {
            return;
        };
        let (shared, time) = (&trace.spaces[0], tsc(step.stamp));
        match *event {
            Event::Code { address, bytes: code } => {
                thread.catch_up(shared, time);
                let own = thread.own.get_or_insert_with(|| shared.mappings[..thread.shown].to_vec());
                own.push(Mapping::of_bytes(address, code, time.max(1)));
                bytes += (code.len() + size_of::<Mapping>()) as u64;
            }
            Event::Branches { packets } => {
                thread.catch_up(shared, time);
                let (space, mappings) =
                    thread.own.as_ref().map_or((0, thread.shown), |own| (trace.spaces.len(), own.len()));
                let node = (step.node >= wanted.first).then_some(step.node.0);
                thread.cutter.append(packets, Label { node, space: space as u32, mappings: mappings as u32, time });
                bytes += node.map_or(0, |_| packets.len() as u64);
            }
            _ => {}
        }
    });
    current.into_iter().for_each(|thread| thread.finish(trace));
    if bytes <= MOST_TRACE_BYTES { Ok(()) } else { Err(TooLarge) }
}
