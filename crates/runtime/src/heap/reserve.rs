//! The heap in a parallel phase of deterministic mode, where the pools must not change.
//!
//! A thread takes new runs from a reserve of its own, and keeps what it frees until it has the token.

use bytemuck::Zeroable;
use inspector_bounded::Bounded;

use super::classes::CLASSES;
use super::pool::{Owner, UNIT, Unit};
use super::small;
use crate::memory::pages;
use crate::schedule::Point;
use crate::threads::Thread;

const LARGEST_RESERVE: usize = 1024;
/// A thread keeps so many freed blocks of a class until it next has the token, and so many after that.
const MOST_SPARE: usize = 1 << 16;
const KEPT_SPARE: usize = 512;

/// A run of zeros that nobody else takes from.
#[derive(Clone, Copy, Zeroable)]
pub struct Reserve {
    first: Unit,
    units: usize,
}

impl Reserve {
    fn full_size() -> usize {
        (Owner::Program.span().len() / UNIT / (4 * inspector_channel::SLOTS)).clamp(4, LARGEST_RESERVE)
    }

    /// For the holder of the token. It is empty if memory has run out.
    pub fn take() -> Self {
        let Some((first, is_dirty)) = Owner::Program.take(Self::full_size(), UNIT) else { return Self::zeroed() };
        if is_dirty {
            pages::discard(first.span());
        }
        Self { first, units: Self::full_size() }
    }

    fn give_back(&mut self) {
        if std::mem::take(&mut self.units) != 0 {
            Owner::Program.give_back(self.first, 0);
        }
    }
}

#[derive(Zeroable)]
pub struct Private {
    reserve: Reserve,
    freed_runs: Bounded<Unit, 64>,
    pub spare: [Bounded<usize, MOST_SPARE>; CLASSES],
}

impl Private {
    /// A run, and whether it may hold anything but zeros.
    pub fn take_run(&mut self, units: usize) -> Option<(Unit, bool)> {
        if let Some(index) = self.freed_runs.iter().rposition(|run| (units..=2 * units).contains(&run.units())) {
            let run = self.freed_runs[index];
            self.freed_runs.splice(index..index + 1, &[]);
            return Some((run, true));
        }
        let (run, left) = (self.reserve.first, self.reserve.units.checked_sub(units)?);
        self.reserve = Reserve { first: run.split(units), units: left };
        Some((run, false))
    }

    /// Makes `run` as long as `units`, if the reserve follows it.
    pub fn extend(&mut self, run: Unit, units: usize) -> bool {
        let missing = units - run.units();
        let is_possible = run.plus(run.units()) == self.reserve.first && missing <= self.reserve.units;
        if is_possible {
            run.join(self.reserve.first);
            self.reserve = Reserve { first: run.split(units), units: self.reserve.units - missing };
        }
        is_possible
    }

    /// Says whether there was room.
    pub fn keep_run(&mut self, run: Unit) -> bool {
        run.units() <= LARGEST_RESERVE && self.freed_runs.push(run)
    }

    fn return_blocks(&mut self, kept: usize) {
        for (class, blocks) in self.spare.iter_mut().enumerate().filter(|(_, blocks)| blocks.len() > kept) {
            blocks.sort_unstable();
            small::put_back(class, blocks);
            blocks.clear();
        }
    }
}

impl Thread {
    /// The thread's own part of the heap, if that is all that it may use now.
    #[inline]
    pub(super) fn private_heap(&mut self) -> Option<&mut Private> {
        self.heap.as_deref_mut().filter(|_| self.turn.defers())
    }

    /// Runs `work`, which uses the pools.
    pub(super) fn with_pools<R>(&mut self, owner: Owner, work: impl FnOnce(&mut Self) -> R) -> R {
        let has_waited = self.take_turn();
        let result = work(self);
        // glibc goes on to write its own state.
        if has_waited && owner == Owner::Program {
            self.end_point(Point::Meeting);
        }
        result
    }

    /// Gives the pools' free memory back to the system, and says whether there was any.
    pub fn trim_heap(&mut self) -> bool {
        self.with_pools(Owner::Program, |_| Owner::Program.trim() | Owner::Libc.trim())
    }

    pub fn adopt_reserve(&mut self, reserve: Reserve) {
        self.heap.iter_mut().for_each(|heap| heap.reserve = reserve);
    }

    pub fn top_up_heap(&mut self) {
        if let Some(heap) = self.heap.as_mut().filter(|heap| heap.reserve.units < Reserve::full_size() / 2) {
            heap.reserve.give_back();
            heap.reserve = Reserve::take();
        }
    }

    /// The thread has the token, and has published what it wrote.
    pub fn return_freed_runs(&mut self) {
        if let Some(heap) = &mut self.heap {
            while let Some(run) = heap.freed_runs.pop() {
                Owner::Program.give_back(run, 0);
            }
            heap.return_blocks(KEPT_SPARE);
        }
    }

    pub(super) fn give_up_private_heap(&mut self) {
        if let Some(heap) = &mut self.heap {
            heap.return_blocks(0);
            heap.reserve.give_back();
        }
    }
}
