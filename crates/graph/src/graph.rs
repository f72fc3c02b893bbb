//! The nodes of one program image, and their order.

use inspector_format::container::{Damage, Recording};
use inspector_format::cut::Cut;
use inspector_format::symbols::Symbols;
use inspector_format::sync_op::Effect;

use crate::build::Scanned;
use crate::order::{Acquire, Order, SyncEdge};
use crate::scan::StreamExtent;
use crate::{BuildError, Call, Faults, Node, NodeId, NodeName, Process, Progress, Tally, Thread, Turn};

/// Nodes, clocks, and control and sync edges. A control edge joins each node to the next of its thread.
#[derive(Debug)]
pub struct Graph {
    /// An index into the recording's images.
    pub image: usize,
    pub process: Process,
    pub symbols: Symbols,
    pub tally: Tally,
    /// Each place at which a part of the recording stops making sense.
    pub damage: Vec<Damage>,
    /// Where the recording starts late or ends early by design. It is empty for a whole run.
    pub cut: Cut,
    pub faults: Option<Faults>,
    pub(crate) threads: Vec<Thread>,
    pub(crate) nodes: Vec<Node>,
    pub(crate) turns: Vec<Turn>,
    pub(crate) streams: Vec<StreamExtent>,
    pub(crate) order: Order,
}

impl Graph {
    /// Builds what is intact of `image`, or of the last image. A recording without images gives an empty graph.
    pub fn build(recording: &Recording, image: Option<usize>, progress: Progress<'_>) -> Result<Self, BuildError> {
        Scanned::read(recording, image, progress)?.order()
    }

    /// By rising number.
    pub fn threads(&self) -> &[Thread] {
        &self.threads
    }

    pub fn thread_numbered(&self, number: u32) -> Option<&Thread> {
        self.threads.binary_search_by_key(&number, |thread| thread.number).ok().map(|index| &self.threads[index])
    }

    pub fn thread_of(&self, node: NodeId) -> &Thread {
        &self.threads[self.node(node).thread as usize]
    }

    /// By id.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    #[inline]
    pub fn node(&self, node: NodeId) -> &Node {
        &self.nodes[node.0 as usize]
    }

    pub fn name(&self, node: NodeId) -> NodeName {
        let thread = self.thread_of(node);
        NodeName { thread: thread.number, index: node.0 - thread.nodes.first.0 + thread.first_index() }
    }

    pub fn find(&self, name: NodeName) -> Option<NodeId> {
        let thread = self.thread_numbered(name.thread)?;
        let index = name.index.checked_sub(thread.first_index())?;
        (index < thread.node_count()).then(|| NodeId(thread.nodes.first.0 + index))
    }

    /// The node before `node` in its thread.
    pub fn predecessor(&self, node: NodeId) -> Option<NodeId> {
        (node > self.thread_of(node).nodes.first).then(|| node.previous())
    }

    /// The call whose return starts `node`.
    pub fn starting_call(&self, node: NodeId) -> Option<Call> {
        self.node(self.predecessor(node)?).call
    }

    /// The thread that the call at the end of `node` joins, if it is a join.
    pub fn joined_thread(&self, node: NodeId) -> Option<&Thread> {
        let call = self.node(node).call.filter(|call| call.op.effect() == Effect::Join)?;
        self.order.handles.thread(call.object, self.node(node).end).map(|thread| &self.threads[thread as usize])
    }

    /// Whether control and sync edges lead from `earlier` to `later`.
    #[inline]
    pub fn happens_before(&self, earlier: NodeId, later: NodeId) -> bool {
        self.order.clocks.happens_before(&self.nodes, earlier, later)
    }

    /// The last node of another thread, given by its index, that happens before `node`.
    #[inline]
    pub fn last_known(&self, node: NodeId, thread: u32) -> Option<NodeId> {
        self.order.clocks.get(self.node(node).clock, thread).checked_sub(1).map(NodeId)
    }

    /// The vector clock of `node`: of each thread, by rising number, the last node that happens before it or is it.
    pub fn clock(&self, node: NodeId) -> Vec<NodeId> {
        self.order.clocks.entries(&self.nodes, node, None)
    }

    /// The entries of `node`'s clock that are not in that of its predecessor or, for a first node, of its creator.
    pub fn clock_changes(&self, node: NodeId) -> Vec<NodeId> {
        self.order.clocks.entries(&self.nodes, node, self.predecessor(node).or(self.thread_of(node).creator))
    }

    /// The sync edges as they are stored, in the order of time.
    pub fn acquires(&self) -> &[Acquire] {
        &self.order.acquires
    }

    /// The nodes that start with an acquire whose release, if it had one, has aged out of a ring; by id.
    pub fn aged_acquires(&self) -> &[NodeId] {
        &self.order.aged_acquires
    }

    /// The sync edges that one acquire stands for.
    pub fn edges_of(&self, acquire: Acquire) -> impl Iterator<Item = SyncEdge> {
        self.order.edges_of(self, acquire)
    }

    /// Every sync edge. A round of a barrier has one for each pair of its threads.
    pub fn sync_edges(&self) -> impl Iterator<Item = SyncEdge> {
        self.acquires().iter().flat_map(|&acquire| self.edges_of(acquire))
    }

    /// Equal for two runs whose threads made the same calls, acquired from the same nodes and had the same turns.
    pub fn schedule_hash(&self) -> u64 {
        self.order.schedule_hash
    }
}
