//! A vector of fixed capacity that can live in zeroed memory.

use std::ops::{Deref, DerefMut, Range};

use bytemuck::Zeroable;

#[derive(Zeroable)]
#[repr(C)]
pub struct Bounded<T, const N: usize> {
    length: usize,
    items: [T; N],
}

impl<T: Copy, const N: usize> Bounded<T, N> {
    #[inline]
    pub fn room(&self) -> usize {
        N - self.length
    }

    /// Says whether there was room.
    #[inline]
    pub fn push(&mut self, item: T) -> bool {
        let length = self.length;
        let Some(place) = self.items.get_mut(length) else { return false };
        *place = item;
        self.length = length + 1;
        true
    }

    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        let last = self.length.checked_sub(1)?;
        self.length = last;
        self.items.get(last).copied()
    }

    #[inline]
    pub fn truncate(&mut self, length: usize) {
        self.length = self.length.min(length);
    }

    #[inline]
    pub fn clear(&mut self) {
        self.length = 0;
    }

    /// Puts `items` in the place of `range`. The caller has checked that there is room.
    pub fn splice(&mut self, range: Range<usize>, items: &[T]) {
        let end = range.start + items.len();
        self.items.copy_within(range.end..self.length, end);
        self.items[range.start..end].copy_from_slice(items);
        self.length = self.length + items.len() - range.len();
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&T) -> bool) {
        let mut kept = 0;
        for index in 0..self.length {
            if keep(&self.items[index]) {
                self.items[kept] = self.items[index];
                kept += 1;
            }
        }
        self.length = kept;
    }
}

impl<T, const N: usize> Deref for Bounded<T, N> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        &self.items[..self.length]
    }
}

impl<T, const N: usize> DerefMut for Bounded<T, N> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.items[..self.length]
    }
}

impl<const N: usize> inspector_format::wire::Sink for Bounded<u8, N> {
    #[inline]
    fn byte(&mut self, byte: u8) {
        self.push(byte);
    }

    #[inline]
    fn bytes(&mut self, bytes: &[u8]) {
        let count = bytes.len().min(self.room());
        self.items[self.length..self.length + count].copy_from_slice(&bytes[..count]);
        self.length += count;
    }
}

impl<T: Zeroable, const N: usize> Bounded<T, N> {
    pub fn new() -> Self {
        Self::zeroed()
    }
}

impl<T: Zeroable, const N: usize> Default for Bounded<T, N> {
    fn default() -> Self {
        Self::new()
    }
}
