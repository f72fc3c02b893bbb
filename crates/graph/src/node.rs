//! Nodes and the threads that they belong to.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use inspector_format::event::Ending;
use inspector_format::sync_op::SyncOp;
use inspector_format::{SiteId, Stamp};

/// A node of one graph. The nodes of a thread have consecutive ids.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub u32);

impl NodeId {
    pub(crate) fn next(self) -> Self {
        Self(self.0 + 1)
    }

    pub(crate) fn previous(self) -> Self {
        Self(self.0 - 1)
    }
}

/// Consecutive nodes of one thread, both ends included.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span {
    pub first: NodeId,
    pub last: NodeId,
}

impl Span {
    pub fn of(node: NodeId) -> Self {
        Self { first: node, last: node }
    }

    pub fn is_single(self) -> bool {
        self.first == self.last
    }

    pub fn nodes(self) -> impl DoubleEndedIterator<Item = NodeId> {
        (self.first.0..=self.last.0).map(NodeId)
    }

    /// The first node that fails `holds`, or the one after the span. `holds` must be true of a prefix only. The search
    /// gallops, because the answer is nearly always close to the start.
    #[inline(always)]
    pub(crate) fn first_failing(self, holds: impl Fn(NodeId) -> bool) -> NodeId {
        let (mut low, mut high, mut step) = (self.first.0, self.last.0 + 1, 1);
        while low < high {
            let probe = low + (step - 1).min((high - low) / 2);
            if holds(NodeId(probe)) {
                low = probe + 1;
                step = step.saturating_mul(2);
            } else {
                high = probe;
            }
        }
        NodeId(low)
    }
}

/// What users call a node: `T2.5` is thread 2's sixth.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeName {
    pub thread: u32,
    pub index: u32,
}

impl fmt::Display for NodeName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "T{}.{}", self.thread, self.index)
    }
}

impl FromStr for NodeName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (thread, index) = text.strip_prefix(['T', 't'])?.split_once('.')?;
            Some(Self { thread: thread.parse().ok()?, index: index.parse().ok()? })
        };
        parse().ok_or("a node is named like T2.5")
    }
}

/// What one thread does between two synchronisation calls.
#[derive(Debug, Clone, Copy)]
pub struct Node {
    pub start: Stamp,
    /// `Stamp::MAX` if the recording stops inside the node.
    pub end: Stamp,
    /// The call that ends it. A thread's last node may have none.
    pub call: Option<Call>,
    /// An index into [`crate::Graph::threads`].
    pub thread: u32,
    pub(crate) clock: u32,
}

/// A synchronisation call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Call {
    pub op: SyncOp,
    pub object: u64,
    pub second: u64,
    pub site: SiteId,
    pub resumed: bool,
    /// 0 or an `errno` value; `None` if the call never returned.
    pub error: Option<u8>,
}

#[derive(Debug, Clone)]
pub struct Thread {
    /// The main thread is 0, and the others count up in creation order.
    pub number: u32,
    pub tid: u32,
    /// The kernel's id of the task that ran it, as perf events give it.
    pub worker: u32,
    pub handle: u64,
    pub stack: Range<u64>,
    pub routine: SiteId,
    pub nodes: Span,
    /// The number of its first node, if its start has aged out of a ring. That node may then lack some or all events.
    pub resumed_at: Option<u32>,
    /// The node that ends in its `pthread_create`.
    pub creator: Option<NodeId>,
    /// `None` if it was killed, or its log is cut short.
    pub end: Option<ThreadEnd>,
}

impl Thread {
    /// The number in the name of its first node.
    pub fn first_index(&self) -> u32 {
        self.resumed_at.unwrap_or(0)
    }

    pub fn node_count(&self) -> u32 {
        self.nodes.last.0 - self.nodes.first.0 + 1
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ThreadEnd {
    pub how: Ending,
    pub code: u32,
    pub site: SiteId,
    /// The system call that it was blocked in.
    pub syscall: Option<u32>,
}
