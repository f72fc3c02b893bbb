//! The contract between a recorded program and its collector: one block of shared memory.
//!
//! The collector creates the [`Channel`] and the program inherits its descriptor, across `exec` too. Each live thread
//! writes events to the [`Ring`] of its slot, and all write notes to one more. All that the program's side uses
//! neither allocates nor calls into libc.

mod mapping;
mod ring;
pub mod traps;

use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, Ordering};

use inspector_format::note::{BranchSource, MemoryModel};
pub use ring::{RING_BYTES, Ring};

/// Holds the number of the channel's descriptor. The runtime removes it from the program's environment, and removes
/// the first entry of `LD_PRELOAD` that names its own library.
pub const DESCRIPTOR_VARIABLE: &str = "INSPECTOR_CHANNEL";

/// The most threads that can live at once.
pub const SLOTS: usize = 8192;

/// The options of a recording, as the runtime needs them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Settings {
    pub memory: MemoryModel,
    pub exact: bool,
    pub children: bool,
    pub branches: BranchSource,
    /// Which accesses are logged, instruction by instruction.
    pub writes: bool,
    pub reads: bool,
    /// Every access is logged by itself.
    pub unfiltered: bool,
    /// The accesses from one sample of the registers to the next, or 0.
    pub sample_period: u32,
    /// A plug-in is called for communication traps.
    pub traps: bool,
    /// The threads take turns, in the order that `seed` picks.
    pub deterministic: bool,
    pub seed: u64,
    /// How many milliseconds one thread may keep the others from their turns.
    pub patience: u32,
    /// Events are logged. Notes always are.
    pub records: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            memory: MemoryModel::Auto,
            exact: false,
            children: false,
            branches: BranchSource::Off,
            writes: false,
            reads: false,
            unfiltered: false,
            sample_period: 0,
            traps: false,
            deterministic: false,
            seed: 0,
            patience: 5000,
            records: true,
        }
    }
}

/// No more options than this are passed on.
pub const MOST_OPTIONS: usize = 20;

/// A path, or other text, padded with NULs.
#[repr(transparent)]
pub struct SharedText<const N: usize = 4096>([AtomicU8; N]);

impl<const N: usize> SharedText<N> {
    /// Stores as much of `text` as fits.
    pub fn set(&self, text: &[u8]) {
        let padded = text.iter().take(self.0.len() - 1).chain(std::iter::repeat(&0));
        self.0.iter().zip(padded).for_each(|(cell, &byte)| cell.store(byte, Ordering::Relaxed));
    }

    pub fn bytes(&self) -> impl Iterator<Item = u8> {
        self.0.iter().map(|cell| cell.load(Ordering::Relaxed)).take_while(|&byte| byte != 0)
    }
}

/// The shared block. Every field is atomic and starts as zero. Those called futexes are woken after each change.
#[repr(C)]
pub struct Channel {
    memory: AtomicU8,
    exact: AtomicU8,
    children: AtomicU8,
    branches: AtomicU8,
    writes: AtomicU8,
    reads: AtomicU8,
    unfiltered: AtomicU8,
    sample_period: AtomicU32,
    deterministic: AtomicU8,
    records: AtomicU8,
    patience: AtomicU32,
    seed: AtomicU64,
    /// The process that drains the rings. The program stops logging if it is gone.
    pub collector_pid: AtomicU32,
    /// Futex. The program bumps it to ask for a drain: a ring is half full, or one of the requests below was made.
    pub doorbell: AtomicU32,
    /// Each program image bumps this before it logs anything, and waits until `images_ready` equals it.
    pub images_started: AtomicU32,
    /// Futex. The collector drains all that the last image left in the rings, then copies `images_started` here.
    pub images_ready: AtomicU32,
    /// Set by the program when all its threads have logged their end. It then waits for `finished`.
    pub ending: AtomicU32,
    /// With `ending`: how the program is about to end, as a `wait` status.
    pub wait_status: AtomicU32,
    /// Futex. Set by the collector when the file is closed, or when it has given up. Logging stops.
    pub finished: AtomicU32,
    /// Slots from here on have never been used.
    pub slots_used: AtomicU32,
    /// The nodes of this image's threads that have ended.
    pub nodes: AtomicU64,
    /// This image's threads so far.
    pub threads: AtomicU64,
    /// What `LD_PRELOAD` must name for an `exec` to be recorded. It stays valid while the collector lives.
    pub library: SharedText,
    /// The recording's absolute path, from which those of children are derived.
    pub output: SharedText,
    /// The options that the recordings of children share with this one, each as `VARIABLE=value`, or empty.
    pub options: [SharedText; MOST_OPTIONS],
    pub notes: Ring,
    pub slots: [Slot; SLOTS],
    /// The start and end of the runtime's library, then of its other memory. Page faults there are not the program's.
    pub runtime: [[AtomicU64; 2]; 3],
    pub traps: traps::Traps,
}

/// The place of one live thread.
#[repr(C)]
pub struct Slot {
    /// The process that runs the thread, or 0. The main thread runs in the program's own.
    pub pid: AtomicU32,
    /// The number of the thread that has the slot.
    pub thread: AtomicU32,
    /// One more than the number of the system call that the thread is blocked in, or 0.
    pub blocked_in: AtomicU32,
    pub events: Ring,
}

impl Channel {
    pub fn set_settings(&self, settings: Settings) {
        self.memory.store(settings.memory as u8, Ordering::Relaxed);
        self.exact.store(settings.exact.into(), Ordering::Relaxed);
        self.children.store(settings.children.into(), Ordering::Relaxed);
        self.branches.store(settings.branches as u8, Ordering::Relaxed);
        self.writes.store(settings.writes.into(), Ordering::Relaxed);
        self.reads.store(settings.reads.into(), Ordering::Relaxed);
        self.unfiltered.store(settings.unfiltered.into(), Ordering::Relaxed);
        self.sample_period.store(settings.sample_period, Ordering::Relaxed);
        self.deterministic.store(settings.deterministic.into(), Ordering::Relaxed);
        self.records.store(settings.records.into(), Ordering::Relaxed);
        self.patience.store(settings.patience, Ordering::Relaxed);
        self.seed.store(settings.seed, Ordering::Relaxed);
    }

    pub fn settings(&self) -> Settings {
        Settings {
            memory: MemoryModel::from_code(self.memory.load(Ordering::Relaxed)).unwrap_or(MemoryModel::Auto),
            exact: self.exact.load(Ordering::Relaxed) != 0,
            children: self.children.load(Ordering::Relaxed) != 0,
            branches: BranchSource::from_code(self.branches.load(Ordering::Relaxed)).unwrap_or(BranchSource::Off),
            writes: self.writes.load(Ordering::Relaxed) != 0,
            reads: self.reads.load(Ordering::Relaxed) != 0,
            unfiltered: self.unfiltered.load(Ordering::Relaxed) != 0,
            sample_period: self.sample_period.load(Ordering::Relaxed),
            traps: self.option(traps::VARIABLE).is_some(),
            deterministic: self.deterministic.load(Ordering::Relaxed) != 0,
            seed: self.seed.load(Ordering::Relaxed),
            patience: self.patience.load(Ordering::Relaxed),
            records: self.records.load(Ordering::Relaxed) != 0,
        }
    }

    /// The value of one of `options`, if it was given.
    pub fn option(&self, variable: &str) -> Option<impl Iterator<Item = u8>> {
        let start = || variable.bytes().chain([b'=']);
        let entry = self.options.iter().find(|entry| entry.bytes().take(variable.len() + 1).eq(start()))?;
        Some(entry.bytes().skip(variable.len() + 1))
    }
}
