//! Reads the events once, and puts each write to the bytes in question into the table.

use std::ops::Range;

use inspector_format::container::Recording;
use inspector_format::event::{Access, Event, MapKind, Opening};
use inspector_format::mask::ByteMask;
use inspector_format::{PAGE_SIZE, SiteId, Stamp};
use inspector_graph::{Graph, Label, NodeId, Progress, RangeMap, Span, Step};

use super::blocks::Frees;
use super::sync_objects::SyncObjects;
use super::table::{Table, lines_of};
use super::write::{Cause, UNBOUNDED, Write};
use crate::bytes::{LINE_BYTES, line_bits};
use crate::objects::mapping_label;

/// A node's first write to a page, which hit the bytes in question.
pub struct Trap {
    pub node: NodeId,
    pub address: u64,
    pub site: SiteId,
}

pub struct Gathered {
    pub table: Table,
    /// By node.
    pub traps: Vec<Trap>,
    /// The last birth of the first byte.
    pub home: Option<Write>,
    /// Whether the first byte is in a mapping that other processes can write.
    pub is_shared: bool,
    was_opened: bool,
}

impl Gathered {
    /// Whether a write to the first byte would be in the recording.
    pub fn is_tracked(&self, graph: &Graph) -> bool {
        let (address, born) = (self.table.bytes.start, self.home.map_or(0, |home| home.earliest));
        // glibc keeps a thread's variables and its control block above its stack.
        let is_thread_local = graph.threads().iter().any(|thread| {
            (thread.stack.end..thread.handle.saturating_add(PAGE_SIZE)).contains(&address)
                && graph.node(thread.nodes.first).start >= born
        });
        let is_programs = match self.home.map(|home| home.cause) {
            Some(Cause::Birth(Label::Block { by_libc, .. }, _)) => !by_libc,
            Some(_) => !self.is_shared,
            None => graph.symbols.module_at(address).is_some_and(|module| !module.glibc),
        };
        graph.process.tracing.writes || !is_thread_local && (self.was_opened || is_programs)
    }
}

struct Gatherer<'a> {
    graph: &'a Graph,
    at: Option<NodeId>,
    found: Gathered,
    frees: Frees,
    objects: SyncObjects,
    step: Step,
    /// The last node in which the program's own code ran.
    running: NodeId,
    commits: u64,
    /// When the thread last committed everything and refreshed it, as far as the log shows.
    committed: Stamp,
    /// For the loose bytes in question, the node and stamp at which they were opened.
    loose: RangeMap<(NodeId, Stamp)>,
}

/// With `at`, leaves out what is known to come after the end of that node.
pub fn gather(
    recording: &Recording,
    graph: &Graph,
    bytes: &Range<u64>,
    at: Option<NodeId>,
    progress: Progress<'_>,
) -> Gathered {
    let mut gatherer = Gatherer {
        graph,
        at,
        found: Gathered {
            table: Table::new(bytes.clone()),
            traps: Vec::new(),
            home: None,
            is_shared: false,
            was_opened: false,
        },
        frees: Frees::around(recording, graph, bytes),
        objects: SyncObjects::within(graph, bytes),
        step: Step { node: NodeId(0), stamp: 0, in_call: false },
        running: NodeId(0),
        commits: 0,
        committed: 0,
        loose: RangeMap::default(),
    };
    graph.walk(recording, progress, |step, event| gatherer.add(step, event));
    gatherer.close(0..u64::MAX, UNBOUNDED);
    gatherer.found
}

/// Not cut off at any limit, since the user may ask about any address.
fn extent(address: u64, length: u64) -> Range<u64> {
    address..address.saturating_add(length)
}

impl Gatherer<'_> {
    #[inline(always)]
    fn add(&mut self, step: Step, event: &Event<'_>) {
        if let Event::ThreadStart { stack, stack_size, routine, .. } = *event {
            return self.start_thread(step, extent(stack, stack_size), routine);
        }
        let before = std::mem::replace(&mut self.step, step).stamp;
        self.running = if step.in_call { self.running } else { step.node };
        let traced = self.graph.process.tracing.writes;
        match *event {
            Event::Return { .. } => return self.count_commit(step.stamp),
            Event::Changed { address, contested, bytes } if self.is_near(address) => {
                let cause = if contested { Cause::Contested } else { Cause::Change };
                self.write_mask(address, bytes, Write { earliest: self.committed, ..self.write(cause, 0) });
            }
            Event::Accessed { address, access, site, first, last, bytes }
                if access != Access::Read && self.is_near(address) =>
            {
                self.write_mask(address, bytes, Write { accesses: (first, last), ..self.write(Cause::Store, site) });
            }
            Event::Touch { address, access, site }
                if access != Access::Read && !traced && self.found.table.bytes.contains(&address) =>
            {
                self.found.traps.push(Trap { node: step.node, address, site });
                self.write_range(extent(address, 1), self.write(Cause::Change, 0));
            }
            Event::Open { address, pages, opening } => self.open(address, pages, opening == Opening::Loose && !traced),
            Event::Close { address, pages } => self.close_now(extent(address, pages.saturating_mul(PAGE_SIZE))),
            Event::CloseAll {} | Event::ThreadEnd { .. } => self.close_now(0..u64::MAX),
            Event::Kernel { address, length, access, site } => {
                let length = if access == Access::Read { 0 } else { length };
                self.write_range(extent(address, length), self.write(Cause::Kernel, site));
                self.count_commit(self.committed);
            }
            Event::Input { file, offset, address, length, site, .. } => {
                let offset = offset.map(|offset| offset.wrapping_sub(address));
                let write = self.write(Cause::Input(self.graph.process.file_index(file), offset), site);
                let bytes = extent(address, if address == 0 { 0 } else { length });
                self.write_range(bytes, Write { earliest: before, ..write });
                self.count_commit(step.stamp);
            }
            Event::Output { .. } | Event::Committed {} => self.count_commit(step.stamp),
            Event::Opaque { syscall, site } => self.write_range(0..u64::MAX, self.write(Cause::Opaque(syscall), site)),
            Event::Move { from, to, length, site } if from != to => {
                self.write_range(extent(to, length), self.write(Cause::Move, site));
            }
            Event::Allocate { address, size, site, by_libc } => {
                let cause = Cause::Birth(Label::Block { site, by_libc }, address);
                self.write_range(extent(address, size), self.write(cause, site));
            }
            Event::Free { address, site } => {
                let bytes = extent(address, self.frees.next_size(address));
                self.write_range(bytes, self.write(Cause::Free, site));
            }
            Event::Map { address, length, kind, file, site, .. } => {
                let cause = Cause::Birth(mapping_label(self.graph, kind, file, site), address);
                self.write_at_stamp(extent(address, length), cause, site);
                if self.found.home.is_some_and(|home| (home.cause, home.latest) == (cause, step.stamp)) {
                    self.found.is_shared = matches!(kind, MapKind::SharedFile | MapKind::SharedAnonymous);
                }
            }
            Event::Unmap { address, length, site, .. } => {
                self.write_at_stamp(extent(address, length), Cause::Unmap, site);
            }
            Event::ObjectInit { kind, address, site, .. } => {
                self.write_range(extent(address, kind.size()), self.write(Cause::Init(kind), site));
            }
            Event::ObjectDestroy { kind, address, site } => {
                self.write_range(extent(address, kind.size()), self.write(Cause::Destroy(kind), site));
            }
            _ => {}
        }
        // A `Return` does not come here: unless the call waited, its stamp is only a lower bound on the time.
        if step.stamp != before || matches!(event, Event::Call { .. } | Event::ThreadEnd { .. }) {
            self.found.table.bound(step.stamp);
        }
    }

    fn start_thread(&mut self, step: Step, stack: Range<u64>, routine: SiteId) {
        self.close(0..u64::MAX, UNBOUNDED);
        self.found.table.start_thread(step.node);
        (self.step, self.running) = (step, step.node);
        self.count_commit(step.stamp);
        let cause = Cause::Birth(Label::Stack(self.graph.node(step.node).thread), stack.start);
        self.write_at_stamp(stack, cause, routine);
    }

    fn count_commit(&mut self, stamp: Stamp) {
        (self.commits, self.committed) = (self.commits + 1, stamp);
    }

    fn is_near(&self, page: u64) -> bool {
        let bytes = &self.found.table.bytes;
        (bytes.start / PAGE_SIZE..bytes.end.div_ceil(PAGE_SIZE)).contains(&(page / PAGE_SIZE))
    }

    fn clip(&self, range: Range<u64>) -> Range<u64> {
        range.start.max(self.found.table.bytes.start)..range.end.min(self.found.table.bytes.end)
    }

    fn open(&mut self, address: u64, pages: u64, is_loose: bool) {
        let bytes = self.clip(extent(address, pages.saturating_mul(PAGE_SIZE)));
        if !bytes.is_empty() {
            self.found.was_opened = true;
            self.close_now(bytes.clone());
            if is_loose {
                self.loose.insert(bytes, (self.step.node, self.step.stamp));
            }
        }
    }

    fn close_now(&mut self, bytes: Range<u64>) {
        self.close(bytes, if self.step.in_call { self.graph.node(self.running).end } else { UNBOUNDED });
    }

    fn close(&mut self, bytes: Range<u64>, latest: Stamp) {
        let mut closed = Vec::new();
        self.loose.remove(bytes, |bytes, opened| closed.push((bytes, opened)));
        for (bytes, (first, earliest)) in closed {
            if first <= self.running {
                let nodes = Span { first, last: self.running };
                self.write_range(bytes, Write { nodes, earliest, latest, ..self.write(Cause::Loose, 0) });
            }
        }
    }

    #[inline]
    fn write(&self, cause: Cause, site: SiteId) -> Write {
        let (nodes, earliest) = (Span::of(self.step.node), self.step.stamp);
        Write { nodes, cause, site, earliest, latest: UNBOUNDED, commits: self.commits, accesses: (0, 0) }
    }

    fn write_at_stamp(&mut self, bytes: Range<u64>, cause: Cause, site: SiteId) {
        let (earliest, latest) = (self.step.stamp.saturating_sub(1), self.step.stamp);
        self.write_range(bytes, Write { earliest, latest, ..self.write(cause, site) });
    }

    #[inline]
    fn write_range(&mut self, bytes: Range<u64>, write: Write) {
        let bytes = self.clip(bytes);
        let Some(is_past) = (!bytes.is_empty()).then(|| self.is_past(&write)).flatten() else { return };
        let is_newer = self.found.home.is_none_or(|home| home.earliest <= write.earliest);
        if write.cause.is_birth() && bytes.start == self.found.table.bytes.start && is_newer {
            (self.found.home, self.found.is_shared) = (Some(write), false);
        }
        for (line, bits) in lines_of(bytes) {
            self.found.table.add(line, bits, write, is_past, self.step.stamp);
        }
    }

    fn write_mask(&mut self, page: u64, mask: ByteMask<'_>, write: Write) {
        let Some(is_past) = self.is_past(&write) else { return };
        for (line, bits) in mask.lines() {
            let line = page - page % PAGE_SIZE + line as u64 * LINE_BYTES;
            let mut bits = bits & line_bits(&self.found.table.bytes, line);
            if bits != 0 && write.cause == Cause::Contested {
                bits &= !self.objects.busy_bits(line, write.earliest..self.graph.node(self.step.node).end);
            }
            if bits != 0 {
                self.found.table.add(line, bits, write, is_past, self.step.stamp);
            }
        }
    }

    /// Whether the write certainly came before the moment in question, or `None` if it certainly came after.
    fn is_past(&self, write: &Write) -> Option<bool> {
        let Some(at) = self.at else { return Some(true) };
        let (moment, node) = (self.graph.node(at), self.graph.node(write.nodes.first));
        if node.thread == moment.thread {
            return (write.nodes.first <= at).then_some(true);
        }
        (write.earliest < moment.end)
            .then(|| node.end.min(write.latest) <= moment.start && !self.graph.may_withhold(write.nodes.last, at))
    }
}
