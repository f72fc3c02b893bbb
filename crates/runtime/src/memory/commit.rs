//! Publishes a thread's writes, and brings in those of others.

use std::sync::atomic::Ordering;

use inspector_format::event::{Cost, Event};
use inspector_format::mask::LINE;

use super::diff::each_line;
use super::{Hot, store};
use crate::sys::{self, PAGE, Span};
use crate::threads::Thread;
use crate::world::{layout, world};

/// The members of `span` among the 64 units of `unit` bytes that start at `start`.
#[inline]
fn bits_in(span: Span, start: usize, unit: usize) -> u64 {
    let part = span.clip(Span::at(start, 64 * unit));
    if part.is_empty() {
        return 0;
    }
    let (first, end) = ((part.start - start) / unit, (part.end - start).div_ceil(unit));
    u64::MAX >> (64 - (end - first)) << first
}

impl Thread {
    /// Publishes and logs all that the thread has written.
    #[inline]
    pub fn commit(&mut self) {
        self.flush_heap_journal();
        self.memory.pages_handled += self.memory.hot.len();
        let (mut expired, guarded) = (false, self.sync.holds_locks());
        for index in 0..self.memory.hot.len() {
            let changed = self.commit_page(index, u64::MAX);
            let hot = &mut self.memory.hot[index];
            hot.idle = if changed { 0 } else { hot.idle.saturating_add(1) };
            hot.guarded |= changed && guarded;
            expired |= hot.idle > hot.idle_limit;
        }
        self.shed_hot_pages(expired);
    }

    /// Books the time since `started` as the cost of committing, and returns the time now.
    #[inline]
    pub fn charge_commit(&mut self, started: u64) -> u64 {
        let now = sys::cycles();
        self.memory.governor.advance(now);
        self.memory.governor.charge(now.wrapping_sub(started), std::mem::take(&mut self.memory.pages_handled));
        self.log.spend(Cost::Commits, now.wrapping_sub(started));
        now
    }

    /// Publishes the lines that `span` touches.
    pub fn commit_span(&mut self, span: Span) {
        self.flush_heap_journal();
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

    /// Says whether any of the `candidates` among the page's lines had changed.
    #[inline]
    fn commit_page(&mut self, index: usize, candidates: u64) -> bool {
        let hot = self.memory.hot[index];
        let [page, twin, _] = self.memory.versions(&hot);
        let lines = if candidates.count_ones() > 4 {
            page.differing_lines(twin) & candidates
        } else {
            let differs = |&line: &usize| page.line(line).differing_bytes(twin.line(line)) != 0;
            each_line(candidates).filter(differs).map(|line| 1 << line).sum()
        };
        if lines != 0 {
            self.commit_lines(index, lines);
        }
        lines != 0
    }

    fn commit_lines(&mut self, index: usize, lines: u64) {
        let hot = self.memory.hot[index];
        let [page, twin, stored] = self.memory.versions(&hot);
        let mut changes = [0; PAGE / LINE];
        let start = hot.private.then(|| hot.record.start_writing());
        for line in each_line(lines) {
            changes[line] = page.line(line).differing_bytes(twin.line(line));
            let bytes = page.line(line).read();
            if hot.private {
                stored.line(line).write_chosen(&bytes, changes[line]);
            }
            twin.line(line).write(&bytes);
        }
        let mut contested = false;
        if let Some(start) = start {
            let stop = hot.record.stop_writing();
            if start.before == hot.seen && stop.before == start.after {
                self.memory.hot[index].seen = stop.after;
            }
        } else {
            contested = hot.seen.writers() > 1 || !hot.record.status().has_same_writes(hot.seen) || self.is_disturbed();
        }
        // Inside a synchronisation call only glibc's frames change.
        if !self.sync.in_call() {
            self.log_changes(&hot, lines, &changes, contested);
        }
    }

    #[inline]
    fn log_changes(&mut self, hot: &Hot, lines: u64, changes: &[u64; PAGE / LINE], contested: bool) {
        let page = Span::at(hot.address, PAGE);
        let noise = [self.dead_stack(), layout().host.linkage_table].map(|span| span.clip(page));
        let is_noisy = noise.iter().any(|span| !span.is_empty());
        // Other threads change synchronisation objects without counting as writers of the page.
        let shares_objects = !hot.private && hot.record.status().holds_objects() && world().threads.live() > 1;
        let object_lines = if shares_objects && !contested { hot.record.object_lines() & lines } else { 0 };

        let mut log = |lines: u64, contested: bool, select: &dyn Fn(usize) -> u64| {
            self.memory.mask.clear();
            for line in each_line(lines) {
                let start = hot.address + line * LINE;
                let ignored = if is_noisy { bits_in(noise[0], start, 1) | bits_in(noise[1], start, 1) } else { 0 };
                self.memory.mask.push(line, changes[line] & !ignored & select(line));
            }
            if !self.memory.mask.is_empty() {
                self.log.push(Event::Changed {
                    address: hot.address as u64,
                    contested,
                    bytes: self.memory.mask.mask(),
                });
            }
        };
        let objects = |line: usize| if object_lines & (1 << line) != 0 { hot.record.object_bytes(line) } else { 0 };
        log(lines, contested, &|line| !objects(line));
        if object_lines != 0 {
            log(object_lines, true, &objects);
        }
    }

    #[inline]
    fn is_disturbed(&self) -> bool {
        world().disturbances.load(Ordering::Acquire) != self.memory.disturbances_seen
    }

    /// Brings in what others have committed. The program has not run since the last commit.
    #[inline]
    pub fn refresh(&mut self) {
        let disturbances = world().disturbances.load(Ordering::Acquire);
        let disturbed = std::mem::replace(&mut self.memory.disturbances_seen, disturbances) != disturbances;
        for index in 0..self.memory.hot.len() {
            self.refresh_page(index, disturbed);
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

    #[inline]
    fn refresh_page(&mut self, index: usize, disturbed: bool) {
        let hot = self.memory.hot[index];
        let status = hot.record.status();
        let stale = disturbed || status != hot.seen || status.writers() > u64::from(!hot.private);
        if !stale && !status.holds_objects() {
            return;
        }
        self.memory.hot[index].seen = status;
        let [page, twin, stored] = self.memory.versions(&hot);
        let source = if hot.private { stored } else { page };
        for line in each_line(if stale { source.differing_lines(twin) } else { hot.record.object_lines() }) {
            let fresh = source.line(line).read();
            if hot.private {
                match page.line(line).differing_bytes(twin.line(line)) {
                    0 => page.line(line).write(&fresh),
                    ours => page.line(line).write_chosen(&fresh, !ours),
                }
            }
            twin.line(line).write(&fresh);
        }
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
