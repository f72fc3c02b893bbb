//! How a worker stops with its process group. This runs in signal handlers: it neither allocates nor calls into libc.
//!
//! A worker does not raise the stop signal again, as that would discard a `SIGCONT` that came in between and stop it for
//! good. It sleeps until `SIGCONT` comes. The leader may never stop, or be continued alone, so the worker also goes on
//! once the leader's main task is seen to run.

use std::sync::atomic::Ordering;

use super::{KICK, RESERVED, bit};
use crate::sys::{self, sys};
use crate::threads::table::MAIN;
use crate::world::world;

/// The leader has this long to stop.
const FIRST_WAIT_MILLISECONDS: usize = 200;
const LONGEST_WAIT_MILLISECONDS: usize = 1000;

/// The whole process group was sent `signal`. If that stops the leader, it holds up this worker.
pub(super) fn stop_with_group(signal: i32) {
    if world().actions.is_defaulted(signal) {
        sys::set_mask(u64::MAX);
        await_continuation();
        sys::set_mask(!RESERVED);
    }
}

/// Workers block `SIGCONT`, and a stop signal discards it. So one that is pending came later.
fn await_continuation() {
    let mut wait = FIRST_WAIT_MILLISECONDS;
    if arrives(libc::SIGCONT, wait) {
        return;
    }
    let seen = world().signs_of_life.load(Ordering::SeqCst);
    world().threads.slot(MAIN).alert();
    while !arrives(libc::SIGCONT, wait) && world().signs_of_life.load(Ordering::SeqCst) == seen {
        wait = LONGEST_WAIT_MILLISECONDS.min(wait * 2);
    }
}

/// For the main task, on each `KICK`.
pub(super) fn show_sign_of_life() {
    world().signs_of_life.fetch_add(1, Ordering::SeqCst);
}

/// For the main task, once its thread has ended and it blocks every signal.
pub fn only_show_signs_of_life() -> ! {
    let kick = bit(KICK);
    loop {
        let _ = sys!(SYS_rt_sigtimedwait, &raw const kick, 0, 0, 8);
        show_sign_of_life();
    }
}

/// Takes the blocked `signal` if it comes in time.
fn arrives(signal: i32, milliseconds: usize) -> bool {
    let (set, timeout) = (bit(signal), sys::timespec(milliseconds));
    sys!(SYS_rt_sigtimedwait, &raw const set, 0, &raw const timeout, 8).is_ok()
}
