//! The program's threads.
//!
//! The main thread runs in the leader, the process that was started. Every other is two kernel tasks. Its *worker* is a
//! process that runs its code with its own page protections. Its *stub* is a real thread of the leader, which gives it
//! a thread id, takes its signals, and makes the system calls that depend on being in the program's process.

mod create;
pub mod handshake;
mod leave;
pub mod stub;
pub mod table;
mod ticks;

use bytemuck::Zeroable;
use inspector_format::Stamp;

pub use self::create::{Creation, die_with_leader};
use self::table::{Desk, Slot};
use crate::entry::Position;
use crate::log::Log;
use crate::log::clock::Clock;
use crate::sys::Span;
use crate::sys::raw::Carver;
use crate::world::{layout, world};
use crate::{heap, memory, signals, sync, syscalls};

/// What the runtime keeps about the thread that this process runs. Each module adds the methods for its own job.
pub struct Thread {
    pub index: usize,
    pub number: u32,
    pub slot: &'static Slot,
    pub desk: &'static Desk,
    /// Where the program entered the runtime.
    pub position: Position,
    pub stack: Span,
    pub handle: usize,
    /// The word to clear and wake at exit, and the list of robust mutexes held.
    pub exit_word: usize,
    pub robust_list: usize,
    /// What the `pthread_create` in progress was asked for.
    pub creation: Option<Creation>,
    /// This process has left the isolated model.
    pub follows_shared: bool,
    /// Breakpoints were taken out while this was the only thread.
    pub lifted_breakpoints: bool,
    pub cpu_timers_version: u32,
    pub log: Log,
    pub memory: memory::Local,
    pub signals: signals::Local,
    pub sync: sync::Local,
    pub ticks: ticks::Ticks,
    pub buffers: &'static mut syscalls::Buffers,
}

impl Thread {
    /// The process's private tables are still zero.
    pub fn new(index: usize, number: u32, after: Stamp) -> Self {
        // SAFETY: the tables are private, wiped in a new process, and carved once in each.
        let mut carver = unsafe { Carver::new(layout().private_tables) };
        heap::cache::install(carver.one());
        Self {
            index,
            number,
            slot: world().threads.slot(index),
            desk: world().threads.desk(index),
            position: Position::default(),
            stack: Span::zeroed(),
            handle: 0,
            exit_word: 0,
            robust_list: 0,
            creation: None,
            follows_shared: false,
            lifted_breakpoints: false,
            cpu_timers_version: 0,
            log: Log::new(&mut carver, &layout().channel.slots[index].events, Clock::after(after)),
            buffers: carver.one(),
            memory: memory::Local::new(&mut carver),
            signals: signals::Local::default(),
            sync: sync::Local::default(),
            ticks: ticks::Ticks::default(),
        }
    }

    #[inline]
    pub fn is_main(&self) -> bool {
        self.index == table::MAIN
    }

    /// The part of the thread's stack that holds nothing now.
    #[inline]
    pub fn dead_stack(&self) -> Span {
        let floor = self.position.stack_floor;
        if self.stack.contains(floor) { Span::new(self.stack.start, floor) } else { Span::default() }
    }
}
