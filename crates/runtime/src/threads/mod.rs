//! The program's threads.
//!
//! The main thread runs in the leader, the process that was started. Every other is two kernel tasks. Its *worker* is a
//! process that runs its code with its own page protections. Its *stub* is a real thread of the leader, which gives it
//! a thread id, takes its signals, and makes the system calls that depend on being in the program's process.

mod create;
pub mod handshake;
mod leave;
mod pool;
pub mod stub;
pub mod table;
mod ticks;

use bytemuck::Zeroable;
use inspector_format::Stamp;

pub use self::create::Creation;
pub use self::pool::die_with_leader;
use self::table::{Desk, Slot};
use crate::code::unwind::Walk;
use crate::entry::Position;
use crate::log::Log;
use crate::log::clock::Clock;
use crate::process::accounting::Usage;
use crate::sys::Span;
use crate::sys::raw::Carver;
use crate::world::{layout, world};
use crate::{heap, memory, schedule, signals, sync, syscalls, tracing};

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
    pub usage_at_start: Usage,
    pub log: Log,
    pub memory: memory::Local,
    /// The shelf that its small blocks come from, and in deterministic mode its own part of the heap.
    pub shelf: usize,
    pub heap: Option<&'static mut heap::reserve::Private>,
    pub turn: schedule::Local,
    pub signals: signals::Local,
    pub sync: sync::Local,
    pub ticks: ticks::Ticks,
    pub tracing: Option<&'static mut tracing::Tracing>,
    pub walks: &'static mut [Walk; 64],
    pub buffers: &'static mut syscalls::Buffers,
}

impl Thread {
    /// The process's private tables are still zero.
    pub fn new(index: usize) -> Self {
        // SAFETY: the tables are private, wiped in a new process, and carved once in each.
        let mut carver = unsafe { Carver::new(layout().private_tables) };
        heap::cache::install(carver.one());
        Self {
            index,
            number: 0,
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
            usage_at_start: Usage::zeroed(),
            log: Log::new(&mut carver, &layout().channel.slots[index].events, Clock::after(0)),
            tracing: tracing::of_this_process(),
            walks: carver.one(),
            buffers: carver.one(),
            memory: memory::Local::new(&mut carver),
            shelf: index,
            heap: schedule::is_on().then(|| carver.one()),
            turn: schedule::Local::default(),
            signals: signals::Local::default(),
            sync: sync::Local::default(),
            ticks: ticks::Ticks::default(),
        }
    }

    /// Readies the worker for the thread `number`, which starts `after` that stamp. Its pages are sealed.
    fn forget_last_thread(&mut self, number: u32, after: Stamp) {
        (self.number, self.robust_list, self.creation, self.cpu_timers_version) = (number, 0, None, 0);
        (self.position, self.sync, self.ticks, self.turn) = Default::default();
        self.log.clock = Clock::after(after.max(self.log.clock.now()));
        self.memory.renew_budgets();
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
