//! Reads the events of a graph again, each with its node, for analyses that need more than nodes and edges.

use inspector_format::Stamp;
use inspector_format::container::Recording;
use inspector_format::event::Event;

use crate::stream::{Stream, stamp_of};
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

impl Graph {
    /// Visits the intact events of one thread after another, each in its own order from its `ThreadStart`. A thread
    /// that was killed has no `ThreadEnd`. The graph must have been built from `recording`.
    #[inline]
    pub fn walk(&self, recording: &Recording, progress: Progress<'_>, mut visit: impl FnMut(Step, &Event<'_>)) {
        let Some(image) = recording.images.get(self.image) else { return };
        let total = image.streams.values().flatten().map(|chunk| chunk.plain_bytes()).sum();
        let mut done = 0;
        for extent in &self.streams {
            let mut stream = Stream::new(recording, image.streams.get(&extent.stream).map_or(&[], Vec::as_slice));
            let (mut events_left, mut last) = (extent.events, None);
            let mut step = Step { node: NodeId(0), stamp: 0, in_call: false };
            // The first pass has reported any damage.
            while events_left > 0 && stream.next_chunk().unwrap_or(false) {
                while events_left > 0 && !stream.chunk_is_done() {
                    let Some(event) = stream.event() else { return };
                    events_left -= 1;
                    if let Event::ThreadStart { thread, stamp, .. } = event {
                        let Some(thread) = self.thread_numbered(thread) else { return };
                        step = Step { node: thread.nodes.first, stamp, in_call: false };
                        last = Some(thread.nodes.last);
                    }
                    let Some(last_node) = last else { continue };
                    step.stamp = step.stamp.max(stamp_of(&event).unwrap_or(0));
                    step.in_call &= !matches!(event, Event::Return { .. });
                    visit(step, &event);
                    match event {
                        Event::Call { .. } => (step.node, step.in_call) = (step.node.next().min(last_node), true),
                        Event::ThreadEnd { .. } => last = None,
                        _ => {}
                    }
                }
                done += stream.held_bytes() as u64;
                progress(done, total);
            }
        }
    }
}
