//! The part of Inspector that runs inside the recorded program.
//!
//! | Layer | Modules |
//! |---|---|
//! | Ways in | `start` once; then [`hooks`] for functions, and `signals` for page traps, system calls and signals |
//! | What the program does | `sync`, `syscalls`, `threads`, `process`, `heap` and `memory` |
//! | What options add | `schedule`, `tracing`, `traps` and `deny` |
//! | What those use | `entry` for the thread's own state, `world` for shared state, `host`, `code` and `descriptors` |
//! | Ways out | `log` to the collector, and `sys` to the kernel |
//!
//! **Every module runs in signal handlers** or on the runtime's own stack, where the program's memory, glibc's included,
//! may be sealed. So it neither allocates nor calls into libc, and takes only types and constants from the `libc` crate.
//! The exceptions say so in their first lines: `start`, `host`, `hooks`, `private_heap`, and in `traps`, `ordinary` and
//! `plugin`.

mod code;
mod deny;
mod descriptors;
mod entry;
mod heap;
pub mod hooks;
mod host;
mod log;
mod memory;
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
pub use host::loader::next_symbol;
pub use host::rebind::{rebind_to_exports, stand_in};
pub use private_heap::PrivateHeap;
pub use start::{Collector, start};
#[doc(hidden)]
pub use tracing::trampoline::inspector_trampoline;
