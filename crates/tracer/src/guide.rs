//! Remakes busy traces along the path that the thread really takes.
//!
//! A first translation guesses at branches. Whenever many records have piled up, those at the start of the buffer are a
//! fair sample of where the time goes, and they say which way the branches went.

use bytemuck::Zeroable;

use crate::cache::{Cache, NATIVE_RETURN, SAMPLE, Way, parse_header};

/// Fewer records than this do not show that a trace is busy.
pub const BUSY_BYTES: usize = 8 << 10;

/// The outcomes of the conditional branches that followed a trace's head once, the first in the lowest bit.
#[derive(Clone, Copy, Default, Zeroable)]
pub struct Guide {
    bits: u64,
    pub count: u32,
}

impl Guide {
    fn push(&mut self, is_taken: bool) {
        if self.count < u64::BITS {
            self.bits |= u64::from(is_taken) << self.count;
            self.count += 1;
        }
    }

    pub fn get(self, index: u32) -> Option<bool> {
        (index < self.count).then(|| self.bits >> index & 1 != 0)
    }

    /// For how long the outcomes from `index` on repeat those from the start, up to `limit`.
    pub fn repeats(self, index: u32, limit: u32) -> u32 {
        (self.bits ^ self.bits >> index).trailing_zeros().min(self.count.saturating_sub(index)).min(limit)
    }
}

impl Cache {
    /// Has the trace of the first of the records in `length` bytes made anew, unless that has been done.
    pub(crate) fn sample(&mut self, length: usize) {
        let (mut guide, mut offset, mut first, mut next) = (Guide::default(), 0, None, None);
        while let Some(&header) = self.buffer[offset..length].first_chunk().filter(|_| guide.count < u64::BITS) {
            let (number, size) = parse_header(u32::from_le_bytes(header));
            if number as u32 == SAMPLE {
                offset += size;
                continue;
            }
            let (exit, trace) = (self.exits[number], self.exits[number].trace as usize);
            if number as u32 == NATIVE_RETURN || next.is_some_and(|next| next != exit.head) || offset > BUSY_BYTES {
                break;
            }
            first.get_or_insert(trace);
            let (outcomes, returns) = (exit.outcomes, self.traces[trace].returns);
            let conditional = (0..outcomes.count).filter(|index| returns >> index & 1 == 0);
            conditional.for_each(|index| guide.push(outcomes.bits >> (outcomes.count - 1 - index) & 1 != 0));
            (offset, next) = (offset + size, Some(exit.target).filter(|_| exit.way == Way::Direct));
        }
        let is_a_guess = |&index: &usize| self.traces[index].guide.count == 0 && self.traces[index].copy_bytes == 0;
        if let Some(index) = first.filter(is_a_guess).filter(|_| guide.count != 0) {
            self.traces[index].guide = guide;
            self.retire(index);
        }
    }
}
