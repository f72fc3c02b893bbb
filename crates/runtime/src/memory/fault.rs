//! Opens the pages that the program traps on.

use inspector_format::event::{Access, Cost, Event, Opening};
use inspector_format::note::SwitchReason;
use libc::{PROT_EXEC, PROT_READ, PROT_WRITE};

use super::governor::{Pressure, Purpose};
use super::pages::Record;
use super::policy::Writing;
use super::regions::{Backing, Region, Tracking};
use super::{Hot, Kind, store};
use crate::code::instruction;
use crate::log::sites::site_at;
use crate::sys::{self, PAGE, READ_WRITE, Span, SysResult};
use crate::threads::Thread;
use crate::world::layout;

impl Thread {
    /// Lets the access that faulted succeed, if it would natively. `need` is one `PROT_` bit, and the
    /// instruction that ran is at `opcode`.
    pub fn handle_fault(&mut self, address: usize, need: i32, opcode: usize) -> bool {
        let started = sys::cycles();
        self.memory.governor.advance(started);
        let applied = self.memory.changes_applied;
        let Some(region) = self.region_at(address).filter(|region| region.allows(need)) else { return false };
        if self.turn.defers() && self.needs_token(address, need, region) {
            return self.take_turn();
        }
        match region.backing {
            Backing::Inherited => return applied != self.memory.changes_applied,
            Backing::PrivateFile if need == PROT_WRITE => return self.move_written_part(address, region).is_ok(),
            _ => {}
        }
        if self.memory.has_most_runs() {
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
        if self.may_show_news(address, region) {
            self.refresh_private();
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
            _ if self.needs_own_copy(page, region) => self.heat(page, page.start, true, true),
            _ => {
                let window = self.window_for_reading(page, region);
                region.clipped(window).map(PROT_READ)?;
                window.pages().for_each(|page| self.memory.state(page).set(Kind::Read));
                self.opened(window, Opening::Read);
                Ok(())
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
        let part = self.part_to_pin(page.start, need, part);
        part.map(part.protection)?;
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

    fn open_for_writing(&mut self, page: Span, region: Region) -> SysResult<()> {
        match self.plan_writing(page, region) {
            Writing::Loose(window) => self.loosen(region.clipped(window)),
            Writing::Hot { window, private, precious } => {
                if self.memory.hot_room() < window.len() / PAGE {
                    self.commit();
                    self.cool_all();
                }
                self.heat(window, page.start, private, precious)
            }
        }
    }

    fn loosen(&mut self, part: Region) -> SysResult<()> {
        part.map(READ_WRITE)?;
        for page in part.span.pages() {
            self.memory.state(page).set(Kind::Loose);
            Record::of(page).start_writing();
        }
        if part.backing == Backing::Store {
            self.memory.loose.push(part.span);
        } else {
            self.close_before_next_phase(part.span);
        }
        self.opened(part.span, Opening::Loose);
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
        self.opened(window, Opening::Diffed);
        Ok(())
    }

    fn opened(&mut self, window: Span, opening: Opening) {
        match self.memory.runs.last_mut() {
            Some(last) if last.start <= window.end && window.start <= last.end => {
                *last = last.hull(window);
            }
            // Only one system call with thousands of scattered buffers can fill the margin above `MOST_RUNS`.
            _ => assert!(self.memory.runs.push(window), "too many open runs of pages"),
        }
        self.log_opening(window, opening);
    }
}
