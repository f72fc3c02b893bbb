//! Makes workers, and keeps a few idle between threads: a process with its page tables filled is dear to make again.
//!
//! Every worker is a child of the leader's main task, which therefore outlives its thread, and dies with it.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use bytemuck::Zeroable;

use super::table::{self, state};
use super::{Thread, create, stub};
use crate::entry;
use crate::process::accounting;
use crate::signals::handlers;
use crate::sys::{self, SysResult, sys};
use crate::world::world;

const MOST_IDLE: u32 = 16;

/// Orders for a worker that has no thread.
const WAIT: u32 = 0;
pub(super) const RUN: u32 = 1;
const LEAVE: u32 = 2;

#[derive(Zeroable)]
pub struct Pool {
    idle: AtomicU32,
    /// A thread has changed something that new threads inherit, so a worker that is not its copy will not do.
    spoiled: AtomicBool,
    /// Not so its processors, which are easy to copy.
    pub affinity_was_set: AtomicBool,
}

pub(super) fn is_usable() -> bool {
    !world().threads.pool.spoiled.load(Ordering::SeqCst)
}

pub(super) fn order(index: usize, order: u32) {
    let orders = &world().threads.desk(index).order;
    orders.store(order, Ordering::SeqCst);
    sys::wake_all(orders);
}

/// A change of credentials cancels this, until it is called again.
pub fn die_with_leader() {
    let _ = sys!(SYS_prctl, libc::PR_SET_PDEATHSIG, libc::SIGKILL);
    if sys!(SYS_getppid) != Ok(world().leader.load(Ordering::Relaxed) as usize) {
        sys::exit_process(0);
    }
}

/// Gives up the frames on the runtime's stack, and waits for a thread to run.
fn await_thread(index: usize, is_new_process: bool) -> ! {
    entry::on_runtime_stack(move || await_order(index, is_new_process))
}

/// Not inlined, so that its frame does not cover the old ones before its arguments have been read from there.
#[inline(never)]
fn await_order(index: usize, is_new_process: bool) -> ! {
    if is_new_process {
        die_with_leader();
        entry::install(Thread::new(index));
        handlers::install_in_worker(index);
        entry::with_thread(Thread::reset_everything);
    }
    let orders = &world().threads.desk(index).order;
    loop {
        match orders.swap(WAIT, Ordering::SeqCst) {
            WAIT => sys::wait(orders, WAIT, 60_000),
            RUN => create::run_thread(index, is_new_process),
            _ => sys::exit_process(0),
        }
    }
}

impl Thread {
    /// Makes sure that the slot that was just claimed has a worker, which waits for its order.
    pub(super) fn provide_worker(&mut self, index: usize) -> SysResult<()> {
        let (slot, pool) = (world().threads.slot(index), &world().threads.pool);
        if slot.state.swap(state::STARTING, Ordering::SeqCst) == state::IDLE {
            pool.idle.fetch_sub(1, Ordering::Relaxed);
            let mut processors = [0u64; 128];
            if pool.affinity_was_set.load(Ordering::Relaxed)
                && let Ok(length) = sys!(SYS_sched_getaffinity, 0, size_of_val(&processors), &raw mut processors)
            {
                let _ = sys!(SYS_sched_setaffinity, slot.pid.load(Ordering::Relaxed), length, &raw const processors);
            }
            return Ok(());
        }
        // It has no exit signal, which also keeps it from the program's `wait`.
        let sibling = if self.is_main() { 0 } else { libc::CLONE_PARENT };
        let flags = libc::CLONE_FS | libc::CLONE_FILES | libc::CLONE_SYSVSEM | sibling;
        world().threads.desk(index).clock_bases.lock().fill(0);
        stub::with_signals_blocked(|| match sys!(SYS_clone, flags, 0, 0, 0, 0)? {
            0 => await_thread(index, true),
            pid => {
                table::set_worker(index, pid as u32);
                Ok(())
            }
        })
    }

    /// Frees a claimed slot, whose worker, if any, waits for its order.
    pub(super) fn dismiss_worker(&mut self, index: usize) {
        let slot = world().threads.slot(index);
        let pid = slot.pid.load(Ordering::SeqCst);
        if pid != 0 {
            order(index, LEAVE);
            let _ = self.in_leader(move || {
                accounting::reap(index, pid);
                Ok(0)
            });
        }
        slot.state.store(state::GONE, Ordering::SeqCst);
        slot.occupied.store(0, Ordering::Release);
    }

    /// The thread is about to change something that new threads inherit, such as its credentials.
    pub fn spoil_pool(&mut self) {
        let threads = &world().threads;
        threads.pool.spoiled.store(true, Ordering::SeqCst);
        while let Some(index) = threads.claim_idle() {
            self.dismiss_worker(index);
        }
    }

    /// Whether this worker is to stay when its thread ends.
    pub(super) fn joins_pool(&mut self) -> bool {
        let admit = |idle: u32| (idle < MOST_IDLE).then_some(idle + 1);
        !self.is_main()
            && is_usable()
            && world().threads.pool.idle.fetch_update(Ordering::Relaxed, Ordering::Relaxed, admit).is_ok()
    }

    pub(super) fn idle(&mut self) -> ! {
        self.retire_stub();
        await_thread(self.index, false)
    }
}
