//! Memory that cannot be a private copy, such as glibc's own, in deterministic mode. It is closed to writing in a
//! parallel phase, so that a write to it takes a turn.

use libc::{PROT_READ, PROT_WRITE};

use super::MOST_RUNS;
use super::policy::WIDEST_WINDOW;
use super::regions::{Backing, Region, Tracking};
use crate::schedule;
use crate::sys::{PAGE, Span};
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
        if !schedule::is_on() {
            return region;
        }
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
        if schedule::is_on() && !list.iter().any(|listed| listed.covers(span)) && !list.push(span) {
            list[0] = Span::EVERYTHING;
        }
    }

    /// Closes the untracked memory that the thread opened with the token, which it still has.
    pub fn close_what_the_token_opened(&mut self) {
        while let Some(span) = self.memory.opened_in_turn.pop() {
            self.reset(span);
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
}
