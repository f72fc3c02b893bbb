//! What every thread did to memory and files, in the order of time.
//!
//! An event without a stamp is only known to lie between two stamps of its thread. So the unit here is the [`Segment`]
//! between two stamps, and a replay announces both its start and its end.

mod gather;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::ops::Range;

use inspector_format::event::Opening;
use inspector_format::{SiteId, Stamp};
use inspector_graph::{Label, NodeId, Progress};

use crate::bytes::{Line, extent};

/// Indices into the timeline's lines, which are all in one page.
pub type Lines = Range<u32>;

/// One end of a system call that moves data.
#[derive(Debug, Clone)]
pub struct Port {
    /// An index into the process's files.
    pub file: u32,
    pub site: SiteId,
    pub length: u64,
    /// `None` if the bytes went straight from one file to another.
    pub address: Option<u64>,
}

impl Port {
    pub fn buffer(&self) -> Option<Range<u64>> {
        self.address.map(|address| extent(address, self.length))
    }
}

/// Those from `Input` on bear the stamp that ends their segment, and come last in it.
#[derive(Debug, Clone)]
pub enum Deed {
    Open(Range<u64>, Opening),
    Close(Range<u64>),
    Read(Lines, SiteId),
    /// Unless `certain`, another thread may have made it.
    Write {
        lines: Lines,
        site: SiteId,
        certain: bool,
    },
    Allocate {
        bytes: Range<u64>,
        site: SiteId,
        by_libc: bool,
    },
    Resize(Range<u64>),
    Move {
        from: Range<u64>,
        to: u64,
    },
    /// A system call whose buffers are unknown.
    Opaque,
    Input(Port),
    Output(Port),
    /// A new mapping or stack, or with no label the end of a mapping.
    Map {
        bytes: Range<u64>,
        label: Option<Label>,
        shared: bool,
        site: SiteId,
    },
}

/// What ends a segment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Boundary {
    Call,
    Return,
    Other,
}

#[derive(Debug, Clone, Copy)]
struct Beat {
    stamp: Stamp,
    node: NodeId,
    deeds_end: u32,
    boundary: Boundary,
    in_call: bool,
}

/// What one thread did between two of its stamps.
#[derive(Debug, Clone, Copy)]
pub struct Segment<'a> {
    /// Rises by one along a thread.
    pub index: usize,
    pub thread: u32,
    /// Inside a call, the node that the call starts.
    pub node: NodeId,
    pub start: Stamp,
    pub end: Stamp,
    pub boundary: Boundary,
    /// The program did not run.
    pub in_call: bool,
    pub deeds: &'a [Deed],
}

#[derive(Debug, Default)]
pub struct Timeline {
    beats: Vec<Beat>,
    /// Each thread's index and beats.
    lanes: Vec<(u32, Range<usize>)>,
    deeds: Vec<Deed>,
    lines: Vec<Line>,
}

impl Timeline {
    pub fn lines(&self, lines: &Lines) -> &[Line] {
        &self.lines[lines.start as usize..lines.end as usize]
    }

    pub fn deed_count(&self) -> usize {
        self.deeds.len()
    }

    /// At each stamp, visits the segment that ends there and the one that starts, unless the thread is over.
    pub fn replay(&self, progress: Progress<'_>, mut visit: impl FnMut(&Segment<'_>, Option<&Segment<'_>>)) {
        let first = |(lane, (_, beats)): (usize, &(u32, Range<usize>))| {
            Reverse((self.beats[beats.start].stamp, beats.start, lane))
        };
        let mut waiting: BinaryHeap<_> = self.lanes.iter().enumerate().map(first).collect();
        let mut done = 0u64;
        while let Some(mut soonest) = waiting.peek_mut() {
            let Reverse((_, index, lane)) = *soonest;
            let next = (index + 1 < self.lanes[lane].1.end).then(|| self.segment(lane, index + 1));
            visit(&self.segment(lane, index), next.as_ref());
            match next {
                Some(next) => *soonest = Reverse((next.end, next.index, lane)),
                None => drop(PeekMut::pop(soonest)),
            }
            done += 1;
            if done.is_multiple_of(1 << 12) {
                progress(done, self.beats.len() as u64);
            }
        }
    }

    #[inline]
    fn segment(&self, lane: usize, index: usize) -> Segment<'_> {
        let (thread, beats) = &self.lanes[lane];
        let Beat { stamp, node, deeds_end, boundary, in_call } = self.beats[index];
        let first_deed = self.beats[..index].last().map_or(0, |before| before.deeds_end);
        let start = self.beats[beats.start..index].last().map_or(stamp, |before| before.stamp);
        let deeds = &self.deeds[first_deed as usize..deeds_end as usize];
        Segment { index, thread: *thread, node, start, end: stamp, boundary, in_call, deeds }
    }
}
