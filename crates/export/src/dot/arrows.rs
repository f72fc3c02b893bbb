//! Gathers the edges between each pair of boxes into arrows.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use inspector_graph::{DataEdge, DataFlow, LabelId, NodeId, Span, Transfer, side_by_side};
use rustc_hash::FxHashMap;

use super::Options;
use super::fold::Folding;
use crate::selection::Selection;

/// The edges of one sort from one box to another.
#[derive(Debug, Default)]
pub struct DataArrow {
    pub edges: u64,
    /// Whether one of the edges is exact.
    pub exact: bool,
    /// For each label, whether a read is known to have hit it, and how many edges carry it.
    pub labels: BTreeMap<LabelId, (bool, u64)>,
    /// The nodes of the first edge.
    pub ends: Option<(Span, Span)>,
}

impl DataArrow {
    fn add_label(&mut self, label: LabelId, hit: bool, edges: u64) {
        let known = self.labels.entry(label).or_default();
        *known = (known.0 || hit, known.1 + edges);
    }

    fn absorb(&mut self, later: Self) {
        self.edges += later.edges;
        self.exact |= later.exact;
        self.ends = self.ends.or(later.ends);
        later.labels.into_iter().for_each(|(label, (hit, edges))| self.add_label(label, hit, edges));
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DataKey {
    pub from: usize,
    pub to: usize,
    /// Nothing orders the two ends, and neither glibc nor the kernel explains that.
    pub unordered: bool,
}

#[derive(Debug, Default)]
pub struct FileArrow {
    pub bytes: u64,
    pub exact: bool,
    /// Where it starts in the file, if it is one range.
    pub offset: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileKey {
    pub is_output: bool,
    /// `None` stands for all files that have no shape of their own.
    pub file: Option<u32>,
    pub place: usize,
}

#[derive(Debug, Default)]
pub struct Arrows {
    /// For each pair of boxes, whether sync edges also run the other way.
    pub sync: BTreeMap<(usize, usize), bool>,
    /// The boxes that meet at a barrier or the like, and those that leave it.
    pub meetings: BTreeSet<(Vec<usize>, BTreeSet<usize>)>,
    pub data: Vec<(DataKey, DataArrow)>,
    pub files: BTreeMap<FileKey, FileArrow>,
    pub own_stack_edges: u64,
    /// Data edges with both ends in one box.
    pub inner_edges: u64,
    /// Data edges whose arrows were too many to draw.
    pub omitted_edges: u64,
    /// Sync arrows that were too many to draw.
    pub omitted_sync: usize,
    pub folded_files: usize,
}

/// What became of some of the data edges.
#[derive(Default)]
struct Gathered {
    arrows: FxHashMap<DataKey, DataArrow>,
    own_stack_edges: u64,
    inner_edges: u64,
}

const MOST_FILES: usize = 6;
const NODES_WORTH_A_THREAD: usize = 1 << 14;

pub struct Gatherer<'a> {
    pub selection: &'a Selection<'a>,
    pub folding: &'a Folding<'a>,
    pub options: &'a Options,
}

impl Gatherer<'_> {
    pub fn gather(&self, data: &DataFlow) -> Arrows {
        let mut arrows = Arrows::default();
        if self.selection.kinds.sync {
            self.add_sync(&mut arrows);
        }
        if self.selection.kinds.data {
            self.add_data(data, &mut arrows);
            self.add_files(&data.inputs, false, &mut arrows);
            self.add_files(&data.outputs, true, &mut arrows);
        }
        arrows
    }

    fn box_of(&self, node: NodeId) -> usize {
        self.folding.box_of(node)
    }

    #[inline]
    fn clip(&self, span: Span) -> Option<Span> {
        let is_whole = self.folding.contains(span.first) && self.folding.contains(span.last);
        if is_whole { Some(span) } else { self.selection.clip(span) }
    }

    fn add_sync(&self, arrows: &mut Arrows) {
        let graph = self.selection.graph;
        let mut pairs = BTreeMap::<(usize, usize), u64>::new();
        let mut groups = BTreeMap::<u32, (BTreeSet<usize>, BTreeSet<usize>, u32)>::new();
        for &acquire in graph.acquires().iter().filter(|acquire| self.folding.contains(acquire.to)) {
            let to = self.box_of(acquire.to);
            let sources = || graph.edges_of(acquire).map(|edge| edge.from).filter(|&from| self.folding.contains(from));
            let Some(group) = acquire.group() else {
                // Where a thread starts or ends matters more than any number of locks.
                let is_birth_or_end = |from| graph.predecessor(acquire.to).is_none() || graph.node(from).call.is_none();
                for from in sources() {
                    *pairs.entry((self.box_of(from), to)).or_default() +=
                        if is_birth_or_end(from) { 1 << 32 } else { 1 };
                }
                continue;
            };
            // Each acquire lacks only the edges that its own thread implies, so two of a round show all its arrivals.
            let (from, leaving, acquires) = groups.entry(group).or_default();
            *acquires += 1;
            if *acquires <= 2 {
                from.extend(sources().map(|from| self.box_of(from)));
            }
            leaving.insert(to);
        }
        for (from, leaving, _) in groups.into_values() {
            if from.len() > 2 && leaving.len() > 2 && from.is_disjoint(&leaving) {
                arrows.meetings.insert((from.into_iter().collect(), leaving));
            } else {
                for pair in from.iter().flat_map(|&from| leaving.iter().map(move |&to| (from, to))) {
                    *pairs.entry(pair).or_default() += 1;
                }
            }
        }
        pairs.retain(|&(from, to), _| self.folding.lane_of(from) != self.folding.lane_of(to));
        let mut by_weight: Vec<_> = pairs.iter().collect();
        by_weight.sort_by_key(|&(_, weight)| Reverse(weight));
        let mut folded_left = self.options.most_arrows;
        for (&(from, to), _) in by_weight {
            if let Some(both_ways) = arrows.sync.get_mut(&(to, from)) {
                *both_ways = true;
            } else if !self.folding.boxes[from].is_folded() && !self.folding.boxes[to].is_folded() {
                arrows.sync.insert((from, to), false);
            } else if folded_left > 0 {
                folded_left -= 1;
                arrows.sync.insert((from, to), false);
            } else {
                arrows.omitted_sync += 1;
            }
        }
    }

    fn gather_edges<'e>(&self, edges: impl Iterator<Item = DataEdge<'e>>) -> Gathered {
        let mut gathered = Gathered::default();
        edges.for_each(|edge| {
            let Some((from, to)) = self.clip(edge.from).zip(self.clip(edge.to)) else { return };
            if edge.marks.own_stack && !self.options.own_stack {
                return gathered.own_stack_edges += 1;
            }
            let unordered = !(edge.marks.ordered || edge.marks.libc || edge.marks.through_file);
            let key = DataKey { from: self.box_of(from.first), to: self.box_of(to.first), unordered };
            let key = if key.from == key.to { DataKey { to: self.box_of(to.last), ..key } } else { key };
            if key.from == key.to {
                return gathered.inner_edges += 1;
            }
            let arrow = gathered.arrows.entry(key).or_default();
            arrow.edges += 1;
            arrow.exact |= edge.marks.exact();
            arrow.ends.get_or_insert((from, to));
            edge.items().for_each(|(label, hit)| arrow.add_label(label, hit.is_some(), 1));
        });
        gathered
    }

    fn add_data(&self, data: &DataFlow, arrows: &mut Arrows) {
        let [early, late] = data.edges_in_halves();
        let is_large = self.selection.graph.nodes().len() >= NODES_WORTH_A_THREAD;
        let (early, late) = side_by_side(is_large, || self.gather_edges(early), || self.gather_edges(late));
        arrows.own_stack_edges = early.own_stack_edges + late.own_stack_edges;
        arrows.inner_edges = early.inner_edges + late.inner_edges;
        let mut gathered = early.arrows;
        late.arrows.into_iter().for_each(|(key, arrow)| gathered.entry(key).or_default().absorb(arrow));
        // What is known best, and what passes between threads, says most.
        let lane = |place| self.folding.lane_of(place);
        arrows.data = gathered.into_iter().collect();
        arrows.data.sort_by_key(|(key, arrow)| {
            let was_read = arrow.labels.values().any(|&(hit, _)| hit);
            (Reverse((lane(key.from) != lane(key.to), was_read, arrow.exact, !key.unordered, arrow.edges)), *key)
        });
        let drawn = self.options.most_arrows.min(arrows.data.len());
        arrows.omitted_edges = arrows.data.drain(drawn..).map(|(_, arrow)| arrow.edges).sum();
        arrows.data.sort_by_key(|&(key, _)| key);
    }

    fn add_files(&self, transfers: &[Transfer], is_output: bool, arrows: &mut Arrows) {
        let selected =
            || transfers.iter().filter_map(|transfer| Some((transfer, self.selection.clip(transfer.nodes)?)));
        let mut totals = BTreeMap::<u32, u128>::new();
        selected().for_each(|(transfer, _)| *totals.entry(transfer.file).or_default() += u128::from(transfer.length));
        let mut largest: Vec<u32> = totals.keys().copied().collect();
        largest.sort_by_key(|file| Reverse(totals[file]));
        arrows.folded_files += largest.len().saturating_sub(MOST_FILES);
        largest.truncate(MOST_FILES);
        for (transfer, nodes) in selected() {
            let file = Some(transfer.file).filter(|file| largest.contains(file));
            let arrow = arrows.files.entry(FileKey { is_output, file, place: self.box_of(nodes.first) }).or_default();
            let continues = |start: &u64| file.is_some() && start.checked_add(arrow.bytes) == transfer.offset;
            arrow.offset = if arrow.bytes == 0 { transfer.offset } else { arrow.offset.filter(continues) };
            arrow.bytes = arrow.bytes.saturating_add(transfer.length);
            arrow.exact |= transfer.exact;
        }
    }
}
