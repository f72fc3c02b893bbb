//! Tracks what one thread reads and writes, and keeps its view of memory in step with the store.
//!
//! A page starts sealed. A trap opens it for reading, or makes it *hot*: writable, with a twin to compare it with at
//! each commit. A hot page is a private copy in the isolated model and the store's own page otherwise. When tracking
//! costs too much, pages are left *loose*: the store's own, writable, and not compared.
//!
//! | Job | Modules |
//! |---|---|
//! | A page's life | `fault` opens it as `policy` and the `governor` say; `commit`, `refresh`, `cool` and `seal` follow |
//! | What threads share | The `store`, its `pages`, the `regions` of the address space, and the memory `model` |
//! | Changing the address space | `mapping`, `remap` and `segments`; other threads follow in `changes` and `sleepers` |
//! | Deterministic mode | `defer` and `untracked` |
//! | From and to plain memory | `adopt` and `privatise`; `reach` for the runtime and the kernel |

pub mod adopt;
mod changes;
mod commit;
mod cool;
mod defer;
pub mod diff;
mod fault;
mod governor;
mod mapping;
mod model;
pub mod pages;
mod policy;
pub mod privatise;
mod reach;
mod refresh;
pub mod regions;
mod remap;
mod seal;
pub mod segments;
mod sleepers;
pub mod store;
mod untracked;

use bytemuck::Zeroable;
use inspector_bounded::Bounded;
use inspector_format::event::{Event, Opening};
use inspector_format::mask::MaskBuilder;

pub use self::governor::Allowance;
use self::governor::Governor;
use self::pages::{Record, Status, Step};
use self::regions::Region;
use crate::sys::raw::Carver;
use crate::sys::{PAGE, Span};
use crate::threads::Thread;
use crate::world::layout;

/// These bound the memory of twins and private copies. In deterministic mode, running out takes a turn.
const USUAL_HOT_PAGES: usize = 8192;
const MOST_HOT_PAGES: usize = 4 * USUAL_HOT_PAGES;
/// Each run can split a mapping in three, and a process has 65,530 of those.
const MOST_RUNS: usize = 12_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Kind {
    Sealed,
    Read,
    Loose,
    /// Untracked, and open.
    Pinned,
    Hot,
}

/// A page as this thread has it: its kind, how often it has been hot, and its index among the hot pages.
#[derive(Clone, Copy, Zeroable)]
struct State(u32);

impl State {
    #[inline]
    fn kind(self) -> Kind {
        match self.0 & 7 {
            0 => Kind::Sealed,
            1 => Kind::Read,
            2 => Kind::Loose,
            3 => Kind::Pinned,
            _ => Kind::Hot,
        }
    }

    fn times_hot(self) -> u32 {
        self.0 >> 3 & 7
    }

    #[inline]
    fn hot_index(self) -> Option<usize> {
        (self.kind() == Kind::Hot).then_some(self.0 as usize >> 6)
    }

    #[inline]
    fn set(&mut self, kind: Kind) {
        self.0 = self.0 & 0o70 | kind as u32;
    }

    #[inline]
    fn set_hot(&mut self, index: usize) {
        self.0 = self.0 & 0o70 | Kind::Hot as u32 | (index as u32) << 6;
    }

    fn count_heating(&mut self) {
        self.0 = self.0 & !0o70 | (self.times_hot() + 1).min(7) << 3;
    }
}

#[derive(Clone, Copy, Zeroable)]
struct Hot {
    address: usize,
    record: Record,
    /// The page's status when the twin last matched the store.
    seen: Status,
    /// Lines whose mutexes may not be all zeros in the twin.
    unsettled: u64,
    /// Lines with changes that the twin has and the store does not.
    pending: u64,
    twin: u32,
    /// Commits since the page last changed, and how many such it may stay hot for.
    idle: u16,
    idle_limit: u16,
    private: bool,
    /// Likely to carry values between threads, so the last to lose its exact writer.
    precious: bool,
    /// Written under a lock.
    guarded: bool,
}

impl Hot {
    /// Ends a write of `lines` to the store that began with `start`. If nobody else wrote, the twin still matches.
    #[inline]
    fn finish_writing(&mut self, start: Step, lines: u64, round: u64) {
        let stop = self.record.stop_writing();
        if layout().settings.deterministic && stop.before == start.after {
            self.record.note_lines(Step { before: start.before, after: stop.after }, lines, round);
        }
        if start.before == self.seen && stop.before == start.after {
            self.seen = stop.after;
        }
    }
}

#[derive(Zeroable)]
#[repr(align(4096))]
struct Twin(#[expect(dead_code, reason = "used by address")] [u8; PAGE]);

/// The thread's own page tables.
pub struct Local {
    states: &'static mut [State],
    hot: &'static mut Bounded<Hot, MOST_HOT_PAGES>,
    twins: usize,
    /// For each twin that there is room for: those bytes of its pending lines.
    pending: &'static mut [[u64; 64]],
    /// And a page with those lines as they were when the parallel phase began.
    originals: usize,
    /// What must be closed again before a parallel phase.
    opened_in_turn: Bounded<Span, 64>,
    twins_made: u32,
    spare_twins: &'static mut Bounded<u32, MOST_HOT_PAGES>,
    /// Every open tracked page lies in one of these.
    runs: &'static mut Bounded<Span, { MOST_RUNS + 1024 }>,
    /// Every loose page lies in one of these.
    loose: &'static mut Bounded<Span, { MOST_RUNS + MOST_HOT_PAGES + 1024 }>,
    /// Every pinned page lies in one of these.
    pinned: &'static mut Bounded<Span, 4096>,
    /// How many changes of the address space this process has applied.
    changes_applied: u64,
    disturbances_seen: u32,
    recent_regions: [Region; 4],
    recent_version: u64,
    /// Pages, with their changed lines, that the current commit leaves until last.
    publishers: &'static mut [Bounded<(usize, u64), 64>; 2],
    mask: MaskBuilder,
    governor: Governor,
}

impl Local {
    pub fn new(carver: &mut Carver) -> Self {
        let most_hot = if layout().settings.deterministic { MOST_HOT_PAGES } else { USUAL_HOT_PAGES };
        Self {
            states: carver.many(layout().alias.len() / PAGE),
            hot: carver.one(),
            twins: carver.many::<Twin>(most_hot).as_mut_ptr() as usize,
            pending: carver.many(most_hot),
            originals: carver.many::<Twin>(if layout().settings.deterministic { most_hot } else { 0 }).as_mut_ptr()
                as usize,
            opened_in_turn: Bounded::new(),
            twins_made: 0,
            spare_twins: carver.one(),
            runs: carver.one(),
            loose: carver.one(),
            pinned: carver.one(),
            changes_applied: 0,
            disturbances_seen: 0,
            recent_regions: Zeroable::zeroed(),
            recent_version: 0,
            publishers: carver.one(),
            mask: MaskBuilder::new(),
            governor: Zeroable::zeroed(),
        }
    }

    fn hot_room(&self) -> usize {
        self.pending.len() - self.hot.len()
    }

    fn has_most_runs(&self) -> bool {
        self.runs.len().max(self.loose.len()) >= MOST_RUNS
    }

    pub fn renew_budgets(&mut self) {
        self.governor = Governor::new();
    }

    #[inline]
    fn state(&mut self, page: usize) -> &mut State {
        &mut self.states[store::page_index(page)]
    }

    /// `None` for inherited memory that has no place in the store.
    fn kind_at(&self, address: usize) -> Option<Kind> {
        store::try_offset(address).map(|offset| self.states[offset / PAGE].kind())
    }

    /// The thread's page, its twin, and the store's page.
    #[inline]
    fn versions(&self, hot: &Hot) -> [diff::Page; 3] {
        // SAFETY: a hot page is open until it leaves the list, and twins and the alias are always mapped.
        unsafe {
            [hot.address, self.twins + hot.twin as usize * PAGE, hot.record.alias()].map(|page| diff::Page::at(page))
        }
    }

    fn original(&self, hot: &Hot) -> diff::Page {
        // SAFETY: in deterministic mode, the only one with pending lines, there is one for each twin.
        unsafe { diff::Page::at(self.originals + hot.twin as usize * PAGE) }
    }

    /// The word at `address`, in the store's part of memory, as this thread would read it.
    #[inline]
    pub fn peek(&self, address: usize) -> usize {
        let offset = store::offset(address);
        let is_hot = self.states[offset / PAGE].kind() == Kind::Hot;
        crate::sys::raw::load(if is_hot { address } else { layout().alias.start + offset })
    }
}

impl Thread {
    fn log_opening(&mut self, span: Span, opening: Opening) {
        self.log.push(Event::Open { address: span.start as u64, pages: (span.len() / PAGE) as u64, opening });
    }

    fn log_closing(&mut self, span: Span) {
        self.log.push(Event::Close { address: span.start as u64, pages: (span.len() / PAGE) as u64 });
    }
}
