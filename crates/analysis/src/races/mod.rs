//! Finds data races and lock-order inversions. `docs/races.md` says what is proved and what is only possible.
//!
//! It is a happens-before detector. `sweep` takes the threads' `segment`s in the order of time, `checker` holds each
//! access against those that its bytes last had in the `shadow`, and `judge` decides what a conflict proves. A conflict
//! may show that its bytes are a flag; the sweep is then repeated, knowing that.

mod calls;
mod checker;
mod clock;
mod coverage;
mod flags;
mod inversions;
mod judge;
mod kernel;
mod marks;
mod memory;
mod namer;
mod polls;
mod refine;
mod report;
mod sampled;
mod sarif;
mod segment;
mod shadow;
mod sites;
mod source;
mod suppressions;
mod sweep;
mod text;

use inspector_format::Stamp;
use inspector_format::container::Recording;
use inspector_graph::{BuildError, Graph, Progress};

use self::checker::Checker;
use self::judge::Judge;
use self::marks::{Lessons, Marks};
use self::memory::Memory;
use self::report::Level;
pub use self::report::Report;
use self::segment::Intake;
use self::sites::Sites;
pub use self::suppressions::Suppressions;
use self::sweep::Sweep;

const MOST_PASSES: usize = 4;

#[derive(Default, Clone, Copy)]
pub struct Options<'a> {
    /// Also list the conflicts that the recording is too coarse to judge.
    pub suspicions: bool,
    pub suppressions: Option<&'a Suppressions>,
    /// What was rebuilt from the recording's samples. Its sites must have been added to the graph's symbols.
    pub rebuilt: Option<&'a inspector_replay::Replay>,
}

/// The time from which atomics may order threads and leave no event.
fn unseen_from(graph: &Graph, level: Level, sites: &Sites<'_>) -> Stamp {
    match graph.process.switch {
        _ if level == Level::Accesses => Stamp::MAX,
        _ if sites.sources.has_weak_stores => 0,
        Some(switch) => switch.stamp,
        None if graph.process.shared => 0,
        None => Stamp::MAX,
    }
}

impl Report {
    /// `graph` must have been built from `recording`.
    pub fn new(
        recording: &Recording,
        graph: &Graph,
        options: &Options<'_>,
        progress: Progress<'_>,
    ) -> Result<Self, BuildError> {
        let (mut sites, level) = (Sites::new(graph), Level::of(graph, options));
        let unseen_from = unseen_from(graph, level, &sites);
        let unseen = options.rebuilt.map(|replay| sampled::Unseen::new(graph, replay, &mut sites));
        let intake = Intake { graph, rebuilt: options.rebuilt, takes_contested: options.suspicions };
        let (mut lessons, mut passes, mut has_atomics) = (Lessons::new(graph), 0, graph.process.switch.is_some());
        loop {
            let (flags, shadow, points) = Default::default();
            let (memory, marks) = (Memory::new(graph), Marks::new(&lessons));
            let judge = Judge::new(graph, unseen.as_ref(), &sites, lessons.clone(), unseen_from, has_atomics);
            let checker = Checker { graph, sites: &mut sites, memory, marks, flags, shadow, judge, points };
            let mut sweep = Sweep::new(checker, intake);
            let has_whole_buffers = sweep.run(recording, progress);
            let Sweep { checker: Checker { judge, memory, .. }, locks, .. } = sweep;
            passes += 1;
            let has_news = judge.lessons.add_to(&lessons) || judge.program_has_atomics != has_atomics;
            if passes == MOST_PASSES || !has_news || !judge.matters(options.suspicions) {
                let found =
                    report::Found { level, unseen_from, has_whole_buffers, judge, memory, locks, sites: &sites };
                return Self::of(recording, graph, found, options, progress);
            }
            (lessons, has_atomics) = (judge.lessons, judge.program_has_atomics);
        }
    }
}
