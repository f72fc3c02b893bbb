//! Opens the pages that the program traps on.

use std::sync::atomic::Ordering;

use inspector_format::event::{Access, Cost, Event, Opening};
use inspector_format::note::SwitchReason;
use libc::{PROT_EXEC, PROT_READ, PROT_WRITE};

use super::governor::{Pressure, Purpose};
use super::pages::Record;
use super::regions::{Backing, Region, Tracking, mark};
use super::seal::HOT_UNDER_PRESSURE;
use super::{Hot, Kind, MOST_RUNS, store};
use crate::code::instruction;
use crate::log::sites::site_at;
use crate::schedule;
use crate::sys::{self, PAGE, READ_WRITE, Span, SysResult, sys};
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

    /// Lets the access that faulted succeed, if it would natively. `need` is one `PROT_` bit, and the
    /// instruction that ran is at `opcode`.
    pub fn handle_fault(&mut self, address: usize, need: i32, opcode: usize) -> bool {
        let started = sys::cycles();
        self.memory.governor.advance(started);
        let applied = self.memory.changes_applied;
        let Some(region) = self.region_at(address).filter(|region| region.allows(need)) else { return false };
        if self.turn.defers && self.needs_token(address, need, region) {
            return self.take_turn();
        }
        match region.backing {
            Backing::Inherited => return applied != self.memory.changes_applied,
            Backing::PrivateFile if need == PROT_WRITE => return self.move_written_part(address, region).is_ok(),
            _ => {}
        }
        if self.memory.runs.len().max(self.memory.loose.len()) >= MOST_RUNS {
            self.commit();
            self.seal_all();
        }
        // A thread that cannot have a copy of each page is safest with none, seeing memory as it is.
        if !self.memory.governor.affords_copies() {
            self.give_up_copies();
        }
        if self.open(address, need, region).is_err() {
            // Most likely the process has run out of mappings.
            self.take_turn();
            self.commit();
            self.reset_everything();
            if self.open(address, need, region).is_err() {
                return false;
            }
        }
        if region.tracking != Tracking::Off && need != PROT_EXEC {
            self.log_touch(address, need, opcode);
        }
        if self.is_isolated(region) && !schedule::is_on() {
            let status = Record::of(address).status();
            if status.holds_objects() || !status.is_pristine() && self.memory.hot.len() <= FEW_HOT_PAGES {
                self.refresh_private();
            }
        }
        let purpose = match self.memory.state(address).kind() {
            Kind::Loose => Purpose::Loose,
            Kind::Hot if self.memory.governor.pressure() == Pressure::Exhausted => Purpose::Guarded,
            _ => Purpose::Plain,
        };
        let cycles = self.memory.governor.charge_trap(started, purpose);
        self.log.spend(Cost::Traps, cycles);
        true
    }

    fn log_touch(&mut self, address: usize, need: i32, opcode: usize) {
        let (instruction, host) = (self.position.instruction, &layout().host);
        let is_scaffolding = host.library.contains(instruction) || host.linkage_table.contains(address);
        if is_scaffolding || self.sync.in_call() {
            return;
        }
        let access = match need {
            PROT_READ => Access::Read,
            _ if instruction::reads_what_it_writes(opcode) => Access::Update,
            _ => Access::Write,
        };
        self.log.push(Event::Touch { address: address as u64, access, site: site_at(instruction) });
    }

    /// Opens the page at `address`, and perhaps its neighbours.
    pub(super) fn open(&mut self, address: usize, need: i32, region: Region) -> SysResult<()> {
        let page = Span::around(address, PAGE);
        if region.tracking == Tracking::Off {
            return self.pin(page, need, region);
        }
        match need {
            PROT_WRITE => self.open_for_writing(page, region),
            PROT_EXEC => self.open_for_running(page, region),
            _ if self.needs_own_copy(page, region) => {
                self.heat(page, page.start, true, true)?;
                self.opened(page, Opening::Diffed);
                Ok(())
            }
            _ => {
                let block = match self.memory.governor.pressure_on_reads() {
                    Pressure::Relaxed => 1,
                    Pressure::Strained => BULK,
                    Pressure::Exhausted => WIDEST_WINDOW,
                };
                let window = self.window(page, region, false, block);
                self.map_region(region.clipped(window), PROT_READ)?;
                window.pages().for_each(|page| self.memory.state(page).set(Kind::Read));
                self.opened(window, Opening::Read);
                Ok(())
            }
        }
    }

    /// Beside a lock lie the fields that programs read without it. Seeing those change at once would show them ahead
    /// of the thread's private pages.
    fn needs_own_copy(&self, page: Span, region: Region) -> bool {
        let has_room =
            self.memory.governor.pressure() < Pressure::Exhausted || self.memory.hot.len() < 2 * HOT_UNDER_PRESSURE;
        self.is_isolated(region)
            && !schedule::is_on()
            && region.allows(PROT_WRITE)
            && Record::of(page.start).status().holds_objects()
            && has_room
            && self.memory.hot_room() != 0
    }

    /// Gives this process's mapping of the region `protection`, without making anything private.
    pub(super) fn map_region(&mut self, region: Region, protection: i32) -> SysResult<()> {
        let (span, file) = (region.span, world().descriptors.file(region.handle));
        let offset = region.file_offset(span.start);
        match region.backing {
            Backing::Inherited | Backing::Store => sys::protect(span, protection),
            Backing::PrivateFile => sys::map_at(span, protection & !PROT_WRITE, libc::MAP_PRIVATE, file, offset),
            Backing::SharedFile => sys::map_at(span, protection, libc::MAP_SHARED, file, offset),
            Backing::Segment => {
                let read_only = if region.allows(PROT_WRITE) { 0 } else { libc::SHM_RDONLY };
                sys!(SYS_shmat, region.origin, span.start, libc::SHM_REMAP | read_only).map(drop)
            }
        }
    }

    fn pin(&mut self, page: Span, need: i32, region: Region) -> SysResult<()> {
        if self.memory.pinned.room() == 0 {
            self.commit();
            self.reset_everything();
        }
        let whole = region.backing == Backing::Segment || region.allows(PROT_EXEC);
        let part = if whole { region } else { region.clipped(Span::around(page.start, 4096 * PAGE)) };
        let part = if schedule::is_on() { self.part_to_pin(page.start, need, part) } else { part };
        self.map_region(part, part.protection)?;
        part.span.pages().for_each(|page| self.memory.state(page).set(Kind::Pinned));
        if !self.memory.pinned.contains(&part.span) {
            self.memory.pinned.push(part.span);
        }
        if region.allows(PROT_EXEC) {
            self.watch_new_code(region);
        }
        Ok(())
    }

    /// Tracked memory runs only after a trap of its own, because nobody has searched it for atomics.
    fn open_for_running(&mut self, page: Span, region: Region) -> SysResult<()> {
        if self.memory.state(page.start).kind() == Kind::Sealed {
            self.open(page.start, PROT_READ, region)?;
        }
        let writable = if self.memory.state(page.start).kind() == Kind::Read { 0 } else { PROT_WRITE };
        sys::protect(page, PROT_READ | PROT_EXEC | writable)?;
        self.leave_isolation(SwitchReason::GeneratedCode);
        Ok(())
    }

    /// Whether a page that is about to be written is worth a twin.
    fn stays_exact(&self, precious: bool) -> bool {
        let (governor, hot) = (&self.memory.governor, self.memory.hot.len());
        let is_among_the_few = precious && hot < self.hot_allowance();
        let is_guarded = self.sync.holds_locks() || precious && hot < 2 * HOT_UNDER_PRESSURE;
        governor.pressure() < Pressure::Exhausted || is_among_the_few || is_guarded && governor.affords_guarding()
    }

    fn open_for_writing(&mut self, page: Span, region: Region) -> SysResult<()> {
        let (pressure, window) = (self.memory.governor.pressure(), self.window(page, region, true, 1));
        let pages = window.len() / PAGE;
        let writes_in_bulk = match schedule::is_on() {
            true => pages >= LOOSE_BLOCK / 2 && !self.turn.defers,
            false => pages >= BULK && pressure != Pressure::Relaxed,
        };
        let private = self.is_isolated(region) && !writes_in_bulk;
        let small_globals = region.has(mark::GLOBALS) && region.span.len() <= SMALL_GLOBALS;
        let precious = small_globals || Record::of(page.start).status().holds_objects();
        let needs_twin = if layout().settings.records { self.stays_exact(precious) } else { private };
        if region.backing != Backing::Store || !needs_twin {
            let window = self.window(page, region, true, if pressure == Pressure::Exhausted { LOOSE_BLOCK } else { 1 });
            self.map_region(region.clipped(window), READ_WRITE)?;
            for page in window.pages() {
                self.memory.state(page).set(Kind::Loose);
                Record::of(page).start_writing();
            }
            if region.backing == Backing::Store {
                self.memory.loose.push(window);
            } else if schedule::is_on() {
                self.close_before_next_phase(window);
            }
            self.opened(window, Opening::Loose);
            return Ok(());
        }

        if self.memory.hot_room() < pages {
            self.commit();
            self.cool_all();
        }

        self.heat(window, page.start, private, precious)?;
        self.opened(window, Opening::Diffed);
        Ok(())
    }

    fn heat(&mut self, window: Span, trapped: usize, private: bool, precious: bool) -> SysResult<()> {
        let first = self.memory.hot.len();
        if !private {
            sys::protect(window, READ_WRITE)?;
        }
        // Statuses are read before the bytes, so a commit in between is noticed at the next refresh.
        for address in window.pages() {
            let (memory, record) = (&mut self.memory, Record::of(address));
            let seen = if private { record.status() } else { record.start_writing().after };
            let twin = memory.spare_twins.pop().unwrap_or_else(|| {
                memory.twins_made += 1;
                memory.twins_made - 1
            });
            let state = &mut memory.states[record.index()];
            // Wait about as long as a trap costs, and longer for a page that keeps coming back.
            let times_hot = if memory.governor.is_counting() { 0 } else { state.times_hot() };
            let idle_limit = if address == trapped { 32 << times_hot.min(5) } else { 2 };
            state.count_heating();
            state.set_hot(memory.hot.len());
            let precious = precious && address == trapped;
            memory.hot.push(Hot {
                address,
                record,
                seen,
                unsettled: u64::MAX,
                pending: 0,
                twin,
                idle: 0,
                idle_limit,
                private,
                precious,
                guarded: false,
            });
        }
        if private && let Err(error) = store::map(window, READ_WRITE, libc::MAP_PRIVATE | libc::MAP_POPULATE) {
            self.forget_hot_in(window);
            return Err(error);
        }
        if !private && window.len() > PAGE {
            sys::advise(window, libc::MADV_POPULATE_WRITE);
        }
        for hot in &self.memory.hot[first..] {
            let [page, twin, _] = self.memory.versions(hot);
            if private {
                // Populating may fail quietly, and a twin must be taken after the copy-on-write.
                page.line(0).write(&page.line(0).read());
            }
            page.copy_to(twin);
        }
        Ok(())
    }

    fn opened(&mut self, window: Span, opening: Opening) {
        match self.memory.runs.last_mut() {
            Some(last) if last.start <= window.end && window.start <= last.end => {
                *last = last.hull(window);
            }
            _ => self.memory.add_run(window),
        }
        self.log.push(Event::Open { address: window.start as u64, pages: (window.len() / PAGE) as u64, opening });
    }

    /// The pages to open for a trap on `page`: as many again as lead up to it, or the `block` of pages around it.
    fn window(&mut self, page: Span, region: Region, writing: bool, block: usize) -> Span {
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

impl super::Local {
    fn add_run(&mut self, run: Span) {
        // Only one system call with thousands of scattered buffers can fill the margin above `MOST_RUNS`.
        assert!(self.runs.push(run), "too many open runs of pages");
    }
}
