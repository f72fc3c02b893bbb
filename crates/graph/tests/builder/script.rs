//! Writes recordings by hand. Every stamp is later than all before it, so a script reads in the order of time.

#![allow(dead_code, reason = "the tests of several crates share this file, and each uses a part")]

use std::collections::BTreeMap;

use inspector_format::container::{Recording, Writer};
use inspector_format::event::{Access, Ending, Event, EventCodec, Opening};
use inspector_format::mask::MaskBuilder;
use inspector_format::note::{FileKind, MemoryModel, Note};
use inspector_format::symbols::SymbolRecord;
use inspector_format::sync_op::SyncOp;
use inspector_format::trailer::Trailer;
use inspector_format::{PAGE_SIZE, SiteId, Stamp};
use inspector_graph::{DataFlow, Graph, Span};

/// Where the program is loaded, and where its variables start.
pub const BASE: u64 = 0x40_0000;
pub const DATA: u64 = BASE + 0x4000;
pub const STACK_SIZE: u64 = 0x10_0000;
const CHUNK_BYTES: usize = 1 << 16;

/// Each thread has a stream, a stack and a handle, by its slot.
pub fn stack(slot: u32) -> u64 {
    0x7000_0000_0000 + u64::from(slot) * STACK_SIZE
}

#[derive(Default, Clone)]
pub struct Script {
    pub now: Stamp,
    /// The site of the calls that follow.
    pub site: SiteId,
    pub notes: Vec<u8>,
    pub symbols: Vec<u8>,
    pub streams: BTreeMap<u32, (EventCodec, Vec<Vec<u8>>)>,
    slots: BTreeMap<u32, u32>,
    locations: u32,
    /// In a deterministic run, how many turns there have been.
    turns: Option<u64>,
}

impl Script {
    /// Thread 0 has started.
    pub fn new() -> Self {
        let mut script = Self::default();
        script.note(Note::Image { pid: 7, program: b"/bin/app", memory: MemoryModel::Auto, exact: false, stamp: 0 });
        script.symbol(SymbolRecord::Module {
            base: BASE,
            size: 0x8000,
            loaded: 0,
            glibc: false,
            build_id: b"",
            path: b"/bin/app",
        });
        script.start(0, 0);
        script
    }

    /// From here on, each call and each thread's end takes a turn.
    pub fn take_turns(&mut self, seed: u64) {
        self.note(Note::Deterministic { seed });
        self.turns = Some(0);
    }

    pub fn turn(&mut self, thread: u32) {
        if let Some(number) = self.turns {
            self.event(thread, Event::Turn { number });
            self.turns = Some(number + 1);
        }
    }

    /// Ends the node without a turn, as the owner of a lock can.
    pub fn step_alone(&mut self, thread: u32) {
        let turns = self.turns.take();
        self.step(thread);
        self.turns = turns;
    }

    pub fn stamp(&mut self) -> Stamp {
        self.now += 1;
        self.now
    }

    pub fn note(&mut self, note: Note<'_>) {
        note.encode(&mut self.notes);
    }

    pub fn symbol(&mut self, record: SymbolRecord<'_>) {
        record.encode(&mut self.symbols);
    }

    /// Variables must come by rising address.
    pub fn variable(&mut self, name: &[u8], address: u64, size: u64) {
        self.symbol(SymbolRecord::Variable { module: 0, offset: address - BASE, size, glibc: false, name });
    }

    /// Adds a frame of `module` to `site`, outside those that it has.
    pub fn frame(&mut self, site: SiteId, module: u64, function: &[u8], file: &[u8], line: u32) {
        self.symbol(SymbolRecord::Location {
            address: BASE + 0x1000 + u64::from(self.locations),
            module: Some(module),
        });
        self.symbol(SymbolRecord::Frame { function, file, line });
        self.symbol(SymbolRecord::SiteLocation { site, location: self.locations });
        self.locations += 1;
    }

    pub fn file(&mut self, id: u32, kind: FileKind, inode: u64, path: &[u8]) {
        self.note(Note::File { id, kind, device: 1, inode, path });
    }

    pub fn event(&mut self, thread: u32, event: Event<'_>) {
        let (codec, chunks) = self.streams.entry(self.slots[&thread]).or_default();
        if chunks.last().is_none_or(|chunk| chunk.len() >= CHUNK_BYTES) {
            chunks.push(Vec::new());
        }
        codec.encode(&event, chunks.last_mut().unwrap());
    }

    pub fn start(&mut self, thread: u32, slot: u32) {
        self.slots.insert(thread, slot);
        let (stamp, stack) = (self.stamp(), stack(slot));
        self.event(
            thread,
            Event::ThreadStart {
                thread,
                tid: 7 + thread,
                handle: stack,
                stack,
                stack_size: STACK_SIZE,
                routine: 0,
                stamp,
            },
        );
    }

    pub fn spawn_in(&mut self, parent: u32, thread: u32, slot: u32) {
        self.sync(parent, SyncOp::Create, thread.into());
        self.start(thread, slot);
    }

    pub fn spawn(&mut self, parent: u32, thread: u32) {
        self.spawn_in(parent, thread, thread);
    }

    pub fn end(&mut self, thread: u32) {
        self.turn(thread);
        let stamp = self.stamp();
        self.event(thread, Event::ThreadEnd { how: Ending::Exited, code: 0, site: 0, syscall: None, stamp });
    }

    pub fn join(&mut self, parent: u32, thread: u32) {
        self.end(thread);
        self.sync(parent, SyncOp::Join, stack(self.slots[&thread]));
    }

    pub fn call(&mut self, thread: u32, op: SyncOp, object: u64, second: u64) {
        let stamp = self.stamp();
        self.event(thread, Event::Call { op, object, second, site: self.site, resumed: false, stamp });
        self.turn(thread);
    }

    pub fn finish(&mut self, thread: u32, error: u8) {
        let stamp = self.stamp();
        self.event(thread, Event::Return { error, stamp });
    }

    /// A call that succeeds at once.
    pub fn sync(&mut self, thread: u32, op: SyncOp, object: u64) {
        self.call(thread, op, object, 0);
        self.finish(thread, 0);
    }

    /// Ends the node without ordering anything.
    pub fn step(&mut self, thread: u32) {
        self.sync(thread, SyncOp::CondSignal, 0x10);
    }

    pub fn open(&mut self, thread: u32, address: u64, pages: u64, opening: Opening) {
        self.event(thread, Event::Open { address: address / PAGE_SIZE * PAGE_SIZE, pages, opening });
    }

    /// `bits` are bytes of the line that holds `address`, counted from `address`.
    pub fn changed(&mut self, thread: u32, address: u64, bits: u64, contested: bool) {
        let mut mask = MaskBuilder::new();
        mask.push((address % PAGE_SIZE / 64) as usize, bits << (address % 64));
        self.event(thread, Event::Changed { address: address / PAGE_SIZE * PAGE_SIZE, contested, bytes: mask.mask() });
    }

    /// Changes four bytes.
    pub fn write(&mut self, thread: u32, address: u64) {
        self.changed(thread, address, 0xf, false);
    }

    /// A trapped read, whose page is closed again at once.
    pub fn read(&mut self, thread: u32, address: u64) {
        self.open(thread, address, 1, Opening::Read);
        self.event(thread, Event::Touch { address, access: Access::Read, site: 0 });
        self.event(thread, Event::Close { address: address / PAGE_SIZE * PAGE_SIZE, pages: 1 });
    }

    pub fn input(&mut self, thread: u32, file: u32, offset: Option<u64>, address: u64, length: u64) {
        let stamp = self.stamp();
        self.event(thread, Event::Input { file, offset, address, length, site: 0, stamp });
    }

    pub fn output(&mut self, thread: u32, file: u32, offset: Option<u64>, address: u64, length: u64) {
        let stamp = self.stamp();
        self.event(thread, Event::Output { file, offset, address, length, site: 0, stamp });
    }

    pub fn write_image(&self, writer: &mut Writer<Vec<u8>>) {
        writer.image().unwrap();
        writer.notes(&self.notes).unwrap();
        for (&stream, (_, chunks)) in &self.streams {
            chunks.iter().for_each(|chunk| writer.events(stream, chunk).unwrap());
        }
        writer.symbols(&self.symbols).unwrap();
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut writer = Writer::new(Vec::new(), false).unwrap();
        self.write_image(&mut writer);
        writer.trailer(&Trailer { wait_status: Some(0), ..Trailer::default() }).unwrap();
        writer.into_inner()
    }

    pub fn build(&self) -> Built {
        let recording = Recording::from_bytes(self.bytes()).unwrap();
        let (graph, data) = DataFlow::build_with_graph(&recording, None, &mut |_, _| {}).unwrap();
        Built { recording, graph, data }
    }
}

pub struct Built {
    pub recording: Recording,
    pub graph: Graph,
    pub data: DataFlow,
}

impl Built {
    pub fn span(&self, span: Span) -> String {
        let first = self.graph.name(span.first);
        if span.is_single() { first.to_string() } else { format!("{first}-{}", self.graph.name(span.last).index) }
    }

    /// Sorted.
    pub fn sync_edges(&self) -> Vec<String> {
        let text =
            |edge: inspector_graph::SyncEdge| format!("{} > {}", self.graph.name(edge.from), self.graph.name(edge.to));
        let mut edges: Vec<_> = self.graph.sync_edges().map(text).collect();
        edges.sort();
        edges
    }

    /// Sorted, each with its labels and with what is unusual about it.
    pub fn data_edges(&self) -> Vec<String> {
        let mut edges = Vec::new();
        for edge in self.data.edges() {
            let mut labels: Vec<_> =
                edge.labels().map(|label| self.data.labels()[label.0 as usize].text(&self.graph)).collect();
            labels.sort();
            let marks = [
                (!edge.marks.writer_exact, " writer?"),
                (!edge.marks.reader_exact, " reader?"),
                (!edge.is_byte_granular(), " page"),
                (!edge.marks.ordered, " unordered"),
                (edge.marks.own_stack, " own"),
                (edge.marks.libc, " libc"),
                (edge.marks.through_file, " file"),
            ];
            let marks: String = marks.into_iter().filter_map(|(applies, mark)| applies.then_some(mark)).collect();
            edges.push(format!("{} > {} [{}]{marks}", self.span(edge.from), self.span(edge.to), labels.join(", ")));
        }
        edges.sort();
        edges
    }
}
