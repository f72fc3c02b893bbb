//! The set of changed bytes in one page.

use crate::wire::{Field, Malformed, Sink, Source};

/// Bytes in a cache line, and lines in a page.
pub const LINE: usize = 64;
const WHOLE_LINE: u8 = 0x80;

/// A set of bytes in one page, as stored: for each line with a member, its index, and then its 64 bits, little-endian,
/// unless the index carries the whole-line flag.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ByteMask<'a>(&'a [u8]);

impl<'a> ByteMask<'a> {
    /// Each line with a member: its index in the page (below 64), and one bit per byte.
    #[inline]
    pub fn lines(self) -> impl Iterator<Item = (usize, u64)> + 'a {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let head = *rest.split_off_first()?;
            let line = usize::from(head) % LINE;
            if head & WHOLE_LINE != 0 {
                return Some((line, u64::MAX));
            }
            let (bits, tail) = rest.split_first_chunk()?;
            rest = tail;
            Some((line, u64::from_le_bytes(*bits)))
        })
    }
}

impl<'a> Field<'a> for ByteMask<'a> {
    #[inline]
    fn put(&self, sink: &mut impl Sink) {
        self.0.put(sink);
    }
    #[inline]
    fn get(source: &mut Source<'a>) -> Result<Self, Malformed> {
        <&[u8]>::get(source).and_then(|bytes| if bytes.len() <= LINE * 9 { Ok(Self(bytes)) } else { Err(Malformed) })
    }
}

/// Builds a [`ByteMask`] without allocating.
pub struct MaskBuilder {
    bytes: [u8; LINE * 9],
    length: usize,
}

impl Default for MaskBuilder {
    fn default() -> Self {
        Self::new()
    }
}

impl MaskBuilder {
    pub const fn new() -> Self {
        Self { bytes: [0; LINE * 9], length: 0 }
    }

    #[inline]
    pub fn clear(&mut self) {
        self.length = 0;
    }

    /// Adds the members of one line. Call it at most once per line, in rising order.
    #[inline]
    pub fn push(&mut self, line: usize, bits: u64) {
        if bits == u64::MAX {
            self.bytes[self.length] = line as u8 | WHOLE_LINE;
            self.length += 1;
        } else if bits != 0 {
            self.bytes[self.length] = line as u8;
            self.bytes[self.length + 1..self.length + 9].copy_from_slice(&bits.to_le_bytes());
            self.length += 9;
        }
    }

    /// In bytes, as stored.
    #[inline]
    pub fn len(&self) -> usize {
        self.length
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    #[inline]
    pub fn mask(&self) -> ByteMask<'_> {
        ByteMask(&self.bytes[..self.length])
    }
}
