//! A blocked thread hears of a `munmap` only when it wakes. Until then its mapping keeps the file open.

use std::sync::atomic::Ordering;

use crate::descriptors::Handle;
use crate::sys;
use crate::threads::Thread;
use crate::threads::handshake::await_all;
use crate::threads::table::state;
use crate::world::{layout, world};

/// Whether the program could tell that the file is still open: it would stay locked, or be too busy to run.
pub(super) fn would_show(handle: Handle) -> bool {
    let file = world().descriptors.file(handle);
    let is_writable = || sys::file_flags(file).is_ok_and(|flags| flags & libc::O_RDWR != 0);
    let is_program = || sys::stat(file).is_ok_and(|status| status.st_nlink != 0 && status.st_mode & 0o111 != 0);
    // A thread that waits for its turn cannot catch up before it.
    world().threads.live() > 1
        && !crate::schedule::is_on()
        && (world().process.locks_open_files.load(Ordering::Relaxed) || is_writable() && is_program())
}

impl Thread {
    /// Makes the threads that wait on futexes catch up. Such a wait can start again unnoticed, as few others can.
    pub(super) fn rouse_sleepers(&mut self) {
        let lead = self.lead();
        // While all are held, none can go on to another call for the alert to cut short.
        self.holding_all(lead, |thread| {
            let round = thread.slot.answered.load(Ordering::Relaxed);
            for (slot, shown) in world().threads.slots().iter().zip(&layout().channel.slots) {
                let waits = shown.blocked_in.load(Ordering::Relaxed) == libc::SYS_futex as u32 + 1;
                if waits && slot.state.load(Ordering::SeqCst) == state::PARKED {
                    slot.kicked_for.store(round, Ordering::Relaxed);
                    slot.alert();
                }
            }
            await_all(usize::MAX, |slot| {
                slot.kicked_for.load(Ordering::Relaxed) != round
                    || slot.answered.load(Ordering::SeqCst) == round
                    || slot.is_gone()
            });
        });
    }
}
