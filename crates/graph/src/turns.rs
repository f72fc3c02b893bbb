//! The turns of a deterministic run. Writes pass between threads only at turns, so stamps do not show who saw what.

use inspector_format::event::Ending;

use crate::{Graph, NodeId};

/// One taking of the token.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Turn {
    /// The node in which, or in whose closing call, it was taken.
    pub node: NodeId,
    /// Counts up from 0 over all threads.
    pub number: u64,
    /// The node's own code had finished.
    pub(crate) in_call: bool,
}

impl Graph {
    /// By node.
    pub fn turns(&self) -> &[Turn] {
        &self.turns
    }

    /// The number of the first turn that the thread of `node` took in it or after it.
    pub fn next_turn(&self, node: NodeId) -> Option<u64> {
        self.turn_of_thread(self.turns.partition_point(|turn| turn.node < node), node)
    }

    /// Whether what `writer` wrote may still have been waiting for a turn when `reader` began, however much earlier it
    /// was written. Never so unless the run is deterministic.
    #[inline]
    pub fn may_withhold(&self, writer: NodeId, reader: NodeId) -> bool {
        self.process.seed.is_some() && !self.has_delivered(writer, reader)
    }

    fn has_delivered(&self, writer: NodeId, reader: NodeId) -> bool {
        let switch = self.process.switch.filter(|switch| switch.applied);
        self.node(writer).thread == self.node(reader).thread
            || self.process.shared && switch.is_none_or(|switch| switch.stamp <= self.node(writer).start)
            || self.happens_before(writer, reader)
            || self.published_by(writer).zip(self.turn_before(reader)).is_some_and(|(given, taken)| given < taken)
    }

    /// A turn after which none of the writes of `node` was still private.
    fn published_by(&self, node: NodeId) -> Option<u64> {
        let index = self.turns.partition_point(|turn| (turn.node, turn.in_call) < (node, true));
        let has_exited = self.thread_of(node).end.is_some_and(|end| end.how == Ending::Exited);
        // A thread exits with the token, so it has then kept it since its last turn.
        self.turn_of_thread(index, node)
            .or_else(|| self.turn_of_thread(index.checked_sub(1).filter(|_| has_exited)?, node))
    }

    /// The last turn that the thread of `node`, or else its creator, took before `node` began.
    fn turn_before(&self, node: NodeId) -> Option<u64> {
        let up_to =
            |node| self.turn_of_thread(self.turns.partition_point(|turn| turn.node <= node).checked_sub(1)?, node);
        self.predecessor(node).and_then(up_to).or_else(|| up_to(self.thread_of(node).creator?))
    }

    fn turn_of_thread(&self, index: usize, node: NodeId) -> Option<u64> {
        self.turns
            .get(index)
            .filter(|turn| self.node(turn.node).thread == self.node(node).thread)
            .map(|turn| turn.number)
    }
}
