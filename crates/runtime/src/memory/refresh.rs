//! Brings what other threads have committed into this thread's hot pages and their twins.

use std::sync::atomic::Ordering;

use inspector_format::mask::LINE;

use super::diff::{bits_in, each_line, lines_in};
use super::pages::{ObjectLines, Status};
use super::{Hot, store};
use crate::sys::{PAGE, Span};
use crate::threads::Thread;
use crate::world::{layout, world};

impl Thread {
    /// Brings in what others have committed. The program has not run since the last commit.
    #[inline]
    pub fn refresh(&mut self) {
        if self.turn.defers() {
            return;
        }
        let disturbances = world().disturbances.load(Ordering::Acquire);
        let disturbed = std::mem::replace(&mut self.memory.disturbances_seen, disturbances) != disturbances;
        self.refresh_pages(disturbed, |_| true);
    }

    /// The thread has just seen a page as it is now, so its private pages must not stay behind.
    pub fn refresh_private(&mut self) {
        self.refresh_pages(self.is_disturbed(), |hot| hot.private);
    }

    /// A flag that a later page brings in may publish data on an earlier one, so a pass that found news is repeated.
    #[inline]
    fn refresh_pages(&mut self, mut disturbed: bool, chosen: impl Fn(&Hot) -> bool) {
        const MOST_PASSES: usize = 4;
        for _ in 0..MOST_PASSES {
            let mut found_news = false;
            for index in 0..self.memory.hot.len() {
                let hot = self.memory.hot[index];
                if chosen(&hot) {
                    self.refresh_page(index, disturbed);
                    found_news |= hot.private && index != 0 && self.memory.hot[index].seen != hot.seen;
                }
            }
            if !found_news {
                return;
            }
            disturbed = false;
        }
    }

    /// Brings in what others have committed to the pages of `span`, at any time.
    pub fn refresh_span(&mut self, span: Span) {
        let disturbed = self.is_disturbed();
        self.each_hot_in(span, |thread, index| {
            let hot = &thread.memory.hot[index];
            if hot.private {
                thread.refresh_page(index, disturbed);
            } else if hot.record.status() != hot.seen {
                // Renewing the twin would hide our own changes.
                thread.commit_page(index, u64::MAX);
                thread.refresh_page(index, disturbed);
            }
        });
    }

    /// As [`Self::refresh_span`], for pages that the program has not written since they were committed.
    pub fn refresh_committed_span(&mut self, span: Span) {
        self.each_hot_in(span, |thread, index| thread.refresh_page(index, false));
    }

    /// glibc has changed the object at `span` through the alias, in the middle of a node.
    pub fn absorb_object(&mut self, span: Span) {
        self.each_hot_in(span, |thread, index| {
            let hot = thread.memory.hot[index];
            let [page, twin, _] = thread.memory.versions(&hot);
            if hot.private {
                return thread.refresh_page(index, true);
            }
            for (line, bytes) in lines_in(span, hot.address) {
                page.line(line).copy_chosen(twin.line(line), bytes);
            }
        });
    }

    /// The thread has just used the object at `span`, so the next refresh brings it in.
    #[inline]
    pub fn unsettle_object(&mut self, span: Span) {
        for offset in span.pages().filter_map(store::try_offset) {
            if let Some(index) = self.memory.states[offset / PAGE].hot_index() {
                let hot = &mut self.memory.hot[index];
                hot.unsettled |= bits_in(span, hot.address, LINE);
            }
        }
    }

    #[inline]
    fn refresh_page(&mut self, index: usize, disturbed: bool) {
        let hot = &self.memory.hot[index];
        let status = hot.record.status();
        let stale = disturbed || status != hot.seen || status.writers() > u64::from(!hot.private);
        if (stale || status.holds_objects()) && !self.turn.defers() {
            let is_noted = stale && !disturbed && hot.private && layout().settings.deterministic;
            let stale_lines = if is_noted {
                hot.record.lines_changed(hot.seen, status)
            } else if stale {
                u64::MAX
            } else {
                0
            };
            self.merge_page(index, status, stale_lines);
        }
    }

    /// A copy of an object matters when the program overwrites it, as in reusing its memory: a byte that the copy has
    /// wrongly would be taken as unchanged. A mutex is all zeros by then, so a copy that is all zeros needs no renewing.
    fn merge_page(&mut self, index: usize, status: Status, stale_lines: u64) {
        let hot = self.memory.hot[index];
        let [page, twin, stored] = self.memory.versions(&hot);
        let source = if hot.private { stored } else { page };
        let objects = if status.holds_objects() { hot.record.object_lines() } else { ObjectLines::default() };
        let suspects = hot.unsettled & objects.all | objects.restless;
        let changed = if stale_lines == u64::MAX { source.differing_lines(twin, stale_lines) } else { stale_lines };
        let (lines, mut unsettled) = (changed | suspects, 0);
        for line in each_line(lines) {
            let nonzero = source.line(line).merge(twin.line(line), hot.private.then(|| page.line(line)));
            if objects.all & !objects.restless & (1 << line) != 0 && nonzero & hot.record.object_bytes(line) != 0 {
                unsettled |= 1 << line;
            }
        }
        // Lines that held no object when they were copied may have gained one since.
        self.memory.hot[index] = Hot { seen: status, unsettled: unsettled | !objects.all, ..hot };
    }

    #[inline]
    pub(super) fn is_disturbed(&self) -> bool {
        world().disturbances.load(Ordering::Acquire) != self.memory.disturbances_seen
    }
}
