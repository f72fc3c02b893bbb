//! When nodes ran, in nanoseconds since the recording began.

use inspector_format::Stamp;
use inspector_format::clock::Clock;
use inspector_format::container::Recording;
use inspector_graph::{Graph, NodeId};

/// Without a clock, a stamp's unit is taken to be this long, as it is at 3.2 GHz.
const USUAL_NANOSECONDS: u64 = 10;
/// Over 50 days, and exact as a floating-point number.
const LATEST: u64 = 1 << 52;

pub struct Times<'a> {
    graph: &'a Graph,
    clock: Clock,
    first: Stamp,
    /// The end of the run, or of what is known of it.
    pub last: u64,
}

impl<'a> Times<'a> {
    pub fn new(recording: &Recording, graph: &'a Graph) -> Self {
        let nodes = |thread: &inspector_graph::Thread| [thread.nodes.first, thread.nodes.last].map(|id| graph.node(id));
        let stamps = || graph.threads().iter().flat_map(nodes).flat_map(|node| [node.start, node.end]);
        let times = Self { graph, clock: recording.clock, first: stamps().min().unwrap_or(0), last: LATEST };
        let last = stamps().filter(|&stamp| stamp != Stamp::MAX).max().map_or(0, |stamp| times.at(stamp));
        // A thread that hangs logs nothing more.
        let is_cut_short = graph.threads().iter().any(|thread| {
            thread.end.is_none() || graph.node(thread.nodes.last).call.is_some_and(|call| call.error.is_none())
        });
        let trailer = recording.trailer.as_ref().filter(|_| is_cut_short && graph.image + 1 == recording.images.len());
        let end = graph.cut.until.map(|stamp| times.at(stamp)).or(trailer.map(|trailer| trailer.wall_nanoseconds));
        Self { last: (last + 1).max(end.unwrap_or(0).min(LATEST)), ..times }
    }

    /// Whether the recording lacks a clock, so that the times are only in proportion.
    pub fn are_guessed(&self) -> bool {
        self.clock.duration(1).is_none()
    }

    pub fn start(&self, node: NodeId) -> u64 {
        self.at(self.graph.node(node).start)
    }

    pub fn end(&self, node: NodeId) -> u64 {
        self.at(self.graph.node(node).end).max(self.start(node))
    }

    fn at(&self, stamp: Stamp) -> u64 {
        let guess = || stamp.saturating_sub(self.first).saturating_mul(USUAL_NANOSECONDS);
        self.clock.nanoseconds(stamp).unwrap_or_else(guess).min(self.last)
    }
}
