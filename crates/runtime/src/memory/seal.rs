//! Closes pages as a node starts: all of them, to see which it uses, or the loose ones to writing.

use inspector_format::event::{Event, Opening};
use libc::{PROT_NONE, PROT_READ};

use super::Kind;
use super::governor::Pressure;
use super::pages::Record;
use super::regions::Tracking;
use crate::sys::span::Coalescer;
use crate::sys::{self, PAGE, Span};
use crate::threads::Thread;
use crate::world::{layout, world};

/// Twins beyond these are given back when no page is hot.
const KEPT_TWINS: u32 = 256;

impl Thread {
    /// Seals everything if the node that is starting can afford to trap on what it uses.
    #[inline]
    pub fn seal_for_new_node(&mut self) {
        if !self.memory.runs.is_empty()
            && !self.turn.defers()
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
            thread.log_opening(run, Opening::Read);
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

    /// Marks the pages of `span`, none of which is hot, as sealed.
    pub(super) fn forget_open_in(&mut self, span: Span) {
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
            region = found.filter(|region| region.tracking != Tracking::Off).map_or(run, |r| r.span);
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
}

fn seal(span: Span) {
    // A run may outlive part of its mapping, and `mprotect` stops at a hole.
    if !span.is_empty() && sys::protect(span, PROT_NONE).is_err() {
        span.pages().for_each(|page| _ = sys::protect(Span::at(page, PAGE), PROT_NONE));
    }
}
