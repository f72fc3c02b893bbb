//! Folds the selected nodes into few enough boxes to draw.

use inspector_graph::{NodeId, Span};

use crate::selection::Selection;

/// The boxes that the lane of left-over threads may have.
const CROWD_BOXES: usize = 3;

/// What one box stands for.
#[derive(Debug, Clone, Copy)]
pub enum Contents {
    Nodes(Span),
    /// Whole threads, from that of `first` to that of `last`.
    Threads {
        first: NodeId,
        last: NodeId,
        threads: usize,
        nodes: u64,
    },
}

impl Contents {
    pub fn first(self) -> NodeId {
        match self {
            Self::Nodes(Span { first, .. }) | Self::Threads { first, .. } => first,
        }
    }
}

pub struct Folding {
    /// By thread, then node.
    pub boxes: Vec<Contents>,
    /// The indices of each lane's boxes.
    pub lanes: Vec<std::ops::Range<usize>>,
    /// For each selected thread, by index, the indices of the boxes that hold its nodes.
    by_thread: Vec<std::ops::Range<usize>>,
}

pub fn length(span: Span) -> u64 {
    u64::from(span.last.0 - span.first.0) + 1
}

impl Folding {
    pub fn new(selection: &Selection<'_>, most_boxes: usize, most_lanes: usize) -> Self {
        let graph = selection.graph;
        let spans: Vec<Span> = selection.spans().collect();
        let own_lanes = if spans.len() <= most_lanes { spans.len() } else { most_lanes.saturating_sub(1) };
        let (shown, crowd) = spans.split_at(own_lanes);
        let mut folding = Self { boxes: Vec::new(), lanes: Vec::new(), by_thread: vec![0..0; graph.threads().len()] };
        let quota = quota(shown, most_boxes as u64);
        for &span in shown {
            let start = folding.boxes.len();
            folding.boxes.extend(cut(span, quota).map(Contents::Nodes));
            folding.lanes.push(start..folding.boxes.len());
            folding.by_thread[graph.node(span.first).thread as usize] = start..folding.boxes.len();
        }
        let start = folding.boxes.len();
        for group in crowd.chunks(crowd.len().div_ceil(CROWD_BOXES).max(1)) {
            let index = folding.boxes.len();
            group.iter().for_each(|span| folding.by_thread[graph.node(span.first).thread as usize] = index..index + 1);
            let (first, last, nodes) =
                (group[0].first, group[group.len() - 1].last, group.iter().copied().map(length).sum());
            folding.boxes.push(Contents::Threads { first, last, threads: group.len(), nodes });
        }
        folding.lanes.extend((!crowd.is_empty()).then_some(start..folding.boxes.len()));
        folding
    }

    /// The box of a selected node of the thread with index `thread`.
    pub fn box_of(&self, thread: u32, node: NodeId) -> usize {
        let boxes = &self.by_thread[thread as usize];
        boxes.start + self.boxes[boxes.start + 1..boxes.end].partition_point(|contents| contents.first() <= node)
    }
}

/// The most boxes that a lane may have: short lanes stay whole, and the long ones share what is left.
fn quota(spans: &[Span], most_boxes: u64) -> u64 {
    let mut lengths: Vec<u64> = spans.iter().copied().map(length).collect();
    lengths.sort_unstable();
    let mut left = most_boxes;
    for (index, &length) in lengths.iter().enumerate() {
        let share = left / (lengths.len() - index) as u64;
        if length > share {
            return share.max(1);
        }
        left -= length;
    }
    u64::MAX
}

/// Keeps the nodes at both ends, where threads start and are joined, and cuts the middle into equal runs.
fn cut(span: Span, quota: u64) -> impl Iterator<Item = Span> {
    let (length, boxes) = (length(span), quota.min(length(span)));
    let kept = boxes / 3;
    let start_of = move |index: u64| match index {
        _ if index <= kept => index,
        _ if index >= boxes - kept => length - (boxes - index),
        _ => kept + (index - kept) * (length - 2 * kept) / (boxes - 2 * kept),
    };
    let node = move |offset: u64| NodeId(span.first.0 + offset as u32);
    (0..boxes).map(move |index| Span { first: node(start_of(index)), last: node(start_of(index + 1) - 1) })
}
