//! Closes pages again: when they idle, when a node starts, and when the address space changes.

use inspector_format::event::{Event, Opening};
use libc::{MAP_SHARED, PROT_NONE, PROT_READ};

use super::governor::Pressure;
use super::pages::Record;
use super::regions::{Backing, Region, mark};
use super::{Hot, Kind, store};
use crate::sys::span::Coalescer;
use crate::sys::{self, PAGE, READ_WRITE, Span};
use crate::threads::Thread;
use crate::world::{layout, world};

/// So many pages stay hot when tracking has spent its budget, and so many when guarding has too.
pub const HOT_UNDER_PRESSURE: usize = 6;
const FEWEST_HOT: usize = 2;
/// Twins beyond these are given back when no page is hot.
const KEPT_TWINS: u32 = 256;

/// How much a hot page deserves to stay so.
fn rank(hot: &Hot) -> usize {
    usize::from(hot.precious || hot.guarded) * 2 + usize::from(hot.idle < 2)
}

impl Thread {
    /// Seals everything if the node that is starting can afford to trap on what it uses.
    #[inline]
    pub fn seal_for_new_node(&mut self) {
        if !self.memory.runs.is_empty()
            && !self.turn.defers
            && (layout().settings.exact || self.memory.governor.affords_sealing())
        {
            // The call left frames on the stack, and the hook still has its own there.
            self.commit();
            self.seal_all();
        }
    }

    /// The node that is starting holds a lock, so loose pages become read-only: what it writes is to have one writer.
    #[inline]
    pub fn tighten_for_lock(&mut self) {
        if !self.memory.loose.is_empty() && self.memory.governor.affords_guarding() {
            self.tighten();
        }
    }

    #[cold]
    pub(super) fn tighten(&mut self) {
        let started = sys::cycles();
        let finish = |thread: &mut Self, run: Span| {
            sys::protect(run, PROT_READ).expect("protecting a page");
            let (address, pages) = (run.start as u64, (run.len() / PAGE) as u64);
            thread.log.push(Event::Open { address, pages, opening: Opening::Read });
        };
        self.memory.loose.sort_unstable_by_key(|run| run.start);
        let mut runs = Coalescer::default();
        for index in 0..self.memory.loose.len() {
            for page in self.memory.loose[index].pages() {
                if self.memory.state(page).kind() == Kind::Loose {
                    self.memory.state(page).set(Kind::Read);
                    Record::of(page).stop_writing();
                    runs.add(Span::at(page, PAGE)).into_iter().for_each(|run| finish(self, run));
                }
            }
        }
        runs.finish().into_iter().for_each(|run| finish(self, run));
        self.memory.loose.clear();
        self.memory.governor.charge_tightening(started);
    }

    #[inline]
    pub(super) fn hot_allowance(&self) -> usize {
        if self.memory.governor.affords_copies() { HOT_UNDER_PRESSURE } else { FEWEST_HOT }
    }

    /// Whether a refresh takes long enough to be worth timing.
    #[inline]
    pub fn has_many_hot_pages(&self) -> bool {
        self.memory.hot.len() > HOT_UNDER_PRESSURE
    }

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
        let is_snapshot = |hot: &Hot| hot.private && hot.seen.holds_objects() && !crate::schedule::is_on();
        self.cool(Kind::Read, |hot| !is_snapshot(hot) && chosen(hot));
        self.cool(Kind::Sealed, |hot| is_snapshot(hot) && chosen(hot));
    }

    /// Turns the `chosen` hot pages, which are committed, into pages of another kind.
    fn cool(&mut self, kind: Kind, chosen: impl FnMut(&Hot) -> bool) {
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
            let (address, pages) = (run.start as u64, (run.len() / PAGE) as u64);
            match opening {
                Some(opening) => thread.log.push(Event::Open { address, pages, opening }),
                None if private => thread.log.push(Event::Close { address, pages }),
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

    /// Marks the pages of `span`, none of which is hot, as sealed.
    fn forget_open_in(&mut self, span: Span) {
        for record in span.pages().map(Record::of) {
            let state = &mut self.memory.states[record.index()];
            if state.kind() == Kind::Loose {
                record.stop_writing();
            }
            state.set(Kind::Sealed);
        }
    }

    /// Seals every tracked page. All is committed.
    pub fn seal_all(&mut self) {
        self.cool(Kind::Sealed, |_| true);
        self.memory.runs.sort_unstable_by_key(|run| run.start);
        let (mut pending, mut region) = (Span::default(), Span::default());
        for index in 0..self.memory.runs.len() {
            let run = self.memory.runs[index];
            self.forget_open_in(run);
            // The gaps between the runs of one tracked region are sealed already, so one call serves for all of it.
            if run.start <= pending.end || region.contains(pending.end) && region.covers(run) {
                pending.end = pending.end.max(run.end);
                continue;
            }
            seal(pending);
            pending = run;
            let found = world().regions.read().at(run.start);
            region = found.filter(|region| region.tracking != super::regions::Tracking::Off).map_or(run, |r| r.span);
        }
        seal(pending);
        self.memory.runs.clear();
        self.memory.loose.clear();
        self.log.push(Event::CloseAll {});
        if self.memory.twins_made > KEPT_TWINS && self.memory.governor.pressure() == Pressure::Exhausted {
            sys::advise(Span::at(self.memory.twins, self.memory.twins_made as usize * PAGE), libc::MADV_DONTNEED);
            self.memory.twins_made = 0;
            self.memory.spare_twins.clear();
        }
    }

    /// For a thread that is ending: stops counting as a writer of anything. All is committed.
    pub fn give_up_pages(&mut self) {
        self.forget_hot_in(Span::EVERYTHING);
        while let Some(run) = self.memory.runs.pop() {
            self.forget_open_in(run);
        }
        self.memory.governor.retire();
    }

    /// Applies the changes that any thread has made to the address space.
    #[inline]
    pub fn catch_up(&mut self) {
        while self.memory.changes_applied != world().regions.changes() {
            self.apply_next_change();
        }
    }

    #[cold]
    fn apply_next_change(&mut self) {
        let Some(span) = world().regions.change(self.memory.changes_applied) else { return self.reset_everything() };
        self.memory.changes_applied += 1;
        self.check_translations();
        self.reset(span);
    }

    pub fn reset_everything(&mut self) {
        self.memory.changes_applied = world().regions.changes();
        self.check_translations();
        self.reset(Span::EVERYTHING);
    }

    /// Seals a block of whole pages that is being freed, such as a stream's buffer. Left open, it would show what its
    /// next owner writes as perhaps this thread's.
    pub fn let_go_of(&mut self, span: Span) {
        if span == span.paged()
            && !span.is_empty()
            && world().threads.live() > 1
            && self.memory.state(span.start).kind() != Kind::Sealed
        {
            self.reset(span);
        }
    }

    /// Commits `span` and maps it sealed, so that its next use finds out what is there now.
    pub fn reset(&mut self, span: Span) {
        self.commit_span(span);
        self.forget_hot_in(span);
        for index in 0..self.memory.runs.len() {
            let open = self.memory.runs[index].clip(span);
            if !open.is_empty() {
                self.forget_open_in(open);
                self.log.push(Event::Close { address: open.start as u64, pages: (open.len() / PAGE) as u64 });
            }
        }
        for index in 0..self.memory.pinned.len() {
            self.forget_open_in(self.memory.pinned[index].clip(span));
        }
        self.memory.runs.retain(|&run| !span.covers(run));
        self.memory.pinned.retain(|&run| !span.covers(run));

        let (arena, reserved) = (layout().arena, layout().reservation);
        if span.overlaps(arena) {
            store::map(span.clip(arena), PROT_NONE, MAP_SHARED).expect("resetting the arena");
        }
        for outside in [Span::new(0, reserved.start), Span::new(reserved.end, Span::EVERYTHING.end)] {
            reset_outside_arena(span.clip(outside), span != Span::EVERYTHING);
        }
    }

    /// The region that holds `address`, with this process's mappings no older than it.
    #[inline]
    pub fn region_at(&mut self, address: usize) -> Option<Region> {
        let memory = &self.memory;
        let recent = memory.recent_regions.iter().find(|region| region.span.contains(address));
        match recent {
            Some(&region) if memory.recent_version == world().regions.version() => Some(region),
            _ => self.look_up_region(address),
        }
    }

    fn look_up_region(&mut self, address: usize) -> Option<Region> {
        loop {
            let version = world().regions.version();
            let found = world().regions.read().at(address);
            self.catch_up();
            if version != world().regions.version() {
                continue;
            }
            let region = found?;
            if region.has(mark::BUSY) {
                self.answer_handshake();
                sys::yield_now();
                continue;
            }
            if std::mem::replace(&mut self.memory.recent_version, version) != version {
                self.memory.recent_regions = bytemuck::Zeroable::zeroed();
            }
            self.memory.recent_regions.rotate_right(1);
            self.memory.recent_regions[0] = region;
            return Some(region);
        }
    }
}

fn seal(span: Span) {
    // A run may outlive part of its mapping, and `mprotect` stops at a hole.
    if !span.is_empty() && sys::protect(span, PROT_NONE).is_err() {
        span.pages().for_each(|page| _ = sys::protect(Span::at(page, PAGE), PROT_NONE));
    }
}

fn reset_outside_arena(span: Span, unmap_gaps: bool) {
    let mut done = span.start;
    let close_gap = |gap: Span| {
        if unmap_gaps && !gap.is_empty() {
            sys::unmap(gap);
        }
    };
    for region in world().regions.within(span) {
        close_gap(Span::new(done, region.span.start));
        done = region.span.end;
        let _ = match region.backing {
            Backing::Inherited if region.has(mark::REPROTECTED) => sys::protect(region.span, region.protection),
            Backing::Inherited => Ok(()),
            Backing::Store if !region.has(mark::BUSY) || store::pieces(region.span).next() == Some(region.span) => {
                store::map(region.span, PROT_NONE, MAP_SHARED)
            }
            _ => sys::map_zeros(region.span, PROT_NONE),
        };
    }
    close_gap(Span::new(done, span.end));
}
