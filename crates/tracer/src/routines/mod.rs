//! Machine code that drains the records of busy exits.
//!
//! A *routine* does for one exit's record what [`Accesses::take`] does, with all that the tables say built in. It deals
//! with the usual case of each access itself, and hands any other back. Each routine jumps to that of the next record.

mod call;
#[cfg(test)]
mod tests;
mod write;

use std::ops::Range;

use bytemuck::Zeroable;
use iced_x86::Encoder;

use self::write::{Writer, longest_routine};
use crate::cache::{MOST_EXITS, range_of};
use crate::watch::Watched;

/// The usual paths fill the first half of the code, and the unusual ones the second.
const HALF: usize = 16 << 20;
/// The number of runs that take about as long to interpret as a routine takes to write.
const BUSY_RUNS: u16 = 500;

#[derive(Zeroable)]
#[repr(C, align(4096))]
pub struct Routines {
    /// At position 0 is the way back to the caller.
    code: [u8; 2 * HALF],
    /// By exit, the position of its routine, or 0.
    starts: [u32; MOST_EXITS],
    runs: [u16; MOST_EXITS],
    /// Where each half goes on. Both are 0 until the shared code is written.
    ends: [u32; 2],
    shared: write::Shared,
}

impl Routines {
    /// The part that must be executable.
    pub fn code_range(&self) -> Range<usize> {
        range_of(&self.code)
    }

    /// Drops the routines, given how many exits there were.
    pub fn reset(&mut self, exits: usize) {
        if self.ends[0] != 0 {
            self.starts[..exits].fill(0);
        }
        self.runs[..exits].fill(0);
        self.ends = [0; 2];
    }

    #[inline]
    pub fn has(&self, exit: usize) -> bool {
        self.starts[exit] != 0
    }

    /// Counts a record that has no routine, and writes one if the exit has become busy.
    #[inline]
    pub fn count(
        &mut self,
        exit: usize,
        record_bytes: usize,
        table: (&[Watched], Range<usize>),
        encoder: &mut Encoder,
    ) {
        self.runs[exit] = self.runs[exit].wrapping_add(1);
        if self.runs[exit] == BUSY_RUNS {
            self.write(exit, record_bytes, table, encoder);
        }
    }

    #[cold]
    fn write(&mut self, exit: usize, record_bytes: usize, table: (&[Watched], Range<usize>), encoder: &mut Encoder) {
        let (watched, own) = table;
        let has_room = |end: u32| end as usize % HALF + longest_routine(own.len()) < HALF;
        if self.ends.into_iter().all(has_room) {
            self.starts[exit] =
                Writer::new(self, encoder).routine(exit, record_bytes, &watched[own.clone()], own.start);
        }
    }
}
