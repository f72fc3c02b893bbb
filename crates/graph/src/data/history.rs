//! The writes to one page, and which later ones replace each of them.

use std::ops::Range;

use inspector_format::mask::LINE;
use inspector_format::{PAGE_SIZE, Stamp};

use super::access::{Accesses, LINE_BYTES, Write, WriteKind, common, line_bits, lines_of};
use super::label::{Label, Labels};
use crate::{Graph, NodeId, parallel};

/// Writes that nothing replaces pile up in a line. Beyond this many the oldest are no longer checked, and so stay
/// visible for good: that can add edges, but never loses one.
const MOST_PER_LINE: usize = 192;

/// A page with this many writes is worth a second core.
pub const BUSY_PAGE: usize = 1 << 14;

/// Writes are summarised in blocks of this many, and blocks again in the same way.
const FAN: usize = 4;

/// A reader that has passed these writes can see none of a block's.
#[derive(Clone, Copy, Default)]
struct Horizon {
    positions: [u32; 6],
    count: u8,
}

impl Horizon {
    fn positions(&self) -> impl Iterator<Item = usize> {
        self.positions[..self.count.into()].iter().map(|&position| position as usize)
    }
}

/// What the searches ask of a write, kept together because its node is far away in memory.
#[derive(Clone, Copy)]
struct Moment {
    time: Stamp,
    node: NodeId,
    /// The index of the node's thread, or [`Moment::ALL_THREADS`].
    thread: u32,
}

impl Moment {
    /// A new mapping or stack takes effect for all threads at once. Anything else takes synchronisation.
    const ALL_THREADS: u32 = u32::MAX;

    fn of(graph: &Graph, accesses: &Accesses, write: &Write) -> Self {
        let (time, node) = (accesses.time(graph, write), write.nodes.first);
        let is_instant = matches!(write.kind, WriteKind::NewMapping(_) | WriteKind::NewStack);
        Self { time, node, thread: if is_instant { Self::ALL_THREADS } else { graph.node(node).thread } }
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
    moments: Vec<Moment>,
    /// For each line, the writes that still have bytes in it, and those bytes.
    lines: [Vec<(u32, u64)>; LINE],
    /// For each write, the number of lines in which it is never replaced.
    lines_left: Vec<u8>,
    /// Each write with one that replaces some of its bytes.
    replacements: Vec<(u32, u32)>,
    /// The replacing writes, by the write that they replace.
    replacers: Vec<u32>,
    /// For each write, where its `replacers` start. Until those are known, the last one found.
    first_replacement: Vec<u32>,
    /// For each level, the horizon of each full block, if it has one.
    horizons: Vec<Vec<Option<Horizon>>>,
}

impl<'a> History<'a> {
    pub fn new(graph: &'a Graph, accesses: &'a Accesses, labels: &'a Labels) -> Self {
        let (writes, moments, lines_left, replacements, replacers, first_replacement, horizons) = Default::default();
        let lines = std::array::from_fn(|_| Vec::new());
        Self {
            graph,
            accesses,
            labels,
            page: 0..0,
            writes,
            moments,
            lines,
            lines_left,
            replacements,
            replacers,
            first_replacement,
            horizons,
        }
    }

    #[inline]
    pub fn write(&self, position: usize) -> &'a Write {
        &self.accesses.writes[self.writes[position] as usize]
    }

    /// The earliest that a write can have happened.
    #[inline]
    pub fn time(&self, position: usize) -> Stamp {
        self.moments[position].time
    }

    /// Works out the history of the page at `page` from its `writes`.
    pub fn trace(&mut self, page: u64, writes: &[u32]) {
        writes.clone_into(&mut self.writes);
        self.page = page..page + PAGE_SIZE;
        self.lines.iter_mut().for_each(Vec::clear);
        self.lines_left.clear();
        self.replacements.clear();
        self.first_replacement.clear();
        self.first_replacement.resize(self.writes.len() + 1, u32::MAX);
        let (graph, accesses, mut moments) = (self.graph, self.accesses, std::mem::take(&mut self.moments));
        let find_replacements = || {
            (0..writes.len()).for_each(|position| self.apply(position));
            self.sort_replacements();
        };
        moments.clear();
        let moment = |&index: &u32| Moment::of(graph, accesses, &accesses.writes[index as usize]);
        parallel::side_by_side(writes.len() >= BUSY_PAGE, find_replacements, || {
            moments.extend(writes.iter().map(moment))
        });
        self.moments = moments;
        self.summarise();
    }

    /// A counting sort.
    fn sort_replacements(&mut self) {
        let places = &mut self.first_replacement;
        places.fill(0);
        self.replacements.iter().for_each(|&(earlier, _)| places[earlier as usize] += 1);
        (1..places.len()).for_each(|position| places[position] += places[position - 1]);
        self.replacers.resize(self.replacements.len(), 0);
        for &(earlier, later) in self.replacements.iter().rev() {
            places[earlier as usize] -= 1;
            self.replacers[places[earlier as usize] as usize] = later;
        }
    }

    /// Whether every byte of a write has been replaced, as `reader` sees it. Once true, it stays so along a thread.
    #[inline(always)]
    pub fn is_gone(&self, position: usize, reader: NodeId) -> bool {
        self.lines_left[position] == 0 && self.has_passed_all(self.replacers(position), reader)
    }

    /// The first of `bytes` in which `reader` may still see a write: at its start or, if `at_end`, after its own writes.
    pub fn first_visible(&self, position: usize, bytes: &Range<u64>, reader: NodeId, at_end: bool) -> Option<u64> {
        let write = self.write(position);
        let bytes = common(&common(bytes, &write.bytes), &self.page);
        if bytes.is_empty() {
            return None;
        }
        let mut hidden = [0; LINE];
        for position in self.replacers(position).iter().map(|&later| later as usize) {
            let later = self.write(position);
            let overlap = common(&later.bytes, &bytes);
            let is_own = || at_end && later.nodes.first == reader && later.kind == WriteKind::Certain;
            if !overlap.is_empty() && (self.has_passed(position, reader) || is_own()) {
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
                Some(Some(horizon)) if self.has_passed_all(&horizon.positions[..horizon.count.into()], reader) => {
                    (gone, size) = (size, size * FAN)
                }
                _ => break,
            }
        }
        gone
    }

    #[inline]
    fn replacers(&self, position: usize) -> &[u32] {
        &self.replacers[self.first_replacement[position] as usize..self.first_replacement[position + 1] as usize]
    }

    /// The newest are the likeliest to fail. This is the innermost loop of the searches, where `all` is not inlined.
    #[inline(always)]
    fn has_passed_all(&self, mut positions: &[u32], reader: NodeId) -> bool {
        while let [earlier @ .., last] = positions
            && self.has_passed(*last as usize, reader)
        {
            positions = earlier;
        }
        positions.is_empty()
    }

    #[inline(always)]
    fn has_passed(&self, position: usize, reader: NodeId) -> bool {
        match self.moments[position] {
            Moment { time, thread: Moment::ALL_THREADS, .. } => self.graph.node(reader).start >= time,
            Moment { node, thread, .. } if thread == self.graph.node(reader).thread => node < reader,
            Moment { node, thread, .. } => self.graph.last_known(reader, thread) >= Some(node),
        }
    }

    /// Whether every reader that has passed the write at `later` has passed that at `earlier`.
    #[inline(always)]
    fn implies(&self, later: usize, earlier: usize) -> bool {
        let (ours, theirs) = (self.moments[later], self.moments[earlier]);
        match ours.thread {
            Moment::ALL_THREADS => theirs.thread == Moment::ALL_THREADS && theirs.time <= ours.time,
            thread => (thread, ours.node) == (theirs.thread, theirs.node) || self.has_passed(earlier, ours.node),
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

    /// Says whether the write at `later` replaces that at `earlier` where the two overlap, and lists the pair once.
    #[inline(always)]
    fn note_if_replaced(&mut self, earlier: u32, later: usize) -> bool {
        if self.first_replacement[earlier as usize] == later as u32 {
            return true;
        }
        let replaces = self.replaces(self.write(later), self.write(earlier as usize));
        if replaces {
            self.first_replacement[earlier as usize] = later as u32;
            self.replacements.push((earlier, later as u32));
        }
        replaces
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
            // From the end, so that the entry which takes the place of a removed one has been seen.
            let mut unseen = if may_replace { entries.len() } else { 0 };
            while let Some(index) = entries[..unseen].iter().rposition(|&(_, left)| left & bits != 0) {
                let (earlier, left) = entries[index];
                unseen = index;
                if verdict.0 != earlier {
                    verdict = (earlier, self.note_if_replaced(earlier, position));
                }
                if verdict.1 {
                    entries[index].1 = left & !bits;
                    if left & !bits == 0 {
                        self.lines_left[earlier as usize] -= 1;
                        entries.swap_remove(index);
                    }
                }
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
        let mut level = level_over(self.writes.len(), |positions| self.horizon_of(positions));
        while !level.is_empty() {
            let above = level_over(level.len(), |blocks| self.join(&level[blocks]));
            self.horizons.push(std::mem::replace(&mut level, above));
        }
    }

    fn horizon_of(&self, positions: Range<usize>) -> Option<Horizon> {
        self.lines_left[positions.clone()].iter().all(|&left| left == 0).then_some(())?;
        self.reduce(
            positions.rev().flat_map(|position| self.replacers(position).iter().rev().map(|&later| later as usize)),
        )
    }

    fn join(&self, blocks: &[Option<Horizon>]) -> Option<Horizon> {
        blocks.iter().all(Option::is_some).then_some(())?;
        self.reduce(blocks.iter().rev().flatten().flat_map(Horizon::positions))
    }

    /// Those of the writes that the others do not imply, if they are few. It works best with the newest first.
    fn reduce(&self, positions: impl Iterator<Item = usize>) -> Option<Horizon> {
        let mut horizon = Horizon::default();
        for position in positions {
            if !horizon.positions().any(|kept| self.implies(kept, position)) {
                let before = std::mem::take(&mut horizon);
                for kept in before.positions().filter(|&kept| !self.implies(position, kept)).chain([position]) {
                    *horizon.positions.get_mut(usize::from(horizon.count))? = kept as u32;
                    horizon.count += 1;
                }
            }
        }
        Some(horizon)
    }
}

/// The horizon of each full block of `count` things.
fn level_over(count: usize, horizon: impl Fn(Range<usize>) -> Option<Horizon> + Sync) -> Vec<Option<Horizon>> {
    let mut level = vec![None; count / FAN];
    parallel::fill(&mut level, |block| horizon(block * FAN..(block + 1) * FAN));
    level
}

fn line_index(line: u64) -> usize {
    (line / LINE_BYTES) as usize % LINE
}
