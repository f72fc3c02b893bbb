//! Reads the events of a graph again, each with its node, for analyses that need more than nodes and edges.

use std::ops::ControlFlow;

use inspector_format::Stamp;
use inspector_format::container::Recording;
use inspector_format::event::Event;

use crate::stream::Stream;
use crate::{Graph, NodeId, Progress};

/// Where in its thread an event is.
#[derive(Debug, Clone, Copy)]
pub struct Step {
    /// A `Call` is in the node that it ends. What follows it is in the node that the call starts, if there is one.
    pub node: NodeId,
    /// The event's own stamp, or else the last one before it. It never falls along a thread.
    pub stamp: Stamp,
    /// Whether the event lies between a `Call` and its `Return`.
    pub in_call: bool,
}

/// A place in one stream, which holds one thread after another.
pub struct Cursor<'a> {
    graph: &'a Graph,
    stream: Stream<'a>,
    events_left: u64,
    step: Step,
    /// The last node of the thread, until it ends.
    last: Option<NodeId>,
}

impl Cursor<'_> {
    /// Visits events until `visit` breaks, and says whether it did. `read` is told the size of each new chunk.
    #[inline]
    pub fn advance(
        &mut self,
        mut read: impl FnMut(u64),
        mut visit: impl FnMut(Step, &Event<'_>) -> ControlFlow<()>,
    ) -> bool {
        let step = &mut self.step;
        while self.events_left > 0 {
            // The first pass has reported any damage.
            if self.stream.chunk_is_done() {
                if !self.stream.next_chunk().unwrap_or(false) {
                    break;
                }
                read(self.stream.held_bytes() as u64);
                continue;
            }
            let Some(event) = self.stream.event() else { break };
            self.events_left -= 1;
            if let Event::ThreadStart { thread, stamp, .. } = event {
                let Some(thread) = self.graph.thread_numbered(thread) else { break };
                *step = Step { node: thread.nodes.first, stamp, in_call: false };
                self.last = Some(thread.nodes.last);
            }
            let Some(last_node) = self.last else { continue };
            step.stamp = step.stamp.max(event.stamp().unwrap_or(0));
            step.in_call &= !matches!(event, Event::Return { .. });
            let flow = visit(*step, &event);
            match event {
                Event::Call { .. } => (step.node, step.in_call) = (step.node.next().min(last_node), true),
                Event::ThreadEnd { .. } => self.last = None,
                _ => {}
            }
            if flow.is_break() {
                return true;
            }
        }
        self.events_left = 0;
        false
    }
}

impl Graph {
    /// The start of each stream, and the size of them all. The graph must have been built from `recording`.
    pub fn cursors<'a>(&'a self, recording: &'a Recording) -> (Vec<Cursor<'a>>, u64) {
        let Some(image) = recording.images.get(self.image) else { return Default::default() };
        let cursors = self.streams.iter().map(|extent| Cursor {
            graph: self,
            stream: Stream::new(recording, image.streams.get(&extent.stream).map_or(&[], Vec::as_slice)),
            events_left: extent.events,
            step: Step { node: NodeId(0), stamp: 0, in_call: false },
            last: None,
        });
        (cursors.collect(), image.streams.values().flatten().map(|chunk| chunk.plain_bytes()).sum())
    }

    /// Visits the intact events of one thread after another, each in its own order from its `ThreadStart`. A thread
    /// that was killed has no `ThreadEnd`. The graph must have been built from `recording`.
    #[inline]
    pub fn walk(&self, recording: &Recording, progress: Progress<'_>, mut visit: impl FnMut(Step, &Event<'_>)) {
        let ((cursors, total), mut done) = (self.cursors(recording), 0);
        for mut cursor in cursors {
            let read = |bytes| {
                done += bytes;
                progress(done, total);
            };
            cursor.advance(read, |step, event| {
                visit(step, event);
                ControlFlow::Continue(())
            });
        }
    }
}
