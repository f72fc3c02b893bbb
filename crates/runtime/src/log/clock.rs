//! Stamps: real time, pushed forward where causality needs it, so that nothing depends on the cores' counters agreeing.

use std::sync::atomic::{AtomicU64, Ordering};

use bytemuck::Zeroable;
use inspector_format::{STAMP_SHIFT, Stamp};

use crate::sys;
use crate::world::world;

const STRIPE_BITS: u32 = 8;

#[derive(Zeroable)]
#[repr(align(64))]
struct Stripe(AtomicU64);

/// The latest stamp of each synchronisation object. Objects that share a stripe only push each other's stamps forward.
#[derive(Zeroable)]
pub struct Clocks([Stripe; 1 << STRIPE_BITS]);

#[inline]
fn stripe(object: usize) -> &'static AtomicU64 {
    &world().clocks.0[sys::place_in_table(object, STRIPE_BITS)].0
}

/// Real time, in the units of stamps.
#[inline]
pub fn real_time() -> Stamp {
    sys::cycles() >> STAMP_SHIFT
}

pub struct Clock {
    last: Stamp,
}

impl Clock {
    /// A clock whose stamps all come after `stamp`.
    pub fn after(stamp: Stamp) -> Self {
        Self { last: stamp }
    }

    #[inline]
    pub fn at(&mut self, cycles: u64) -> Stamp {
        self.last = (cycles >> STAMP_SHIFT).max(self.last + 1);
        self.last
    }

    pub fn now(&mut self) -> Stamp {
        self.at(sys::cycles())
    }

    /// Makes the next stamp later than every release of `object` so far.
    #[inline]
    pub fn acquire(&mut self, object: usize) {
        self.last = self.last.max(stripe(object).load(Ordering::Acquire));
    }

    /// Publishes the last stamp to those who acquire `object`.
    #[inline]
    pub fn release(&self, object: usize) {
        stripe(object).fetch_max(self.last, Ordering::AcqRel);
    }

    /// A stamp that both acquires and releases `object`.
    pub fn exchange(&mut self, object: usize) -> Stamp {
        self.acquire(object);
        let stamp = self.now();
        self.release(object);
        stamp
    }
}
