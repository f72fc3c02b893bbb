//! Takes pages off the hot list: those that idle, and under pressure all but the best few.

use inspector_format::event::Opening;
use libc::{MAP_SHARED, PROT_NONE, PROT_READ};

use super::governor::Pressure;
use super::{Hot, Kind, store};
use crate::sys::span::Coalescer;
use crate::sys::{self, PAGE, READ_WRITE, Span};
use crate::threads::Thread;

/// How much a hot page deserves to stay so.
fn rank(hot: &Hot) -> usize {
    usize::from(hot.precious || hot.guarded) * 2 + usize::from(hot.idle < 2)
}

impl Thread {
    /// After a commit, cools the pages that have idled and, under pressure, loosens all but a few of the rest. The
    /// page `in_use` is left alone.
    #[inline]
    pub(super) fn shed_hot_pages(&mut self, any_expired: bool, in_use: usize) {
        if self.memory.hot.len() > self.hot_allowance() && self.memory.governor.pressure() == Pressure::Exhausted {
            self.keep_the_best_hot_pages(in_use);
        }
        if any_expired {
            self.retire(|hot| hot.idle > hot.idle_limit);
        }
    }

    #[cold]
    fn keep_the_best_hot_pages(&mut self, in_use: usize) {
        // A loose page would only be tightened again at the next lock.
        let guarding = self.memory.governor.affords_guarding();
        let is_spared = |hot: &Hot| guarding && hot.guarded || hot.address == in_use;
        let mut places = [0; 4];
        self.memory.hot.iter().filter(|hot| !is_spared(hot)).for_each(|hot| places[rank(hot)] += 1);
        let rivals: usize = places.iter().sum();
        self.memory.governor.charge_spared(self.memory.hot.len() - rivals);
        let mut left = self.hot_allowance();
        if rivals <= left {
            return;
        }
        for places in places.iter_mut().rev() {
            *places = left.min(*places);
            left -= *places;
        }
        let mut beaten = |hot: &Hot| places[rank(hot)].checked_sub(1).map(|left| places[rank(hot)] = left).is_none();
        self.cool(Kind::Loose, |hot| hot.idle < 2 && !is_spared(hot) && beaten(hot));
        self.retire(|hot| hot.idle >= 2 && !is_spared(hot) && beaten(hot));
    }

    pub(super) fn give_up_copies(&mut self) {
        if self.memory.hot.iter().any(|hot| hot.private) {
            self.commit();
            self.retire(|hot| hot.private);
        }
    }

    pub(super) fn cool_all(&mut self) {
        self.retire(|_| true);
    }

    /// Leaves the `chosen` hot pages open for reading, but for those that are only to be read as private copies.
    pub(super) fn retire(&mut self, mut chosen: impl FnMut(&Hot) -> bool) {
        self.cool(Kind::Read, |hot| !hot.is_read_as_copy() && chosen(hot));
        self.cool(Kind::Sealed, |hot| hot.is_read_as_copy() && chosen(hot));
    }

    /// Turns the `chosen` hot pages, which are committed, into pages of another kind.
    pub(super) fn cool(&mut self, kind: Kind, chosen: impl FnMut(&Hot) -> bool) {
        let (protection, opening) = match kind {
            Kind::Read => (PROT_READ, Some(Opening::Read)),
            Kind::Loose => (READ_WRITE, Some(Opening::Loose)),
            _ => (PROT_NONE, None),
        };
        let finish = |thread: &mut Self, run: Span, private: bool| {
            if private {
                for piece in store::pieces(run) {
                    store::map(piece, protection, MAP_SHARED).expect("remapping a private page");
                }
            } else if kind == Kind::Read {
                sys::protect(run, protection).expect("protecting a page");
            }
            if kind == Kind::Loose && !thread.memory.loose.push(run) {
                thread.memory.governor.give_up_guarding();
            }
            match opening {
                Some(opening) => thread.log_opening(run, opening),
                None if private => thread.log_closing(run),
                // Only sealing everything comes here, which does the rest.
                None => {}
            }
        };
        let mut runs = [Coalescer::default(), Coalescer::default()];
        self.remove_hot(kind, chosen, |thread, hot| {
            if let Some(run) = runs[usize::from(hot.private)].add(Span::at(hot.address, PAGE)) {
                finish(thread, run, hot.private);
            }
        });
        for (run, private) in runs.into_iter().zip([false, true]) {
            run.finish().into_iter().for_each(|run| finish(self, run, private));
        }
    }

    /// Takes the `chosen` pages off the hot list, and leaves their mappings to `removed`.
    fn remove_hot(
        &mut self,
        kind: Kind,
        mut chosen: impl FnMut(&Hot) -> bool,
        mut removed: impl FnMut(&mut Self, Hot),
    ) {
        let mut kept = 0;
        for index in 0..self.memory.hot.len() {
            let hot = self.memory.hot[index];
            if !chosen(&hot) {
                self.memory.states[hot.record.index()].set_hot(kept);
                self.memory.hot[kept] = hot;
                kept += 1;
                continue;
            }
            match (hot.private, kind == Kind::Loose) {
                (true, true) => _ = hot.record.start_writing(),
                (false, false) => _ = hot.record.stop_writing(),
                _ => {}
            }
            self.memory.states[hot.record.index()].set(kind);
            self.memory.spare_twins.push(hot.twin);
            removed(self, hot);
        }
        self.memory.hot.truncate(kept);
    }

    pub(super) fn forget_hot_in(&mut self, span: Span) {
        self.remove_hot(Kind::Sealed, |hot| span.contains(hot.address), |_, _| {});
    }
}
