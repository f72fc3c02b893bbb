//! Whether the run would be the same another time.

use std::rc::Rc;

use inspector_format::container::Recording;
use inspector_format::note::Irregularity as Cause;
use inspector_graph::{Graph, Process};
use serde::Serialize;

use crate::json::Source;
use crate::units::counted;

#[derive(Serialize)]
pub struct Determinism {
    deterministic: bool,
    seed: Option<u64>,
    turns: usize,
    irregularities: Vec<Irregularity>,
    #[serde(skip)]
    has_several_images: bool,
}

#[derive(Serialize)]
struct Irregularity {
    cause: &'static str,
    action: &'static str,
    image: usize,
    thread: u32,
    #[serde(flatten)]
    source: Source,
}

impl Determinism {
    /// `processes` are those of all images, since timing that got into one carries on through `exec`.
    pub fn of(recording: &Recording, graph: &Graph, processes: &[Process]) -> Self {
        let mut irregularities = Vec::new();
        for (image, process) in processes.iter().enumerate().filter(|(_, process)| !process.irregularities.is_empty()) {
            let built = (image != graph.image).then(|| Graph::build(recording, Some(image), &mut |_, _| {}).ok());
            let names = built.as_ref().map_or(Some(graph), Option::as_ref);
            irregularities.extend(process.irregularities.iter().map(|irregularity| Irregularity {
                cause: cause_name(irregularity.cause),
                action: irregularity.cause.deed(),
                image: image + 1,
                thread: irregularity.thread,
                source: Source(names.and_then(|graph| graph.place(irregularity.site)).map(Rc::new)),
            }));
        }
        let seed = graph.process.seed;
        // What is missing of a recording may have held an irregularity.
        let deterministic = seed.is_some() && irregularities.is_empty() && graph.damage.is_empty();
        let has_several_images = processes.len() > 1;
        Self { deterministic, seed, turns: graph.turns().len(), irregularities, has_several_images }
    }

    /// Nothing for an ordinary run.
    pub fn text(&self) -> Option<String> {
        let (seed, turns) = (self.seed?, counted(self.turns as u64, "turn"));
        Some(match self.irregularities.len() {
            0 if self.deterministic => format!("deterministic, with seed {seed}; {turns}"),
            0 => format!("seed {seed}, {turns}; the recording is incomplete, so timing may have got in"),
            _ => format!("not deterministic, despite seed {seed}; {turns}"),
        })
    }

    pub fn lines(&self) -> impl ExactSizeIterator<Item = String> {
        self.irregularities.iter().map(|Irregularity { action, image, thread, source, .. }| {
            let place = source.0.as_ref().map(|place| format!(" at {place}")).unwrap_or_default();
            let image = if self.has_several_images { format!(", in image {image}") } else { String::new() };
            format!("T{thread} {action}{place}{image}")
        })
    }
}

fn cause_name(cause: Cause) -> &'static str {
    match cause {
        Cause::Spin => "spin",
        Cause::LongRun => "long_run",
        Cause::Timeout => "timeout",
        Cause::LongSleep => "long_sleep",
        Cause::BlockedCall => "blocked_call",
        Cause::Signal => "signal",
        Cause::RandomAddresses => "random_addresses",
        Cause::ChildProcess => "child_process",
    }
}
