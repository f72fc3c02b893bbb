//! Publishes and logs a thread's writes.

use inspector_format::event::{Cost, Event};
use inspector_format::mask::{LINE, MaskBuilder};

use super::diff::{bits_in, each_line};
use super::{Hot, store};
use crate::sys::{self, PAGE, Span};
use crate::threads::Thread;
use crate::world::{layout, world};

/// Comparing a private page so many times costs as much as closing it and opening it again.
const COMMITS_PER_TRAP: u16 = 64;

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
        let defers = self.turn.defers();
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

    pub(super) fn each_hot_in(&mut self, span: Span, mut visit: impl FnMut(&mut Self, usize)) {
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
    pub(super) fn commit_page(&mut self, index: usize, candidates: u64) {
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
        let (defers, is_logged) = (self.turn.defers(), layout().settings.records);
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
            self.memory.hot[index].finish_writing(start, lines, self.turn.round());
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
