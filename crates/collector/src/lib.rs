//! Runs beside a recorded program: drains its [`inspector_channel::Channel`] and writes the `.cpg` file.
//!
//! There are two ways in. [`record::record`] starts a program and supervises it. [`start_detached`] is called from
//! inside a program that was preloaded by hand. Both end up in [`Collector::run`].

#![deny(unsafe_code)]

pub mod checks;
mod collect;
mod detached;
mod journal;
pub mod options;
mod output;
mod perf;
mod procfs;
pub mod record;
mod report;
pub mod ring;
pub mod snapshot;
mod symbols;
#[allow(unsafe_code)]
mod sys;
mod traps;

pub use collect::{Collector, ProgramState};
pub use detached::start_detached;
pub use options::VARIABLES;
pub use output::Output;
pub use perf::Counts;
pub use perf::pmu::probe as probe_pt;
pub use record::launch::Library;
pub use report::{Report, Switch};
pub use symbols::Build;
pub use symbols::binary::Binary;
