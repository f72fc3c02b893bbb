//! The third pass: data edges, inputs and outputs.
//!
//! `replay` and `collect` list every read and write with its label. `sweep` then takes one page at a time: `history`
//! finds which write replaces which, and `matcher` which reads fall in between.

mod access;
mod collect;
mod edge;
mod files;
mod history;
mod label;
mod layout;
mod matcher;
mod memory;
mod replay;
mod sweep;
mod sync_objects;
mod transfer;

use std::ops::Range;

use inspector_format::PAGE_SIZE;
use inspector_format::container::Recording;
use inspector_format::sync_op::Effect;

use self::access::{Accesses, ReadKind, WriteKind, page_of};
use self::collect::Collected;
use self::edge::Flows;
pub use self::edge::{DataEdge, Marks};
use self::label::Labels;
pub use self::label::{Label, LabelId};
use self::sweep::Sweep;
pub use self::transfer::Transfer;
use crate::build::Scanned;
use crate::outline::Outline;
use crate::{BuildError, Graph, NodeId, Progress, Span};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum PageUseKind {
    /// Certainly read.
    Read,
    /// Certainly written.
    Written,
    /// Perhaps read.
    Open,
    /// Perhaps written.
    MaybeWritten,
}

/// Whole pages that some nodes used.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PageUse {
    pub nodes: Span,
    pub kind: PageUseKind,
    pub bytes: Range<u64>,
}

/// How data moved through one [`Graph`].
#[derive(Debug)]
pub struct DataFlow {
    /// By file, then node.
    pub inputs: Vec<Transfer>,
    /// By file, then node.
    pub outputs: Vec<Transfer>,
    accesses: Accesses,
    labels: Labels,
    object_labels: Vec<LabelId>,
    flows: Flows,
}

/// Tells `progress` of one of several passes, which count alike.
fn pass(index: u64, passes: u64, progress: Progress<'_>) -> impl FnMut(u64, u64) {
    const EACH: u64 = 1000;
    move |done, total| progress(index * EACH + done.saturating_mul(EACH) / total.max(1), passes * EACH)
}

impl DataFlow {
    /// `graph` must have been built from `recording`.
    pub fn build(recording: &Recording, graph: &Graph, progress: Progress<'_>) -> Result<Self, BuildError> {
        let data = Self::without_edges(recording, graph, &mut pass(0, 2, progress))?;
        data.with_edges(graph, &mut pass(1, 2, progress))
    }

    /// Gives what [`Graph::build`] and then [`Self::build`] would, sooner.
    pub fn build_with_graph(
        recording: &Recording,
        image: Option<usize>,
        progress: Progress<'_>,
    ) -> Result<(Graph, Self), BuildError> {
        let scanned = Scanned::read(recording, image, &mut pass(0, 3, progress))?;
        let (graph, data) =
            scanned.order_beside(|outline| Self::list(recording, outline, &mut pass(1, 3, progress)))?;
        let data = data?.with_edges(&graph, &mut pass(2, 3, progress))?;
        Ok((graph, data))
    }

    /// All but the data edges and the reads of mapped files, which take the most work.
    pub fn without_edges(recording: &Recording, graph: &Graph, progress: Progress<'_>) -> Result<Self, BuildError> {
        Self::list(recording, &Outline::of(graph), progress)
    }

    fn list(recording: &Recording, outline: &Outline<'_>, progress: Progress<'_>) -> Result<Self, BuildError> {
        let Collected { memory, mut inputs, mut outputs, object_labels } =
            replay::replay(recording, outline, progress)?;
        outputs.extend(memory.outputs);
        transfer::tidy(&mut inputs);
        transfer::tidy(&mut outputs);
        let (accesses, labels) = (memory.accesses, memory.layout.labels);
        Ok(Self { inputs, outputs, accesses, labels, object_labels, flows: Flows::default() })
    }

    fn with_edges(mut self, graph: &Graph, progress: Progress<'_>) -> Result<Self, BuildError> {
        let Self { inputs, outputs, accesses, labels, flows, .. } = &mut self;
        *flows = Flows::for_accesses(accesses.count() + inputs.len() + outputs.len());
        let mut sweep = Sweep { graph, labels, flows, is_file: false, inputs };
        sweep.run(accesses, progress)?;
        transfer::tidy(inputs);
        files::add_flows(graph, inputs, outputs, labels, flows)?;
        flows.finish();
        Ok(self)
    }

    /// By their first reading node.
    pub fn edges(&self) -> impl Iterator<Item = DataEdge<'_>> {
        self.flows.edges()
    }

    /// The earlier of [`Self::edges`] and the later, for two threads to share.
    pub fn edges_in_halves(&self) -> [impl Iterator<Item = DataEdge<'_>> + Send; 2] {
        self.flows.edges_in_halves()
    }

    /// By [`LabelId`].
    pub fn labels(&self) -> &[Label] {
        self.labels.all()
    }

    /// What holds the object of the call that ends `node`. `None` if nothing is known, or the object is a thread.
    pub fn object_label(&self, graph: &Graph, node: NodeId) -> Option<LabelId> {
        graph.node(node).call.filter(|call| !matches!(call.op.effect(), Effect::Create | Effect::Join))?;
        Some(self.object_labels[node.0 as usize]).filter(|&label| !matches!(self.labels.get(label), Label::Page(_)))
    }

    /// What was written, whether or not anything read it: the nodes, the label, and whether the write is certain.
    pub fn writes(&self) -> impl Iterator<Item = (Span, LabelId, bool)> {
        let is_write = |kind| matches!(kind, WriteKind::Certain | WriteKind::Contested | WriteKind::Loose);
        let writes = self.accesses.writes.iter().filter(move |write| is_write(write.kind));
        writes.map(|write| (write.nodes, write.label, write.kind == WriteKind::Certain))
    }

    /// By first node, with neighbouring pages joined.
    pub fn page_uses(&self) -> Vec<PageUse> {
        let page_use = |nodes, kind, bytes: &Range<u64>| PageUse {
            nodes,
            kind,
            bytes: page_of(bytes.start)..bytes.end.next_multiple_of(PAGE_SIZE),
        };
        let reads = self.accesses.reads.iter().map(|read| {
            page_use(
                read.nodes,
                if read.kind == ReadKind::Open { PageUseKind::Open } else { PageUseKind::Read },
                &read.bytes,
            )
        });
        let writes = self.accesses.writes.iter().filter_map(|write| match write.kind {
            WriteKind::Certain => Some(page_use(write.nodes, PageUseKind::Written, &write.bytes)),
            WriteKind::Contested | WriteKind::Loose => {
                Some(page_use(write.nodes, PageUseKind::MaybeWritten, &write.bytes))
            }
            _ => None,
        });
        let mut uses: Vec<_> = reads.chain(writes).collect();
        uses.sort_unstable_by_key(|used| (used.nodes.first, used.kind, used.nodes.last, used.bytes.start));
        uses.dedup_by(|next, kept| {
            let joins = (next.nodes, next.kind) == (kept.nodes, kept.kind) && next.bytes.start <= kept.bytes.end;
            if joins {
                kept.bytes.end = kept.bytes.end.max(next.bytes.end);
            }
            joins
        });
        uses
    }
}
