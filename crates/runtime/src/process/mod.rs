//! What belongs to the process as a whole: its children, its `exec`, its end and its use of the processor.

pub mod accounting;
mod child;
mod command_line;
pub mod environment;
pub mod exec;
pub mod exit;
pub mod spawn;

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use bytemuck::Zeroable;

pub use self::child::take_restart;
pub use self::command_line::{follow_title, keep_command_line};
use crate::memory::Allowance;

const EXEC_BYTES: usize = 16 << 20;

#[derive(Zeroable)]
pub struct ProcessState {
    /// Every thread is to log its end and stop.
    pub ending: AtomicBool,
    pub has_signalfd: AtomicBool,
    pub allowance: Allowance,
    /// Set by a forked child when it has copied the program's memory.
    snapshot_taken: AtomicU32,
    /// The arguments of an `exec`, for the thread that leads.
    exec_buffer: [AtomicU64; EXEC_BYTES / 8],
}
