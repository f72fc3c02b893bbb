//! The reads and writes of one address space: the program's memory, or the bytes of a file.

use std::ops::Range;

use inspector_format::mask::LINE;
use inspector_format::{PAGE_SIZE, SiteId, Stamp};

use super::LabelId;
use crate::{Graph, Span};

/// No address or file offset reaches this, so sums of them cannot overflow.
pub const SPACE_END: u64 = 1 << 62;
pub const LINE_BYTES: u64 = LINE as u64;

/// `length` bytes at `address`, cut to the address space.
pub fn extent(address: u64, length: u64) -> Range<u64> {
    address.min(SPACE_END)..address.saturating_add(length).min(SPACE_END)
}

pub fn page_of(address: u64) -> u64 {
    address - address % PAGE_SIZE
}

/// One bit for each byte of `range` that is in the line at `line`.
#[inline]
pub fn line_bits(range: &Range<u64>, line: u64) -> u64 {
    let below = |address: u64| match address.saturating_sub(line) {
        count @ ..LINE_BYTES => (1 << count) - 1,
        _ => u64::MAX,
    };
    below(range.end) & !below(range.start)
}

/// The address of each line that holds a part of `range`.
#[inline]
pub fn lines_of(range: Range<u64>) -> impl Iterator<Item = u64> {
    let end = if range.is_empty() { 0 } else { range.end.div_ceil(LINE_BYTES) };
    (range.start / LINE_BYTES..end).map(|line| line * LINE_BYTES)
}

#[inline]
pub fn common(left: &Range<u64>, right: &Range<u64>) -> Range<u64> {
    left.start.max(right.start)..left.end.min(right.end)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WriteKind {
    /// The node wrote every one of the bytes.
    Certain,
    /// The bytes changed in one of the nodes, but perhaps by another hand.
    Contested,
    /// Any of the nodes may have written any of the bytes.
    Loose,
    /// The bytes are those of a file. Holds an index into [`Accesses::mappings`].
    FileContent(u32),
    /// No data, but the end of what an older heap block held.
    NewBlock,
    /// No data, but the end of what an older mapping held. Holds an index into [`Accesses::mappings`].
    NewMapping(u32),
    /// No data, but the end of what an earlier thread kept on the same stack.
    NewStack,
}

impl WriteKind {
    pub fn carries_data(self) -> bool {
        !matches!(self, Self::NewBlock | Self::NewMapping(_) | Self::NewStack)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Write {
    pub bytes: Range<u64>,
    pub nodes: Span,
    pub kind: WriteKind,
    pub label: LabelId,
    /// Where the bits of each line of `bytes` start in [`Accesses::masks`], or [`Write::SOLID`].
    pub mask: u32,
}

impl Write {
    pub const SOLID: u32 = u32::MAX;

    pub fn solid(bytes: Range<u64>, nodes: Span, kind: WriteKind, label: LabelId) -> Self {
        Self { bytes, nodes, kind, label, mask: Self::SOLID }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum ReadKind {
    /// The node read the one byte, and perhaps any other of its page.
    Touch,
    /// The node read exactly these bytes.
    Buffer,
    /// Any of the nodes may have read any of the bytes.
    Open,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Read {
    pub bytes: Range<u64>,
    pub nodes: Span,
    pub kind: ReadKind,
    /// The mapping of a file that was certainly read, as an index into [`Accesses::mappings`], or [`Read::UNMAPPED`].
    pub file_mapping: u32,
}

impl Read {
    pub const UNMAPPED: u32 = u32::MAX;

    pub fn new(bytes: Range<u64>, nodes: Span, kind: ReadKind) -> Self {
        Self { bytes, nodes, kind, file_mapping: Self::UNMAPPED }
    }
}

/// One `mmap` or `munmap`.
#[derive(Debug, Clone, Copy)]
pub struct Mapping {
    pub address: u64,
    /// An index into [`crate::Process::files`].
    pub file: Option<u32>,
    pub offset: u64,
    pub shared: bool,
    pub site: SiteId,
    pub stamp: Stamp,
}

impl Mapping {
    /// The part of the file behind `bytes`.
    pub fn file_range(&self, bytes: &Range<u64>) -> Range<u64> {
        extent(self.offset.saturating_add(bytes.start - self.address), bytes.end - bytes.start)
    }
}

#[derive(Debug, Default)]
pub struct Accesses {
    pub writes: Vec<Write>,
    pub reads: Vec<Read>,
    pub masks: Vec<u64>,
    pub mappings: Vec<Mapping>,
}

impl Accesses {
    pub fn count(&self) -> usize {
        self.writes.len() + self.reads.len()
    }

    pub fn add_read(&mut self, read: Read) {
        if !read.bytes.is_empty() && self.reads.last() != Some(&read) {
            self.reads.push(read);
        }
    }

    pub fn add_write(&mut self, write: Write) {
        if !write.bytes.is_empty() && self.writes.last() != Some(&write) {
            self.writes.push(write);
        }
    }

    /// By time, keeping the order of equals. Nearly all are in order already, so only the others are sorted.
    pub fn sort_writes(&mut self, graph: &Graph) {
        let mut writes = std::mem::take(&mut self.writes);
        let time = |write: &Write| self.time(graph, write);
        let mut latest = 0;
        let is_late = |write: &mut Write| {
            let time = time(write);
            latest = latest.max(time);
            time < latest
        };
        let mut late: Vec<_> = writes.extract_if(.., is_late).collect();
        late.sort_by_cached_key(time);
        let mut unmoved = writes.len();
        writes.extend_from_slice(&late);
        while let Some(write) = late.pop() {
            let own_time = time(&write);
            while unmoved > 0 && time(&writes[unmoved - 1]) > own_time {
                unmoved -= 1;
                writes[unmoved + late.len() + 1] = writes[unmoved].clone();
            }
            writes[unmoved + late.len()] = write;
        }
        self.writes = writes;
    }

    /// The bytes of `write` in the line at `line`, which must be one of its lines.
    #[inline]
    pub fn bits(&self, write: &Write, line: u64) -> u64 {
        match write.mask {
            Write::SOLID => line_bits(&write.bytes, line),
            mask => self.masks[mask as usize + (line / LINE_BYTES - write.bytes.start / LINE_BYTES) as usize],
        }
    }

    /// The earliest that `write` can have happened.
    #[inline]
    pub fn time(&self, graph: &Graph, write: &Write) -> Stamp {
        match write.kind {
            WriteKind::FileContent(mapping) | WriteKind::NewMapping(mapping) => self.mappings[mapping as usize].stamp,
            _ => graph.node(write.nodes.first).start,
        }
    }
}
