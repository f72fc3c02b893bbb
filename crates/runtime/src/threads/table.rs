//! The shared record of each live thread.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering};

use bytemuck::Zeroable;
use inspector_channel::SLOTS;

use super::create::Start;
use super::pool::Pool;
use super::stub::Mailbox;
use crate::heap::reserve::Reserve;
use crate::signals::inbox::Inbox;
use crate::sys::context::SavedContext;
use crate::sys::lock::Lock;
use crate::sys::{Span, sys};
use crate::world::{layout, world};

pub const MAIN: usize = 0;
const SCRATCH_BYTES: usize = 256 << 10;

/// Values of [`Slot::state`].
pub mod state {
    /// No thread, or one that has logged its end.
    pub const GONE: u32 = 0;
    pub const RUNNING: u32 = 1;
    /// Running, with a kick on its way. It does not block before that arrives, so no kick cuts a call short.
    pub const KICKED: u32 = 2;
    /// Blocked, with all committed. It answers handshakes before it goes on.
    pub const PARKED: u32 = 3;
    /// As parked, but its worker may not yet have arranged to die with the leader.
    pub const STARTING: u32 = 4;
    /// As gone, but the worker waits for another thread.
    pub const IDLE: u32 = 5;
}

#[derive(Zeroable)]
#[repr(align(64))]
pub struct Slot {
    /// The kernel clears this when the stub has exited.
    pub occupied: AtomicU32,
    pub state: AtomicU32,
    /// The last handshake that the thread answered, and the last that it was kicked for.
    pub answered: AtomicU32,
    pub kicked_for: AtomicU32,
    /// The id that the program knows the thread by: its stub's.
    pub tid: AtomicU32,
    /// Its worker, until that has been reaped; for the main thread, the leader.
    pub pid: AtomicU32,
    number: AtomicU32,
    /// Its `pthread_t`.
    handle: AtomicUsize,
}

/// What a worker and its stub pass each other.
#[derive(Zeroable)]
pub struct Desk {
    pub mailbox: Mailbox,
    pub inbox: Inbox,
    /// The stub took a signal, and blocks the rest until it hears of the thread's new mask.
    pub throttled: AtomicBool,
    /// What a worker without a thread is to do.
    pub order: AtomicU32,
    /// The worker's CPU clocks when its thread started.
    pub clock_bases: Lock<[u64; 3]>,
    pub start: Lock<Start>,
    pub reserve: Lock<Reserve>,
    /// The registers that a new thread or child starts with, or that the process dies with.
    pub context: Lock<SavedContext>,
    scratch: [AtomicUsize; SCRATCH_BYTES / 8],
}

impl Desk {
    /// Room for a system call's arguments, at the same address in the worker and in the stub.
    pub fn scratch(&self) -> Span {
        Span::at(self.scratch.as_ptr() as usize, SCRATCH_BYTES)
    }
}

#[derive(Zeroable)]
pub struct Threads {
    /// Threads that may still run the program's code.
    pub live: AtomicU32,
    pub pool: Pool,
    numbered: AtomicU32,
    used: AtomicUsize,
    slots: [Slot; SLOTS],
    desks: [Desk; SLOTS],
}

impl Threads {
    #[inline]
    pub fn live(&self) -> u32 {
        self.live.load(Ordering::Acquire)
    }

    pub fn slot(&self, index: usize) -> &Slot {
        &self.slots[index]
    }

    pub fn desk(&self, index: usize) -> &Desk {
        &self.desks[index]
    }

    pub fn slots(&self) -> &[Slot] {
        &self.slots[..self.used.load(Ordering::SeqCst)]
    }

    /// The index of the live thread that the program knows as `tid`.
    pub fn find(&self, tid: u32) -> Option<usize> {
        let is_it = |slot: &Slot| slot.tid.load(Ordering::Relaxed) == tid && !slot.is_gone();
        self.slots().iter().position(is_it)
    }

    /// The kernel's id of the live thread with this number.
    pub fn id_of(&self, number: u32) -> Option<u32> {
        let is_it = |slot: &&Slot| slot.number.load(Ordering::Relaxed) == number && !slot.is_gone();
        self.slots().iter().find(is_it).map(|slot| slot.tid.load(Ordering::Relaxed))
    }

    pub fn number_of(&self, handle: usize) -> Option<u32> {
        let is_it = |slot: &&Slot| slot.handle.load(Ordering::Relaxed) == handle && !slot.is_gone();
        self.slots().iter().find(is_it).map(|slot| slot.number.load(Ordering::Relaxed))
    }

    /// The processes of all threads but the main one.
    pub fn workers(&self) -> impl Iterator<Item = u32> {
        self.slots().iter().skip(1).map(|slot| slot.pid.load(Ordering::Acquire)).filter(|&pid| pid != 0)
    }

    pub(super) fn claim_idle(&self) -> Option<usize> {
        self.slots().iter().position(|slot| slot.claim(state::IDLE))
    }

    /// A slot with an idle worker if one `will_do`, or else the lowest free one.
    pub fn claim(&self, will_do: bool) -> Option<usize> {
        let idle = if will_do { self.claim_idle() } else { None };
        let index = idle.or_else(|| self.slots.iter().position(|slot| slot.claim(state::GONE)))?;
        self.used.fetch_max(index + 1, Ordering::SeqCst);
        layout().channel.slots_used.fetch_max(index as u32 + 1, Ordering::SeqCst);
        Some(index)
    }

    pub fn next_number(&self) -> u32 {
        self.numbered.fetch_add(1, Ordering::Relaxed)
    }
}

impl Slot {
    pub fn identify(&self, number: u32, handle: usize) {
        self.number.store(number, Ordering::Relaxed);
        self.handle.store(handle, Ordering::Relaxed);
    }

    pub fn is_gone(&self) -> bool {
        matches!(self.state.load(Ordering::SeqCst), state::GONE | state::IDLE)
    }

    fn claim(&self, wanted: u32) -> bool {
        let is_wanted = || self.state.load(Ordering::SeqCst) == wanted;
        if !is_wanted() || self.occupied.load(Ordering::Relaxed) != 0 || self.occupied.swap(1, Ordering::SeqCst) != 0 {
            return false;
        }
        // A whole thread may have come and gone in between.
        is_wanted() || self.occupied.swap(0, Ordering::SeqCst) == 0
    }

    /// Makes the thread look at what awaits it, even if it is blocked.
    pub fn alert(&self) {
        let pid = self.pid.load(Ordering::Acquire);
        if pid != 0 {
            let _ = sys!(SYS_tgkill, pid, pid, crate::signals::KICK);
        }
    }
}

pub fn set_worker(index: usize, pid: u32) {
    world().threads.slot(index).pid.store(pid, Ordering::SeqCst);
    layout().channel.slots[index].pid.store(pid, Ordering::Release);
}
