//! Estimates the time stamp counter from timing packets. The estimate lags by up to the distance between them.

use super::packet::Packet;

const TSC_BITS: u32 = 56;

/// How a processor was set up to report time.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Timing {
    /// An MTC packet comes every two to this power ticks of the crystal clock.
    crystal_shift: u32,
    /// Ticks of the counter for one of the crystal clock, as a fraction.
    crystal_ratio: (u32, u32),
    /// Ticks of the counter for one of the bus.
    bus_ratio: u32,
}

impl Timing {
    /// `config` is that of the perf event.
    pub fn new(config: u64, crystal_ratio: (u32, u32), bus_ratio: u32) -> Self {
        Self { crystal_shift: (config >> 14 & 0xf) as u32, crystal_ratio, bus_ratio }
    }

    fn ticks(&self, crystal: u64) -> u64 {
        let (numerator, denominator) = self.crystal_ratio;
        crystal.saturating_mul(numerator.into()).checked_div(denominator.into()).unwrap_or(0)
    }
}

#[derive(Debug, Default)]
pub struct Timer {
    timing: Timing,
    /// Gives the counter's top bits.
    reference: u64,
    /// Never falls. 0 until the first TSC.
    pub now: u64,
    /// The last exact reading, and the core's cycles since.
    exact: u64,
    cycles: u64,
    core_ratio: u8,
    crystal: Option<Crystal>,
}

#[derive(Debug, Clone, Copy)]
struct Crystal {
    /// When the clock read `start`.
    time: u64,
    start: u64,
    /// Its last reading, counted on from `start`.
    reading: u64,
    /// How many of its low bits are known.
    bits: u32,
}

impl Timer {
    pub fn new(timing: Timing, reference: u64) -> Self {
        Self { timing, reference, ..Self::default() }
    }

    #[inline]
    pub fn add(&mut self, packet: Packet) {
        match packet {
            Packet::Tsc(low) => {
                let distance = (low.wrapping_sub(self.reference) << (64 - TSC_BITS)) as i64 >> (64 - TSC_BITS);
                self.crystal = None;
                self.set(self.reference.checked_add_signed(distance).unwrap_or(low));
            }
            Packet::Alignment { crystal, elapsed } => {
                let (time, start) = (self.exact.saturating_sub(elapsed.into()), crystal.into());
                self.crystal = Some(Crystal { time, start, reading: start, bits: u16::BITS });
            }
            Packet::Crystal(bits) => {
                let Some(crystal) = &mut self.crystal else { return };
                let shift = self.timing.crystal_shift;
                let (sent, known) = (u64::from(bits) << shift, crystal.bits.min(shift + 8));
                let step = sent.wrapping_sub(crystal.reading) & ((1 << known) - 1);
                let elapsed = crystal.reading.wrapping_add(step).wrapping_sub(crystal.start);
                (crystal.reading, crystal.start, crystal.bits) = (sent, sent.wrapping_sub(elapsed), u64::BITS);
                let time = crystal.time.saturating_add(self.timing.ticks(elapsed));
                self.set(time);
            }
            Packet::Ratio(ratio) if ratio != self.core_ratio => {
                (self.exact, self.cycles, self.core_ratio) = (self.estimate(), 0, ratio);
            }
            Packet::Cycles(cycles) if self.now != 0 => {
                self.cycles = self.cycles.saturating_add(cycles);
                self.now = self.now.max(self.estimate());
            }
            _ => {}
        }
    }

    fn estimate(&self) -> u64 {
        let ticks = self.cycles.saturating_mul(self.timing.bus_ratio.into()).checked_div(self.core_ratio.into());
        self.exact.saturating_add(ticks.unwrap_or(0))
    }

    fn set(&mut self, time: u64) {
        (self.exact, self.cycles, self.now) = (time, 0, self.now.max(time));
    }
}
