//! For each byte in question, the writes of each thread that it has not itself overwritten.
//!
//! Threads are added one after another, so the current thread's entries are the last of each line.

use std::ops::Range;

use inspector_format::Stamp;
use inspector_graph::{NodeId, Span};

use super::write::{Cause, UNBOUNDED, Write};
use crate::bytes::{LINE_BYTES, line_bits};

#[derive(Debug, Clone, Copy)]
pub struct Entry {
    /// One for each byte of the line.
    pub bits: u64,
    pub write: Write,
}

#[derive(Default, Clone)]
struct Line {
    entries: Vec<Entry>,
    awaits_stamp: bool,
}

pub struct Table {
    pub bytes: Range<u64>,
    lines: Vec<Line>,
    awaiting_stamp: Vec<usize>,
    /// The first node of the current thread.
    thread: NodeId,
}

/// Each line that holds a part of `range`, with that part.
pub fn lines_of(range: Range<u64>) -> impl Iterator<Item = (u64, u64)> {
    let end = if range.is_empty() { 0 } else { range.end.div_ceil(LINE_BYTES) };
    (range.start / LINE_BYTES..end).map(move |line| (line * LINE_BYTES, line_bits(&range, line * LINE_BYTES)))
}

impl Table {
    pub fn new(bytes: Range<u64>) -> Self {
        let lines = vec![Line::default(); lines_of(bytes.clone()).count()];
        Self { bytes, lines, awaiting_stamp: Vec::new(), thread: NodeId(0) }
    }

    pub fn start_thread(&mut self, first: NodeId) {
        self.bound(UNBOUNDED);
        self.thread = first;
    }

    /// All that the current thread has written so far was written by `stamp`.
    #[inline]
    pub fn bound(&mut self, stamp: Stamp) {
        while let Some(index) = self.awaiting_stamp.pop() {
            let line = &mut self.lines[index];
            line.awaits_stamp = false;
            for entry in line.entries.iter_mut().rev().take_while(|entry| entry.write.nodes.first >= self.thread) {
                entry.write.latest = if entry.write.latest == UNBOUNDED { stamp } else { entry.write.latest };
            }
        }
    }

    /// Adds a write to the `bits` of the line at `address`, which must all be in question. Unless it `is_past`, it may
    /// have come after the moment in question. `now` is the thread's last stamp.
    pub fn add(&mut self, address: u64, mut bits: u64, write: Write, is_past: bool, now: Stamp) {
        let index = (address / LINE_BYTES - self.bytes.start / LINE_BYTES) as usize;
        let Line { entries, awaits_stamp } = &mut self.lines[index];
        if !std::mem::replace(awaits_stamp, true) {
            self.awaiting_stamp.push(index);
        }
        let own = entries.iter().rposition(|entry| entry.write.nodes.first < self.thread).map_or(0, |other| other + 1);
        if matches!(write.cause, Cause::Change | Cause::Contested) {
            bits = unexplained(&mut entries[own..], bits, &write, now);
        }
        let mut new_bits = bits;
        for index in own..entries.len() {
            let Entry { bits: old_bits, write: old } = entries[index];
            let common = old_bits & bits;
            if common != 0 && is_past && replaces(&write, &old) {
                entries[index].bits &= !common;
            } else if common != 0 && (old.cause, old.site) == (write.cause, write.site) {
                // One entry stands for a run of like writes, which bounds the table.
                let nodes = Span { first: old.nodes.first, last: write.nodes.last.max(old.nodes.last) };
                let accesses = (old.accesses.0, write.accesses.1);
                entries[index].bits &= !common;
                entries.push(Entry { bits: common, write: Write { nodes, accesses, earliest: old.earliest, ..write } });
                new_bits &= !common;
            }
        }
        entries.push(Entry { bits: new_bits, write });
        for index in (own..entries.len()).rev() {
            if entries[index].bits == 0 {
                entries.remove(index);
            }
        }
    }

    /// The address of each line, its bytes in question, and its entries.
    pub fn lines(&self) -> impl Iterator<Item = (u64, u64, &[Entry])> {
        lines_of(self.bytes.clone()).zip(&self.lines).map(|((address, bits), line)| (address, bits, &line.entries[..]))
    }
}

/// A diff is logged at a commit, after the stores and frees since the last one. Returns the changed `bits` that those
/// do not account for.
fn unexplained(own: &mut [Entry], bits: u64, change: &Write, now: Stamp) -> u64 {
    let mut explained = 0;
    for Entry { bits: old_bits, write: old } in own {
        if *old_bits & bits != 0 && matches!(old.cause, Cause::Store | Cause::Free) && old.commits == change.commits {
            explained |= *old_bits;
            // An isolated store takes effect for other threads only now.
            if old.cause == Cause::Store && old.latest < now {
                old.latest = UNBOUNDED;
            }
        }
    }
    bits & !explained
}

/// Whether `new` is known to come after `old`, which the same thread logged before it.
fn replaces(new: &Write, old: &Write) -> bool {
    match new.cause {
        // A birth still tells what other threads' writes are gone.
        cause if old.cause.is_birth() => cause.is_birth(),
        Cause::Contested => old.latest <= new.earliest,
        cause => cause.is_certain(),
    }
}
