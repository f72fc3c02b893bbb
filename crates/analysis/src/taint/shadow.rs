//! The taint on each byte of memory. Its cost follows the number of accesses, however many pages they span.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};

use inspector_format::mask::LINE;
use inspector_format::{PAGE_SIZE, SiteId};
use inspector_graph::{NodeId, RangeMap, Span};

use super::trail::Taint;
use crate::bytes::{Line, common, line_index, lines_in, page_of, pages_of};

/// Beyond this many marks on one page, new ones are merged into old ones.
const MOST_LAYERS: usize = 16;

/// Tainted writes of one thread.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Mark {
    pub taint: Taint,
    /// The nodes in which they were made.
    pub nodes: Span,
    pub site: SiteId,
    /// Any thread can read them without synchronising in a way that the recording shows.
    pub is_public: bool,
    /// The thread may go on writing the bytes unseen.
    pub is_loose: bool,
}

impl Mark {
    pub fn new(taint: Taint, node: NodeId, site: SiteId) -> Self {
        Self { taint, nodes: Span::of(node), site, is_public: false, is_loose: false }
    }

    fn is_like(&self, other: &Self) -> bool {
        (self.taint, self.is_public, self.is_loose) == (other.taint, other.is_public, other.is_loose)
    }

    /// A mark that stands for both.
    fn merged(self, newer: Self) -> Self {
        if self.is_like(&newer) {
            let nodes =
                Span { first: self.nodes.first.min(newer.nodes.first), last: self.nodes.last.max(newer.nodes.last) };
            return Self { nodes, site: if newer.site == 0 { self.site } else { newer.site }, ..newer };
        }
        let better = if self.taint.certainty < newer.taint.certainty { self } else { newer };
        // The nodes of two threads make no span, so nothing replaces such a mark.
        Self { is_public: true, is_loose: true, ..better }
    }
}

struct Layer {
    mark: Mark,
    /// One bit for each line that has a byte.
    used: u64,
    bits: Box<[u64; LINE]>,
}

impl Layer {
    fn new(mark: Mark) -> Self {
        Self { mark, used: 0, bits: Box::new([0; LINE]) }
    }

    fn add(&mut self, (line, bits): Line) {
        self.bits[line_index(line)] |= bits;
        self.used |= u64::from(bits != 0) << line_index(line);
    }

    /// Returns what it removed.
    fn remove(&mut self, (line, bits): Line) -> Line {
        let ours = &mut self.bits[line_index(line)];
        let removed = *ours & bits;
        *ours &= !bits;
        self.used &= !(u64::from(*ours == 0) << line_index(line));
        (line, removed)
    }

    fn first_in(&self, mut lines: impl Iterator<Item = Line>) -> Option<u64> {
        lines.find_map(|(line, bits)| {
            let both = bits & self.bits[line_index(line)];
            (both != 0).then(|| line + u64::from(both.trailing_zeros()))
        })
    }
}

/// A page is in `pages` or in `whole`, never in both.
#[derive(Default)]
pub struct Shadow {
    pages: BTreeMap<u64, Vec<Layer>>,
    whole: RangeMap<Mark>,
    /// Each range of pages, when it got its first mark.
    pub arrivals: Vec<Range<u64>>,
}

impl Shadow {
    /// `lines` are in the page at `page`.
    pub fn mark_lines(&mut self, page: u64, lines: impl Iterator<Item = Line>, mark: Mark) {
        let layers = self.layers(page);
        let alike = layers.iter().position(|layer| layer.mark.is_like(&mark));
        let index = alike.unwrap_or(layers.len().min(MOST_LAYERS - 1));
        match layers.get_mut(index) {
            Some(layer) if layer.used == 0 => layer.mark = mark,
            Some(layer) => layer.mark = layer.mark.merged(mark),
            None => layers.push(Layer::new(mark)),
        }
        lines.for_each(|line| layers[index].add(line));
    }

    /// Puts what `change` gives in the place of each mark on `lines`, which are in the page at `page`.
    pub fn change_lines(
        &mut self,
        page: u64,
        lines: impl Iterator<Item = Line> + Clone,
        change: impl Fn(Mark) -> Option<Mark>,
    ) {
        if !self.pages.contains_key(&page) && self.whole.get(page).is_none() {
            return;
        }
        let (layers, mut moved) = (self.layers(page), Vec::new());
        for layer in layers.iter_mut() {
            match change(layer.mark) {
                None => lines.clone().for_each(|line| _ = layer.remove(line)),
                Some(mark) if mark != layer.mark => {
                    let lines: Vec<_> =
                        lines.clone().map(|line| layer.remove(line)).filter(|line| line.1 != 0).collect();
                    moved.extend((!lines.is_empty()).then_some((lines, mark)));
                }
                Some(_) => {}
            }
        }
        layers.retain(|layer| layer.used != 0);
        moved.into_iter().for_each(|(lines, mark)| self.mark_lines(page, lines.into_iter(), mark));
    }

    pub fn mark_range(&mut self, bytes: &Range<u64>, mark: Mark) {
        let inner = inner_pages(bytes);
        let known: Vec<_> = self.pages.range(inner.clone()).map(|(&page, _)| page).collect();
        for &page in ragged_ends(bytes).iter().chain(&known) {
            self.mark_lines(page, lines_in(bytes, page), mark);
        }
        let mut start = inner.start;
        for end in known.into_iter().chain([inner.end]) {
            while start < end {
                let (old, run_end) = self.whole.run_at(start);
                let run = start..run_end.min(end);
                self.arrivals.extend(old.is_none().then(|| run.clone()));
                self.whole.insert(run.clone(), old.map_or(mark, |old| old.merged(mark)));
                start = run.end;
            }
            start = end + PAGE_SIZE;
        }
    }

    /// Puts what `change` gives in the place of each mark on `bytes`.
    pub fn change_range(&mut self, bytes: &Range<u64>, change: impl Fn(Mark) -> Option<Mark>) {
        for page in ragged_ends(bytes) {
            if self.whole.get(page).is_some() {
                self.layers(page);
            }
        }
        let mut changed = Vec::new();
        self.whole.remove(inner_pages(bytes), |run, mark| changed.extend(change(mark).map(|mark| (run, mark))));
        changed.into_iter().for_each(|(run, mark)| self.whole.insert(run, mark));

        let known: Vec<_> = self.pages.range(page_of(bytes.start)..bytes.end).map(|(&page, _)| page).collect();
        known.into_iter().for_each(|page| self.change_lines(page, lines_in(bytes, page), &change));
    }

    /// Visits each mark on `lines`, with one of its bytes there.
    pub fn find_in_lines(&self, page: u64, lines: &[Line], mut visit: impl FnMut(&Mark, u64)) {
        if let (Some((_, mark)), [(line, bits), ..]) = (self.whole.get(page), lines) {
            visit(&mark, line + u64::from(bits.trailing_zeros()));
        }
        for layer in self.pages.get(&page).into_iter().flatten() {
            layer.first_in(lines.iter().copied()).into_iter().for_each(|address| visit(&layer.mark, address));
        }
    }

    /// Visits each mark on `bytes`, with one of its bytes there, for as long as `visit` wants more.
    pub fn find_in_range(
        &self,
        bytes: &Range<u64>,
        mut visit: impl FnMut(&Mark, u64) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        for (run, mark) in self.whole.overlapping(bytes.clone()) {
            visit(&mark, run.start.max(bytes.start))?;
        }
        for (&page, layers) in self.pages.range(page_of(bytes.start)..bytes.end) {
            for layer in layers {
                let used = lines_in(bytes, page).filter(|&(line, _)| layer.used >> line_index(line) & 1 != 0);
                layer.first_in(used).map_or(ControlFlow::Continue(()), |address| visit(&layer.mark, address))?;
            }
        }
        ControlFlow::Continue(())
    }

    /// Whether a page of `pages` has been among the `arrivals`.
    pub fn knows(&self, pages: &Range<u64>) -> bool {
        self.whole.overlapping(pages.clone()).next().is_some() || self.pages.range(pages.clone()).next().is_some()
    }

    fn layers(&mut self, page: u64) -> &mut Vec<Layer> {
        self.pages.entry(page).or_insert_with(|| {
            let (bytes, mut layers) = (page..page + PAGE_SIZE, Vec::new());
            self.whole.remove(bytes.clone(), |_, mark| {
                layers.push(Layer { mark, used: u64::MAX, bits: Box::new([u64::MAX; LINE]) })
            });
            self.arrivals.extend(layers.is_empty().then_some(bytes));
            layers
        })
    }
}

/// The pages that lie wholly in `bytes`.
fn inner_pages(bytes: &Range<u64>) -> Range<u64> {
    let start = bytes.start.next_multiple_of(PAGE_SIZE);
    start..page_of(bytes.end).max(start)
}

/// The pages that lie partly in `bytes`.
fn ragged_ends(bytes: &Range<u64>) -> Vec<u64> {
    let inner = inner_pages(bytes);
    [0..inner.start, inner.end..u64::MAX].iter().flat_map(|side| pages_of(&common(side, bytes))).collect()
}
