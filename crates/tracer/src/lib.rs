//! The software tracer: runs a thread from translated copies of its code, which log what it does.
//!
//! Code is copied a *trace* at a time: a likely path with one entry and several exits. A trace borrows two registers
//! that it does not use. One points into a buffer, where each run of the trace leaves a *record*: which exit it took,
//! and the values that its addresses were made from. Draining the buffer turns records into PT packets and accesses.
//! Whatever translated code cannot do, it asks of the runtime with a breakpoint.
//!
//! Each thread is a process, so nothing here is shared. All of it runs in signal handlers: once a [`Tracer`] is made it
//! neither allocates nor calls into libc.

#![deny(unsafe_code)]

mod accesses;
mod assembler;
mod cache;
mod callers;
pub mod callout;
mod drain;
mod extents;
mod guide;
mod locate;
mod packets;
mod path;
mod routines;
mod sampling;
mod shadow;
mod stubs;
mod translate;
mod unbatched;
mod watch;

use std::ops::Range;
use std::sync::atomic::AtomicU64;

use bytemuck::Zeroable;
use iced_x86::InstructionInfoFactory;
use inspector_format::SiteId;
use inspector_format::event::Event;
use inspector_format::note::Frames;

use self::assembler::Assembler;
use self::cache::Cache;
use self::drain::Reader;
pub use self::locate::{Registers, Stop};
pub use self::path::{Source, orders_memory};
use self::routines::Routines;

/// Where the log goes.
pub trait Output {
    fn push(&mut self, event: Event<'_>);
    fn site(&mut self, frames: &Frames) -> SiteId;
    /// Whether accesses of this kind to the page at `address` are worth logging.
    fn wants(&mut self, address: usize, writes: bool) -> bool;
    /// Come before and after each batch of `Accessed` events. The first also comes wherever replay may put a batch.
    fn open_batch(&mut self);
    fn close_batch(&mut self);
}

#[derive(Debug, Clone)]
pub struct Options {
    pub branches: bool,
    pub writes: bool,
    pub reads: bool,
    /// Every access is also logged by itself.
    pub unfiltered: bool,
    /// The accesses from one sample to the next, or 0. Samples need `branches`.
    pub sample_period: u32,
    /// Code that runs as it is, unlogged.
    pub native: Range<usize>,
    /// A routine there that calls the function in `r11`, and then jumps to [`Tracer::return_stub`].
    pub trampoline: usize,
    /// Translated code makes it other than 0 at each atomic instruction that it logs.
    pub ran_atomic: &'static AtomicU64,
    /// For communication traps.
    pub callouts: Option<callout::Callouts>,
}

/// All the tracer's memory. It starts as zeros, and only what is used is ever touched.
#[derive(Zeroable)]
#[repr(C)]
pub struct Area {
    cache: Cache,
    routines: Routines,
    reader: Reader,
    path: path::Path,
}

impl Area {
    /// The parts that must be executable.
    pub fn code(&self) -> [Range<usize>; 2] {
        [self.cache.code_range(), self.routines.code_range()]
    }

    /// The page that must be inaccessible.
    pub fn guard(&self) -> Range<usize> {
        self.cache.guard_range()
    }
}

pub struct Tracer {
    cache: &'static mut Cache,
    routines: &'static mut Routines,
    reader: &'static mut Reader,
    path: &'static mut path::Path,
    encoder: iced_x86::Encoder,
    info: InstructionInfoFactory,
    options: Options,
    stubs: stubs::Stubs,
    /// How the thread got to the address that is entered next, so that it need not stop there again.
    arrival: Arrival,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Arrival {
    /// The runtime put it there.
    Placed,
    Exit(u32),
    /// By an indirect branch, or by an exit that is no more.
    LookUp {
        is_return: bool,
    },
}

impl Tracer {
    pub fn new(area: &'static mut Area, options: Options) -> Self {
        let Area { cache, routines, reader, path } = area;
        let mut encoder = iced_x86::Encoder::try_with_capacity(64, 64).expect("a valid width");
        let stubs = stubs::Stubs::write(cache, &mut encoder, &options);
        cache.reset(stubs.end);
        let info = InstructionInfoFactory::new();
        Self { cache, routines, reader, path, encoder, info, options, stubs, arrival: Arrival::Placed }
    }

    /// Starts the log of a new thread. What has been translated is kept. `entropy` places its first sample.
    pub fn start_thread(&mut self, thread_pointer: usize, entropy: u64) {
        self.cache.rewind();
        self.cache.set_slot(cache::Slot::Accesses, sampling::first_count(self.options.sample_period, entropy));
        self.reader.start_thread(thread_pointer);
        self.arrival = Arrival::Placed;
    }

    pub fn set_thread_pointer(&mut self, thread_pointer: usize) {
        self.reader.accesses.thread_pointer = thread_pointer as u64;
    }

    /// Does what `ret` does, but goes on in translated code. It stays valid for good.
    pub fn return_stub(&self) -> usize {
        self.stubs.returning
    }

    /// A function that runs the function in its first argument translated. It stays valid for good.
    pub fn call_stub(&self) -> usize {
        self.stubs.calling
    }

    /// Whether `address` is in translated code.
    #[inline]
    pub fn holds(&self, address: usize) -> bool {
        self.cache.code_range().contains(&address)
    }

    pub fn is_guard(&self, address: usize) -> bool {
        self.cache.guard_range().contains(&address)
    }

    /// Forgets all translations. The thread is not in one, and the buffer is drained.
    pub fn forget(&mut self) {
        self.routines.reset(self.cache.exits.len());
        self.cache.reset(self.stubs.end);
        if let Arrival::Exit(_) = self.arrival {
            self.arrival = Arrival::LookUp { is_return: false };
        }
    }

    /// Whether [`Self::forget`] must come before the next translation.
    pub fn is_full(&self) -> bool {
        self.cache.is_full()
    }

    /// Where to run the code at `address`, if that needs no new translation.
    pub fn entry(&mut self, address: usize) -> Option<usize> {
        let is_native = self.options.native.contains(&address);
        if is_native && self.arrival == Arrival::Placed {
            return Some(address);
        }
        let trace = self.cache.find(address as u64).or_else(|| is_native.then(|| self.write_way_out(address)))?;
        match std::mem::replace(&mut self.arrival, Arrival::Placed) {
            Arrival::Placed => {}
            Arrival::Exit(exit) => self.cache.link(exit, trace),
            Arrival::LookUp { .. } => self.write_look_up(trace),
        }
        Some(self.cache.address_of(self.cache.traces[trace].entry))
    }

    /// Translates the code at `address`, and gives where to run it. It fails if the first instruction cannot be moved.
    pub fn translate(&mut self, address: usize, source: Source<'_>, checks: callout::Policy<'_>) -> Option<usize> {
        if self.path.choose(address as u64, source, self.cache.guide(address as u64), &mut self.info) {
            self.write_trace(source, checks);
            return self.entry(address);
        }
        None
    }

    /// The thread goes on somewhere that it did not branch to, or untranslated.
    pub fn forget_arrival(&mut self) {
        self.arrival = Arrival::Placed;
    }

    fn assembler(&mut self) -> Assembler<'_> {
        Assembler::new(self.cache, &mut self.encoder)
    }
}
