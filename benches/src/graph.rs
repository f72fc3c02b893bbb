//! How the time and memory to build a graph grow with its nodes and threads.

use anyhow::{Context, Result};

use crate::measure::median;
use crate::process::{self, Usage};
use crate::tool::{RECORDING, Tool};
use crate::{Setup, workload};

pub const NAME: &str = "graph";

/// Threads and nodes: a base, ten times its nodes, and ten times its threads.
const SHAPES: [(u64, u64); 3] = [(4, 1_000_000), (4, 10_000_000), (40, 1_000_000)];

pub struct Build {
    pub threads: u64,
    pub nodes: u64,
    pub seconds: f64,
    pub peak_bytes: f64,
    /// For the whole of `inspector why`, about a variable that half the nodes write.
    pub why_seconds: f64,
}

/// Records the lock loop, and times `graph --dot`, which builds every edge but prints little because it folds.
pub fn measure(setup: &Setup) -> Result<[Build; 3]> {
    workload::compile(setup, "lock_loop", false)?;
    let run = |words: &[String]| -> Result<Usage> {
        let finished = process::run(setup, words, false, |_| Ok(()))?;
        Ok(finished.with_context(|| format!("`{}` ran out of time; raise --limit", words.join(" ")))?.0)
    };
    let build = |(threads, nodes): (u64, u64)| -> Result<Build> {
        eprintln!("{NAME}: {nodes} nodes in {threads} threads");
        run(&Tool::Inspector.wrap(setup, vec!["./lock_loop".into(), threads.to_string(), (nodes / 2).to_string()]))?;
        let words = [&setup.inspector.to_string_lossy(), "graph", RECORDING, "--dot"].map(String::from);
        let usages = (0..setup.repeats).map(|_| run(&words)).collect::<Result<Vec<_>>>()?;
        let why = [&setup.inspector.to_string_lossy(), "why", RECORDING, "counter"].map(String::from);
        let why_seconds = (0..setup.repeats).map(|_| Ok(run(&why)?.seconds)).collect::<Result<Vec<_>>>()?;
        std::fs::remove_file(setup.folder.join(RECORDING))?;
        let seconds = median(usages.iter().map(|usage| usage.seconds));
        Ok(Build {
            threads,
            nodes,
            seconds,
            why_seconds: median(why_seconds.into_iter()),
            peak_bytes: median(usages.iter().map(|usage| usage.resident_bytes as f64)),
        })
    };
    Ok([build(SHAPES[0])?, build(SHAPES[1])?, build(SHAPES[2])?])
}
