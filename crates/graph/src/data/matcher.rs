//! Joins the writes to one page with the reads that may have seen them.
//!
//! A thread can see a write in one window of its nodes: from the first that had not ended when the write's node began,
//! to the last that does not know of the write's replacement.

use std::ops::Range;

use super::access::{Accesses, Read, ReadKind, Write, WriteKind, common};
use super::edge::{Cargo, Flows, Marks};
use super::history::{BUSY_PAGE, History};
use super::label::Label;
use super::sweep::Sweep;
use super::transfer::{self, Transfer};
use crate::parallel::on_two_cores;
use crate::{BuildError, NodeId, Span};

/// Threads that share a page but never synchronise would have an edge for each write and each read. So a page has an
/// allowance of edges, which grows with its accesses. Beyond it, the reads in a window are joined into one span.
const ALLOWANCE: usize = 1 << 16;
const UNORDERED_EDGES_PER_ACCESS: usize = 1;
const ORDERED_EDGES_PER_ACCESS: usize = 16;

/// All threads are matched against this many writes before the next, which keeps those in the processor's cache.
const TILE: usize = 1 << 11;

pub struct Matcher<'a, 's> {
    sweep: &'a mut Sweep<'s>,
    accesses: &'a Accesses,
    history: &'a History<'a>,
    /// The pages whose history is that of the first.
    pages: Range<u64>,
    /// What is left for unordered edges, and for ordered ones.
    allowances: [usize; 2],
    /// Whether to give up, and not join reads, when an allowance is spent.
    is_trial: bool,
}

/// How far one thread's reads have been matched.
#[derive(Clone)]
struct Cursor<'r> {
    reads: &'r [Read],
    /// The next write.
    position: usize,
    /// No earlier node can see that write.
    reader: NodeId,
}

/// What is known of one read of one write.
#[derive(Clone, Copy)]
struct Sighting {
    nodes: Span,
    certain: bool,
    /// A written byte that was certainly read.
    hit: Option<u64>,
}

impl<'a, 's> Matcher<'a, 's> {
    pub fn new(
        sweep: &'a mut Sweep<'s>,
        accesses: &'a Accesses,
        history: &'a History<'a>,
        pages: Range<u64>,
        present: usize,
    ) -> Self {
        let allowances = [UNORDERED_EDGES_PER_ACCESS, ORDERED_EDGES_PER_ACCESS].map(|each| ALLOWANCE + each * present);
        Self { sweep, accesses, history, pages, allowances, is_trial: false }
    }

    /// Each of `threads` is one thread's reads, by rising node, in which no span reaches beyond the start of the next.
    pub fn match_threads<'r>(
        &mut self,
        threads: impl Iterator<Item = &'r [Read]> + Clone + Sync,
    ) -> Result<(), BuildError> {
        if self.history.writes.len() >= BUSY_PAGE
            && let Some([(first_flows, first_inputs), (flows, inputs)]) = self.try_in_halves(&threads)
        {
            self.sweep.inputs.extend(first_inputs.into_iter().chain(inputs));
            return self.sweep.flows.absorb([first_flows, flows]);
        }
        self.match_in_turn(threads)
    }

    /// Only the allowances make the order of the threads matter. So this gives what [`Self::match_in_turn`] would, or
    /// else, if they do not suffice, nothing.
    fn try_in_halves<'r>(
        &self,
        threads: &(impl Iterator<Item = &'r [Read]> + Clone + Sync),
    ) -> Option<[(Flows, Vec<Transfer>); 2]> {
        let &Sweep { graph, labels, is_file, .. } = &*self.sweep;
        let &Self { accesses, history, ref pages, allowances, .. } = self;
        let mut halves = [0, 1].map(|half| (half, self.sweep.flows.aside(), Vec::new(), None));
        on_two_cores(&mut halves, 1, |halves| {
            for (half, flows, inputs, left) in halves {
                let sweep = &mut Sweep { graph, labels, flows, is_file, inputs };
                let mut matcher =
                    Matcher { sweep, accesses, history, pages: pages.clone(), allowances, is_trial: true };
                *left = matcher.match_in_turn(threads.clone().skip(*half).step_by(2)).ok().map(|()| matcher.allowances);
            }
        });
        let (first, second) = (halves[0].3?, halves[1].3?);
        let suffices = |kind: usize| first[kind] + second[kind] >= allowances[kind];
        (suffices(0) && suffices(1)).then(|| halves.map(|(_, flows, inputs, _)| (flows, inputs)))
    }

    fn match_in_turn<'r>(&mut self, threads: impl Iterator<Item = &'r [Read]>) -> Result<(), BuildError> {
        let mut tiles: Vec<Vec<Cursor<'r>>> = vec![Vec::new(); self.history.writes.len().div_ceil(TILE)];
        tiles[0].extend(threads.map(|reads| Cursor { reads, position: 0, reader: NodeId(0) }));
        for tile in 0..tiles.len() {
            for mut cursor in std::mem::take(&mut tiles[tile]) {
                self.advance(&mut cursor, self.history.writes.len().min((tile + 1) * TILE))?;
                if !cursor.reads.is_empty() && cursor.position < self.history.writes.len() {
                    tiles[cursor.position / TILE].push(cursor);
                }
            }
        }
        Ok(())
    }

    fn advance(&mut self, Cursor { reads, position, reader }: &mut Cursor<'_>, end: usize) -> Result<(), BuildError> {
        let graph = self.sweep.graph;
        while *position < end {
            self.sweep.flows.spend(1)?;
            let time = self.history.time(*position);
            let too_early = |node| graph.node(node).end < time;
            *reads = &reads[reads.iter().take_while(|read| too_early(read.nodes.last)).count()..];
            let Some(read) = reads.first() else { break };
            *reader = Span { first: read.nodes.first.max(*reader), last: read.nodes.last }.first_failing(too_early);
            let gone = self.history.gone_from(*position, *reader);
            if gone == 0 && !self.history.is_gone(*position, *reader) {
                self.match_write(*position, *reader, reads)?;
            }
            *position += gone.max(1);
        }
        Ok(())
    }

    /// `reader` is the first node that can see the write.
    fn match_write(&mut self, position: usize, reader: NodeId, mut reads: &[Read]) -> Result<(), BuildError> {
        let mut earliest = reader;
        let (graph, history) = (self.sweep.graph, self.history);
        let write = history.write(position);
        let from_file = matches!(write.kind, WriteKind::FileContent(_));
        if !from_file && graph.node(write.nodes.first).thread == graph.node(earliest).thread {
            // What a node reads of its own writes is no edge.
            earliest = earliest.max(write.nodes.first.next());
            if reads[0].nodes.last < earliest {
                reads = &reads[reads.partition_point(|read| read.nodes.last < earliest)..];
            }
        }
        let visible = |node| !history.is_gone(position, node);
        let is_ordered = |node| graph.happens_before(write.nodes.last, node);
        let mut is_first = true;
        while let Some((read, rest)) = reads.split_first() {
            let first = read.nodes.first.max(earliest);
            if first != reader && !visible(first) {
                break;
            }
            self.sweep.flows.spend(1)?;
            self.sweep.flows.make_room()?;
            let mut joined = 0;
            if !std::mem::take(&mut is_first) {
                let ordered = is_ordered(first);
                match &mut self.allowances[usize::from(ordered)] {
                    0 if self.is_trial => return Err(BuildError::TooDense),
                    0 => {
                        joined = rest.partition_point(|next| {
                            is_ordered(next.nodes.first) == ordered && visible(next.nodes.first)
                        })
                    }
                    left => *left -= 1,
                }
            }
            let end = Span { first: first.next(), last: reads[joined].nodes.last }.first_failing(visible);
            let nodes = Span { first, last: end.previous() };
            reads = &rest[joined..];
            if joined > 0 {
                self.add(write, Sighting { nodes, certain: false, hit: None }, &self.pages.clone());
                continue;
            }
            let certain = match write.kind {
                // One node can have several things at one address in turn.
                WriteKind::FileContent(mapping) => read.file_mapping == mapping,
                _ => read.kind != ReadKind::Open,
            };
            let first_visible = |at_end| history.first_visible(position, &read.bytes, first, at_end);
            // A node mostly fills a buffer before it hands it to the kernel, and nothing shows which it did first.
            let may_follow_own_writes = read.kind == ReadKind::Buffer && !self.sweep.is_file;
            let hit = if read.kind == ReadKind::Open { None } else { first_visible(may_follow_own_writes) };
            let sighting = Sighting { nodes, certain, hit };
            match read.kind {
                ReadKind::Buffer if hit.is_none() && first_visible(false).is_none() => {}
                ReadKind::Buffer => self.add(write, sighting, &read.bytes),
                ReadKind::Touch | ReadKind::Open => self.add(write, sighting, &self.pages.clone()),
            }
        }
        Ok(())
    }

    /// `readable` is all that the read may have covered.
    fn add(&mut self, write: &Write, sighting: Sighting, readable: &Range<u64>) {
        let (graph, from, to) = (self.sweep.graph, write.nodes, sighting.nodes);
        if let WriteKind::FileContent(mapping) = write.kind {
            let mapping = &self.accesses.mappings[mapping as usize];
            if let Some(input) = Transfer::mapped(mapping, &common(readable, &write.bytes), to, sighting.certain) {
                transfer::append(self.sweep.inputs, input);
            }
            return;
        }
        let label = self.sweep.labels.get(write.label);
        let writer = graph.node(from.first).thread;
        let same_thread = writer == graph.node(to.first).thread;
        let hit = sighting.hit.filter(|_| write.kind != WriteKind::Loose);
        let offset = hit.and_then(|address| address.checked_sub(label.variable_address(graph)?)?.try_into().ok());
        let marks = Marks {
            writer_exact: write.kind == WriteKind::Certain,
            reader_exact: sighting.certain,
            ordered: true,
            own_stack: same_thread && label == Label::Stack(writer),
            libc: label.is_libc(graph),
            through_file: self.sweep.is_file,
        };
        let mut push = |from: Span, to: Span, ordered: bool| {
            if from.first <= from.last && to.first <= to.last {
                // glibc's memory and files are shared at once.
                let is_withheld =
                    !(ordered || marks.libc || marks.through_file) && graph.may_withhold(from.last, to.first);
                let marks = Marks { ordered, reader_exact: marks.reader_exact && !is_withheld, ..marks };
                let offset = offset.unwrap_or(0);
                self.sweep.flows.push(from, to, Cargo { label: write.label, marks, hit: hit.is_some(), offset });
            }
        };
        if same_thread {
            return push(Span { last: from.last.min(to.last.previous()), ..from }, to, true);
        }
        let informed = to.first_failing(|reader| !graph.happens_before(from.last, reader));
        push(from, Span { first: informed, ..to }, true);
        if informed > to.first {
            let to = Span { last: informed.previous(), ..to };
            let unknown = from.first_failing(|writer| graph.happens_before(writer, to.first));
            let too_late = from.first_failing(|writer| graph.node(writer).start <= graph.node(to.last).end);
            if unknown > from.first {
                push(Span { last: unknown.previous(), ..from }, to, true);
            }
            if too_late > unknown {
                push(Span { first: unknown, last: too_late.previous() }, to, false);
            }
        }
    }
}
