//! What belongs to the process as a whole: its children, its `exec`, its end and its use of the processor.

pub mod accounting;
mod child;
mod command_line;
pub mod environment;
pub mod exec;
pub mod exit;
pub mod limits;
pub mod spawn;

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};

use bytemuck::Zeroable;

pub use self::child::take_restart;
pub use self::command_line::{follow_title, keep_command_line};
use crate::memory::Allowance;
use crate::world::world;

const EXEC_BYTES: usize = 16 << 20;

#[derive(Zeroable)]
pub struct ProcessState {
    /// Every thread is to log its end and stop.
    pub ending: AtomicBool,
    pub has_signalfd: AtomicBool,
    /// The program takes locks that last until the last mapping of their file has gone.
    pub locks_open_files: AtomicBool,
    pub allowance: Allowance,
    limits: limits::Limits,
    /// Set by a forked child when it has copied the program's memory.
    snapshot_taken: AtomicU32,
    /// The arguments of an `exec`, for the thread that leads.
    exec_buffer: [AtomicU64; EXEC_BYTES / 8],
}

/// Whether `id`, as a system call's argument, names the program or one of its threads.
pub fn is_own(id: i32) -> bool {
    id == 0 || id as u32 == world().leader.load(Ordering::Relaxed) || world().threads.find(id as u32).is_some()
}
