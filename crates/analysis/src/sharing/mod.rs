//! What threads share, and what it costs them. `docs/sharing.md` says how each figure is counted.

mod false_sharing;
mod locks;
mod numa;
mod report;
mod text;
mod traffic;

use inspector_format::container::Recording;
use inspector_graph::{BuildError, Graph, Progress};

use self::false_sharing::FalseSharing;
use self::locks::Locks;
pub use self::report::Report;
use self::traffic::Traffic;
use crate::objects::Objects;
use crate::timeline::Timeline;

impl Report {
    /// `graph` must have been built from `recording`.
    pub fn new(
        recording: &Recording,
        graph: &Graph,
        numa_nodes: usize,
        progress: Progress<'_>,
    ) -> Result<Self, BuildError> {
        let timeline = Timeline::build(recording, graph, progress)?;
        let mut objects = Objects::new(graph);
        let (mut traffic, mut lines, mut locks) =
            (Traffic::new(graph, &timeline), FalseSharing::new(graph, &timeline), Locks::new(graph));
        timeline.replay(progress, |segment, _| {
            segment.deeds.iter().for_each(|deed| objects.apply(deed));
            traffic.add(segment, &objects);
            lines.add(segment, &objects);
            locks.add(segment, &objects);
        });
        if traffic.is_over_budget() {
            return Err(BuildError::TooLarge("the number of pages used"));
        }
        Ok(Self::of(recording, graph, &objects, &traffic, &lines, &locks, numa_nodes.max(1)))
    }
}
