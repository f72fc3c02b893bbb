//! Walks up an address space and finds the flows in each stretch of pages that all have the same accesses.
//!
//! The cost therefore follows the number of accesses, and not how many pages or nodes each one spans.

use std::cmp::Reverse;
use std::ops::Range;

use inspector_format::PAGE_SIZE;

use super::access::{Accesses, Read, ReadKind, common, page_of};
use super::edge::Flows;
use super::history::History;
use super::label::Labels;
use super::matcher::Matcher;
use super::transfer::Transfer;
use crate::{BuildError, Graph, Progress};

/// The accesses of one kind that cover the current page.
struct Active<F> {
    bytes_of: F,
    /// Those still to come, last first: a page, and consecutive indices that start in it.
    coming: Vec<(u64, Range<u32>)>,
    /// How many have come.
    arrived: usize,
    /// Rising.
    current: Vec<u32>,
}

impl<'a, F: Fn(u32) -> &'a Range<u64>> Active<F> {
    fn new(count: usize, bytes_of: F) -> Self {
        let mut coming: Vec<(u64, Range<u32>)> = Vec::new();
        for index in 0..count as u32 {
            let page = page_of(bytes_of(index).start);
            match coming.last_mut() {
                Some((last, indices)) if *last == page => indices.end += 1,
                _ => coming.push((page, index..index + 1)),
            }
        }
        coming.sort_unstable_by_key(|(page, indices)| Reverse((*page, indices.start)));
        Self { bytes_of, coming, arrived: 0, current: Vec::new() }
    }

    fn next_start(&self) -> Option<u64> {
        self.coming.last().map(|&(page, _)| page)
    }

    /// Moves to `page`, and returns the first page after it that is covered differently.
    fn advance(&mut self, page: u64) -> u64 {
        while let Some((_, indices)) = self.coming.pop_if(|(start, _)| *start <= page) {
            self.arrived += indices.len();
            self.current.extend(indices);
        }
        let mut change = self.next_start().unwrap_or(u64::MAX);
        self.current.retain(|&index| {
            let bytes = (self.bytes_of)(index);
            if bytes.end > page {
                let whole = bytes.start <= page && bytes.end >= page + PAGE_SIZE;
                change = change.min(if whole { page_of(bytes.end) } else { page + PAGE_SIZE });
            }
            bytes.end > page
        });
        self.current.sort();
        change
    }
}

pub struct Sweep<'a> {
    pub graph: &'a Graph,
    pub labels: &'a Labels,
    pub flows: &'a mut Flows,
    /// Whether the addresses are offsets in a file.
    pub is_file: bool,
    /// Receives the reads of mapped files.
    pub inputs: &'a mut Vec<Transfer>,
}

impl Sweep<'_> {
    pub fn run(&mut self, accesses: &mut Accesses, progress: Progress<'_>) -> Result<(), BuildError> {
        accesses.sort_writes(self.graph);
        accesses.reads.sort_unstable_by_key(|read| (read.nodes.first, read.kind, read.bytes.start, read.nodes.last));
        let accesses = &*accesses;

        let mut writes = Active::new(accesses.writes.len(), |index| &accesses.writes[index as usize].bytes);
        let mut reads = Active::new(accesses.reads.len(), |index| &accesses.reads[index as usize].bytes);
        let mut history = History::new(self.graph, accesses, self.labels);
        let (mut certain, mut open) = (Vec::new(), Vec::new());
        let mut page = 0;
        while page != u64::MAX {
            let pages = page..writes.advance(page).min(reads.advance(page));
            page = pages.end;
            let present = writes.current.len() + reads.current.len();
            self.flows.spend(present)?;
            progress((writes.arrived + reads.arrived) as u64, accesses.count() as u64);
            if reads.current.is_empty()
                || !writes.current.iter().any(|&index| accesses.writes[index as usize].kind.carries_data())
            {
                continue;
            }
            history.trace(pages.start, &writes.current);
            self.sort_reads(
                reads.current.iter().map(|&index| &accesses.reads[index as usize]),
                &pages,
                &mut certain,
                &mut open,
            );
            let graph = self.graph;
            let same_thread =
                |left: &Read, right: &Read| graph.node(left.nodes.first).thread == graph.node(right.nodes.first).thread;
            let mut matcher = Matcher::new(self, accesses, &history, pages, present);
            matcher.match_threads(certain.chunk_by(same_thread).chain(open.chunk_by(same_thread)))?;
        }
        Ok(())
    }

    /// Splits the reads of a page into the certain ones and disjoint spans in which it was open, both by rising node.
    fn sort_reads<'r>(
        &self,
        reads: impl Iterator<Item = &'r Read>,
        pages: &Range<u64>,
        certain: &mut Vec<Read>,
        open: &mut Vec<Read>,
    ) {
        certain.clear();
        open.clear();
        let thread = |read: &Read| self.graph.node(read.nodes.first).thread;
        // `--exact` promises edges between single nodes, so there only spans that overlap are joined.
        let reach = u32::from(!self.graph.process.exact);
        let mut touched = None;
        for read in reads {
            let mut read = Read { bytes: common(&read.bytes, pages), ..*read };
            if read.kind != ReadKind::Open {
                touched = if read.kind == ReadKind::Touch { Some(read.nodes.first) } else { touched };
                if certain.last() != Some(&read) {
                    certain.push(read);
                }
                continue;
            }
            // A node that certainly read the page gets edges of its own.
            if touched == Some(read.nodes.first) {
                read.nodes.first = read.nodes.first.next();
            }
            match open.last_mut() {
                _ if read.nodes.first > read.nodes.last => {}
                Some(last) if read.nodes.first.0 <= last.nodes.last.0 + reach && thread(last) == thread(&read) => {
                    last.nodes.last = last.nodes.last.max(read.nodes.last);
                }
                _ => open.push(read),
            }
        }
    }
}
