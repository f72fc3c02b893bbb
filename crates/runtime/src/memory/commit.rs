//! Publishes a thread's writes, and brings in those of others.

use std::sync::atomic::Ordering;

use inspector_format::event::{Cost, Event};
use inspector_format::mask::{LINE, MaskBuilder};

use super::diff::each_line;
use super::pages::{ObjectLines, Status};
use super::{Hot, store};
use crate::sys::{self, PAGE, Span};
use crate::threads::Thread;
use crate::world::{layout, world};

/// Comparing a private page so many times costs as much as closing it and opening it again.
const COMMITS_PER_TRAP: u16 = 64;

/// The members of `span` among the 64 units of `unit` bytes that start at `start`.
#[inline]
pub(super) fn bits_in(span: Span, start: usize, unit: usize) -> u64 {
    let part = span.clip(Span::at(start, 64 * unit));
    if part.is_empty() {
        return 0;
    }
    let (first, end) = ((part.start - start) / unit, (part.end - start).div_ceil(unit));
    u64::MAX >> (64 - (end - first)) << first
}

impl Thread {
    /// Publishes and logs all that the thread has written.
    pub fn commit(&mut self) {
        self.commit_above(0);
    }

    /// As [`Self::commit`], less the lines below `floor` in its page, which change with every call and mean nothing.
    #[inline]
    pub fn commit_above(&mut self, floor: usize) {
        self.flush_journals();

        let (mut expired, guarded, stack_page) = (false, self.sync.holds_locks(), Span::around(floor, PAGE).start);
        let defers = self.turn.defers;
        for index in 0..self.memory.hot.len() {
            let hot = &self.memory.hot[index];
            let (is_stack, [page, twin, _]) = (hot.address == stack_page, self.memory.versions(hot));
            let lines = page.differing_lines(twin, if is_stack { u64::MAX << (floor % PAGE / LINE) } else { u64::MAX });
            let hot = &mut self.memory.hot[index];
            hot.idle = if lines | hot.pending != 0 || is_stack { 0 } else { hot.idle.saturating_add(1) };
            hot.guarded |= lines != 0 && guarded;
            // A page that is written thinly is not part of a stream, and is likely to be written again.
            if defers && (1..=8).contains(&lines.count_ones()) {
                hot.idle_limit = COMMITS_PER_TRAP;
            }
            expired |= hot.idle > hot.idle_limit;
            // The order of the stores is lost. What may be a flag or a pointer goes last, after what it would publish.
            let may_publish = hot.private && (hot.precious || lines.count_ones() <= 2);
            let list = &mut self.memory.publishers[usize::from(hot.precious)];
            if lines != 0 && !(may_publish && list.push((index, lines))) {
                self.commit_lines(index, lines);
            }
        }
        for list in 0..self.memory.publishers.len() {
            while let Some((index, lines)) = self.memory.publishers[list].pop() {
                self.commit_lines(index, lines);
            }
        }
        self.shed_hot_pages(expired, stack_page);
    }

    /// Books the time since `started` as the cost of each of `count` commits, and returns the time now.
    #[inline]
    pub fn charge_commits(&mut self, started: u64, count: u64) -> u64 {
        let now = sys::cycles();
        let cycles = self.memory.governor.cost(started, now) * count;
        self.memory.governor.charge(cycles);
        self.log.spend_on(Cost::Commits, count, cycles);
        now
    }

    /// Publishes the lines that `span` touches.
    pub fn commit_span(&mut self, span: Span) {
        self.flush_journals();
        self.each_hot_in(span, |thread, index| {
            thread.commit_page(index, bits_in(span, thread.memory.hot[index].address, LINE));
        });
    }

    fn each_hot_in(&mut self, span: Span, mut visit: impl FnMut(&mut Self, usize)) {
        if span.len() / PAGE >= self.memory.hot.len() {
            for index in 0..self.memory.hot.len() {
                if span.overlaps(Span::at(self.memory.hot[index].address, PAGE)) {
                    visit(self, index);
                }
            }
            return;
        }
        for offset in span.pages().filter_map(store::try_offset) {
            if let Some(index) = self.memory.states[offset / PAGE].hot_index() {
                visit(self, index);
            }
        }
    }

    /// Commits those of the `candidates` among the page's lines that have changed.
    #[inline]
    fn commit_page(&mut self, index: usize, candidates: u64) {
        let [page, twin, _] = self.memory.versions(&self.memory.hot[index]);
        let lines = page.differing_lines(twin, candidates);
        if lines != 0 {
            self.commit_lines(index, lines);
        }
    }

    fn commit_lines(&mut self, index: usize, lines: u64) {
        let hot = self.memory.hot[index];
        let [page, twin, stored] = self.memory.versions(&hot);
        let noise = [self.dead_stack(), layout().host.linkage_table].map(|span| span.clip(Span::at(hot.address, PAGE)));
        let is_noisy = noise.iter().any(|span| !span.is_empty());
        let (defers, is_logged) = (self.turn.defers, layout().settings.records);
        let start = (hot.private && !defers).then(|| hot.record.start_writing());
        self.memory.mask.clear();
        for line in each_line(lines) {
            let changes = page.line(line).commit(twin.line(line), start.as_ref().map(|_| stored.line(line)));
            if defers {
                self.put_off(index, line, changes);
            }
            if !is_logged {
                continue;
            }
            let start = hot.address + line * LINE;
            let ignored = if is_noisy { bits_in(noise[0], start, 1) | bits_in(noise[1], start, 1) } else { 0 };
            self.memory.mask.push(line, changes & !ignored);
        }
        if let Some(start) = start {
            self.memory.hot[index].finish_writing(start, lines, self.turn.round);
        }
        // Inside a synchronisation call only glibc's frames change.
        if self.sync.in_call() || self.memory.mask.is_empty() {
            return;
        }
        self.memory.governor.charge_logging(self.memory.mask.len());
        let status = hot.record.status();
        let is_contested = || hot.seen.writers() > 1 || !status.has_same_writes(hot.seen) || self.is_disturbed();
        let contested = !hot.private && is_contested();
        // Other threads change synchronisation objects without counting as writers of the page.
        if !hot.private && !contested && status.holds_objects() && world().threads.live() > 1 {
            return self.log_changes_beside_objects(&hot);
        }
        self.log.push(Event::Changed { address: hot.address as u64, contested, bytes: self.memory.mask.mask() });
    }

    fn log_changes_beside_objects(&mut self, hot: &Hot) {
        let mut part = MaskBuilder::new();
        for contested in [false, true] {
            part.clear();
            for (line, changes) in self.memory.mask.mask().lines() {
                let objects = hot.record.object_bytes(line);
                part.push(line, changes & if contested { objects } else { !objects });
            }
            if !part.is_empty() {
                self.log.push(Event::Changed { address: hot.address as u64, contested, bytes: part.mask() });
            }
        }
    }

    #[inline]
    fn is_disturbed(&self) -> bool {
        world().disturbances.load(Ordering::Acquire) != self.memory.disturbances_seen
    }

    /// Brings in what others have committed. The program has not run since the last commit.
    #[inline]
    pub fn refresh(&mut self) {
        if self.turn.defers {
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
            for line in each_line(bits_in(span, hot.address, LINE)) {
                twin.line(line).write_chosen(&page.line(line).read(), bits_in(span, hot.address + line * LINE, 1));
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
        if (stale || status.holds_objects()) && !self.turn.defers {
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

    /// A blocked thread does not count as a writer, so that what others write meanwhile is known to be theirs.
    pub fn count_as_writer(&mut self, writing: bool) {
        for hot in self.memory.hot.iter_mut().filter(|hot| !hot.private) {
            let step = if writing { hot.record.start_writing() } else { hot.record.stop_writing() };
            if step.before == hot.seen && step.before.writers() == u64::from(!writing) {
                hot.seen = step.after;
            }
        }
    }

    pub fn credit_blocked_time(&mut self, cycles: u64) {
        self.memory.governor.was_blocked(cycles);
    }
}
