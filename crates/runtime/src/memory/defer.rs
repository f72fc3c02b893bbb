//! Memory in deterministic mode, where the store must not change during a parallel phase.
//!
//! A commit made then only brings the twin up to date and notes the changed bytes, which are published with the token.
//! Memory that cannot be a private copy, such as glibc's own, is closed to writing instead: a write to it takes a turn.

use inspector_format::mask::LINE;
use libc::{PROT_READ, PROT_WRITE};

use super::commit::bits_in;
use super::diff::each_line;
use super::fault::WIDEST_WINDOW;
use super::regions::{Backing, Region, Tracking};
use super::{Kind, MOST_RUNS, store};
use crate::sys::{EFAULT, PAGE, Span, SysResult, raw};
use crate::threads::Thread;
use crate::world::layout;

/// What a thread may do to untracked memory without the token.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Freedom {
    Full,
    Reading,
    /// It is another thread's own, which may be writing it.
    Nothing,
}

/// Widens conflicting bytes to the aligned four around them, so that the last writer's value wins whole: the bytes that
/// it left as they were may be part of it too.
fn whole_words(bytes: u64) -> u64 {
    ((bytes | bytes >> 1 | bytes >> 2 | bytes >> 3) & 0x1111_1111_1111_1111) * 0xf
}

impl Thread {
    /// glibc's state for the thread, and its thread-local variables.
    pub fn own_block(&self) -> Span {
        let host = &layout().host;
        if self.is_main() {
            return host.thread_block;
        }
        Span::new(self.stack.end, self.handle + host.control_block_size).paged()
    }

    /// The part of an untracked `region` around `address` that is all of one kind, and that kind.
    fn freedom_at(&self, address: usize, region: Region) -> (Span, Freedom) {
        let (host, page) = (&layout().host, Span::around(address, PAGE));
        match address {
            _ if !region.allows(PROT_WRITE) => (region.span, Freedom::Full),
            _ if region.backing == Backing::Segment => (region.span, Freedom::Nothing),
            _ if self.own_block().contains(address) => (self.own_block(), Freedom::Full),
            _ if host.loader.contains(address) => (host.loader.paged(), Freedom::Reading),
            _ if host.libc.contains(address) => (host.libc.paged(), Freedom::Reading),
            _ if layout().arena.contains(address) || host.thread_block.contains(address) => (page, Freedom::Nothing),
            _ => (page, Freedom::Reading),
        }
    }

    /// The part of an untracked `region` to open for an access, with the protection to give it.
    pub(super) fn part_to_pin(&mut self, address: usize, need: i32, region: Region) -> Region {
        let (span, freedom) = self.freedom_at(address, region);
        let writes = freedom == Freedom::Full || need == PROT_WRITE;
        let protection = if writes { region.protection } else { region.protection & !PROT_WRITE | PROT_READ };
        let part = Region { protection, ..region.clipped(span) };
        if freedom == Freedom::Nothing || freedom == Freedom::Reading && writes {
            self.close_before_next_phase(part.span);
        }
        part
    }

    pub(super) fn close_before_next_phase(&mut self, span: Span) {
        let list = &mut self.memory.opened_in_turn;
        if !list.iter().any(|listed| listed.covers(span)) && !list.push(span) {
            list[0] = Span::EVERYTHING;
        }
    }

    /// Whether a thread in a parallel phase cannot make this access.
    pub(super) fn needs_token(&self, address: usize, need: i32, region: Region) -> bool {
        let memory = &self.memory;
        let is_full =
            memory.runs.len() >= MOST_RUNS || memory.hot_room() < 2 * WIDEST_WINDOW || memory.pinned.room() == 0;
        // The loader keeps its lists beside the first thread's block.
        let by_loader = layout().host.loader.contains(self.position.instruction);
        is_full
            || match region.tracking {
                _ if region.backing == Backing::Inherited => false,
                Tracking::Off => match self.freedom_at(address, region).1 {
                    Freedom::Full => false,
                    Freedom::Reading => need == PROT_WRITE,
                    Freedom::Nothing => need == PROT_WRITE || !by_loader,
                },
                _ => need == PROT_WRITE && !self.is_isolated(region),
            }
    }

    /// Notes bytes of a hot page's `line` that the twin has and the store does not. One that has changed back is not
    /// among them, so that what is published does not depend on how often the thread commits.
    #[inline]
    pub(super) fn put_off(&mut self, index: usize, line: usize, changes: u64) {
        let [_, twin, stored] = self.memory.versions(&self.memory.hot[index]);
        let (original, hot) = (self.memory.original(&self.memory.hot[index]), &mut self.memory.hot[index]);
        let bytes = &mut self.memory.pending[hot.twin as usize][line];
        *bytes = match hot.pending & 1 << line {
            0 => {
                stored.line(line).copy_chosen(original.line(line), u64::MAX);
                changes
            }
            _ => (*bytes | changes) & twin.line(line).differing_bytes(stored.line(line)),
        };
        hot.pending = hot.pending & !(1 << line) | u64::from(*bytes != 0) << line;
    }

    /// Writes the commits that were put off to the store, and gives the numbers of pages and lines, the stack's aside.
    pub fn publish_pending(&mut self) -> [u64; 2] {
        let (mut pages, mut lines) = (0, 0);
        for index in 0..self.memory.hot.len() {
            let hot = self.memory.hot[index];
            if hot.pending == 0 {
                continue;
            }
            let ([_, twin, stored], start) = (self.memory.versions(&hot), hot.record.start_writing());
            for line in each_line(hot.pending) {
                let [ours, theirs, original] = [twin, stored, self.memory.original(&hot)].map(|page| page.line(line));
                let mut bytes = self.memory.pending[hot.twin as usize][line];
                if start.before != hot.seen {
                    bytes |= whole_words(bytes & theirs.differing_bytes(original) & theirs.differing_bytes(ours));
                }
                ours.copy_chosen(theirs, bytes);
            }
            self.memory.hot[index].finish_writing(start, hot.pending, self.turn.round);
            self.memory.hot[index].pending = 0;
            if !self.stack.contains(hot.address) {
                (pages, lines) = (pages + 1, lines + u64::from(hot.pending.count_ones()));
            }
        }
        [pages, lines]
    }

    /// Calls `visit` with each private page's index, line and bytes that are part of `object`.
    #[inline]
    fn each_copied_line(&mut self, object: Span, mut visit: impl FnMut(&mut Self, usize, usize, u64)) {
        for offset in object.pages().filter_map(store::try_offset) {
            if let Some(index) =
                self.memory.states[offset / PAGE].hot_index().filter(|&index| self.memory.hot[index].private)
            {
                let page = self.memory.hot[index].address;
                each_line(bits_in(object, page, LINE))
                    .for_each(|line| visit(self, index, line, bits_in(object, page + line * LINE, 1)));
            }
        }
    }

    /// Publishes the bytes of a synchronisation object alone, in any phase: no other thread is using it.
    #[inline]
    pub fn publish_object(&mut self, object: Span) {
        self.each_copied_line(object, |thread, index, line, bytes| {
            let hot = thread.memory.hot[index];
            let [page, twin, stored] = thread.memory.versions(&hot).map(|version| version.line(line));
            let pending = &mut thread.memory.pending[hot.twin as usize][line];
            let changed =
                bytes & (page.differing_bytes(twin) | if hot.pending & 1 << line != 0 { *pending } else { 0 });
            if changed != 0 {
                *pending &= !changed;
                page.copy_chosen(stored, changed);
                page.copy_chosen(twin, changed);
                hot.record.disturb();
            }
        });
    }

    /// Brings in what glibc has done to a synchronisation object, where there may be no refresh.
    #[inline]
    pub fn copy_object_back(&mut self, object: Span) {
        self.each_copied_line(object, |thread, index, line, bytes| {
            let [page, twin, stored] =
                thread.memory.versions(&thread.memory.hot[index]).map(|version| version.line(line));
            stored.copy_chosen(page, bytes);
            stored.copy_chosen(twin, bytes);
            thread.memory.hot[index].unsettled |= 1 << line;
        });
    }

    /// Copies `span`, as the program would read it, to the runtime's memory at `to`. It commits nothing.
    pub fn copy_from_program(&mut self, span: Span, to: usize) -> SysResult<()> {
        for part in span.pages().map(|page| span.clip(Span::at(page, PAGE))) {
            let reached = self.reach(part, PROT_READ)?;
            let is_hot = store::try_offset(part.start).is_some() && self.memory.state(part.start).kind() == Kind::Hot;
            raw::copy(if is_hot { part.start } else { reached }, to + (part.start - span.start), part.len());
        }
        Ok(())
    }

    /// Writes as an instruction of the program would, which may take a turn.
    pub fn write_as_program(&mut self, address: usize, bytes: &[u8]) -> SysResult<()> {
        let span = Span::at(address, bytes.len());
        for part in span.pages().map(|page| span.clip(Span::at(page, PAGE))) {
            let region = self.region_at(part.start).filter(|region| region.allows(PROT_WRITE)).ok_or(EFAULT)?;
            let bytes = &bytes[part.start - address..part.end - address];
            let is_own = self.own_block().covers(part) && region.tracking == Tracking::Off;
            let is_open = matches!(self.memory.state(part.start).kind(), Kind::Hot | Kind::Loose);
            if is_own {
                raw::copy(bytes.as_ptr() as usize, store::alias(part.start), part.len());
            } else if !is_open && (region.backing != Backing::Store || self.lacks_room_or_token(part.start, region)) {
                self.take_turn();
                self.write_bytes(part.start, bytes)?;
            } else {
                if !is_open {
                    self.open(part.start, PROT_WRITE, region)?;
                }
                raw::copy(bytes.as_ptr() as usize, part.start, part.len());
            }
        }
        Ok(())
    }

    fn lacks_room_or_token(&self, address: usize, region: Region) -> bool {
        self.memory.runs.len().max(self.memory.loose.len()) >= MOST_RUNS
            || self.turn.defers && self.needs_token(address, PROT_WRITE, region)
    }

    /// The holder is going to run in parallel. From here on, nothing about its pages may depend on timing.
    pub fn start_isolating(&mut self) {
        if self.memory.governor.start_counting() || self.memory.runs.len() >= MOST_RUNS / 2 {
            self.commit();
            self.seal_all();
        } else {
            self.seal_for_new_node();
        }
    }

    /// The holder is keeping the token, or is alone, so that private copies would only cost time.
    pub fn stop_isolating(&mut self) {
        if self.memory.governor.is_counting() {
            self.give_up_copies();
            self.memory.governor.stop_counting();
        }
    }

    /// Takes write access away from all pages but private copies. All is committed.
    pub fn close_shared_pages(&mut self) {
        if self.memory.hot.iter().any(|hot| !hot.private) {
            self.retire(|hot| !hot.private);
        }
        if !self.memory.loose.is_empty() {
            self.tighten();
        }
    }

    /// Closes the untracked memory that the thread opened with the token, which it still has.
    pub fn close_what_the_token_opened(&mut self) {
        while let Some(span) = self.memory.opened_in_turn.pop() {
            self.reset(span);
        }
    }
}
