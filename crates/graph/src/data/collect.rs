//! Follows one stream: which node it is in, which pages it has open, and what it has written.

use std::ops::Range;

use inspector_format::event::{Access, Event, MapKind, Opening};
use inspector_format::sync_op::{Effect, ObjectKind, SyncOp};
use inspector_format::{FileId, PAGE_SIZE, SiteId};

use super::access::{LINE_BYTES, Mapping, Read, ReadKind, SPACE_END, Write, WriteKind, extent, page_of};
use super::label::{Label, LabelId};
use super::memory::{Line, Memory, object_bytes};
use super::transfer::{self, Transfer};
use crate::error::within;
use crate::outline::Outline;
use crate::range_map::RangeMap;
use crate::{BuildError, NodeId, Span, limits};

/// What all streams have given so far.
pub struct Collected<'a> {
    pub memory: Memory<'a>,
    pub inputs: Vec<Transfer>,
    pub outputs: Vec<Transfer>,
    /// By node, what holds the object of the call that ends it.
    pub object_labels: Vec<LabelId>,
}

impl<'a> Collected<'a> {
    pub fn new(outline: &'a Outline<'a>) -> Self {
        let mut memory = Memory::new(outline);
        let object_labels = vec![memory.layout.labels.id(Label::Page(0)); outline.node_count()];
        Self { memory, inputs: Vec::new(), outputs: Vec::new(), object_labels }
    }

    #[inline]
    pub fn check_size(&self) -> Result<(), BuildError> {
        let accesses = &self.memory.accesses;
        let count = accesses.count() + accesses.masks.len() / 8 + self.inputs.len() + self.outputs.len();
        within(count, limits::ACCESSES, "the number of reads and writes")
    }
}

/// A write is labelled when its node ends, for only then are all the node's blocks known.
enum Unlabelled {
    Range(Range<u64>, WriteKind),
    /// Holds indices into [`Collector::lines`].
    Lines {
        lines: Range<usize>,
        contested: bool,
    },
    Destroyed(Range<u64>),
}

/// So many are labelled without waiting for the node to end, which bounds the memory that they take.
const MOST_UNLABELLED: usize = 1 << 16;

pub struct Collector<'a> {
    outline: &'a Outline<'a>,
    /// The nodes of the current thread.
    thread: Option<Span>,
    node: NodeId,
    /// Whether `node` has ended in a call that has not yet returned.
    in_call: bool,
    /// For each open range, its first node and whether it is loose.
    open: RangeMap<(NodeId, bool)>,
    unlabelled: Vec<Unlabelled>,
    lines: Vec<Line>,
}

fn pages(address: u64, count: u64) -> Range<u64> {
    extent(page_of(address), count.saturating_mul(PAGE_SIZE))
}

impl<'a> Collector<'a> {
    pub fn new(outline: &'a Outline<'a>) -> Self {
        let (open, unlabelled, lines) = Default::default();
        Self { outline, thread: None, node: NodeId(0), in_call: false, open, unlabelled, lines }
    }

    #[inline(always)]
    pub fn add(&mut self, event: &Event<'_>, collected: &mut Collected<'_>) {
        if let Event::ThreadStart { thread, .. } = *event {
            return self.start_thread(thread, collected);
        }
        let Some(thread) = self.thread else { return };
        // What happens inside a call counts as a part of the node that the call starts.
        let next = if self.in_call { self.node.next() } else { self.node };
        let node = next.min(thread.last);
        let memory = &mut collected.memory;
        match *event {
            Event::ThreadEnd { .. } => self.finish_thread(collected),
            Event::Call { op, object, second, stamp, .. } => {
                memory.layout.advance(stamp);
                self.end_node(op, object, second, collected);
            }
            Event::Return { .. } => (self.node, self.in_call) = (node, false),
            Event::Open { address, pages: count, opening } => {
                self.close(pages(address, count), memory);
                self.open.insert(pages(address, count), (next, opening == Opening::Loose));
            }
            Event::Close { address, pages: count } => self.close(pages(address, count), memory),
            Event::CloseAll {} => self.close(0..SPACE_END, memory),
            Event::Touch { address, access, .. } => {
                self.access(extent(address, 1), access, ReadKind::Touch, node, memory)
            }
            Event::Kernel { address, length, access, .. } => {
                self.access(extent(address, length), access, ReadKind::Buffer, node, memory);
            }
            Event::Changed { address, contested, bytes } if address < SPACE_END => {
                let start = self.lines.len();
                self.lines
                    .extend(bytes.lines().map(|(line, bits)| (page_of(address) + line as u64 * LINE_BYTES, bits)));
                self.unlabelled.push(Unlabelled::Lines { lines: start..self.lines.len(), contested });
            }
            Event::Input { file, offset, address, length, site, .. } => {
                self.access(buffer(address, length), Access::Write, ReadKind::Buffer, node, memory);
                self.transfer(&mut collected.inputs, node, (file, offset, length, site));
            }
            Event::Output { file, offset, address, length, site, .. } => {
                self.access(buffer(address, length), Access::Read, ReadKind::Buffer, node, memory);
                self.transfer(&mut collected.outputs, node, (file, offset, length, site));
            }
            Event::Move { from, to, length, .. } => {
                self.access(extent(from, length), Access::Read, ReadKind::Buffer, node, memory);
                // Bytes that stay where they are keep their earlier writers.
                let kind = if from == to { WriteKind::Contested } else { WriteKind::Certain };
                self.unlabelled.push(Unlabelled::Range(extent(to, length), kind));
            }
            Event::Opaque { syscall, .. } => add_opaque(syscall, Span::of(node), memory),
            Event::Allocate { address, size, site, by_libc } => {
                memory.add_block(extent(address, size), Label::Block { site, by_libc }, node);
            }
            Event::Resize { address, size } => memory.resize_block(extent(address, size)),
            Event::Map { address, length, kind, file, offset, site, stamp } => {
                let is_file = matches!(kind, MapKind::PrivateFile | MapKind::SharedFile);
                let file = self.outline.process.file_index(file).filter(|_| is_file);
                let mapping = Mapping { address, file, offset, shared: kind == MapKind::SharedFile, site, stamp };
                self.remap(length, mapping, node, memory);
            }
            Event::Unmap { address, length, stamp, .. } => {
                self.remap(
                    length,
                    Mapping { address, file: None, offset: 0, shared: false, site: 0, stamp },
                    node,
                    memory,
                );
            }
            Event::ObjectInit { kind, address, .. } => memory.sync_objects.add(object_bytes(kind, address)),
            Event::ObjectDestroy { kind, address, .. } => {
                self.unlabelled.push(Unlabelled::Destroyed(object_bytes(kind, address)));
            }
            // A freed block keeps its writers, since a use after free reads what they wrote.
            Event::Free { .. } | Event::Committed {} | Event::Turn { .. } => {}
            Event::Branches { .. } | Event::Code { .. } | Event::Accessed { .. } | Event::Atomic { .. } => {}
            Event::ThreadStart { .. }
            | Event::Worker { .. }
            | Event::Time { .. }
            | Event::Spent { .. }
            | Event::SystemCall { .. }
            | Event::SystemReturn { .. }
            | Event::Handler { .. }
            | Event::Lent { .. }
            | Event::Sample { .. }
            | Event::Flushed {}
            | Event::Unfiltered { .. }
            | Event::Changed { .. } => {}
        }
        if self.unlabelled.len() >= MOST_UNLABELLED {
            self.label_writes(node, &mut collected.memory);
        }
    }

    pub fn finish_thread(&mut self, collected: &mut Collected<'_>) {
        if self.thread.take().is_some() {
            self.label_writes(self.node, &mut collected.memory);
            self.close(0..SPACE_END, &mut collected.memory);
        }
    }

    fn start_thread(&mut self, number: u32, collected: &mut Collected<'_>) {
        self.finish_thread(collected);
        let Some(thread) = self.outline.thread_numbered(number) else { return };
        (self.thread, self.node, self.in_call) = (Some(thread.nodes), thread.nodes.first, false);
        let stack = extent(thread.stack.start, thread.stack.end - thread.stack.start);
        collected.memory.add_stack(stack, self.outline.thread_of(self.node), self.node);
    }

    fn end_node(&mut self, op: SyncOp, object: u64, second: u64, collected: &mut Collected<'_>) {
        let memory = &mut collected.memory;
        let add_objects = |memory: &mut Memory<'_>| {
            if let Some(kind) = op.object_kind() {
                memory.sync_objects.add(object_bytes(kind, object));
            }
            if op.effect() == Effect::CondWait {
                memory.sync_objects.add(object_bytes(ObjectKind::Mutex, second));
            }
        };
        // Before, since another thread may be using the object already; after, since this node may have initialised it.
        add_objects(memory);
        if !self.unlabelled.is_empty() {
            self.label_writes(self.node, memory);
            add_objects(memory);
        }
        if !matches!(op.effect(), Effect::Create | Effect::Join) && object < SPACE_END {
            collected.object_labels[self.node.0 as usize] = memory.layout.run_at(object).label;
        }
        self.in_call = true;
    }

    fn access(&mut self, bytes: Range<u64>, access: Access, kind: ReadKind, node: NodeId, memory: &mut Memory<'_>) {
        if access != Access::Write {
            let file_mapping = memory.layout.file_mapping_at(bytes.start).unwrap_or(Read::UNMAPPED);
            memory.accesses.add_read(Read { bytes: bytes.clone(), nodes: Span::of(node), kind, file_mapping });
        }
        if access != Access::Read {
            self.unlabelled.push(Unlabelled::Range(bytes, WriteKind::Certain));
        }
    }

    fn transfer(&self, transfers: &mut Vec<Transfer>, node: NodeId, call: (FileId, Option<u64>, u64, SiteId)) {
        let (file, offset, length, site) = call;
        if let Some(file) = self.outline.process.file_index(file).filter(|_| length > 0) {
            let nodes = Span::of(node);
            transfer::append(transfers, Transfer { file, nodes, offset, length, mapped: false, exact: true, site });
        }
    }

    fn remap(&mut self, length: u64, mapping: Mapping, node: NodeId, memory: &mut Memory<'_>) {
        let bytes = extent(mapping.address, length);
        // The writes so far went to the old mapping, and perhaps through it to a file.
        self.label_writes(node, memory);
        let still_open: Vec<_> = self.open.overlapping(bytes.clone()).filter(|(_, (_, loose))| *loose).collect();
        for (range, _) in still_open {
            self.close(range.clone(), memory);
            self.open.insert(range, (node, true));
        }
        memory.add_mapping(bytes, mapping, node);
    }

    fn close(&mut self, bytes: Range<u64>, memory: &mut Memory<'_>) {
        let last = self.node;
        self.open.remove(bytes, |bytes, (first, loose)| {
            if first <= last {
                let nodes = Span { first, last };
                if loose {
                    memory.write_range(bytes.clone(), nodes, WriteKind::Loose);
                }
                memory.accesses.add_read(Read::new(bytes, nodes, ReadKind::Open));
            }
        });
    }

    fn label_writes(&mut self, node: NodeId, memory: &mut Memory<'_>) {
        for write in &self.unlabelled {
            match write {
                Unlabelled::Range(bytes, kind) => memory.write_range(bytes.clone(), Span::of(node), *kind),
                Unlabelled::Lines { lines, contested } => {
                    memory.write_lines(&self.lines[lines.clone()], node, *contested)
                }
                Unlabelled::Destroyed(bytes) => memory.sync_objects.remove(bytes.clone()),
            }
        }
        self.unlabelled.clear();
        self.lines.clear();
    }
}

/// The bytes of a transfer, which has none in memory if its address is 0.
fn buffer(address: u64, length: u64) -> Range<u64> {
    extent(address, if address == 0 { 0 } else { length })
}

fn add_opaque(syscall: u32, nodes: Span, memory: &mut Memory<'_>) {
    let label = memory.layout.labels.id(Label::Opaque(syscall));
    memory.accesses.add_read(Read::new(0..SPACE_END, nodes, ReadKind::Open));
    memory.accesses.add_write(Write::solid(0..SPACE_END, nodes, WriteKind::Loose, label));
}
