//! Commits in deterministic mode, where the store must not change during a parallel phase.
//!
//! A commit made then only brings the twin up to date and notes the changed bytes, which are published with the token.

use super::diff::{each_line, lines_in};
use super::{MOST_RUNS, store};
use crate::sys::{PAGE, Span};
use crate::threads::Thread;

/// Widens conflicting bytes to the aligned four around them, so that the last writer's value wins whole: the bytes that
/// it left as they were may be part of it too.
fn whole_words(bytes: u64) -> u64 {
    ((bytes | bytes >> 1 | bytes >> 2 | bytes >> 3) & 0x1111_1111_1111_1111) * 0xf
}

impl Thread {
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
            self.memory.hot[index].finish_writing(start, hot.pending, self.turn.round());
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
                lines_in(object, page).for_each(|(line, bytes)| visit(self, index, line, bytes));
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
}
