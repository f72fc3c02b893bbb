//! What the kernel's perf events add to a recording: records for each processor, and Intel PT for each processor.
//!
//! These chunks belong to the whole file, not to one image. A `tid` in them is that of a worker process: the `Worker`
//! event of each thread names its own.

mod record;

pub use record::{
    ACCESS_TYPE, Origin, Record, RecordKind, Records, SAMPLE_TYPE, SAMPLED_REGISTERS, SIDEBAND_TYPE, aux_flags,
};

use crate::STAMP_SHIFT;
use crate::clock::Clock;
use crate::wire::{Field, Malformed, Sink, Source, byte_enum};

byte_enum! {
    /// Which tasks the events follow.
    Scope {
        /// Those of a cgroup made for the program. Switches are `SWITCH_CPU_WIDE` records.
        Cgroup = 1,
        /// The program and its descendants, by inheritance. Switches are `SWITCH` records.
        Tasks = 2,
    }
}

byte_enum! {
    /// What an event is for.
    Purpose {
        /// A sample of each page fault.
        Faults = 1,
        /// Mappings, names, forks, exits and context switches.
        Sideband = 2,
        Trace = 3,
        /// PEBS samples of loads or of stores, with the registers.
        Accesses = 4,
    }
}

/// One event, opened on each processor.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Attribute {
    pub purpose: Purpose,
    /// Its `perf_event_attr`.
    pub bytes: Vec<u8>,
    /// The identifiers that its records carry, one for each processor.
    pub ids: Vec<u64>,
}

/// What a decoder must know about the processor that traced.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct TraceSetup {
    pub pmu_type: u32,
    /// The `config` of the event.
    pub config: u64,
    /// Whether the kernel overwrote old packets, so that only the newest were kept.
    pub snapshot: bool,
    pub family: u32,
    pub model: u32,
    pub stepping: u32,
    /// The numerator and denominator of `tsc_art_ratio`, or zeros.
    pub tsc_art_ratio: (u32, u32),
    pub max_nonturbo_ratio: u32,
}

/// How the events were opened.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Setup {
    pub scope: Scope,
    /// Records are timed by `CLOCK_MONOTONIC_RAW`, as the recording's clock is. This is its value at the start.
    pub epoch: u64,
    pub attributes: Vec<Attribute>,
    pub trace: Option<TraceSetup>,
}

impl Setup {
    pub fn has(&self, purpose: Purpose) -> bool {
        self.attributes.iter().any(|attribute| attribute.purpose == purpose)
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.scope.put(&mut bytes);
        bytes.varint(self.epoch);
        bytes.varint(self.attributes.len() as u64);
        for attribute in &self.attributes {
            attribute.purpose.put(&mut bytes);
            attribute.bytes.as_slice().put(&mut bytes);
            bytes.varint(attribute.ids.len() as u64);
            attribute.ids.iter().for_each(|&id| bytes.varint(id));
        }
        self.trace.is_some().put(&mut bytes);
        if let Some(trace @ TraceSetup { tsc_art_ratio: (numerator, denominator), .. }) = self.trace {
            trace.pmu_type.put(&mut bytes);
            bytes.varint(trace.config);
            trace.snapshot.put(&mut bytes);
            for number in [trace.family, trace.model, trace.stepping, numerator, denominator, trace.max_nonturbo_ratio]
            {
                number.put(&mut bytes);
            }
        }
        bytes
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let source = &mut Source(bytes);
        let (scope, epoch) = (Field::get(source)?, source.varint()?);
        let attribute = |source: &mut Source<'_>| {
            let (purpose, bytes) = (Field::get(source)?, <&[u8]>::get(source)?.to_vec());
            let ids = (0..source.varint()?).map(|_| source.varint()).collect::<Result<_, _>>()?;
            Ok(Attribute { purpose, bytes, ids })
        };
        let attributes = (0..source.varint()?).map(|_| attribute(source)).collect::<Result<_, _>>()?;
        let trace = |source: &mut Source<'_>| {
            Ok(TraceSetup {
                pmu_type: Field::get(source)?,
                config: Field::get(source)?,
                snapshot: Field::get(source)?,
                family: Field::get(source)?,
                model: Field::get(source)?,
                stepping: Field::get(source)?,
                tsc_art_ratio: (Field::get(source)?, Field::get(source)?),
                max_nonturbo_ratio: Field::get(source)?,
            })
        };
        let trace = bool::get(source)?.then(|| trace(source)).transpose()?;
        Ok(Self { scope, epoch, attributes, trace })
    }
}

/// Packets from one processor's AUX buffer. They may start and end inside a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Aux<'a> {
    /// Of the first byte, among all that the processor's chunks hold or held.
    pub offset: u64,
    /// Whether packets were lost before these. Decoding must then start again at a PSB.
    pub after_gap: bool,
    pub packets: &'a [u8],
}

impl<'a> Aux<'a> {
    /// The most packets in one chunk.
    pub const MAX_BYTES: usize = 256 << 10;

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.packets.len() + 16);
        bytes.varint(self.offset);
        self.after_gap.put(&mut bytes);
        bytes.extend_from_slice(self.packets);
        bytes
    }

    /// `payload` is what [`crate::container::Recording::read`] gives for an AUX chunk.
    pub fn decode(payload: &'a [u8]) -> Result<Self, Malformed> {
        let source = &mut Source(payload);
        Ok(Self { offset: source.varint()?, after_gap: Field::get(source)?, packets: source.0 })
    }
}

/// Converts between the time stamp counter and the time of records, in the form that perf uses.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TimeConversion {
    pub shift: u32,
    pub multiplier: u64,
    pub zero: u64,
}

impl TimeConversion {
    /// `None` if the clock lacks two good readings.
    pub fn of(clock: &Clock, setup: &Setup) -> Option<Self> {
        const SHIFT: u32 = 31;
        let (first, multiplier) = (clock.first()?, clock.duration(1 << (SHIFT - STAMP_SHIFT))?);
        let unanchored = Self { shift: SHIFT, multiplier, zero: 0 };
        let zero =
            setup.epoch.wrapping_add(first.nanoseconds).wrapping_sub(unanchored.time(first.stamp << STAMP_SHIFT));
        (multiplier != 0).then_some(Self { zero, ..unanchored })
    }

    pub fn time(&self, tsc: u64) -> u64 {
        self.zero.wrapping_add(((u128::from(tsc) * u128::from(self.multiplier)) >> self.shift) as u64)
    }

    pub fn tsc(&self, time: u64) -> u64 {
        (u128::from(time.wrapping_sub(self.zero)) << self.shift).checked_div(self.multiplier.into()).unwrap_or(0) as u64
    }
}
