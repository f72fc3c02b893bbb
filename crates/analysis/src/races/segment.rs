//! Cuts a thread's events into segments: the accesses between two points at which it may have synchronised.

use std::ops::{ControlFlow, Range};

use inspector_format::event::{Access, Event};
use inspector_format::{FileId, SiteId, Stamp};
use inspector_graph::{Cursor, Graph, NodeId, Step};
use inspector_replay::{Rebuilt, Replay};

use super::sampled::Feed;
use super::sites::{SiteIndex, Sites};
use crate::bytes::{LINE_BYTES, extent, line_index, lines_in, page_of, pages_of};
use crate::objects::mapping_label;
use crate::timeline::Deed;

/// A buffer is cut off where its segment has this many lines, since a few bytes of a file can claim any length.
const MOST_LINES: u64 = 1 << 22;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Operation {
    Instruction,
    Atomic,
    SystemCall,
    Free,
    /// A change that another thread may have made.
    Contested,
}

/// What one site did to one page.
#[derive(Debug, Clone)]
pub struct Piece {
    pub page: u64,
    /// Indices into [`Segment::lines`].
    pub lines: Range<u32>,
    pub site: SiteIndex,
    pub writes: bool,
    pub operation: Operation,
    /// Its statement both reads and writes some of these bytes.
    pub updates: bool,
    /// The earliest and the latest position in the thread at which it may have happened.
    pub first: u64,
    pub last: u64,
    /// Its index among the accesses that were rebuilt, if it is one.
    pub rebuilt: Option<u32>,
}

/// What ends a segment.
#[derive(Debug, Clone, Copy, Default)]
pub enum Boundary {
    Start,
    Call,
    Return,
    Atomic {
        address: u64,
        size: u32,
        site: SiteIndex,
        after: Stamp,
    },
    SystemCall(u32),
    SystemReturn,
    Handler,
    Input(FileId, (u64, u64), SiteId),
    Output(FileId),
    Time,
    End,
    /// The stream stops.
    #[default]
    Lost,
}

pub struct Segment {
    pub node: NodeId,
    /// It lies between these times.
    pub start: Stamp,
    pub end: Stamp,
    pub boundary: Boundary,
    pub pieces: Vec<Piece>,
    /// The index of a line in its page, and a bit for each byte.
    pub lines: Vec<(u8, u64)>,
    /// New blocks and mappings.
    pub births: Vec<Deed>,
    /// Each with the number of births before it.
    pub frees: Vec<(u64, SiteId, usize)>,
    /// Synchronisation objects that were initialised or destroyed.
    pub renewed: Vec<u64>,
    /// What it gave to streams.
    pub lent: Vec<Range<u64>>,
    /// The positions of the pieces lie within these.
    pub positions: Range<u64>,
    /// Whether a buffer was cut off, in this segment or an earlier one of its stream.
    pub has_cut_buffer: bool,
}

impl Segment {
    #[inline]
    pub fn lines_of(&self, piece: &Piece) -> &[(u8, u64)] {
        &self.lines[piece.lines.start as usize..piece.lines.end as usize]
    }

    /// `orders` is `None` if the access may have been anywhere in the segment.
    #[inline]
    fn add(&mut self, what: What, page: u64, lines: impl Iterator<Item = (usize, u64)>, orders: Option<(u64, u64)>) {
        let (start, (first, last)) = (self.lines.len() as u32, orders.unwrap_or(ANYWHERE));
        self.lines.extend(lines.map(|(line, bits)| (line as u8, bits)));
        let (lines, (site, writes, operation)) = (start..self.lines.len() as u32, what);
        let page = page_of(extent(page, 0).start);
        self.pieces.push(Piece { page, lines, site, writes, operation, updates: false, first, last, rebuilt: None });
    }

    fn add_bytes(&mut self, what: What, (address, length): (u64, u64), order: Option<u64>) {
        let room = MOST_LINES.saturating_sub(self.lines.len() as u64).max(1) * LINE_BYTES;
        let length = if address == 0 { 0 } else { length };
        self.has_cut_buffer |= length > room;
        let bytes = extent(address, length.min(room));
        for page in pages_of(&bytes) {
            let lines = lines_in(&bytes, page).map(|(line, bits)| (line_index(line), bits));
            self.add(what, page, lines, order.map(|order| (order, order)));
        }
    }
}

/// A site, whether it writes, and how.
type What = (SiteIndex, bool, Operation);

pub const ANYWHERE: (u64, u64) = (0, u64::MAX);

pub fn address_of(page: u64, line: u8) -> u64 {
    page + u64::from(line) * LINE_BYTES
}

/// What is the same for all streams.
#[derive(Clone, Copy)]
pub struct Intake<'a> {
    pub graph: &'a Graph,
    pub rebuilt: Option<&'a Replay>,
    pub takes_contested: bool,
}

pub struct Reader<'a> {
    cursor: Cursor<'a>,
    pub segment: Segment,
    feed: Feed,
}

impl<'a> Reader<'a> {
    pub fn new(cursor: Cursor<'a>) -> Self {
        let (boundary, pieces, lines, births, frees, renewed, lent, positions) = Default::default();
        let segment = Segment {
            node: NodeId(0),
            start: 0,
            end: 0,
            boundary,
            pieces,
            lines,
            births,
            frees,
            renewed,
            lent,
            positions,
            has_cut_buffer: false,
        };
        Self { cursor, segment, feed: Feed::default() }
    }

    /// Reads the next segment, which starts at the time `start`. Its positions are orders in the log, as yet.
    pub fn read(&mut self, intake: Intake<'a>, sites: &mut Sites<'_>, start: Stamp, read: impl FnMut(u64)) {
        let segment = &mut self.segment;
        let previous = std::mem::take(&mut segment.boundary);
        (segment.start, segment.end) = (start, start);
        segment.pieces.clear();
        segment.lines.clear();
        segment.births.clear();
        segment.frees.clear();
        segment.renewed.clear();
        segment.lent.clear();
        let mut cutter = Cutter { segment, sites, intake, feed: &mut self.feed, atomic: None, in_batch: false };
        match previous {
            Boundary::Atomic { site, .. } => cutter.atomic = Some(site),
            Boundary::Input(_, buffer, site) => cutter.add_buffer(site, Access::Write, buffer),
            _ => {}
        }
        self.cursor.advance(read, |step, event| cutter.take(step, event));
    }
}

struct Cutter<'a, 'g> {
    segment: &'a mut Segment,
    sites: &'a mut Sites<'g>,
    intake: Intake<'a>,
    feed: &'a mut Feed,
    /// The site of the atomic that starts the segment, which is listed again as a write.
    atomic: Option<SiteIndex>,
    in_batch: bool,
}

impl Cutter<'_, '_> {
    fn add_buffer(&mut self, site: SiteId, access: Access, buffer: (u64, u64)) {
        let what = (self.sites.find(site), access != Access::Read, Operation::SystemCall);
        self.segment.add_bytes(what, buffer, None);
    }

    fn add_rebuilt(&mut self, replay: &Replay, step: Step, event: &Event<'_>) {
        for index in self.feed.advance(replay, step.node, event) {
            let Rebuilt { line, bytes, writes, site, first, last, .. } = replay.accesses[index];
            let what = (self.sites.find(site), writes, Operation::Instruction);
            self.segment.add(what, line, [(line_index(line), bytes)].into_iter(), Some((first, last)));
            self.segment.pieces.last_mut().into_iter().for_each(|piece| piece.rebuilt = Some(index as u32));
        }
    }

    #[inline(always)]
    fn take(&mut self, step: Step, event: &Event<'_>) -> ControlFlow<()> {
        self.intake.rebuilt.into_iter().for_each(|replay| self.add_rebuilt(replay, step, event));
        if let Event::Accessed { address, access, site, first, last, bytes } = *event {
            let site = self.sites.find(site);
            if self.atomic != Some(site) {
                let what = (site, access != Access::Read, Operation::Instruction);
                // The log and the replay number accesses differently.
                let orders = self.intake.rebuilt.is_none().then_some((first.max(1), last.max(first)));
                self.segment.add(what, address, bytes.lines(), orders);
            }
            self.in_batch = true;
            return ControlFlow::Continue(());
        }
        let was_in_batch = std::mem::take(&mut self.in_batch);
        self.segment.node = step.node;
        match self.take_other(event) {
            // A batch bears the time at which it was drained, which may be after the atomics that follow it.
            Some((Boundary::Time, _)) if was_in_batch => ControlFlow::Continue(()),
            Some((boundary, end)) => {
                (self.segment.boundary, self.segment.end) = (boundary, end);
                ControlFlow::Break(())
            }
            None => ControlFlow::Continue(()),
        }
    }

    /// Gives the boundary that `event` is, and its time.
    #[inline(always)]
    fn take_other(&mut self, event: &Event<'_>) -> Option<(Boundary, Stamp)> {
        let Intake { graph, takes_contested, rebuilt } = self.intake;
        let (tracing, segment) = (graph.process.tracing, &mut *self.segment);
        match *event {
            Event::ThreadStart { stamp, .. } => return Some((Boundary::Start, stamp)),
            Event::ThreadEnd { stamp, .. } => return Some((Boundary::End, stamp)),
            Event::Call { stamp, .. } => return Some((Boundary::Call, stamp)),
            Event::Return { stamp, .. } => return Some((Boundary::Return, stamp)),
            Event::Time { stamp } => return Some((Boundary::Time, stamp)),
            Event::SystemCall { number, time } => return Some((Boundary::SystemCall(number), time)),
            Event::SystemReturn { time } => return Some((Boundary::SystemReturn, time)),
            Event::Handler { time } => return Some((Boundary::Handler, time)),
            Event::Atomic { address, size, site, before, after } => {
                let (address, size) = (extent(address, 0).start, size.min(16));
                let site = rebuilt.and_then(|replay| self.feed.atomic_site(replay, segment.node)).unwrap_or(site);
                return Some((Boundary::Atomic { address, size, site: self.sites.find(site), after }, before));
            }
            Event::Input { file, address, length, site, stamp, .. } => {
                return Some((Boundary::Input(file, (address, length), site), stamp));
            }
            Event::Output { file, address, length, site, stamp, .. } => {
                self.add_buffer(site, Access::Read, (address, length));
                return Some((Boundary::Output(file), stamp));
            }
            Event::Kernel { address, length, access, site } => self.add_buffer(site, access, (address, length)),
            Event::Touch { address, access, site } if !tracing.reads && (access == Access::Read || !tracing.writes) => {
                let what = (self.sites.find(site), access != Access::Read, Operation::Instruction);
                let order = (!tracing.writes && rebuilt.is_none()).then_some(segment.pieces.len() as u64 + 1);
                segment.add_bytes(what, (address, 1), order);
            }
            Event::Changed { address, contested, bytes } if !tracing.writes && (takes_contested || !contested) => {
                let operation = if contested { Operation::Contested } else { Operation::Instruction };
                segment.add((self.sites.find(0), true, operation), address, bytes.lines(), None);
            }
            Event::Allocate { address, size, site, by_libc } => {
                segment.births.push(Deed::Allocate { bytes: extent(address, size), site, by_libc });
            }
            Event::Resize { address, size } => segment.births.push(Deed::Resize(extent(address, size))),
            Event::Free { address, site } => segment.frees.push((address, site, segment.births.len())),
            Event::Map { address, length, kind, file, site, .. } => {
                let (bytes, label) = (extent(address, length), Some(mapping_label(graph, kind, file, site)));
                segment.births.push(Deed::Map { bytes, label, shared: false, site });
            }
            Event::Lent { address, length } => segment.lent.push(extent(address, length)),
            Event::ObjectInit { address, .. } | Event::ObjectDestroy { address, .. } => segment.renewed.push(address),
            _ => {}
        }
        None
    }
}
