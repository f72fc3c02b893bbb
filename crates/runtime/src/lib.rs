//! The part of Inspector that runs inside the recorded program.
//!
//! Nearly all of it runs in signal handlers or on the runtime's own stack, where the program's memory, glibc's included,
//! may be sealed. That code neither allocates nor calls into libc, and takes only types and constants from the `libc`
//! crate. The exceptions say so in their first lines: `start`, `host`, `hooks`, `printing` and `heap::api`.

mod code;
mod deny;
mod descriptors;
mod entry;
mod heap;
pub mod hooks;
mod host;
mod log;
mod memory;
mod printing;
mod private_heap;
mod process;
mod schedule;
mod signals;
mod start;
mod sync;
mod sys;
mod syscalls;
mod threads;
mod tracing;
mod traps;
mod world;

pub use entry::Position;
pub use heap::api as allocator;
pub use host::{rebind_imports, symbol};
pub use printing::{HeldStream, poll_for_cancellation};
pub use private_heap::PrivateHeap;
pub use start::{Collector, start};
#[doc(hidden)]
pub use tracing::trampoline::inspector_trampoline;
