//! For each byte, the accesses that no later one has replaced: at most a read and a write for each thread.

use std::rc::Rc;

use inspector_format::Stamp;
use inspector_format::mask::LINE;
use inspector_graph::NodeId;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::clock::{Clock, Known, Slot, Via};
use super::segment::Operation;
use super::sites::SiteIndex;

#[derive(Debug, Clone)]
pub struct Access {
    pub slot: Slot,
    /// Whoever knows this position of the slot follows the access.
    pub position: u64,
    pub node: NodeId,
    /// It was between these times.
    pub start: Stamp,
    pub end: Stamp,
    pub site: SiteIndex,
    pub writes: bool,
    pub updates: bool,
    pub operation: Operation,
    /// It was found by comparing pages, so it has no site.
    pub is_vague: bool,
    /// Its index among the accesses that were rebuilt, if it is one.
    pub rebuilt: Option<u32>,
    /// Kept if it may follow accesses that are checked after it.
    pub clock: Option<Rc<Clock>>,
}

/// Two accesses to the same bytes of a line, which nothing certainly orders.
pub struct Conflict<'a> {
    pub line: u64,
    /// The earlier one to be checked comes first, each with all its bytes in the line.
    pub sides: [(&'a Access, u64); 2],
    /// What may order them.
    pub via: Option<Via>,
}

/// Some bytes of a line, and their access. It repeats what most checks need, which spares them a cache miss.
#[derive(Debug, Clone, Copy)]
pub struct Entry {
    bits: u64,
    /// An index into [`Shadow::accesses`].
    access: u32,
    /// The slot, above the flags.
    traits: u32,
}

const WRITES: u32 = 1;
const HAS_SITE: u32 = 2;
const IS_CERTAIN: u32 = 4;
const FLAGS: u32 = 7;

const FEWEST_COLLECTED: usize = 1 << 15;
/// Beyond this many pages, the buffer of a system call adds none.
const MOST_PAGES: usize = 1 << 20;

type Line = SmallVec<[Entry; 2]>;

#[derive(Default)]
pub struct Shadow {
    pages: FxHashMap<u64, Box<[Line; LINE]>>,
    accesses: Vec<Access>,
    /// How many of them were in use when the others were last dropped.
    kept: usize,
    pub has_skipped_buffer: bool,
}

impl Shadow {
    pub fn has_page(&self, page: u64) -> bool {
        self.pages.contains_key(&page)
    }

    /// Checks an access to some lines of a page, and remembers it. `judge` says whether the earlier side of a conflict
    /// still matters.
    #[inline]
    pub fn check(
        &mut self,
        page: u64,
        lines: impl Iterator<Item = (usize, u64)>,
        access: Access,
        clock: &Clock,
        mut judge: impl FnMut(Conflict<'_>) -> bool,
    ) {
        if self.pages.len() >= MOST_PAGES && access.operation == Operation::SystemCall && !self.has_page(page) {
            self.has_skipped_buffer = true;
            return;
        }
        if self.accesses.len() > 2 * self.kept + 16 * self.pages.len() + FEWEST_COLLECTED {
            self.collect();
        }
        let flags = [
            (access.writes, WRITES),
            (!access.is_vague, HAS_SITE),
            (access.operation != Operation::Contested, IS_CERTAIN),
        ];
        let traits =
            flags.iter().fold(access.slot * (FLAGS + 1), |traits, &(has, flag)| traits | (u32::from(has) * flag));
        let shadows = self.pages.entry(page).or_insert_with(|| Box::new(std::array::from_fn(|_| Line::new())));
        for (index, bits) in lines.filter(|&(_, bits)| bits != 0) {
            let (line, mut vacant) = (&mut shadows[index % LINE], usize::MAX);
            for (place, entry) in line.iter_mut().enumerate() {
                if entry.bits & bits != 0 {
                    // It is replaced if all that would conflict with it will conflict with us, and say as much.
                    let says_no_more = entry.traits & !traits & FLAGS == 0;
                    let is_replaced = match (entry.traits ^ traits <= FLAGS, (entry.traits | traits) & WRITES != 0) {
                        (true, _) => says_no_more,
                        (false, false) => false,
                        (false, true) => match &self.accesses[entry.access as usize] {
                            earlier if earlier.position <= clock.get(earlier.slot).certain => says_no_more,
                            earlier => {
                                let line = page + (index * LINE) as u64;
                                !stands([(earlier, entry.bits), (&access, bits)], line, clock, &mut judge)
                            }
                        },
                    };
                    entry.bits &= if is_replaced { !bits } else { u64::MAX };
                }
                vacant = if entry.bits == 0 { place } else { vacant };
            }
            let entry = Entry { bits, access: self.accesses.len() as u32, traits };
            match line.get_mut(vacant) {
                Some(vacant) => *vacant = entry,
                None => line.push(entry),
            }
        }
        self.accesses.push(access);
    }

    /// Drops the accesses that no entry refers to.
    #[cold]
    fn collect(&mut self) {
        let (mut kept, mut places) = (Vec::new(), vec![u32::MAX; self.accesses.len()]);
        for line in self.pages.values_mut().flat_map(|page| page.iter_mut()) {
            line.retain(|entry| entry.bits != 0);
            for entry in line {
                let place = &mut places[entry.access as usize];
                if *place == u32::MAX {
                    *place = kept.len() as u32;
                    kept.push(self.accesses[entry.access as usize].clone());
                }
                entry.access = *place;
            }
        }
        self.kept = kept.len();
        self.accesses.clear();
        self.accesses.append(&mut kept);
    }
}

#[inline(never)]
fn stands(sides: [(&Access, u64); 2], line: u64, clock: &Clock, judge: &mut impl FnMut(Conflict<'_>) -> bool) -> bool {
    let [(earlier, _), (later, _)] = sides;
    let (forwards, backwards) = (clock.get(earlier.slot), earlier.clock.as_ref().map(|clock| clock.get(later.slot)));
    let backwards: Known = backwards.unwrap_or_default();
    let are_atomic = earlier.operation == Operation::Atomic && later.operation == Operation::Atomic;
    if are_atomic || later.position <= backwards.certain {
        return true;
    }
    let via = (earlier.position <= forwards.possible).then_some(forwards.via);
    judge(Conflict { line, sides, via: via.or((later.position <= backwards.possible).then_some(backwards.via)) })
}
