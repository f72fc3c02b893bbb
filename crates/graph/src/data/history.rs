//! The writes to one page, and which later ones replace each of them.

use std::ops::Range;

use inspector_format::mask::LINE;
use inspector_format::{PAGE_SIZE, Stamp};

use super::access::{Accesses, LINE_BYTES, Write, WriteKind, common, line_bits, lines_of};
use super::label::{Label, Labels};
use crate::{Graph, NodeId};

/// Writes that nothing replaces pile up in a line. Beyond this many the oldest are no longer checked, and so stay
/// visible for good: that can add edges, but never loses one.
const MOST_PER_LINE: usize = 192;

/// Writes are summarised in blocks of this many, and blocks again in the same way.
const FAN: usize = 16;

/// A reader that has passed all of this can see none of a block's writes.
#[derive(Clone, Copy, Default)]
struct Horizon {
    nodes: [Option<NodeId>; 6],
    time: Stamp,
}

impl Horizon {
    /// `None` if there is no room for it.
    fn add(&mut self, graph: &Graph, node: NodeId) -> Option<()> {
        if !self.nodes.iter().flatten().any(|&kept| kept == node || graph.happens_before(node, kept)) {
            for slot in &mut self.nodes {
                slot.take_if(|kept| graph.happens_before(*kept, node));
            }
            *self.nodes.iter_mut().find(|slot| slot.is_none())? = Some(node);
        }
        Some(())
    }

    fn passed_by(&self, graph: &Graph, reader: NodeId) -> bool {
        graph.node(reader).start >= self.time
            && self.nodes.iter().flatten().all(|&node| graph.happens_before(node, reader))
    }
}

/// Writes are known by their position in `writes`.
pub struct History<'a> {
    graph: &'a Graph,
    accesses: &'a Accesses,
    labels: &'a Labels,
    page: Range<u64>,
    /// Indices into `accesses.writes`, rising, which is the order of time.
    pub writes: Vec<u32>,
    /// For each line, the writes that still have bytes in it, and those bytes.
    lines: [Vec<(u32, u64)>; LINE],
    /// For each write, the number of lines in which it is never replaced.
    lines_left: Vec<u8>,
    /// Each write with one that replaces some of its bytes; sorted once all are known.
    replacements: Vec<(u32, u32)>,
    /// For each write, where its replacements start. Until those are sorted, the last one found.
    first_replacement: Vec<u32>,
    /// For each level, the horizon of each full block, if it has one.
    horizons: Vec<Vec<Option<Horizon>>>,
}

impl<'a> History<'a> {
    pub fn new(graph: &'a Graph, accesses: &'a Accesses, labels: &'a Labels) -> Self {
        let (writes, lines_left, replacements, first_replacement, horizons) = Default::default();
        let lines = std::array::from_fn(|_| Vec::new());
        Self {
            graph,
            accesses,
            labels,
            page: 0..0,
            writes,
            lines,
            lines_left,
            replacements,
            first_replacement,
            horizons,
        }
    }

    #[inline]
    pub fn write(&self, position: usize) -> &'a Write {
        &self.accesses.writes[self.writes[position] as usize]
    }

    /// Works out the history of the page at `page` from `writes`.
    pub fn trace(&mut self, page: u64) {
        self.page = page..page + PAGE_SIZE;
        self.lines.iter_mut().for_each(Vec::clear);
        self.lines_left.clear();
        self.replacements.clear();
        self.first_replacement.clear();
        self.first_replacement.resize(self.writes.len() + 1, u32::MAX);
        (0..self.writes.len()).for_each(|position| self.apply(position));
        self.replacements.sort_unstable();
        let mut next = 0;
        for (position, first) in (0..).zip(&mut self.first_replacement) {
            *first = next as u32;
            next += self.replacements[next..].iter().take_while(|(replaced, _)| *replaced == position).count();
        }
        self.summarise();
    }

    /// Whether every byte of a write has been replaced, as `reader` sees it. Once true, it stays so along a thread.
    #[inline]
    pub fn is_gone(&self, position: usize, reader: NodeId) -> bool {
        self.lines_left[position] == 0 && self.replacers(position).rev().all(|later| self.has_passed(later, reader))
    }

    /// The first of `bytes` in which `reader` may still see a write.
    pub fn first_visible(&self, position: usize, bytes: &Range<u64>, reader: NodeId) -> Option<u64> {
        let write = self.write(position);
        let bytes = common(&common(bytes, &write.bytes), &self.page);
        if bytes.is_empty() {
            return None;
        }
        let mut hidden = [0; LINE];
        for later in self.replacers(position) {
            let overlap = common(&later.bytes, &bytes);
            if !overlap.is_empty() && self.has_passed(later, reader) {
                lines_of(overlap).for_each(|line| hidden[line_index(line)] |= self.accesses.bits(later, line));
            }
        }
        lines_of(bytes.clone()).find_map(|line| {
            let visible = self.accesses.bits(write, line) & line_bits(&bytes, line) & !hidden[line_index(line)];
            (visible != 0).then(|| line + u64::from(visible.trailing_zeros()))
        })
    }

    /// How many writes from `position` on are known at a glance to be gone for `reader`.
    #[inline]
    pub fn gone_from(&self, position: usize, reader: NodeId) -> usize {
        let (mut gone, mut size) = (0, FAN);
        for level in &self.horizons {
            let horizon = level.get(position / size).filter(|_| position.is_multiple_of(size));
            match horizon {
                Some(Some(horizon)) if horizon.passed_by(self.graph, reader) => (gone, size) = (size, size * FAN),
                _ => break,
            }
        }
        gone
    }

    fn replacers(&self, position: usize) -> impl DoubleEndedIterator<Item = &'a Write> {
        let range = self.first_replacement[position] as usize..self.first_replacement[position + 1] as usize;
        self.replacements[range].iter().map(|&(_, later)| self.write(later as usize))
    }

    /// A new mapping or stack takes effect for all threads at once. Anything else takes synchronisation.
    fn takes_effect_at(&self, write: &Write) -> Option<Stamp> {
        matches!(write.kind, WriteKind::NewMapping(_) | WriteKind::NewStack)
            .then(|| self.accesses.time(self.graph, write))
    }

    #[inline]
    fn has_passed(&self, write: &Write, reader: NodeId) -> bool {
        match self.takes_effect_at(write) {
            Some(time) => self.graph.node(reader).start >= time,
            None => self.graph.happens_before(write.nodes.first, reader),
        }
    }

    fn replaces(&self, later: &Write, earlier: &Write) -> bool {
        let (graph, last) = (self.graph, earlier.nodes.last);
        let ended_before = || graph.node(last).end <= self.accesses.time(graph, later);
        match later.kind {
            WriteKind::Certain => last == later.nodes.first || graph.happens_before(last, later.nodes.first),
            WriteKind::NewBlock => graph.happens_before(last, later.nodes.first),
            WriteKind::NewMapping(_) => matches!(earlier.kind, WriteKind::FileContent(_)) || ended_before(),
            WriteKind::NewStack => {
                self.labels.get(earlier.label) == Label::Stack(graph.node(last).thread) && ended_before()
            }
            WriteKind::Contested | WriteKind::Loose | WriteKind::FileContent(_) => false,
        }
    }

    fn apply(&mut self, position: usize) {
        let write = self.write(position);
        let may_replace = write.kind == WriteKind::Certain || !write.kind.carries_data();
        let mut lines_written = 0;
        // A write mostly meets the same earlier one in line after line.
        let mut verdict = (u32::MAX, false);
        for line in lines_of(common(&write.bytes, &self.page)) {
            let bits = self.accesses.bits(write, line);
            if bits == 0 {
                continue;
            }
            let mut entries = std::mem::take(&mut self.lines[line_index(line)]);
            if may_replace {
                entries.retain_mut(|(earlier, left)| {
                    if *left & bits == 0 {
                        return true;
                    }
                    if verdict.0 != *earlier {
                        verdict = (*earlier, self.replaces(write, self.write(*earlier as usize)));
                    }
                    if verdict.1 {
                        *left &= !bits;
                        self.lines_left[*earlier as usize] -= u8::from(*left == 0);
                        if std::mem::replace(&mut self.first_replacement[*earlier as usize], position as u32)
                            != position as u32
                        {
                            self.replacements.push((*earlier, position as u32));
                        }
                    }
                    *left != 0
                });
            }
            if write.kind.carries_data() {
                if entries.len() >= MOST_PER_LINE {
                    entries.sort_by_key(|&(earlier, _)| {
                        (self.write(earlier as usize).kind == WriteKind::Certain, earlier)
                    });
                    entries.drain(..MOST_PER_LINE / 2);
                }
                entries.push((position as u32, bits));
                lines_written += 1;
            }
            self.lines[line_index(line)] = entries;
        }
        self.lines_left.push(lines_written);
    }

    fn summarise(&mut self) {
        self.horizons.clear();
        let blocks = 0..self.writes.len() / FAN;
        let mut level: Vec<_> = blocks.map(|block| self.horizon_of(block * FAN..(block + 1) * FAN)).collect();
        while !level.is_empty() {
            let above = level.chunks_exact(FAN).map(|blocks| self.join(blocks)).collect();
            self.horizons.push(std::mem::replace(&mut level, above));
        }
    }

    fn horizon_of(&self, positions: Range<usize>) -> Option<Horizon> {
        let mut horizon = Horizon::default();
        for position in positions.rev() {
            (self.lines_left[position] == 0).then_some(())?;
            for later in self.replacers(position).rev() {
                match self.takes_effect_at(later) {
                    Some(time) => horizon.time = horizon.time.max(time),
                    None => horizon.add(self.graph, later.nodes.first)?,
                }
            }
        }
        Some(horizon)
    }

    fn join(&self, blocks: &[Option<Horizon>]) -> Option<Horizon> {
        let mut horizon = Horizon::default();
        for &block in blocks.iter().rev() {
            horizon.time = horizon.time.max(block?.time);
            block?.nodes.into_iter().flatten().try_for_each(|node| horizon.add(self.graph, node))?;
        }
        Some(horizon)
    }
}

fn line_index(line: u64) -> usize {
    (line / LINE_BYTES) as usize % LINE
}
