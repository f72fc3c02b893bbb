//! Turns what a thread did to memory into labelled accesses: a write is cut into one for each thing that it wrote.

use std::ops::Range;

use inspector_format::sync_op::ObjectKind;
use rustc_hash::FxHashMap;

use super::access::{Accesses, LINE_BYTES, Mapping, Write, WriteKind, line_bits, lines_of};
use super::label::{Label, LabelId};
use super::layout::{Layout, Run};
use super::sync_objects::SyncObjects;
use super::transfer::Transfer;
use crate::outline::Outline;
use crate::{NodeId, Span};

/// A range that crosses more things than this has the rest named by its mapping.
const MOST_PIECES: usize = 256;

/// Contested writes replace nothing, so each has edges to all later readers. Once a thread has made this many to the
/// same bytes, its further ones are kept in batches, each as one write in a span of nodes.
const SEPARATE_CONTESTED: u32 = 1024;
const CONTESTED_BATCH: u32 = 64;

/// The address of a line, and some of its bytes.
pub type Line = (u64, u64);

pub struct Memory<'a> {
    outline: &'a Outline<'a>,
    pub layout: Layout<'a>,
    pub accesses: Accesses,
    /// Writes to shared mappings of files.
    pub outputs: Vec<Transfer>,
    pub sync_objects: SyncObjects,
    /// By thread and bytes, the number of contested writes, and the index of the last one that was kept.
    contested: FxHashMap<(u32, Range<u64>), (u32, usize)>,
    pieces: Vec<(Run, Line)>,
}

impl<'a> Memory<'a> {
    pub fn new(outline: &'a Outline<'a>) -> Self {
        let (accesses, outputs, sync_objects, contested, pieces) = Default::default();
        Self { outline, layout: Layout::new(outline), accesses, outputs, sync_objects, contested, pieces }
    }

    pub fn add_block(&mut self, bytes: Range<u64>, label: Label, node: NodeId) {
        let label = self.layout.add_object(bytes.clone(), label);
        self.renew(bytes, node, WriteKind::NewBlock, label);
    }

    /// The block keeps its contents and their writers. What it gives up keeps its name, as a freed block does.
    pub fn resize_block(&mut self, bytes: Range<u64>) {
        if let Some((old, label)) = self.layout.object_at(bytes.start) {
            self.sync_objects.remove(old.end..bytes.end);
            self.layout.add_object(bytes, label);
        }
    }

    pub fn add_stack(&mut self, bytes: Range<u64>, thread: u32, node: NodeId) {
        let label = self.layout.add_object(bytes.clone(), Label::Stack(thread));
        self.renew(bytes, node, WriteKind::NewStack, label);
    }

    pub fn add_mapping(&mut self, bytes: Range<u64>, mapping: Mapping, node: NodeId) {
        let index = self.accesses.mappings.len() as u32;
        self.accesses.mappings.push(mapping);
        let label = self.layout.labels.id(mapping.file.map_or(Label::Mapping(mapping.site), Label::File));
        self.layout.add_mapping(bytes.clone(), label, mapping.file.map(|_| index));
        self.renew(bytes.clone(), node, WriteKind::NewMapping(index), label);
        if mapping.file.is_some() {
            self.accesses.add_write(Write::solid(bytes, Span::of(node), WriteKind::FileContent(index), label));
        }
    }

    fn renew(&mut self, bytes: Range<u64>, node: NodeId, kind: WriteKind, label: LabelId) {
        self.sync_objects.remove(bytes.clone());
        self.accesses.add_write(Write::solid(bytes, Span::of(node), kind, label));
    }

    pub fn write_range(&mut self, bytes: Range<u64>, nodes: Span, kind: WriteKind) {
        let first_piece = self.accesses.writes.len();
        let (mut start, mut pieces) = (bytes.start, 0);
        while start < bytes.end {
            let mut run =
                if pieces < MOST_PIECES { self.layout.run_at(start) } else { self.layout.background_at(start) };
            run.end = if pieces < 2 * MOST_PIECES { run.end.min(bytes.end) } else { bytes.end };
            // A write that only may have happened can be widened, so one does for all blocks from one site.
            let earlier = self.accesses.writes[first_piece..].iter_mut().rev().take(8).find(|write| {
                write.label == run.label
                    && run.file_mapping.is_none()
                    && (kind == WriteKind::Loose || write.bytes.end == start)
            });
            match earlier {
                Some(write) => write.bytes.end = run.end,
                None => self.add_write(Write::solid(start..run.end, nodes, kind, run.label), run),
            }
            (start, pieces) = (run.end, pieces + 1);
        }
    }

    /// `lines` are in one page.
    pub fn write_lines(&mut self, lines: &[Line], node: NodeId, contested: bool) {
        let mut pieces = std::mem::take(&mut self.pieces);
        let mut current: Option<(u64, Run)> = None;
        let near_sync_object = self.sync_objects.may_be_in(lines);
        for &(line, mut bits) in lines {
            if near_sync_object {
                bits = self.sync_objects.sift(line, bits, contested);
            }
            while bits != 0 {
                let address = line + u64::from(bits.trailing_zeros());
                let known = current.filter(|(start, run)| (*start..run.end).contains(&address));
                let (_, run) = *current.insert(known.unwrap_or_else(|| (address, self.layout.run_at(address))));
                let inside = bits & line_bits(&(address..run.end), line);
                pieces.push((run, (line, inside)));
                bits &= !inside;
            }
        }
        pieces.sort_by_key(|&(run, (line, _))| (run.label, line));
        let kind = if contested { WriteKind::Contested } else { WriteKind::Certain };
        for group in pieces.chunk_by(|left, right| left.0.label == right.0.label) {
            let write = self.pack(group, Span::of(node), kind);
            self.add_write(write, group[0].0);
        }
        pieces.clear();
        self.pieces = pieces;
    }

    /// Makes one write of pieces that have one label and are sorted by line.
    fn pack(&mut self, pieces: &[(Run, Line)], nodes: Span, kind: WriteKind) -> Write {
        let (mut start, mut end, mut count) = (u64::MAX, 0, 0);
        for &(_, (line, bits)) in pieces {
            start = start.min(line + u64::from(bits.trailing_zeros()));
            end = end.max(line + LINE_BYTES - u64::from(bits.leading_zeros()));
            count += u64::from(bits.count_ones());
        }
        let mut write = Write::solid(start..end, nodes, kind, pieces[0].0.label);
        if count != end - start {
            let masks = &mut self.accesses.masks;
            let first = masks.len();
            masks.extend(lines_of(start..end).map(|_| 0));
            for &(_, (line, bits)) in pieces {
                masks[first + (line / LINE_BYTES - start / LINE_BYTES) as usize] |= bits;
            }
            write.mask = first as u32;
        }
        write
    }

    fn add_write(&mut self, write: Write, run: Run) {
        if let Some(mapping) = run.file_mapping.map(|index| self.accesses.mappings[index as usize])
            && mapping.shared
        {
            self.outputs.extend(Transfer::mapped(
                &mapping,
                &write.bytes,
                write.nodes,
                write.kind == WriteKind::Certain,
            ));
        }
        if !self.join_batch(&write) {
            self.accesses.add_write(write);
        }
    }

    /// Says whether an earlier write now stands for `write` too.
    fn join_batch(&mut self, write: &Write) -> bool {
        if write.kind != WriteKind::Contested || write.mask != Write::SOLID {
            return false;
        }
        let thread = self.outline.thread_of(write.nodes.first);
        let (count, index) = self.contested.entry((thread, write.bytes.clone())).or_default();
        *count = count.wrapping_add(1);
        let is_batched = *count > SEPARATE_CONTESTED && !count.is_multiple_of(CONTESTED_BATCH);
        match self.accesses.writes.get_mut(*index) {
            Some(batch) if is_batched && batch.label == write.label => batch.nodes.last = write.nodes.last,
            _ => {
                // It goes last, unless it repeats the last.
                *index = self.accesses.writes.len() - usize::from(self.accesses.writes.last() == Some(write));
                return false;
            }
        }
        true
    }
}

/// The bytes of a synchronisation object.
pub fn object_bytes(kind: ObjectKind, address: u64) -> Range<u64> {
    super::access::extent(address, kind.size())
}
