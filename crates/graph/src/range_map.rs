//! A map from disjoint ranges to values, whose cost does not depend on how long the ranges are.
//!
//! Unlike the `rangemap` crate it never joins equal neighbours, which are separate blocks, and it reports what it cuts.

use std::collections::BTreeMap;
use std::ops::Range;

/// Holds each range's end and value under its start.
#[derive(Debug)]
pub struct RangeMap<V>(BTreeMap<u64, (u64, V)>);

impl<V> Default for RangeMap<V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<V: Copy> RangeMap<V> {
    pub fn get(&self, point: u64) -> Option<(Range<u64>, V)> {
        let (&start, &(end, value)) = self.0.range(..=point).next_back()?;
        (point < end).then_some((start..end, value))
    }

    /// The value at `point`, and the end of its range or of the gap that `point` is in.
    pub fn run_at(&self, point: u64) -> (Option<V>, u64) {
        match self.get(point) {
            Some((range, value)) => (Some(value), range.end),
            None => (None, self.0.range(point..).next().map_or(u64::MAX, |(&start, _)| start)),
        }
    }

    /// The entries that overlap `range`, uncut, highest first.
    pub fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, V)> {
        let entries = self.0.range(..range.end).rev().map(|(&start, &(end, value))| (start..end, value));
        entries.take_while(move |(entry, _)| entry.end > range.start)
    }

    /// Cuts `range` out, and hands each piece of it that had a value to `removed`.
    pub fn remove(&mut self, range: Range<u64>, mut removed: impl FnMut(Range<u64>, V)) {
        while !range.is_empty() {
            let Some((entry, value)) = self.overlapping(range.clone()).next() else { break };
            if entry.start < range.start {
                self.0.insert(entry.start, (range.start, value));
            } else {
                self.0.remove(&entry.start);
            }
            if entry.end > range.end {
                self.0.insert(range.end, (entry.end, value));
            }
            removed(entry.start.max(range.start)..entry.end.min(range.end), value);
        }
    }

    pub fn clear(&mut self, range: Range<u64>) {
        self.remove(range, |_, _| {});
    }

    /// Replaces whatever was in `range`.
    pub fn insert(&mut self, range: Range<u64>, value: V) {
        if !range.is_empty() {
            self.clear(range.clone());
            self.0.insert(range.start, (range.end, value));
        }
    }
}
