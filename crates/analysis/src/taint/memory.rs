//! What a read finds among the marks, and what a write leaves of them.

use std::ops::{ControlFlow, Range};

use inspector_format::PAGE_SIZE;
use inspector_format::event::Opening;
use inspector_graph::{Graph, Label, NodeId, RangeMap};

use super::shadow::{Mark, Shadow};
use super::trail::Certainty::{Exact, Possible, Unlikely};
use super::trail::{Certainty, Taint};
use crate::bytes::{LINE_BYTES, Line, common, extent, line_bits, page_of};
use crate::objects::{Objects, THREAD_BLOCK};
use crate::timeline::Deed;

/// The block that glibc allocates for a `FILE`.
const FILE_BYTES: u64 = 472;

/// A mark with the certainty that it has for one reader, and one of its bytes.
pub type Found = Option<(Mark, u64)>;

fn keep_better(best: &mut Found, mark: &Mark, at_best: Certainty, address: u64) {
    let taint = mark.taint.at_best(at_best);
    if best.is_none_or(|(best, _)| taint.certainty < best.taint.certainty) {
        *best = Some((Mark { taint, ..*mark }, address));
    }
}

fn stop_at(best: &Found, enough: Certainty) -> ControlFlow<()> {
    if best.is_some_and(|(mark, _)| mark.taint.certainty <= enough) {
        ControlFlow::Break(())
    } else {
        ControlFlow::Continue(())
    }
}

fn is_ordered(graph: &Graph, writer: NodeId, reader: NodeId) -> bool {
    writer == reader || graph.happens_before(writer, reader)
}

/// What a certain write leaves of a mark. In a deterministic run, a racing thread may go on reading the old value.
fn overwritten(graph: &Graph, mark: Mark, writer: NodeId) -> Option<Mark> {
    if mark.is_loose || !is_ordered(graph, mark.nodes.last, writer) {
        return Some(mark);
    }
    let is_withheld = graph.process.seed.is_some() && !graph.process.shared;
    is_withheld.then(|| Mark { taint: mark.taint.at_best(Unlikely), ..mark })
}

pub struct Memory<'a> {
    graph: &'a Graph,
    pub shadow: Shadow,
    pub objects: Objects<'a>,
    /// glibc's lists and locks, through which all threads meet without passing on the program's data.
    bookkeeping: RangeMap<()>,
}

impl<'a> Memory<'a> {
    pub fn new(graph: &'a Graph) -> Self {
        let mut bookkeeping = RangeMap::default();
        for module in graph.symbols.modules.iter().filter(|module| module.glibc) {
            bookkeeping.insert(extent(module.base, module.size), ());
        }
        Self { graph, shadow: Shadow::default(), objects: Objects::new(graph), bookkeeping }
    }

    pub fn is_libc_block(&self, address: u64) -> bool {
        matches!(self.objects.at(address).label, Label::Block { by_libc: true, .. })
    }

    /// Takes in a new block, stack or mapping. Only a mapping comes with new contents.
    pub fn renew(&mut self, deed: &Deed) {
        self.objects.apply(deed);
        let (Deed::Allocate { bytes, .. } | Deed::Map { bytes, .. }) = deed else { return };
        self.bookkeeping.clear(bytes.clone());
        let kept = match *deed {
            Deed::Allocate { by_libc: true, .. } if bytes.end - bytes.start == FILE_BYTES => bytes.clone(),
            Deed::Map { label: Some(Label::Stack(thread)), .. } => {
                extent(self.graph.threads()[thread as usize].handle, THREAD_BLOCK)
            }
            Deed::Map { .. } => return self.shadow.change_range(bytes, |_| None),
            _ => 0..0,
        };
        self.bookkeeping.insert(kept, ());
        self.shadow.change_range(bytes, |mark| {
            Some(Mark { taint: mark.taint.at_best(if mark.is_loose { Exact } else { Unlikely }), ..mark })
        });
    }

    /// `lines` are in one page.
    pub fn mark_lines(&mut self, lines: &[Line], mark: Mark) {
        let page = page_of(lines[0].0);
        if self.bookkeeping.overlapping(page..page + PAGE_SIZE).next().is_none() {
            return self.shadow.mark_lines(page, lines.iter().copied(), mark);
        }
        let glibcs = |line: u64| {
            self.bookkeeping
                .overlapping(line..line + LINE_BYTES)
                .fold(0, |bits, (bytes, ())| bits | line_bits(&bytes, line))
        };
        self.shadow.mark_lines(page, lines.iter().map(|&(line, bits)| (line, bits & !glibcs(line))), mark);
        let faint = Mark { taint: mark.taint.at_best(Unlikely), ..mark };
        self.shadow.mark_lines(page, lines.iter().map(|&(line, bits)| (line, bits & glibcs(line))), faint);
    }

    /// A certain write replaces those that happen before it, but for the writer's `own`, which it would only put back.
    pub fn overwrite(&mut self, lines: &[Line], node: NodeId, own: Option<Taint>) {
        let graph = self.graph;
        let change = |mark: Mark| if Some(mark.taint) == own { Some(mark) } else { overwritten(graph, mark, node) };
        self.shadow.change_lines(page_of(lines[0].0), lines.iter().copied(), change);
    }

    pub fn overwrite_range(&mut self, bytes: &Range<u64>, node: NodeId) {
        let graph = self.graph;
        self.shadow.change_range(bytes, |mark| overwritten(graph, mark, node));
    }

    /// What the kernel finds in a buffer of `reader`'s. glibc orders the uses of its own blocks.
    pub fn best_in(&self, bytes: &Range<u64>, reader: NodeId) -> Found {
        let mut best = None;
        let _ = self.shadow.find_in_range(bytes, |mark, address| {
            let is_sure = self.is_handed_to(mark, reader) || self.is_libc_block(address);
            keep_better(&mut best, mark, if is_sure { Exact } else { Possible }, address);
            stop_at(&best, Exact)
        });
        best
    }

    /// What `reader` finds in bytes that it certainly read.
    pub fn best_in_lines(&self, lines: &[Line], reader: NodeId) -> Found {
        let mut best = None;
        self.shadow.find_in_lines(page_of(lines[0].0), lines, |mark, address| {
            keep_better(&mut best, mark, if self.is_handed_to(mark, reader) { Exact } else { Possible }, address);
        });
        best
    }

    fn is_handed_to(&self, mark: &Mark, reader: NodeId) -> bool {
        mark.is_public || is_ordered(self.graph, mark.nodes.first, reader)
    }

    /// How likely it is that `reader` used a mark on a page that it only had open. While threads are isolated, they
    /// have run no atomic and have not spun, so a program without data races reads only what was handed to it.
    fn exposure(&self, mark: &Mark, address: u64, reader: NodeId) -> Certainty {
        let hides_order = self.graph.process.shared || self.graph.process.switch.is_some();
        if self.is_handed_to(mark, reader) || hides_order && !self.is_libc_block(address) { Possible } else { Unlikely }
    }
}

/// The pages that one thread has open.
#[derive(Default)]
pub struct View {
    /// Whether each range is loose.
    open: RangeMap<bool>,
    /// The open ranges that may have marks, as of so many of the shadow's arrivals.
    watched: RangeMap<()>,
    arrivals_seen: Option<usize>,
    /// The taint that all loose pages have been marked with, but for those that this segment opens anew.
    marked_with: Option<Taint>,
    unmarked: Vec<Range<u64>>,
}

impl View {
    pub fn open(&mut self, pages: &Range<u64>, opening: Opening, memory: &Memory<'_>) {
        self.arrivals_seen.get_or_insert(memory.shadow.arrivals.len());
        self.open.remove(pages.clone(), |pages, loose| self.unmarked.extend(loose.then_some(pages)));
        self.open.insert(pages.clone(), opening == Opening::Loose);
        self.unmarked.extend((opening == Opening::Loose).then(|| pages.clone()));
        if memory.shadow.knows(pages) {
            self.watched.insert(pages.clone(), ());
        }
    }

    pub fn end_segment(&mut self) {
        self.unmarked.clear();
    }

    pub fn close(&mut self, pages: &Range<u64>) {
        self.open.clear(pages.clone());
        self.watched.clear(pages.clone());
    }

    pub fn take_unmarked_loose_pages(&mut self, taint: Taint) -> Vec<Range<u64>> {
        if self.marked_with.replace(taint) != Some(taint) {
            self.unmarked
                .extend(self.open.overlapping(0..u64::MAX).filter(|&(_, loose)| loose).map(|(pages, _)| pages));
        }
        std::mem::take(&mut self.unmarked)
    }

    /// What `reader` may have found on the open pages.
    pub fn best_exposure(&mut self, memory: &Memory<'_>, reader: NodeId) -> Found {
        let arrivals = &memory.shadow.arrivals;
        for pages in &arrivals[self.arrivals_seen.replace(arrivals.len())?..] {
            self.open.overlapping(pages.clone()).for_each(|(open, _)| self.watched.insert(common(&open, pages), ()));
        }
        let mut best = None;
        let _ = self.watched.overlapping(0..u64::MAX).try_for_each(|(pages, ())| {
            memory.shadow.find_in_range(&pages, |mark, address| {
                keep_better(&mut best, mark, memory.exposure(mark, address, reader), address);
                stop_at(&best, Possible)
            })
        });
        best
    }
}
