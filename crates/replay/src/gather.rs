//! Gathers the rebuilt accesses of a share by site and line, leaving out those that no other thread could conflict with.

use std::ops::Range;

use inspector_format::PAGE_SIZE;
use inspector_format::mask::LINE;
use inspector_graph::RangeMap;
use rustc_hash::FxHashMap;

use crate::blind::{Moves, Sight};
use crate::calls::ContextId;
use crate::plan::{Kind, Plan, Share};
use crate::step::Shape;
use crate::users::Others;
use crate::work::{Found, Sink};

const LINE_BYTES: u64 = LINE as u64;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key {
    pub line: u64,
    pub instruction: u64,
    pub context: ContextId,
    pub writes: bool,
}

/// An access: its number among its share's or its thread's, and its stretch.
#[derive(Clone, Copy)]
pub struct Instance {
    pub order: u64,
    pub stretch: u32,
}

#[derive(Clone, Copy)]
pub struct Use {
    pub bytes: u64,
    pub first: Instance,
    pub last: Instance,
    /// Each access was to all of the bytes.
    pub is_uniform: bool,
}

impl Use {
    #[inline(always)]
    pub fn extend(&mut self, later: Self) {
        self.is_uniform &= later.is_uniform && later.bytes == self.bytes;
        (self.bytes, self.last) = (self.bytes | later.bytes, later.last);
    }
}

/// The accesses up to an atomic instruction or a flush, or up to the end of the share.
pub struct Batch {
    pub last_stretch: usize,
    pub uses: Vec<(Key, Use)>,
}

#[derive(Clone, Copy, Default)]
struct Page {
    /// One more than its number.
    tag: u64,
    others: Others,
    sight: Sight,
}

pub struct Gatherer<'a> {
    plan: &'a Plan<'a>,
    share: &'a Share<'a>,
    /// Where any thread had its stack.
    stacks: &'a RangeMap<()>,
    pages: Box<[Page; 1024]>,
    uses: FxHashMap<Key, Use>,
    stretch: usize,
    pub count: u64,
    pub batches: Vec<Batch>,
    /// For each stretch, its loads and atomic instructions that may hand data over.
    pub moves: Vec<(usize, Moves)>,
    /// For each instruction whose store may, and what was seen of it, the stretches in which it ran.
    pub stores: FxHashMap<(u64, Sight), Vec<Range<usize>>>,
    /// The stretch that each atomic instruction starts, its address and its context.
    pub atomics: Vec<(usize, u64, ContextId)>,
}

pub fn ends_batch(kind: &Kind) -> bool {
    matches!(kind, Kind::Atomic { .. } | Kind::Flush)
}

impl<'a> Gatherer<'a> {
    pub fn new(plan: &'a Plan<'a>, share: &'a Share<'a>, stacks: &'a RangeMap<()>) -> Self {
        let (uses, batches, moves, stores, atomics) = Default::default();
        let (pages, stretch) = (Box::new([Page::default(); _]), share.marks.start);
        Self { plan, share, stacks, pages, uses, stretch, count: 0, batches, moves, stores, atomics }
    }

    pub fn end_batch(&mut self) {
        if !self.uses.is_empty() {
            self.batches.push(Batch { last_stretch: self.stretch, uses: self.uses.drain().collect() });
            self.uses.shrink_to(256);
        }
    }

    #[inline(always)]
    fn page(&mut self, address: u64) -> Page {
        let (tag, thread) = (address / PAGE_SIZE + 1, self.share.path.thread);
        let page = &mut self.pages[tag as usize % 1024];
        if page.tag != tag {
            let is_own = self.plan.graph.threads()[thread as usize].stack.contains(&address);
            let sight = if !is_own && self.stacks.get(address).is_some() { Sight::OtherStack } else { Sight::Shared };
            *page = Page { tag, others: self.plan.users.others(address, thread), sight };
        }
        *page
    }

    #[inline(always)]
    fn add_move(&mut self, shape: &Shape, sight: Sight, moves: &mut Moves) {
        if shape.may_hand_over && shape.writes {
            let stretches = self.stores.entry((shape.instruction, sight)).or_default();
            match stretches.last_mut().filter(|last| last.end >= self.stretch) {
                Some(last) => last.end = self.stretch + 1,
                None => stretches.push(self.stretch..self.stretch + 1),
            }
        } else if shape.may_hand_over {
            moves.add(sight, false);
        }
    }

    #[inline(always)]
    fn add(&mut self, found: Found<'_>, mut address: u64, writes: bool, moves: &mut Moves) {
        let (Found { shape, context, .. }, mut size) = (found, u64::from(found.shape.size));
        let instance = Instance { order: self.count, stretch: self.stretch as u32 };
        while size != 0 {
            let (offset, page) = (address % LINE_BYTES, self.page(address));
            let part = size.min(LINE_BYTES - offset);
            if page.others.write || writes && page.others.read {
                self.add_move(shape, page.sight, moves);
                let key = Key { line: address - offset, instruction: shape.instruction, context, writes };
                let bytes = u64::MAX >> (LINE_BYTES - part) << offset;
                let new = Use { bytes, first: instance, last: instance, is_uniform: true };
                self.uses.entry(key).and_modify(|earlier| earlier.extend(new)).or_insert(new);
            }
            (address, size) = (address.wrapping_add(part), size - part);
        }
    }
}

impl Sink for Gatherer<'_> {
    fn take<'a>(&mut self, stretch: usize, is_blind: bool, accesses: impl Iterator<Item = Found<'a>>) {
        let marks = &self.share.path.marks;
        if marks[self.stretch..stretch].iter().any(|mark| ends_batch(&mark.kind)) {
            self.end_batch();
        }
        self.stretch = stretch;
        let mut moves = if is_blind { Moves::UNSEEN } else { Moves::default() };
        for found @ Found { shape, .. } in accesses {
            self.count += 1;
            match found.address {
                address if shape.is_atomic => {
                    self.atomics.push((stretch, shape.instruction, found.context));
                    let sight = address.map_or(Sight::Nowhere, |address| self.page(address).sight);
                    [false, true].into_iter().filter(|_| shape.may_hand_over).for_each(|it| moves.add(sight, it));
                }
                Some(address) => {
                    if shape.reads {
                        self.add(found, address, false, &mut moves);
                    }
                    if shape.writes {
                        self.add(found, address, true, &mut moves);
                    }
                }
                None => self.add_move(shape, if found.is_own { Sight::OwnStack } else { Sight::Nowhere }, &mut moves),
            }
        }
        self.moves.push((stretch, moves));
    }
}
