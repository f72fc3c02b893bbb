//! When threads may have handed data over unseen.
//!
//! On x86 a release store and an acquire load are plain moves. If the address of either was not rebuilt, the order that
//! the pair gives is missing, and what it protects looks like a race.

use std::ops::Range;

use inspector_format::Stamp;

use crate::users::Times;

/// Covers counters that differ a little.
const SLACK: Stamp = 8;

/// What is known of where a move went.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Sight {
    #[default]
    Nowhere,
    /// Only that it was to the thread's own stack.
    OwnStack,
    /// Its address, which another thread could use.
    Shared,
    /// Its address, in another thread's stack.
    OtherStack,
}

const SIGHTS: usize = 4;

/// A set of sights of loads and of stores.
#[derive(Clone, Copy, Default)]
pub struct Moves(u8);

impl Moves {
    pub const UNSEEN: Self = Self(1 << Sight::Nowhere as u8 | 1 << (Sight::Nowhere as usize + SIGHTS));
    const LOADS: u8 = (1 << SIGHTS) - 1;

    #[inline(always)]
    pub fn add(&mut self, sight: Sight, stores: bool) {
        self.0 |= 1 << (sight as usize + SIGHTS * usize::from(stores));
    }

    /// Whether one of these stores and one of the `other` loads may have met with no sign of it.
    fn may_meet(self, other: Self) -> bool {
        let (stores, loads) = (self.0 >> SIGHTS, other.0 & Self::LOADS);
        let has = |set: u8, sight: Sight| set >> sight as u8 & 1 != 0;
        let is_hidden = |one, other| {
            has(one, Sight::Nowhere) && other != 0 || has(one, Sight::OwnStack) && has(other, Sight::OtherStack)
        };
        is_hidden(stores, loads) || is_hidden(loads, stores)
    }
}

/// An access by a thread, which is an index among the graph's, at some point within a time.
pub type Moment = (u32, Range<Stamp>);

/// For each thread, when it made each kind of move.
#[derive(Clone, Default)]
pub struct BlindSpots(Vec<[Times; 2 * SIGHTS]>);

impl BlindSpots {
    pub(crate) fn add(&mut self, thread: u32, moves: Moves, time: &Range<Stamp>) {
        self.0.resize_with(self.0.len().max(thread as usize + 1), Default::default);
        let kinds = self.0[thread as usize].iter_mut().enumerate().filter(|(kind, _)| moves.0 >> kind & 1 != 0);
        kinds.for_each(|(_, times)| times.add(time.clone(), SLACK));
    }

    /// Adds stores, each given by its thread, what was seen of it and when it was made.
    pub(crate) fn with_stores<'a>(&self, stores: impl Iterator<Item = (u32, Sight, &'a Times)>) -> Self {
        let mut spots = self.clone();
        for (thread, sight, times) in stores {
            spots.0[thread as usize][SIGHTS + sight as usize].0.extend_from_slice(&times.0);
        }
        for times in spots.0.iter_mut().flat_map(|kinds| &mut kinds[SIGHTS..]) {
            let mut all = std::mem::take(&mut times.0);
            all.sort_unstable_by_key(|time| time.end);
            all.into_iter().for_each(|time| times.add(time, SLACK));
        }
        spots
    }

    /// Whether an unseen hand-off may order two accesses, either way round.
    pub fn may_order(&self, one: &Moment, other: &Moment) -> bool {
        self.may_lead(one, other) || self.may_lead(other, one)
    }

    fn may_lead(&self, (first, earlier): &Moment, (last, later): &Moment) -> bool {
        let time = earlier.start..later.end;
        // The moves of the threads so far. Nothing need lead into the first thread, or out of the last.
        let mut so_far = Moves::default();
        time.start <= time.end.saturating_add(SLACK)
            && (0..).zip(&self.0).any(|(thread, kinds): (u32, _)| {
                let made =
                    kinds.iter().rfold(0, |set, times| set << 1 | u8::from(times.within(&time).next().is_some()));
                let spared =
                    if thread == *first { Moves::LOADS } else { 0 } | if thread == *last { !Moves::LOADS } else { 0 };
                let moves = Moves(made & !spared);
                let before = so_far;
                so_far.0 |= moves.0;
                moves.may_meet(before) || before.may_meet(moves)
            })
    }
}

#[cfg(test)]
mod tests {
    use super::Sight::*;
    use super::*;

    /// Thread 0 makes its access at 1000, and thread 1 at 2000.
    fn may_order(moves: &[(u32, Sight, bool, Stamp)]) -> bool {
        let mut spots = BlindSpots::default();
        for &(thread, sight, stores, time) in moves {
            let mut moves = Moves::default();
            moves.add(sight, stores);
            spots.add(thread, moves, &(time..time));
        }
        spots.may_order(&(1, 2000..2000), &(0, 1000..1000))
    }

    #[test]
    fn a_hand_off_needs_a_store_and_a_load_between_the_accesses_with_one_unseen() {
        assert!(may_order(&[(0, Nowhere, true, 1200), (1, Shared, false, 1800)]));
        assert!(may_order(&[(0, Shared, true, 1200), (2, Nowhere, false, 1800)]));
        assert!(may_order(&[(0, OwnStack, true, 1200), (1, OtherStack, false, 1800)]));
        assert!(!may_order(&[(0, OwnStack, true, 1200), (1, Shared, false, 1800)]));
        assert!(!may_order(&[(0, Shared, true, 1200), (1, Shared, false, 1800)]));
        assert!(!may_order(&[(0, Nowhere, true, 900), (1, Nowhere, false, 1800)]));
        assert!(!may_order(&[(0, Nowhere, false, 1800), (1, Nowhere, true, 1200)]));
        assert!(!may_order(&[(2, Nowhere, true, 1200), (2, Nowhere, false, 1800)]));
    }
}
