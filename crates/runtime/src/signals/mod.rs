//! Signals, as the program would see them natively.
//!
//! The kernel routes each signal to the main thread or to a stub, whose masks are those of their threads. It goes from
//! there to the thread's inbox, and runs when the thread next leaves the runtime, on a frame that the runtime builds on
//! the program's stack. No frame of the runtime lies under a handler, so it may jump out or unwind.

pub mod actions;
mod calls;
mod frame;
pub mod handlers;
pub mod inbox;
pub mod job_control;

use std::sync::atomic::Ordering;

use crate::sys;
use crate::sys::context::AlternateStack;
use crate::threads::Thread;
use crate::world::world;

/// Carries the runtime's own messages. glibc keeps it from programs, and its own use of it goes through inboxes.
pub const KICK: i32 = 33;
pub const KICK_BIT: u64 = bit(KICK);
pub const ALL_BUT_KICK: u64 = !KICK_BIT;

/// Never blocked where the program runs.
pub const RESERVED: u64 = bits([libc::SIGSEGV, libc::SIGSYS, libc::SIGTRAP, KICK]);
const UNBLOCKABLE: u64 = bits([libc::SIGKILL, libc::SIGSTOP]);
const STOPPING: u64 = bits([libc::SIGTSTP, libc::SIGTTIN, libc::SIGTTOU]);
/// What the kernel raises in the task that caused it. A worker takes these and the stopping ones. Any other that it is
/// sent went to the whole process group, the leader included.
const CAUSED: u64 = bits([
    libc::SIGBUS,
    libc::SIGFPE,
    libc::SIGILL,
    libc::SIGPIPE,
    libc::SIGXFSZ,
    libc::SIGXCPU,
    libc::SIGPROF,
    libc::SIGVTALRM,
]);

#[inline]
pub const fn bit(signal: i32) -> u64 {
    1 << ((signal - 1) & 63)
}

pub const fn bits<const N: usize>(signals: [i32; N]) -> u64 {
    let (mut set, mut index) = (0, 0);
    while index < N {
        set |= bit(signals[index]);
        index += 1;
    }
    set
}

#[derive(Default)]
pub struct Local {
    /// The mask as the program set it.
    pub mask: u64,
    /// glibc has blocked everything for a moment. The stub is not told: what it takes meanwhile waits in the inbox.
    pub mask_is_transient: bool,
    /// The last mask that was not transient, or the one that the stub started with.
    pub settled_mask: u64,
    /// The mask to go back to after a call like `sigsuspend`.
    suspended_mask: Option<u64>,
    pub alternate: AlternateStack,
}

impl Local {
    pub fn inherited(mask: u64, settled_mask: u64, mask_is_transient: bool) -> Self {
        Self { mask, settled_mask, mask_is_transient, ..Self::default() }
    }
}

impl Thread {
    /// The kernel's mask for the task that runs the program's code.
    #[inline]
    fn real_mask(&self) -> u64 {
        if self.is_main() {
            return self.signals.mask & !RESERVED;
        }
        // A terminal lets a background task in if it blocks or ignores the signal that would stop it.
        !(RESERVED | CAUSED | STOPPING) | STOPPING & (self.signals.mask | world().actions.ignored())
    }

    fn set_mask(&mut self, mask: u64, is_transient: bool) {
        (self.signals.mask, self.signals.mask_is_transient) = (mask & !UNBLOCKABLE, is_transient);
        self.publish_mask();
    }

    /// Makes the kernel route signals by the thread's mask. The main thread's takes effect when the program resumes.
    fn publish_mask(&mut self) {
        if self.signals.mask_is_transient {
            return;
        }
        let (desk, mask) = (self.desk, self.signals.mask);
        let changed = std::mem::replace(&mut self.signals.settled_mask, mask) != mask;
        // While another signal is waiting to run, the stub stays shut, which keeps queued signals in order.
        let reopen = desk.throttled.load(Ordering::SeqCst) && !desk.inbox.has_deliverable(mask);
        if !self.is_main() && (changed || reopen) {
            let _ = self.in_leader(move || {
                if !desk.inbox.has_deliverable(mask) {
                    desk.throttled.store(false, Ordering::SeqCst);
                    sys::set_mask(mask & ALL_BUT_KICK);
                } else {
                    desk.throttled.store(true, Ordering::SeqCst);
                    sys::set_mask(ALL_BUT_KICK);
                }
                Ok(0)
            });
        }
        self.hand_back_signals(mask & !RESERVED);
        if desk.inbox.has_deliverable(mask) {
            crate::entry::ATTENTION.store(1, Ordering::SeqCst);
        }
    }

    /// Returns to the kernel those signals of `blocked` that were taken just before the thread blocked them.
    pub fn hand_back_signals(&mut self, blocked: u64) {
        while let Some(info) = self.desk.inbox.take(!blocked) {
            if self.is_main() {
                sys::set_mask(!RESERVED | blocked & ALL_BUT_KICK);
            }
            let _ = self.in_leader(move || {
                info.requeue();
                Ok(0)
            });
        }
    }
}
