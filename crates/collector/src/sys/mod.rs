//! The system calls that have no safe wrapper elsewhere. All of the crate's `unsafe` is in here.

pub mod descriptors;
pub mod futex;
pub mod memory;
pub mod perf;
pub mod process;
pub mod signals;

use std::io;

/// Turns the C convention for failure into an error.
fn checked(result: impl Into<i64>) -> io::Result<i64> {
    match result.into() {
        -1 => Err(io::Error::last_os_error()),
        value => Ok(value),
    }
}

/// The processor's time stamp counter.
pub fn time_stamp_counter() -> u64 {
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    unsafe { std::arch::x86_64::_rdtsc() }
}
