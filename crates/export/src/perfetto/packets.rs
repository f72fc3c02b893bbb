//! The few messages of Perfetto's protobuf format that a trace of tracks, slices and flows needs.

use std::io::{self, Write};

use inspector_format::wire::Sink;
use inspector_graph::text::printable;
use rustc_hash::FxHashMap;

/// Field numbers, each named after its message and its field in Perfetto's schema.
mod field {
    pub const TRACE_PACKET: u64 = 1;

    pub const PACKET_TIMESTAMP: u64 = 8;
    pub const PACKET_SEQUENCE_ID: u64 = 10;
    pub const PACKET_TRACK_EVENT: u64 = 11;
    pub const PACKET_INTERNED_DATA: u64 = 12;
    pub const PACKET_SEQUENCE_FLAGS: u64 = 13;
    pub const PACKET_TRACK_DESCRIPTOR: u64 = 60;

    pub const TRACK_UUID: u64 = 1;
    pub const TRACK_PROCESS: u64 = 3;
    pub const TRACK_THREAD: u64 = 4;
    pub const PROCESS_PID: u64 = 1;
    pub const PROCESS_NAME: u64 = 6;
    pub const THREAD_PID: u64 = 1;
    pub const THREAD_TID: u64 = 2;
    pub const THREAD_NAME: u64 = 5;

    pub const EVENT_CATEGORY_IIDS: u64 = 3;
    pub const EVENT_ANNOTATIONS: u64 = 4;
    pub const EVENT_TYPE: u64 = 9;
    pub const EVENT_TRACK_UUID: u64 = 11;
    pub const EVENT_NAME: u64 = 23;
    pub const EVENT_FLOW_IDS: u64 = 47;
    pub const EVENT_TERMINATING_FLOW_IDS: u64 = 48;
    pub const ANNOTATION_NAME_IID: u64 = 1;
    pub const ANNOTATION_STRING_IID: u64 = 17;

    pub const INTERNED_CATEGORIES: u64 = 1;
    pub const INTERNED_ANNOTATION_NAMES: u64 = 3;
    pub const INTERNED_ANNOTATION_STRINGS: u64 = 29;
    pub const INTERNED_IID: u64 = 1;
    pub const INTERNED_TEXT: u64 = 2;
}

const SLICE_BEGIN: u64 = 1;
const SLICE_END: u64 = 2;
const STATE_CLEARED: u64 = 1;
const NEEDS_STATE: u64 = 2;
const SEQUENCE: u64 = 1;
const PROCESS_TRACK: u64 = 1;

#[derive(Default)]
struct Message(Vec<u8>);

impl Message {
    fn number(&mut self, field: u64, value: u64) -> &mut Self {
        self.0.varint(field << 3);
        self.0.varint(value);
        self
    }

    fn fixed(&mut self, field: u64, value: u64) {
        self.0.varint(field << 3 | 1);
        self.0.extend(value.to_le_bytes());
    }

    fn text(&mut self, field: u64, text: &str) -> &mut Self {
        self.bytes(field, printable(text).as_bytes())
    }

    fn bytes(&mut self, field: u64, bytes: &[u8]) -> &mut Self {
        self.0.varint(field << 3 | 2);
        self.0.varint(bytes.len() as u64);
        self.0.extend(bytes);
        self
    }

    /// Moves `inner` here, so that its buffer can be used again.
    fn nest(&mut self, field: u64, inner: &mut Self) -> &mut Self {
        self.bytes(field, &inner.0);
        inner.0.clear();
        self
    }
}

/// Writes one packet after another. What an event carries is added first, and `begin` or `end` then writes it.
pub struct Packets<W> {
    output: W,
    /// The ids of the texts that earlier packets have defined, by the field of their kind.
    ids: FxHashMap<u64, FxHashMap<String, u64>>,
    interned: Message,
    event: Message,
    part: Message,
    packet: Message,
}

impl<W: Write> Packets<W> {
    pub fn of_process(output: W, pid: u32, name: &str) -> io::Result<Self> {
        let (ids, interned, event, part, packet) = Default::default();
        let mut packets = Self { output, ids, interned, event, part, packet };
        packets.part.number(field::PROCESS_PID, pid.into()).text(field::PROCESS_NAME, name);
        packets.packet.number(field::PACKET_SEQUENCE_FLAGS, STATE_CLEARED);
        packets.write_track(PROCESS_TRACK, field::TRACK_PROCESS).map(|()| packets)
    }

    /// Declares the track of a thread, and returns its id.
    pub fn thread(&mut self, pid: u32, tid: u32, name: &str) -> io::Result<u64> {
        let track = PROCESS_TRACK + 1 + u64::from(tid);
        self.part.number(field::THREAD_PID, pid.into()).number(field::THREAD_TID, tid.into());
        self.part.text(field::THREAD_NAME, name);
        self.write_track(track, field::TRACK_THREAD).map(|()| track)
    }

    pub fn annotate(&mut self, name: &str, value: &str) {
        let name = self.intern(field::INTERNED_ANNOTATION_NAMES, name);
        let value = self.intern(field::INTERNED_ANNOTATION_STRINGS, value);
        self.part.number(field::ANNOTATION_NAME_IID, name).number(field::ANNOTATION_STRING_IID, value);
        self.event.nest(field::EVENT_ANNOTATIONS, &mut self.part);
    }

    pub fn start_flow(&mut self, flow: u64) {
        self.event.fixed(field::EVENT_FLOW_IDS, flow);
    }

    pub fn finish_flow(&mut self, flow: u64) {
        self.event.fixed(field::EVENT_TERMINATING_FLOW_IDS, flow);
    }

    pub fn begin(&mut self, track: u64, time: u64, category: &str, name: &str) -> io::Result<()> {
        let category = self.intern(field::INTERNED_CATEGORIES, category);
        self.event.number(field::EVENT_CATEGORY_IIDS, category).text(field::EVENT_NAME, name);
        self.write_event(track, time, SLICE_BEGIN)
    }

    pub fn end(&mut self, track: u64, time: u64) -> io::Result<()> {
        self.write_event(track, time, SLICE_END)
    }

    fn intern(&mut self, kind: u64, text: &str) -> u64 {
        let ids = self.ids.entry(kind).or_default();
        if let Some(&id) = ids.get(text) {
            return id;
        }
        let id = ids.len() as u64 + 1;
        ids.insert(text.to_owned(), id);
        self.interned.nest(kind, self.part.number(field::INTERNED_IID, id).text(field::INTERNED_TEXT, text));
        id
    }

    fn write_track(&mut self, track: u64, kind: u64) -> io::Result<()> {
        self.event.number(field::TRACK_UUID, track).nest(kind, &mut self.part);
        self.packet.nest(field::PACKET_TRACK_DESCRIPTOR, &mut self.event);
        self.write_packet()
    }

    fn write_event(&mut self, track: u64, time: u64, kind: u64) -> io::Result<()> {
        self.event.number(field::EVENT_TYPE, kind).number(field::EVENT_TRACK_UUID, track);
        self.packet.number(field::PACKET_TIMESTAMP, time).nest(field::PACKET_TRACK_EVENT, &mut self.event);
        if !self.interned.0.is_empty() {
            self.packet.nest(field::PACKET_INTERNED_DATA, &mut self.interned);
        }
        if kind == SLICE_BEGIN {
            self.packet.number(field::PACKET_SEQUENCE_FLAGS, NEEDS_STATE);
        }
        self.write_packet()
    }

    fn write_packet(&mut self) -> io::Result<()> {
        self.part.nest(field::TRACE_PACKET, self.packet.number(field::PACKET_SEQUENCE_ID, SEQUENCE));
        self.output.write_all(&self.part.0)?;
        self.part.0.clear();
        Ok(())
    }
}
