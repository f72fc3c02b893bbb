//! Which outputs the data of some files may have reached. `docs/taint.md` has the rules.
//!
//! Taint lies on bytes, in `shadow` and `memory`, and on threads and files. `spread` moves it between them.

mod memory;
mod report;
mod shadow;
mod sources;
mod spread;
mod text;
mod trail;

use inspector_format::container::Recording;
use inspector_graph::{BuildError, Graph, Progress};

pub use self::report::Report;
pub use self::sources::Sources;
use self::spread::Pass;
use self::trail::Findings;
use crate::timeline::Timeline;

/// Each pass follows every hand-over that synchronisation orders, and one more of those that it does not.
const MOST_PASSES: usize = 12;

impl Report {
    /// With `all`, the outputs that are only not ruled out count as sinks too.
    pub fn new(
        recording: &Recording,
        graph: &Graph,
        sources: &Sources,
        all: bool,
        progress: Progress<'_>,
    ) -> Result<Self, BuildError> {
        let mut findings = Findings::new(graph);
        if !sources.files.is_empty() {
            let timeline = Timeline::build(recording, graph, progress)?;
            for pass in 1.. {
                Pass::run(graph, &timeline, sources, &mut findings, progress);
                if !findings.is_unsettled || pass > MOST_PASSES {
                    break;
                }
                if pass == MOST_PASSES {
                    findings.taint_every_thread(graph);
                }
            }
        }
        Ok(Self::of(graph, sources, &findings, all))
    }
}
