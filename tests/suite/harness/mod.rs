//! What the tests share: building programs, running them within limits, and reading their recordings.

mod compile;
mod directives;
mod graph;
mod judges;
mod processes;
mod product;
mod run;
mod scratch;
mod suite;

use std::path::{Path, PathBuf};

pub use compile::Program;
pub use directives::Directives;
pub use graph::{Edge, EdgeKind, Graph, NodeId};
pub use judges::{browse, perfetto_packets};
pub use processes::Process;
pub use product::{Mode, Product, RECORDING};
pub use run::{Outcome, Run, Running};
pub use scratch::Scratch;
pub use suite::{Suite, require, require_root, require_tool};

/// The only `PATH` that programs under test see, so that they are the distribution's and not a wrapper.
pub const SEARCH_PATH: &str = "/usr/bin:/bin:/usr/sbin:/sbin";

/// A path relative to the `tests` folder.
pub fn source(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(relative)
}

/// The number in the environment variable `INSPECTOR_TEST_<name>`, if it is set.
pub fn setting(name: &str) -> Option<u64> {
    let variable = format!("INSPECTOR_TEST_{name}");
    let text = std::env::var(&variable).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{variable} is \"{text}\", not a number")))
}
