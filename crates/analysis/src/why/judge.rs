//! Decides among the threads' last writes.
//!
//! Stamps rise along every control and sync edge, so comparing them covers all that the clocks know, and also orders
//! the writes that no synchronisation orders but that were apart in time. In a deterministic run a write waits for its
//! thread's turn, so there the turns must agree.

use std::cmp::Reverse;
use std::ops::Range;

use inspector_graph::{Graph, NodeId, Span};
use rustc_hash::FxHashMap;

use super::table::{Entry, Table};
use super::write::{Cause, Write};
use crate::bytes::LINE_BYTES;

/// The answer for some bytes.
#[derive(Debug, Clone, Default)]
pub struct Verdict {
    /// The candidates for the last write, the one that may be latest first.
    pub writes: Vec<Write>,
    /// Whether the bytes were certainly written at all.
    pub is_written: bool,
    /// A write that a candidate replaced though no synchronisation orders the two, and that candidate's nodes.
    pub unordered: Option<(Write, Span)>,
}

/// Bytes that have the same answer.
pub struct Part {
    /// Rising, and not empty.
    pub ranges: Vec<Range<u64>>,
    pub verdict: Verdict,
}

pub struct Judge<'a> {
    pub graph: &'a Graph,
    pub at: Option<NodeId>,
}

impl Judge<'_> {
    /// The answer for all the bytes together, and the parts by their first address.
    pub fn decide(&self, table: &Table) -> (Verdict, Vec<Part>) {
        let (mut parts, mut known, mut survivors) = (Vec::<Part>::new(), FxHashMap::default(), Vec::new());
        for (line, wanted, entries) in table.lines() {
            let mut left = wanted;
            while left != 0 {
                let byte = left & left.wrapping_neg();
                let alike = |entry: &Entry| if entry.bits & byte != 0 { entry.bits } else { !entry.bits };
                let bits = entries.iter().map(alike).fold(left, |bits, alike| bits & alike);
                left &= !bits;
                let verdict = self
                    .of_byte(entries.iter().filter(|entry| entry.bits & byte != 0).map(|entry| entry.write).collect());
                survivors.extend(&verdict.writes);
                let key = (verdict.is_written, verdict.writes.iter().map(Write::key).collect::<Vec<_>>());
                let index = *known.entry(key).or_insert(parts.len());
                if index == parts.len() {
                    parts.push(Part { ranges: Vec::new(), verdict });
                }
                parts[index].ranges.extend(runs(line, bits));
            }
        }
        for part in &mut parts {
            part.ranges.sort_unstable_by_key(|range| range.start);
            part.ranges.dedup_by(|next, kept| (kept.end == next.start).then(|| kept.end = next.end).is_some());
        }
        let mut whole = self.latest_of(survivors);
        let mut races = parts.iter().filter_map(|part| part.verdict.unordered);
        whole.unordered = races.find(|(_, later)| whole.writes.iter().any(|write| write.nodes == *later));
        (whole, parts)
    }

    /// Whether `write` certainly came before the moment in question.
    pub fn is_past(&self, write: &Write) -> bool {
        let is_own = |at| self.graph.node(at).thread == self.thread(write);
        let is_before =
            |at| write.latest <= self.graph.node(at).start && !self.graph.may_withhold(write.nodes.last, at);
        self.at.is_none_or(|at| is_own(at) || is_before(at))
    }

    fn follows(&self, later: &Write, earlier: &Write) -> bool {
        earlier.latest <= later.earliest && !self.graph.may_withhold(earlier.nodes.last, later.nodes.first)
    }

    fn thread(&self, write: &Write) -> u32 {
        self.graph.node(write.nodes.first).thread
    }

    fn of_byte(&self, mut writes: Vec<Write>) -> Verdict {
        let is_data = |write: &Write| write.cause.is_certain() && !write.cause.is_birth();
        if self.graph.process.tracing.writes {
            // The tracer saw who made the change.
            let seen = writes.iter().filter(|write| is_data(write)).map(|write| self.graph.node(write.nodes.last).end);
            let seen = seen.max().unwrap_or(0);
            writes.retain(|write| write.cause != Cause::Contested || write.earliest >= seen);
        }
        let born = writes.iter().filter(|write| write.cause.is_birth() && self.is_past(write));
        let born = born.map(|write| write.earliest).max().unwrap_or(0);
        writes.retain(|write| !write.cause.is_birth() && write.latest > born);

        let mut verdict = self.latest_of(writes.clone());
        if let Some(last) = verdict.writes.first().filter(|last| is_data(last) && self.is_past(last)) {
            let is_race = |write: &&Write| {
                let is_replaced = is_data(write) && self.follows(last, write);
                is_replaced
                    && self.thread(write) != self.thread(last)
                    && !self.graph.happens_before(write.nodes.last, last.nodes.first)
            };
            let earlier = writes.iter().filter(is_race).max_by_key(|write| write.latest);
            verdict.unordered = earlier.map(|earlier| (*earlier, last.nodes));
        }
        verdict
    }

    /// Drops the writes that another is known to follow.
    fn latest_of(&self, mut writes: Vec<Write>) -> Verdict {
        let sure = || writes.iter().filter(|write| write.cause.ends_history() && self.is_past(write));
        let mut newest: Vec<Write> = sure().copied().collect();
        newest.sort_unstable_by_key(|write| (self.thread(write), Reverse((write.earliest, write.nodes))));
        newest.dedup_by_key(|write| self.thread(write));
        newest.sort_unstable_by_key(|write| Reverse(write.earliest));
        let mut last_stores = FxHashMap::<u32, u64>::default();
        for store in sure().filter(|write| write.cause == Cause::Store) {
            let last = last_stores.entry(self.thread(store)).or_default();
            *last = store.accesses.0.max(*last);
        }
        writes.retain_mut(|write| {
            let is_followed = |last: &u64| write.cause == Cause::Store && write.accesses.1 < *last;
            let has_seen = |later: &&Write| !self.graph.may_withhold(write.nodes.last, later.nodes.first);
            let cutoff = newest.iter().find(has_seen).map(|later| later.earliest);
            cutoff.is_none_or(|cutoff| write.latest > cutoff)
                && !last_stores.get(&self.thread(write)).is_some_and(is_followed)
                && self.narrow(write, cutoff.unwrap_or(0))
        });
        writes.sort_by_key(|write| (write.nodes, write.cause == Cause::Contested, Reverse(write.latest), write.site));
        writes.dedup_by(|next, kept| {
            let adds_nothing = matches!(next.cause, Cause::Contested | Cause::Loose) && kept.cause == Cause::Change;
            next.key() == kept.key() || adds_nothing && next.nodes == kept.nodes
        });
        writes.sort_by_key(|write| Reverse((write.cause.is_certain(), write.latest, write.accesses.1, write.earliest)));
        let mut keys = rustc_hash::FxHashSet::default();
        writes.retain(|write| keys.insert(write.key()));
        Verdict { writes, is_written: !newest.is_empty(), unordered: None }
    }

    /// Cuts a span to the nodes between `cutoff` and the moment in question, and says whether any are left.
    fn narrow(&self, write: &mut Write, cutoff: u64) -> bool {
        let Span { first, last } = write.nodes;
        let nodes = &self.graph.nodes()[first.0 as usize..=last.0 as usize];
        let limit = self.at.map_or(u64::MAX, |at| self.graph.node(at).end);
        let from = nodes.partition_point(|node| node.end <= cutoff) as u32;
        let to = nodes.partition_point(|node| node.start < limit) as u32;
        if !write.nodes.is_single() && from < to {
            write.nodes = Span { first: NodeId(first.0 + from), last: NodeId(first.0 + to - 1) };
        }
        first == last || from < to
    }
}

/// The runs of set `bits`, as addresses in the line at `line`.
fn runs(line: u64, mut bits: u64) -> impl Iterator<Item = Range<u64>> {
    std::iter::from_fn(move || {
        let start = u64::from(bits.trailing_zeros());
        let end = start + u64::from(bits.checked_shr(start as u32)?.trailing_ones());
        bits = if end == LINE_BYTES { 0 } else { bits >> end << end };
        Some(line + start..line + end)
    })
}
