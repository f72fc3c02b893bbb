//! Turns stamps into time.

use crate::Stamp;
use crate::wire::{Malformed, Sink, Source};

/// A stamp and the time at which it was taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reading {
    pub stamp: Stamp,
    /// Since the recording began.
    pub nanoseconds: u64,
}

impl Reading {
    /// Leaves room for later fields.
    pub(crate) const MAX_BYTES: u64 = 256;

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        bytes.varint(self.stamp);
        bytes.varint(self.nanoseconds);
        bytes
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut source = Source(bytes);
        Ok(Self { stamp: source.varint()?, nanoseconds: source.varint()? })
    }
}

/// The line through the first and the last reading of a recording.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Clock {
    ends: Option<(Reading, Reading)>,
}

impl Clock {
    pub fn add(&mut self, reading: Reading) {
        self.ends = Some((self.ends.map_or(reading, |(first, _)| first), reading));
    }

    pub fn first(&self) -> Option<Reading> {
        self.ends.map(|(first, _)| first)
    }

    /// The length of `ticks` stamp units in nanoseconds, if there are two readings to tell it from.
    pub fn duration(&self, ticks: u64) -> Option<u64> {
        let (first, last) = self.ends?;
        let elapsed = u128::from(last.nanoseconds.checked_sub(first.nanoseconds)?);
        let scaled = (u128::from(ticks) * elapsed).checked_div(last.stamp.checked_sub(first.stamp)?.into())?;
        u64::try_from(scaled).ok()
    }

    /// The nanoseconds from the start of the recording to `stamp`.
    pub fn nanoseconds(&self, stamp: Stamp) -> Option<u64> {
        let (first, _) = self.ends?;
        self.duration(stamp.saturating_sub(first.stamp))?.checked_add(first.nanoseconds)
    }
}
