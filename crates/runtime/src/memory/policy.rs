//! Decides how a page is opened, and with how many neighbours. What it weighs differs in deterministic mode, where
//! nothing may depend on timing and private copies cannot be given up.

use std::sync::atomic::Ordering;

use super::governor::Pressure;
use super::pages::Record;
use super::regions::{Backing, Region, Tracking, mark};
use super::{Hot, Kind, store};
use crate::schedule;
use crate::sys::{PAGE, Span};
use crate::threads::Thread;
use crate::world::{layout, world};

/// So many open pages in a row make an access sequential.
const SEQUENTIAL: usize = 4;
pub(super) const WIDEST_WINDOW: usize = 512;
/// A window of so many pages is bulk data, not a flag or a counter.
const BULK: usize = 16;
const LOOSE_BLOCK: usize = 128;
/// Variables this small stay hot under any pressure.
const SMALL_GLOBALS: usize = 64 * PAGE;

/// So many private pages are worth refreshing at every trap.
const FEW_HOT_PAGES: usize = 128;
/// So many pages stay hot when tracking has spent its budget, and so many when guarding has too.
const HOT_UNDER_PRESSURE: usize = 6;
const FEWEST_HOT: usize = 2;
/// Until the next commit, precious pages may bring them up to this.
const MOST_HOT_UNDER_PRESSURE: usize = 2 * HOT_UNDER_PRESSURE;

/// What becomes of the window around a page that is about to be written.
pub(super) enum Writing {
    Loose(Span),
    Hot { window: Span, private: bool, precious: bool },
}

/// Whether a thread can see others' commits in the middle of a node, on the pages that it has no copy of.
fn store_changes_meanwhile() -> bool {
    !schedule::is_on()
}

impl Hot {
    /// See [`Thread::needs_own_copy`].
    pub(super) fn is_read_as_copy(&self) -> bool {
        self.private && self.seen.holds_objects() && store_changes_meanwhile()
    }
}

impl Thread {
    /// Whether a hot page of `region` would be a private copy now.
    pub(super) fn is_isolated(&self, region: Region) -> bool {
        let is_eligible = region.backing == Backing::Store && region.tracking == Tracking::Model;
        if schedule::is_on() {
            return is_eligible && self.memory.governor.is_counting();
        }
        let has_company = !world().shared.load(Ordering::Relaxed) && world().threads.live() > 1;
        is_eligible && has_company && self.memory.governor.affords_copies()
    }

    /// Beside a lock lie the fields that programs read without it. Seeing those change at once would show them ahead
    /// of the thread's private pages.
    pub(super) fn needs_own_copy(&self, page: Span, region: Region) -> bool {
        let has_room =
            self.memory.governor.pressure() < Pressure::Exhausted || self.memory.hot.len() < MOST_HOT_UNDER_PRESSURE;
        self.is_isolated(region)
            && store_changes_meanwhile()
            && region.allows(libc::PROT_WRITE)
            && Record::of(page.start).status().holds_objects()
            && has_room
            && self.memory.hot_room() != 0
    }

    /// Whether the page just opened at `address` may show what the thread's private pages lack, so that those are worth a
    /// refresh.
    pub(super) fn may_show_news(&self, address: usize, region: Region) -> bool {
        self.is_isolated(region) && store_changes_meanwhile() && {
            let status = Record::of(address).status();
            status.holds_objects() || !status.is_pristine() && self.memory.hot.len() <= FEW_HOT_PAGES
        }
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

    /// Whether a page that is about to be written is worth a twin.
    fn stays_exact(&self, precious: bool) -> bool {
        let (governor, hot) = (&self.memory.governor, self.memory.hot.len());
        if governor.pressure() < Pressure::Exhausted {
            true
        } else if governor.affords_guarding() {
            self.sync.holds_locks() || precious && hot < MOST_HOT_UNDER_PRESSURE
        } else {
            precious && hot < self.hot_allowance()
        }
    }

    /// Whether a window is cheaper to write straight to the store than to copy.
    fn is_bulk(&self, window: Span) -> bool {
        let pages = window.len() / PAGE;
        match schedule::is_on() {
            true => pages >= LOOSE_BLOCK / 2 && !self.turn.defers(),
            false => pages >= BULK && self.memory.governor.pressure() != Pressure::Relaxed,
        }
    }

    pub(super) fn plan_writing(&self, page: Span, region: Region) -> Writing {
        let (records, is_isolated) = (layout().settings.records, self.is_isolated(region));
        let small_globals = region.has(mark::GLOBALS) && region.span.len() <= SMALL_GLOBALS;
        let precious = small_globals || Record::of(page.start).status().holds_objects();
        // Without a recording, only a private copy needs a twin.
        if region.backing == Backing::Store && if records { self.stays_exact(precious) } else { is_isolated } {
            let window = self.window(page, region, true, 1);
            let private = is_isolated && !self.is_bulk(window);
            if records || private {
                return Writing::Hot { window, private, precious };
            }
        }
        let block = if self.memory.governor.pressure() == Pressure::Exhausted { LOOSE_BLOCK } else { 1 };
        Writing::Loose(self.window(page, region, true, block))
    }

    pub(super) fn window_for_reading(&self, page: Span, region: Region) -> Span {
        let block = match self.memory.governor.pressure_on_reads() {
            Pressure::Relaxed => 1,
            Pressure::Strained => BULK,
            Pressure::Exhausted => WIDEST_WINDOW,
        };
        self.window(page, region, false, block)
    }

    /// The pages to open for a trap on `page`: as many again as lead up to it, or the `block` of pages around it.
    fn window(&self, page: Span, region: Region, writing: bool, block: usize) -> Span {
        if layout().settings.exact {
            return page;
        }
        let (index, is_isolated) = (store::page_index(page.start), self.is_isolated(region));
        let states = &*self.memory.states;
        let is_open = |index: &usize| match states[*index].kind() {
            Kind::Sealed => false,
            Kind::Read => !writing,
            _ => true,
        };
        let below = (index - (page.start - region.span.start) / PAGE..index).rev();
        let above = index + 1..index + (region.span.end - page.start) / PAGE;
        let behind = below.clone().take(WIDEST_WINDOW).take_while(is_open).count();
        let ahead = above.clone().take(WIDEST_WINDOW).take_while(is_open).count();

        let place = page.start / PAGE % block;
        let down = place.max(if ahead >= SEQUENTIAL && behind < SEQUENTIAL { ahead - 1 } else { 0 });
        let up = (block - place - 1).max(if behind >= SEQUENTIAL { behind - 1 } else { 0 });

        // A page with a lock on it is worth a trap of its own.
        let spares_objects = writing || is_isolated;
        let wanted = |index: &usize| !(is_open(index) || spares_objects && Record::at(*index).status().holds_objects());
        let down = below.take(down).take_while(wanted).count();
        let up = above.take(up).take_while(wanted).count();
        Span::new(page.start - down * PAGE, page.end + up * PAGE)
    }
}
