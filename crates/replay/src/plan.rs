//! Finds where in each thread's path its samples and other events lie, and cuts the path into shares of work.

use std::ops::Range;

use inspector_export::branches;
use inspector_format::container::Recording;
use inspector_format::event::Event;
use inspector_format::note::BranchSource;
use inspector_format::{STAMP_SHIFT, Stamp};
use inspector_graph::{Graph, NodeId};
use inspector_pt::decode::{Packets, Piece, Trace};

use crate::users::Users;
use crate::{Error, pebs};

/// The most samples and atomic instructions that are held in memory.
pub const MOST_MARKS: usize = 1 << 25;
/// A share ends at the first sample after so many accesses or bytes of packets.
const SHARE_ACCESSES: u64 = 1 << 18;
const SHARE_BYTES: usize = 32 << 10;
/// With no sample, it ends anyway.
const LONGEST_SHARE: usize = 1 << 20;

pub struct Sample {
    pub instruction: u64,
    pub registers: [u64; 16],
    pub thread_pointer: Option<u64>,
}

pub enum Kind {
    /// Before its instruction, which is the first after the pieces so far.
    Sample(Box<Sample>),
    /// After its instruction, which runs once in the last of the pieces so far.
    Pebs(Box<Sample>),
    /// A processor's sample whose place in the path is unknown.
    Stray { instruction: u64, address: u64 },
    /// At the next atomic instruction.
    Atomic { address: u64, size: u32 },
    /// The end of a batch.
    Flush,
}

/// A point in a thread's path. It ends a *stretch*, which has the same number.
pub struct Mark {
    pub kind: Kind,
    /// How many of the thread's pieces come before it.
    pub pieces: usize,
    pub node: NodeId,
    /// Its place among the thread's events.
    pub event: u64,
    /// It was passed within this time.
    pub time: Range<Stamp>,
}

#[derive(Default)]
pub struct Path {
    /// An index among the graph's threads.
    pub thread: u32,
    /// Indices among the trace's, in the order that they ran.
    pub pieces: Vec<usize>,
    pub marks: Vec<Mark>,
}

/// Starts just after a mark, unless it is its thread's first, and ends at one.
pub struct Share<'a> {
    pub path: &'a Path,
    pub marks: Range<usize>,
}

pub struct Plan<'a> {
    pub graph: &'a Graph,
    pub trace: Trace,
    /// In the order of [`Graph::walk`].
    pub paths: Vec<Path>,
    pub users: Users<'a>,
    pub is_hardware: bool,
    pub glibc: Vec<Range<u64>>,
}

impl Path {
    /// When the stretch ran.
    pub fn time(&self, graph: &Graph, stretch: usize) -> Range<Stamp> {
        let (mark, before) = (&self.marks[stretch], stretch.checked_sub(1).map(|index| &self.marks[index]));
        let node = graph.node(mark.node);
        let start = before.map_or(0, |mark| mark.time.start).max(node.start.min(mark.time.start));
        start..mark.time.end.min(node.end.max(mark.time.start)).max(start)
    }

    /// Each mark lies between its neighbours.
    fn narrow_times(&mut self) {
        let (mut earliest, mut latest) = (0, Stamp::MAX);
        for Mark { time, .. } in &mut self.marks {
            earliest = time.start.max(earliest);
            time.start = earliest;
        }
        for Mark { time, .. } in self.marks.iter_mut().rev() {
            latest = time.end.min(latest);
            time.end = latest;
        }
    }
}

impl<'a> Plan<'a> {
    pub fn new(recording: &Recording, graph: &'a Graph) -> Result<Self, Error> {
        let trace = branches::load(recording, graph, None, &[], &mut |_, _| {}).map_err(|_| Error::TooLarge)?;
        let is_hardware = branches::source(recording, graph) == BranchSource::Pt;
        let glibc = graph.symbols.modules.iter().filter(|module| module.glibc);
        let glibc = glibc.map(|module| module.base..module.base.saturating_add(module.size)).collect();
        let mut plan = Self { graph, trace, paths: Vec::new(), users: Users::new(graph), is_hardware, glibc };
        plan.read_marks(recording)?;
        if is_hardware {
            pebs::place(&mut plan, recording)?;
        } else {
            plan.cut_pieces();
        }
        plan.paths.iter_mut().for_each(Path::narrow_times);
        Ok(plan)
    }

    /// For now, a mark's `pieces` is the number of bytes of packets before it.
    fn read_marks(&mut self, recording: &Recording) -> Result<(), Error> {
        let (mut events, mut bytes, mut marks) = (0, 0, 0);
        self.graph.walk(recording, &mut |_, _| {}, |step, event| {
            self.users.add(step, event);
            events += 1;
            let (kind, time) = match *event {
                Event::ThreadStart { .. } => {
                    (events, bytes) = (1, 0);
                    return self.paths.push(Path { thread: self.graph.node(step.node).thread, ..Path::default() });
                }
                // What comes before a thread's first PSB is not loaded.
                Event::Branches { packets } if bytes == 0 => return bytes = Packets::new(packets).rest.len(),
                Event::Branches { packets } => return bytes += packets.len(),
                Event::Sample { instruction, time, thread_pointer, registers } => {
                    let Ok(words) = <[_; 16]>::try_from(registers.as_chunks().0) else { return };
                    let (registers, thread_pointer) = (words.map(u64::from_le_bytes), Some(thread_pointer));
                    (Kind::Sample(Box::new(Sample { instruction, registers, thread_pointer })), time..time)
                }
                Event::Atomic { address, size, before, after, .. } => (Kind::Atomic { address, size }, before..after),
                Event::Flushed {} => (Kind::Flush, step.stamp..Stamp::MAX),
                Event::Call { stamp, .. } | Event::ThreadEnd { stamp, .. } if self.is_hardware => {
                    (Kind::Flush, stamp..stamp)
                }
                _ => return,
            };
            marks += 1;
            if let Some(path) = self.paths.last_mut().filter(|_| marks <= MOST_MARKS) {
                path.marks.push(Mark { kind, pieces: bytes, node: step.node, event: events - 1, time });
            }
        });
        self.users.end_thread();
        if marks <= MOST_MARKS { Ok(()) } else { Err(Error::TooLarge) }
    }

    /// Cuts the software tracer's pieces at the marks.
    fn cut_pieces(&mut self) {
        let mut by_thread = vec![Vec::new(); self.graph.threads().len()];
        for (index, piece) in self.trace.pieces.iter().enumerate() {
            piece
                .label
                .node
                .into_iter()
                .for_each(|it| by_thread[self.graph.node(NodeId(it)).thread as usize].push(index));
        }
        let whole = std::mem::take(&mut self.trace.pieces);
        // The decoder needs the pieces in the order of their streams, which is that of the paths.
        for Path { thread, pieces, marks } in &mut self.paths {
            let mut marks = marks.iter_mut().filter(|mark| !matches!(mark.kind, Kind::Atomic { .. })).peekable();
            for piece in std::mem::take(&mut by_thread[*thread as usize]).into_iter().map(|index| &whole[index]) {
                let Range { mut start, end } = piece.bytes;
                loop {
                    while let Some(mark) = marks.next_if(|mark| mark.pieces <= start && start < end) {
                        mark.pieces = pieces.len();
                    }
                    let cut = marks.peek().map_or(end, |mark| mark.pieces.clamp(start, end));
                    pieces.push(self.trace.pieces.len());
                    self.trace.pieces.push(Piece { bytes: start..cut, ..piece.clone() });
                    start = cut;
                    if start == end {
                        break;
                    }
                }
            }
            marks.for_each(|mark| mark.pieces = pieces.len());
        }
    }

    pub fn shares(&self) -> Vec<Share<'_>> {
        let mut shares = Vec::new();
        for path in &self.paths {
            let (mut first, mut counted, mut bytes, mut accesses) = (0, 0, 0, 0);
            let last = path.marks.iter().rposition(|mark| !matches!(mark.kind, Kind::Atomic { .. }));
            for (index, mark) in path.marks.iter().enumerate() {
                if !matches!(mark.kind, Kind::Sample(_) | Kind::Flush) {
                    continue;
                }
                let pieces = &path.pieces[std::mem::replace(&mut counted, mark.pieces)..mark.pieces];
                bytes += pieces.iter().map(|&index| self.trace.pieces[index].bytes.len()).sum::<usize>();
                let is_sample = matches!(mark.kind, Kind::Sample(_));
                accesses += if is_sample { u64::from(self.graph.process.tracing.sample_period) } else { 0 };
                let is_enough = is_sample && (bytes >= SHARE_BYTES || accesses >= SHARE_ACCESSES);
                if is_enough || bytes >= LONGEST_SHARE || Some(index) == last {
                    shares.push(Share { path, marks: first..index + 1 });
                    (first, bytes, accesses) = (index + 1, 0, 0);
                }
            }
        }
        shares
    }
}

pub fn stamp(cycles: u64) -> Stamp {
    cycles >> STAMP_SHIFT
}
