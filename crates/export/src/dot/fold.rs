//! Folds the selected nodes into few enough boxes to draw.
//!
//! All lanes are cut at the same moments, so that an arrow between folded boxes stays short.

use std::ops::Range;

use inspector_format::Stamp;
use inspector_graph::{Graph, NodeId, Span};

use crate::selection::Selection;

/// More runs in a lane would only repeat the same arrows.
const MOST_SLICES: u64 = 3;

/// In threads this long, searching for a moment is quicker than looking at every node.
const NODES_WORTH_A_SEARCH: usize = 1 << 10;

const UNSELECTED: u32 = u32::MAX;

/// What one box stands for.
#[derive(Debug, Clone, Copy)]
pub enum Contents {
    Nodes(Span),
    /// All that the threads without a lane did in one slice of time. `first` is the earliest of those nodes.
    Crowd {
        first: NodeId,
        lowest_thread: u32,
        highest_thread: u32,
        threads: u64,
        nodes: u64,
    },
}

impl Contents {
    pub fn first(self) -> NodeId {
        match self {
            Self::Nodes(Span { first, .. }) | Self::Crowd { first, .. } => first,
        }
    }

    pub fn is_folded(self) -> bool {
        !matches!(self, Self::Nodes(span) if span.is_single())
    }
}

pub struct Folding<'a> {
    graph: &'a Graph,
    /// By lane, then time.
    pub boxes: Vec<Contents>,
    /// The indices of each lane's boxes.
    pub lanes: Vec<Range<usize>>,
    /// The number of threads that share the last lane.
    pub crowd: usize,
    /// By node, its box or [`UNSELECTED`].
    places: Vec<u32>,
}

pub fn length(span: Span) -> u64 {
    u64::from(span.last.0 - span.first.0) + 1
}

impl<'a> Folding<'a> {
    pub fn new(selection: &Selection<'a>, most_boxes: usize, most_lanes: usize) -> Self {
        let graph = selection.graph;
        let spans: Vec<Span> = selection.spans().collect();
        let own_lanes = if spans.len() <= most_lanes { spans.len() } else { most_lanes.saturating_sub(1) };
        let (shown, crowd) = spans.split_at(own_lanes);
        let places = vec![UNSELECTED; graph.nodes().len()];
        let mut folding = Self { graph, boxes: Vec::new(), lanes: Vec::new(), crowd: crowd.len(), places };
        let quota = quota(shown, most_boxes as u64);
        let slices = quota.div_ceil(3).min(MOST_SLICES);
        let moments = moments(graph, &spans, slices);
        for &span in shown {
            let start = folding.boxes.len();
            // The nodes at both ends are kept, for that is where threads are started and joined.
            let kept = ((quota - slices) / 2).min(length(span)) as u32;
            let (head, tail) = (span.first.0 + kept, (span.last.0 + 1).saturating_sub(kept));
            if length(span) <= quota {
                folding.boxes.extend(span.nodes().map(Span::of).map(Contents::Nodes));
            } else {
                let singles = |nodes: Range<u32>| nodes.map(NodeId).map(Span::of);
                let runs = slice(graph, Span { first: NodeId(head), last: NodeId(tail - 1) }, &moments).flatten();
                folding.boxes.extend(
                    singles(span.first.0..head).chain(runs).chain(singles(tail..span.last.0 + 1)).map(Contents::Nodes),
                );
            }
            folding.lanes.push(start..folding.boxes.len());
        }
        for place in 0..folding.boxes.len() {
            if let Contents::Nodes(span) = folding.boxes[place] {
                folding.assign(span, place);
            }
        }
        if !crowd.is_empty() {
            folding.add_crowd(crowd, &moments);
        }
        folding
    }

    /// The box of a selected node.
    #[inline]
    pub fn box_of(&self, node: NodeId) -> usize {
        self.places[node.0 as usize] as usize
    }

    /// The same as [`Selection::contains`], without a look at the node.
    #[inline]
    pub fn contains(&self, node: NodeId) -> bool {
        self.places[node.0 as usize] != UNSELECTED
    }

    fn assign(&mut self, span: Span, place: usize) {
        self.places[span.first.0 as usize..=span.last.0 as usize].fill(place as u32);
    }

    pub fn lane_of(&self, place: usize) -> usize {
        self.lanes.partition_point(|lane| lane.end <= place)
    }

    fn add_crowd(&mut self, crowd: &[Span], moments: &[Stamp]) {
        let graph = self.graph;
        let mut slices = vec![Vec::new(); moments.len() + 1];
        for &span in crowd {
            slices.iter_mut().zip(slice(graph, span, moments)).for_each(|(runs, run)| runs.extend(run));
        }
        let start = self.boxes.len();
        for (place, runs) in (start..).zip(slices.iter().filter(|runs| !runs.is_empty())) {
            runs.iter().for_each(|&run| self.assign(run, place));
        }
        self.boxes.extend(slices.iter().filter_map(|runs| {
            Some(Contents::Crowd {
                first: runs.iter().map(|run| run.first).min_by_key(|&node| graph.node(node).start)?,
                lowest_thread: graph.name(runs.first()?.first).thread,
                highest_thread: graph.name(runs.last()?.first).thread,
                threads: runs.len() as u64,
                nodes: runs.iter().copied().map(length).sum(),
            })
        }));
        self.lanes.push(start..self.boxes.len());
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

/// The moments that cut the nodes into `slices` equal parts.
fn moments(graph: &Graph, spans: &[Span], slices: u64) -> Vec<Stamp> {
    let nodes_of = |span: &Span| &graph.nodes()[span.first.0 as usize..=span.last.0 as usize];
    let (count, slices) = (spans.iter().copied().map(length).sum::<u64>() as usize, slices as usize);
    let ranks = (1..slices.min(count)).map(|cut| count * cut / slices);
    if count < spans.len() * NODES_WORTH_A_SEARCH {
        let mut starts: Vec<Stamp> = spans.iter().flat_map(nodes_of).map(|node| node.start).collect();
        return ranks.map(|rank| *starts.select_nth_unstable(rank).1).collect();
    }
    let before = |moment| spans.iter().map(|span| nodes_of(span).partition_point(|node| node.start < moment)).sum();
    // The latest moment with no more than `rank` nodes before it, bit by bit.
    let at = |rank: usize| {
        let bits = (0..Stamp::BITS).rev();
        bits.fold(0, |moment, bit| if rank >= before(moment | 1 << bit) { moment | 1 << bit } else { moment })
    };
    ranks.map(at).collect()
}

/// For each slice of time, the nodes of `span` that start in it.
fn slice(graph: &Graph, span: Span, moments: &[Stamp]) -> impl Iterator<Item = Option<Span>> {
    let nodes = &graph.nodes()[span.first.0 as usize..=span.last.0 as usize];
    let ends = moments.iter().map(|&moment| nodes.partition_point(|node| node.start < moment)).chain([nodes.len()]);
    ends.scan(span.first.0, move |first, end| {
        let end = span.first.0 + end as u32;
        let first = std::mem::replace(first, end);
        Some((first < end).then(|| Span { first: NodeId(first), last: NodeId(end - 1) }))
    })
}
