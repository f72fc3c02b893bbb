//! Packets, cut into pieces that each belong to one node and see one version of the code.

use std::ops::Range;

use super::hide::Runtime;
use super::packet::{Context, Packet, Packets, find_psb};
use super::space::{Mapping, Space};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Label {
    /// `None` for what is only decoded to get at what follows it.
    pub node: Option<u32>,
    /// An index into [`Trace::spaces`].
    pub space: u32,
    /// How many of its mappings have been made.
    pub mappings: u32,
    /// The time stamp counter, at the start or before it.
    pub time: u64,
}

#[derive(Debug, Clone)]
pub struct Piece {
    pub label: Label,
    /// An index into [`Trace::streams`].
    pub stream: u32,
    /// Empty where packets of the node were lost.
    pub bytes: Range<usize>,
    /// The offset of the last PSB. The piece before a PSB ends after it, since it says how far that piece ran.
    pub sync: usize,
}

/// Packets with none missing between them, from a PSB on.
#[derive(Debug, Clone, Default)]
pub struct Stream {
    pub bytes: Vec<u8>,
    /// `None` if it follows a thread.
    pub processor: Option<u32>,
}

#[derive(Debug, Default)]
pub struct Trace {
    pub streams: Vec<Stream>,
    /// In the order of the streams and their bytes.
    pub pieces: Vec<Piece>,
    pub spaces: Vec<Space>,
    /// What to leave out of the flow.
    pub runtime: Option<Runtime>,
}

impl Trace {
    /// The indices of the pieces that belong to a node, by node and then in the order that they ran.
    pub fn in_order(&self) -> Vec<usize> {
        let mut order: Vec<_> = (0..self.pieces.len()).filter(|&at| self.pieces[at].label.node.is_some()).collect();
        order.sort_by_key(|&index| (self.pieces[index].label.node, self.pieces[index].label.time));
        order
    }

    /// The part of what [`Self::in_order`] gave that belongs to `node`.
    pub fn of_node<'a>(&self, order: &'a [usize], node: u32) -> &'a [usize] {
        let rest = &order[order.partition_point(|&index| self.pieces[index].label.node < Some(node))..];
        &rest[..rest.iter().take_while(|&&index| self.pieces[index].label.node == Some(node)).count()]
    }

    pub fn mappings_of(&self, Label { space, mappings, .. }: Label) -> &[Mapping] {
        self.spaces.get(space as usize).and_then(|space| space.mappings.get(..mappings as usize)).unwrap_or_default()
    }

    /// For counting: an address that is relative to an earlier piece's comes out wrong.
    pub fn packets_of(&self, piece: &Piece) -> Packets<'_> {
        Packets::midway(&self.streams[piece.stream as usize].bytes[piece.bytes.clone()])
    }

    /// A sentence on each binary that decoding has needed and could not use.
    pub fn problems(&self) -> Vec<String> {
        let binaries = self.spaces.iter().flat_map(|space| &space.mappings).filter_map(Mapping::binary);
        let mut problems: Vec<_> = binaries.filter_map(|binary| binary.problem()).collect();
        problems.sort_unstable();
        problems.dedup();
        problems
    }

    /// Notes that packets of the label's node are missing.
    pub(super) fn add_loss(&mut self, label: Label) {
        self.pieces.push(Piece { label, stream: self.streams.len() as u32, bytes: 0..0, sync: 0 });
        self.streams.push(Stream::default());
    }
}

impl<'a> Packets<'a> {
    /// Starts at the first byte, which is that of a packet.
    pub fn midway(bytes: &'a [u8]) -> Self {
        Self { rest: bytes, context: Context::default() }
    }
}

/// Cuts one stream.
#[derive(Debug, Default)]
pub struct Cutter {
    bytes: Vec<u8>,
    pieces: Vec<Piece>,
    /// Of the piece that is open.
    pub(super) label: Label,
    start: usize,
    sync: usize,
    /// The offset of a PSB whose end has not come.
    pub(super) psb: Option<usize>,
    /// A label for each node with packets before the first PSB.
    lost: Vec<Label>,
}

impl Cutter {
    /// Adds whole packets of a thread.
    pub fn append(&mut self, mut packets: &[u8], label: Label) {
        if self.bytes.is_empty() {
            let start = find_psb(packets).unwrap_or(packets.len());
            if start != 0 && self.lost.last().is_none_or(|last| last.node != label.node) {
                self.lost.push(label);
            }
            (packets, self.label) = (&packets[start..], label);
        }
        if (Label { time: self.label.time, ..label }) != self.label {
            self.cut(self.bytes.len(), label);
        }
        self.bytes.extend_from_slice(packets);
        let mut packets = Packets::midway(packets);
        while let before = packets.rest.len()
            && let Some(packet) = packets.next()
        {
            let end = self.bytes.len();
            if self.note(packet, end - before..end - packets.rest.len()) {
                self.forget_unwanted();
            }
        }
    }

    /// Ends the open piece at `offset`, and opens one with `label`.
    pub(super) fn cut(&mut self, offset: usize, label: Label) {
        if offset > self.start {
            self.pieces.push(Piece { label: self.label, stream: 0, bytes: self.start..offset, sync: self.sync });
            self.start = offset;
        }
        self.label = label;
    }

    /// Must be given each packet. Says whether decoding can start after this one.
    #[inline(always)]
    pub(super) fn note(&mut self, packet: Packet, bytes: Range<usize>) -> bool {
        match (packet, self.psb) {
            (Packet::Psb, _) => self.psb = Some(bytes.start),
            (Packet::Overflow | Packet::Garbage, _) => self.psb = None,
            (Packet::PsbEnd, Some(psb)) => {
                self.cut(bytes.end, self.label);
                (self.sync, self.psb) = (psb, None);
                return true;
            }
            _ => {}
        }
        false
    }

    /// Drops all before the last PSB, unless it has a node.
    fn forget_unwanted(&mut self) {
        if self.label.node.is_none() && self.pieces.iter().rev().all(|piece| piece.label.node.is_none()) {
            self.pieces.clear();
            self.bytes.drain(..self.sync);
            (self.start, self.sync) = (self.start - self.sync, 0);
        }
    }

    /// Adds what was appended to `trace`.
    pub fn finish(mut self, trace: &mut Trace) {
        let bytes = std::mem::take(&mut self.bytes);
        self.finish_with(Stream { bytes, processor: None }, trace);
    }

    pub(super) fn finish_with(mut self, stream: Stream, trace: &mut Trace) {
        self.lost.iter().for_each(|&label| trace.add_loss(label));
        self.cut(stream.bytes.len(), self.label);
        let index = trace.streams.len() as u32;
        trace.pieces.extend(self.pieces.into_iter().map(|piece| Piece { stream: index, ..piece }));
        trace.streams.push(stream);
    }
}
