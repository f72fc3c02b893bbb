//! Counts the cache lines that pass from thread to thread, and who uses each page.

use std::collections::BTreeSet;
use std::ops::Range;

use inspector_format::PAGE_SIZE;
use inspector_format::event::Opening;
use inspector_graph::{Graph, Label, NodeId};
use rustc_hash::FxHashMap;

use crate::bytes::{LINE_BYTES, Line, line_index, lines_in, page_of, pages_of};
use crate::objects::Objects;
use crate::timeline::{Deed, Segment, Timeline};

/// So that no file can keep the count going for ever.
const MOST_PAGES: usize = 1 << 24;
const PAGE_VISITS_PER_DEED: u64 = 1 << 10;
/// No system call moves more, and opening more at once does not show that any of it was used.
const WIDEST_BYTES: u64 = 2 << 30;

/// What a use of a page counts for in the placement.
const OPENED: u32 = 1;
const USED: u32 = 4;

/// Versions of cache lines that one thread wrote and another went on to use.
#[derive(Debug, Clone, Copy, Default)]
pub struct Amount {
    pub known: u64,
    /// The other thread only had the page open, or the writer is in doubt.
    pub possible: u64,
}

impl Amount {
    fn add(&mut self, known: bool) {
        *if known { &mut self.known } else { &mut self.possible } += 1;
    }
}

/// The traffic through one thing, and the threads at its ends by index.
#[derive(Debug, Default)]
pub struct Share {
    pub amount: Amount,
    pub writers: BTreeSet<u32>,
    pub readers: BTreeSet<u32>,
}

impl Share {
    pub fn absorb(&mut self, other: &Self) {
        self.amount.known += other.amount.known;
        self.amount.possible += other.amount.possible;
        self.writers.extend(&other.writers);
        self.readers.extend(&other.readers);
    }
}

/// The last write to some lines of a page.
#[derive(Clone, Copy)]
struct Version {
    /// One bit for each line.
    lines: u64,
    /// The bytes in each of them.
    bits: u64,
    node: NodeId,
    thread: u32,
    certain: bool,
    /// The page's `writes` after it.
    number: u64,
}

/// The lines that a thread has counted since they were last written, and how much it has used the page.
#[derive(Clone, Copy, Default)]
pub struct User {
    counted: u64,
    pub weight: u32,
    /// The page's `writes` when `counted` was last brought up to date.
    as_of: u64,
}

/// A page that has been written. Most have few lines that are, or all by one write.
#[derive(Default)]
struct Page {
    /// Each write that is still the last to some lines, oldest first.
    versions: Vec<Version>,
    writes: u64,
}

pub struct Traffic<'a> {
    graph: &'a Graph,
    timeline: &'a Timeline,
    pages: FxHashMap<u64, Page>,
    /// By page and thread index.
    pub users: FxHashMap<(u64, u32), User>,
    /// By the indices of the writing and the reading thread.
    pub pairs: FxHashMap<(u32, u32), Amount>,
    pub shares: FxHashMap<Label, Share>,
    visits_left: u64,
}

impl<'a> Traffic<'a> {
    pub fn new(graph: &'a Graph, timeline: &'a Timeline) -> Self {
        let (pages, users, pairs, shares) = Default::default();
        let visits_left = MOST_PAGES as u64 + PAGE_VISITS_PER_DEED * timeline.deed_count() as u64;
        Self { graph, timeline, pages, users, pairs, shares, visits_left }
    }

    pub fn is_over_budget(&self) -> bool {
        self.visits_left == 0
    }

    /// What is known is counted first, and what the thread writes itself last.
    pub fn add(&mut self, segment: &Segment<'_>, objects: &Objects<'_>) {
        let (timeline, reads_traced) = (self.timeline, self.graph.process.tracing.reads);
        for deed in segment.deeds {
            match deed {
                Deed::Read(lines, _) | Deed::Write { lines, certain: true, .. } => {
                    let lines = timeline.lines(lines);
                    self.take(segment, page_of(lines[0].0), lines, true, objects);
                }
                Deed::Output(port) => {
                    let bytes = port.buffer().unwrap_or_default();
                    self.afford(&bytes).for_each(|page| self.take(segment, page, &part(&bytes, page), true, objects));
                }
                Deed::Allocate { bytes, .. } | Deed::Map { bytes, .. } => self.forget(bytes),
                _ => {}
            }
        }
        for deed in segment.deeds.iter().filter(|_| !reads_traced) {
            let pages = match deed {
                Deed::Open(pages, _) => pages.clone(),
                Deed::Write { lines, .. } => page_of(timeline.lines(lines)[0].0)..timeline.lines(lines)[0].0 + 1,
                _ => continue,
            };
            self.afford(&pages).for_each(|page| self.take(segment, page, &[], false, objects));
        }
        for deed in segment.deeds {
            match deed {
                Deed::Write { lines, certain, .. } => {
                    let lines = timeline.lines(lines);
                    self.give(segment, page_of(lines[0].0), lines, *certain);
                }
                Deed::Open(pages, Opening::Loose) => {
                    self.afford(pages).for_each(|page| self.give(segment, page, &part(pages, page), false))
                }
                Deed::Input(port) => {
                    let bytes = port.buffer().unwrap_or_default();
                    for page in self.afford(&bytes) {
                        self.take(segment, page, &[], true, objects);
                        self.give(segment, page, &part(&bytes, page), true);
                    }
                }
                _ => {}
            }
        }
    }

    /// The pages of `bytes`, or none if they are too many. Of a very wide range, only those that have been written.
    fn afford(&mut self, bytes: &Range<u64>) -> impl Iterator<Item = u64> + use<> {
        let is_wide = bytes.end - bytes.start > WIDEST_BYTES;
        let count = if is_wide { self.pages.len() as u64 } else { (bytes.end - bytes.start) / PAGE_SIZE };
        let fits = self.users.len() as u64 + count <= MOST_PAGES as u64;
        self.visits_left = if fits { self.visits_left.saturating_sub(count) } else { 0 };
        let (all, written) = match (self.is_over_budget(), is_wide) {
            (true, _) => (0..0, Vec::new()),
            (_, true) => (0..0, self.pages.keys().copied().filter(|page| bytes.contains(page)).collect()),
            _ => (bytes.clone(), Vec::new()),
        };
        pages_of(&all).chain(written)
    }

    /// A new block or mapping holds nobody's data.
    fn forget(&mut self, bytes: &Range<u64>) {
        let is_wide = (bytes.end - bytes.start) / PAGE_SIZE > self.pages.len() as u64;
        let pages: Vec<_> = if is_wide { self.pages.keys().copied().collect() } else { pages_of(bytes).collect() };
        for page in pages {
            let Some(Page { versions, .. }) = self.pages.get_mut(&page) else { continue };
            for (line, bits) in lines_in(bytes, page) {
                let covered = versions.iter_mut().filter(|version| version.bits & !bits == 0);
                covered.for_each(|version| version.lines &= !flag(line));
            }
        }
    }

    /// Counts those of `lines` that another thread wrote. Unless `seen`, the thread only had them open.
    fn take(&mut self, segment: &Segment<'_>, page: u64, lines: &[Line], seen: bool, objects: &Objects<'_>) {
        let (graph, reader) = (self.graph, segment.thread);
        let user = self.users.entry((page, reader)).or_default();
        user.weight = user.weight.saturating_add(if seen { USED } else { OPENED });
        let Some(Page { versions, writes }) = self.pages.get(&page) else { return };
        let as_of = std::mem::replace(&mut user.as_of, *writes);
        for version in versions.iter().filter(|version| version.thread != reader) {
            if version.number > as_of {
                user.counted &= !version.lines;
            }
            let overlap = |&(line, bits): &Line| if bits & version.bits != 0 { flag(line) } else { 0 };
            let used = if seen { lines.iter().map(overlap).fold(0, |all, flag| all | flag) } else { u64::MAX };
            let mut new = version.lines & used & !user.counted;
            // A page that two threads merely have open at once says nothing, unless atomics may order them.
            if new == 0 || !(seen || graph.process.shared || graph.happens_before(version.node, segment.node)) {
                continue;
            }
            user.counted |= new;
            while new != 0 {
                let line = page + u64::from(new.trailing_zeros()) * LINE_BYTES;
                new &= new - 1;
                let (label, known) =
                    (objects.at(line + u64::from(version.bits.trailing_zeros())).label, seen && version.certain);
                if !label.is_libc(graph) || known && matches!(label, Label::Block { .. }) {
                    self.pairs.entry((version.thread, reader)).or_default().add(known);
                    let share = self.shares.entry(label).or_default();
                    share.amount.add(known);
                    share.writers.insert(version.thread);
                    share.readers.insert(reader);
                }
            }
        }
    }

    fn give(&mut self, segment: &Segment<'_>, page: u64, lines: &[Line], certain: bool) {
        let Page { versions, writes } = self.pages.entry(page).or_default();
        *writes += 1;
        for &(line, bits) in lines {
            let mut new = Version {
                lines: flag(line),
                bits,
                node: segment.node,
                thread: segment.thread,
                certain,
                number: *writes,
            };
            if let Some(old) = versions.iter_mut().find(|old| old.lines & new.lines != 0) {
                old.lines &= !new.lines;
                if old.thread == new.thread {
                    new.bits |= old.bits;
                    new.certain |= old.certain && old.node == new.node;
                }
            }
            match versions.last_mut() {
                Some(last) if (last.number, last.bits, last.certain) == (new.number, new.bits, new.certain) => {
                    last.lines |= new.lines
                }
                _ => versions.push(new),
            }
        }
        versions.retain(|version| version.lines != 0);
    }
}

fn flag(line: u64) -> u64 {
    1 << line_index(line)
}

fn part(bytes: &Range<u64>, page: u64) -> Vec<Line> {
    lines_in(bytes, page).collect()
}
