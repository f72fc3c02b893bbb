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

pub type Line = SmallVec<[(u64, Rc<Access>); 2]>;
pub type Page = [Line; LINE];

#[derive(Default)]
pub struct Shadow(FxHashMap<u64, Box<Page>>);

impl Shadow {
    #[inline]
    pub fn page(&mut self, page: u64) -> &mut Page {
        self.0.entry(page).or_insert_with(|| Box::new(std::array::from_fn(|_| Line::new())))
    }

    pub fn existing(&mut self, page: u64) -> Option<&mut Page> {
        self.0.get_mut(&page).map(|page| &mut **page)
    }

    pub fn pages(&self) -> usize {
        self.0.len()
    }
}

/// Checks an access to `bits` of the line at `address`, and remembers it. `judge` says whether the earlier side of a
/// conflict still matters.
#[inline(always)]
pub fn check(
    line: &mut Line,
    address: u64,
    bits: u64,
    access: &Rc<Access>,
    clock: &Clock,
    judge: &mut impl FnMut(Conflict<'_>) -> bool,
) {
    let mut vacant = None;
    for (index, (theirs, earlier)) in line.iter_mut().enumerate() {
        if *theirs & bits != 0 {
            let replaces = if earlier.slot == access.slot || earlier.position <= clock.get(earlier.slot).certain {
                replaces(access, earlier)
            } else {
                (access.writes || earlier.writes)
                    && !stands([(earlier, *theirs), (access, bits)], address, clock, judge)
            };
            *theirs &= if replaces { !bits } else { u64::MAX };
        }
        if *theirs == 0 {
            vacant = Some(index);
        }
    }
    match vacant {
        Some(index) => line[index] = (bits, Rc::clone(access)),
        None => line.push((bits, Rc::clone(access))),
    }
}

/// Whether all that would conflict with `earlier` also conflicts with `access`, and would be reported as well.
#[inline(always)]
fn replaces(access: &Access, earlier: &Access) -> bool {
    let keeps_site = access.is_vague && !earlier.is_vague;
    let keeps_proof = access.operation == Operation::Contested && earlier.operation != Operation::Contested;
    (access.writes || !earlier.writes) && !keeps_site && !keeps_proof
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
