//! Deterministic mode: a second way to schedule the same threads.
//!
//! A run is a series of rounds. In a round's *parallel phase* the store does not change: threads write private copies,
//! and their commits are put off. Each stops at the *fence* when it needs anything shared. In the *serial phase* they
//! take the *token* in a fixed order, publish their writes, and do what they stopped for. glibc still does the locking;
//! only its futex calls are answered here.
//!
//! Each thing that a thread does with the token is a *point*. After it, [`pace`] decides whether the thread keeps the
//! token. The [`rota`](mod@rota) decides who has it next, and makes no system call.

mod atomics;
mod calls;
mod futex;
pub mod ids;
mod loan;
mod output;
mod pace;
mod pipes;
mod rota;
mod signals;
mod stalls;
mod syscalls;
mod token;

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering};

use bytemuck::Zeroable;
use inspector_channel::SLOTS;
use inspector_format::SiteId;
use inspector_format::note::{Irregularity, Note, SwitchReason};

pub use self::output::held_bytes;
pub use self::pace::Point;
use self::rota::Rota;
use crate::log::clock::real_time;
use crate::log::notes::note;
use crate::sys::lock::{Guard, Lock};
use crate::sys::sys;
use crate::threads::Thread;
use crate::world::{layout, world};

#[derive(Zeroable)]
pub struct Schedule {
    rota: Lock<Rota>,
    cores: AtomicU32,
    /// One bit for each cause that has been reported.
    irregularities: AtomicU32,
    /// An atomic instruction or a futex of the program's own has been noted.
    has_atomics: AtomicBool,
    /// Another process may have the program's pipes.
    shares_pipes: AtomicBool,
    /// For each standard stream: writing what was held has failed, so nothing more is.
    broken_streams: [AtomicBool; 3],
    /// The program locks a standard stream itself, which held text would not wait for.
    locks_streams: AtomicBool,
    owners: calls::Owners,
    seats: [Seat; SLOTS],
}

/// What others need to know of a thread without locking the rota.
#[derive(Zeroable)]
#[repr(align(64))]
struct Seat {
    /// Futex. What the thread may do next.
    grant: AtomicU32,
    /// Its signal mask while it stands still, and the signals that would end the call that it is blocked in.
    mask: AtomicU64,
    awaited_signals: AtomicU64,
    /// Signals that were sent to it in a turn, and so arrive at a fixed point.
    ordered_signals: AtomicU64,
    /// How much output it holds.
    held: AtomicUsize,
}

/// Outside deterministic mode the three flags stay clear.
#[derive(Default)]
pub struct Local {
    defers: bool,
    is_clean: bool,
    is_lazy: bool,
    round: u64,
    vain_spins: u32,
    polls: u32,
    was_stuck: bool,
    /// Bytes printed since glibc would last have written any.
    printed: usize,
    pace: pace::Local,
    stall: stalls::Watch,
}

impl Local {
    /// The thread is in a parallel phase, and must leave the store as it is.
    #[inline]
    pub fn defers(&self) -> bool {
        self.defers
    }

    /// Since the last commit, only the frames of a synchronisation call have changed.
    #[inline]
    pub fn is_clean(&self) -> bool {
        self.is_clean
    }

    /// The current synchronisation call neither commits nor refreshes.
    #[inline]
    pub fn is_lazy(&self) -> bool {
        self.is_lazy
    }

    /// The round of the thread's last turn.
    #[inline]
    pub fn round(&self) -> u64 {
        self.round
    }

    /// The program's code is about to run, after a synchronisation call or in the middle of one. Says whether that call
    /// was lazy.
    #[inline]
    pub fn leave_call(&mut self) -> bool {
        self.is_clean = false;
        std::mem::take(&mut self.is_lazy)
    }
}

#[inline]
pub fn is_on() -> bool {
    layout().settings.deterministic
}

/// A lone thread has the token for good, and runs as it does in any other mode.
#[inline]
pub fn takes_turns() -> bool {
    is_on() && world().threads.live() > 1
}

#[inline]
fn rota() -> Guard<'static, Rota> {
    world().schedule.rota.lock()
}

fn seat(index: usize) -> &'static Seat {
    &world().schedule.seats[index]
}

/// Gives the main thread the token.
pub fn start(main: usize) {
    const CURRENT: usize = 0xffff_ffff;
    let (seed, mut processors) = (layout().settings.seed, [0u64; 128]);
    note(Note::Deterministic { seed });
    let _ = sys!(SYS_sched_getaffinity, 0, size_of_val(&processors), &raw mut processors);
    world().schedule.cores.store(processors.iter().map(|word| word.count_ones()).sum(), Ordering::Relaxed);
    rota().start(main, seed, world().shared.load(Ordering::Relaxed));
    if sys!(SYS_personality, CURRENT).is_ok_and(|flags| flags as i32 & libc::ADDR_NO_RANDOMIZE == 0) {
        report(Irregularity::RandomAddresses, 0, 0);
    }
}

/// From here on the threads share memory, and so run one at a time.
pub fn serialise() {
    rota().is_serial = true;
}

/// Says that timing has got into the run. There is then no point in holding threads back.
fn report(cause: Irregularity, thread: u32, site: SiteId) {
    let bit = 1 << cause as u8;
    if world().schedule.irregularities.fetch_or(bit, Ordering::Relaxed) & bit == 0 {
        note(Note::Irregular { cause, thread, site, stamp: real_time() });
        crate::log::ring_doorbell();
        // These two may well leave the order of the threads as it is.
        if !matches!(cause, Irregularity::RandomAddresses | Irregularity::ChildProcess) {
            rota().hurry(token::grant);
        }
    }
}

/// In nanoseconds: how long one thread may compute while others wait.
fn patience() -> u64 {
    u64::from(layout().settings.patience) * 1_000_000
}

/// How long it may block while others wait, which is far less likely to end by itself.
fn grace() -> u64 {
    patience() / 10
}

impl Thread {
    /// The holder is about to make a process.
    pub fn note_child(&mut self) {
        world().schedule.shares_pipes.store(true, Ordering::Relaxed);
        if !layout().settings.children {
            self.report_here(Irregularity::ChildProcess);
        }
    }

    fn report_here(&mut self, cause: Irregularity) {
        report(cause, self.number, self.call_site());
    }

    /// Readers must know that the calls in the log are not all that orders the threads.
    fn note_own_synchronisation(&mut self, reason: SwitchReason) {
        let noted = &world().schedule.has_atomics;
        if !noted.load(Ordering::Relaxed) && !world().shared.load(Ordering::Relaxed) {
            noted.store(true, Ordering::Relaxed);
            let (site, stamp) = (self.call_site(), self.log.clock.now());
            note(Note::Switch { reason, applied: false, thread: self.number, site, stamp });
        }
    }
}
