//! A range of addresses.

use bytemuck::{Pod, Zeroable};

use super::PAGE;

/// The addresses from `start` up to, but without, `end`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Zeroable, Pod)]
#[repr(C)]
pub struct Span {
    pub start: usize,
    pub end: usize,
}

impl Span {
    /// All that a program can map.
    pub const EVERYTHING: Self = Self { start: 0, end: 1 << 47 };

    #[inline]
    pub const fn new(start: usize, end: usize) -> Self {
        Self { start, end }
    }

    #[inline]
    pub const fn at(start: usize, length: usize) -> Self {
        Self { start, end: start.saturating_add(length) }
    }

    /// A buffer that the kernel is to fill.
    #[inline]
    pub fn of<T: Pod>(buffer: &mut [T]) -> Self {
        Self::at(buffer.as_mut_ptr() as usize, size_of_val(buffer))
    }

    /// The aligned block of `size` bytes that holds `address`.
    #[inline]
    pub const fn around(address: usize, size: usize) -> Self {
        Self::at(address & !(size - 1), size)
    }

    #[inline]
    pub const fn len(self) -> usize {
        self.end.saturating_sub(self.start)
    }

    #[inline]
    pub const fn is_empty(self) -> bool {
        self.end <= self.start
    }

    #[inline]
    pub const fn contains(self, address: usize) -> bool {
        self.start <= address && address < self.end
    }

    #[inline]
    pub const fn covers(self, other: Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }

    #[inline]
    pub fn clip(self, other: Self) -> Self {
        let start = self.start.max(other.start);
        Self { start, end: self.end.min(other.end).max(start) }
    }

    /// The shortest span that covers both.
    #[inline]
    pub fn hull(self, other: Self) -> Self {
        Self { start: self.start.min(other.start), end: self.end.max(other.end) }
    }

    #[inline]
    pub fn overlaps(self, other: Self) -> bool {
        !self.clip(other).is_empty()
    }

    /// Widened to whole pages.
    #[inline]
    pub const fn paged(self) -> Self {
        Self { start: self.start & !(PAGE - 1), end: self.end.saturating_add(PAGE - 1) & !(PAGE - 1) }
    }

    /// The address of each page that holds part of the span.
    #[inline]
    pub fn pages(self) -> impl DoubleEndedIterator<Item = usize> + Clone {
        let end = if self.is_empty() { 0 } else { self.end.div_ceil(PAGE) };
        (self.start / PAGE..end).map(|page| page * PAGE)
    }
}

/// Joins adjacent spans, so that one system call serves them all.
#[derive(Default)]
pub struct Coalescer(Span);

impl Coalescer {
    /// Adds `next`, and returns the run before it if that has ended.
    pub fn add(&mut self, next: Span) -> Option<Span> {
        if next.start == self.0.end && !self.0.is_empty() {
            self.0.end = next.end;
            return None;
        }
        Some(std::mem::replace(&mut self.0, next)).filter(|run| !run.is_empty())
    }

    pub fn finish(self) -> Option<Span> {
        Some(self.0).filter(|run| !run.is_empty())
    }
}
