//! Joins what the shares gathered into the batches of whole threads.

use std::ops::Range;

use inspector_format::SiteId;
use inspector_format::mask::LINE;
use inspector_graph::{Graph, NodeId};
use rustc_hash::FxHashMap;

use crate::blind::Moves;
use crate::calls::{CALLERS, Calls, Frame};
use crate::gather::{Gatherer, Instance, Use, ends_batch};
use crate::plan::{Kind, Path, Share};
use crate::{AtomicSite, FIRST_SITE, Rebuilt, Replay};

/// The most lines that are kept, and the least share of those that one thread may take.
const MOST_LINES: usize = 1 << 24;
const LEAST_PART: usize = 4;

pub struct Joiner<'a> {
    graph: &'a Graph,
    pub replay: Replay,
    sites: FxHashMap<[u64; 1 + CALLERS], SiteId>,
    /// The rest is of the current thread.
    frames: Vec<Frame>,
    order: u64,
    room: usize,
    /// By line, site and whether it writes.
    batch: FxHashMap<(u64, SiteId, bool), Use>,
    /// The mark that ends the batch, if it has been looked for.
    batch_end: Option<usize>,
}

impl<'a> Joiner<'a> {
    pub fn new(graph: &'a Graph) -> Self {
        let (replay, sites, frames, batch) = Default::default();
        Self { graph, replay, sites, frames, order: 0, room: 0, batch, batch_end: None }
    }

    fn site(&mut self, instruction: u64, callers: [u64; CALLERS], node: NodeId) -> SiteId {
        let stack = std::array::from_fn(|depth| if depth == 0 { instruction } else { callers[depth - 1] });
        *self.sites.entry(stack).or_insert_with(|| {
            self.replay.sites.push((stack, self.graph.node(node).end));
            FIRST_SITE + self.replay.sites.len() as SiteId - 1
        })
    }

    pub fn add(&mut self, share: &Share<'_>, mut gathered: Gatherer<'_>, calls: &Calls) {
        let path @ Path { thread, marks, .. } = share.path;
        if share.marks.start == 0 {
            (self.frames, self.order, self.batch_end) = (Vec::new(), 0, None);
            let parts = self.graph.threads().len().min(LEAST_PART);
            self.room = MOST_LINES.saturating_sub(self.replay.accesses.len()).min(MOST_LINES / parts);
        }
        gathered.end_batch();
        let mut frames = std::mem::take(&mut self.frames);
        let (callers, mut sites, mut is_whole) = (calls.under(&frames), FxHashMap::default(), true);
        let mut site = |joiner: &mut Self, instruction, context, node| {
            *sites.entry((instruction, context)).or_insert_with(|| joiner.site(instruction, callers(context), node))
        };
        for batch in gathered.batches {
            if self.batch_end.is_none_or(|end| end < batch.last_stretch) {
                self.end_batch(path);
                // The log of a thread that was killed may end with a sample.
                let later = marks[batch.last_stretch..].iter().position(|mark| ends_batch(&mark.kind));
                self.batch_end = Some(later.map_or(marks.len() - 1, |later| batch.last_stretch + later));
            }
            for (key, mut new) in batch.uses {
                let site = site(self, key.instruction, key.context, marks[batch.last_stretch].node);
                (new.first.order, new.last.order) = (self.order + new.first.order, self.order + new.last.order);
                match self.batch.get_mut(&(key.line, site, key.writes)) {
                    Some(old) => *old = merged(*old, new),
                    None if self.room == 0 => is_whole = false,
                    None => {
                        self.batch.insert((key.line, site, key.writes), new);
                        self.room -= 1;
                    }
                }
            }
        }
        for (stretch, instruction, context) in gathered.atomics {
            let mark = stretch.checked_sub(1).map(|index| &marks[index]);
            if let Some(mark) = mark.filter(|mark| matches!(mark.kind, Kind::Atomic { .. })) {
                let site = site(self, instruction, context, mark.node);
                self.replay.atomics.push(AtomicSite { node: mark.node, event: mark.event, site });
            }
        }
        for ((instruction, sight), stretches) in gathered.stores {
            let site = self.site(instruction, [0; CALLERS], marks[stretches[0].start].node);
            let times = self.replay.stores.entry((site, *thread, sight)).or_default();
            stretches.into_iter().flatten().for_each(|stretch| times.add(path.time(self.graph, stretch), 0));
        }
        for (stretch, moves) in gathered.moves {
            let moves = if is_whole { moves } else { Moves::UNSEEN };
            self.replay.moves.add(*thread, moves, &path.time(self.graph, stretch));
        }
        if !marks[share.marks.end..].iter().any(|mark| !matches!(mark.kind, Kind::Atomic { .. })) {
            self.end_batch(path);
        }
        drop(callers);
        calls.pass_on(&mut frames);
        (self.frames, self.order) = (frames, self.order + gathered.count);
        self.replay.is_cut_short |= !is_whole;
    }

    fn end_batch(&mut self, path: &Path) {
        let Some(mark) = self.batch_end.map(|end| &path.marks[end]) else { return };
        for ((line, site, writes), Use { bytes, first, last, is_uniform }) in self.batch.drain() {
            let mut add = |first: Instance, last: Instance| {
                let [earliest, latest] = [first, last].map(|it| path.time(self.graph, it.stretch as usize));
                let (node, event, time) = (mark.node, mark.event, earliest.start..latest.end);
                let (first, last) = (first.order, last.order);
                self.replay.accesses.push(Rebuilt { node, event, line, bytes, writes, site, first, last, time });
            };
            // Each is then an access to all the bytes, at a time that is known more closely.
            if is_uniform && first.stretch != last.stretch {
                add(first, first);
                add(last, last);
            } else {
                add(first, last);
            }
        }
        self.batch.shrink_to(256);
    }
}

/// Two contexts of a share can be one site, so neither use need be the later.
fn merged(one: Use, other: Use) -> Use {
    let (mut earlier, later) = if one.first.order <= other.first.order { (one, other) } else { (other, one) };
    let last = if earlier.last.order > later.last.order { earlier.last } else { later.last };
    earlier.extend(Use { last, ..later });
    earlier
}

/// What one thread did to one line, in one way.
struct Summary {
    thread: u32,
    writes: bool,
    bytes: u64,
    nodes: Range<u32>,
}

/// Keeps the accesses that may conflict with another, or with an atomic instruction, where the graph gives no order.
pub fn keep_conflicting(accesses: &mut Vec<Rebuilt>, paths: &[Path], graph: &Graph) {
    let mut atomics = FxHashMap::<u64, u64>::default();
    for mark in paths.iter().flat_map(|path| &path.marks) {
        if let Kind::Atomic { address, size: size @ 1.. } = mark.kind {
            let bytes = u64::MAX >> (LINE as u32).saturating_sub(size) << (address % LINE as u64);
            *atomics.entry(address - address % LINE as u64).or_default() |= bytes;
        }
    }
    accesses.sort_unstable_by_key(|access| (access.line, access.writes, access.node));
    let (mut kept, mut summaries) = (Vec::with_capacity(accesses.len()), Vec::new());
    let thread = |access: &Rebuilt| graph.node(access.node).thread;
    for line in accesses.chunk_by(|one, next| one.line == next.line) {
        summaries.clear();
        for uses in line.chunk_by(|one, next| (one.writes, thread(one)) == (next.writes, thread(next))) {
            let (bytes, nodes) =
                (uses.iter().fold(0, |all, it| all | it.bytes), uses[0].node.0..uses[uses.len() - 1].node.0);
            summaries.push(Summary { thread: thread(&uses[0]), writes: uses[0].writes, bytes, nodes });
        }
        let atomic = atomics.get(&line[0].line).copied().unwrap_or(0);
        let conflicts = |access: &Rebuilt, other: &Summary| {
            let first_unknown = || graph.last_known(access.node, other.thread).map_or(0, |node| node.0 + 1);
            (access.writes || other.writes) && access.bytes & other.bytes != 0 && thread(access) != other.thread && {
                let candidate = first_unknown().max(other.nodes.start);
                candidate <= other.nodes.end && !graph.happens_before(access.node, NodeId(candidate))
            }
        };
        kept.extend(line.iter().map(|it| it.bytes & atomic != 0 || summaries.iter().any(|other| conflicts(it, other))));
    }
    let mut kept = kept.into_iter();
    accesses.retain(|_| kept.next() == Some(true));
}
