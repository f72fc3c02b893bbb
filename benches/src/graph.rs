//! How the time and memory to build a graph grow with its nodes and threads.

use anyhow::{Context, Result};

use crate::measure::median;
use crate::process::{self, Usage};
use crate::targets::{self, Verdict};
use crate::tool::{RECORDING, Tool};
use crate::{Setup, report, workload};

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

/// The viewer's page for the first shape. All in seconds.
pub struct Page {
    pub writing: f64,
    pub opening: f64,
    pub frame: f64,
    pub selecting: f64,
}

pub fn study(setup: &Setup) -> Result<Vec<Verdict>> {
    let builds = measure(setup)?;
    report::print_builds(&builds);
    let page = measure_page(setup)?;
    report::print_page(&page);
    Ok(targets::of_builds(&builds).into_iter().chain([targets::of_page(&page)]).collect())
}

fn run(setup: &Setup, words: &[String]) -> Result<Usage> {
    let finished = process::run(setup, words, false, |_| Ok(()))?;
    Ok(finished.with_context(|| format!("`{}` ran out of time; raise --limit", words.join(" ")))?.0)
}

fn record(setup: &Setup, (threads, nodes): (u64, u64)) -> Result<Usage> {
    workload::compile(setup, "lock_loop", false)?;
    run(setup, &Tool::Inspector.wrap(setup, vec!["./lock_loop".into(), threads.to_string(), (nodes / 2).to_string()]))
}

/// Times `graph --html`, and then the page in headless Chromium.
fn measure_page(setup: &Setup) -> Result<Page> {
    eprintln!("{NAME}: the viewer");
    record(setup, SHAPES[0])?;
    let write = [&setup.inspector.to_string_lossy(), "graph", RECORDING, "--html", "-o", "page.html"].map(String::from);
    let open =
        ["node", concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/browser/speed.js"), "page.html"].map(String::from);
    let once = |_| -> Result<Vec<f64>> {
        let writing = run(setup, &write)?.seconds;
        run(setup, &open)?;
        let text = std::fs::read_to_string(setup.folder.join(process::OUTPUT))?;
        [Ok(writing)].into_iter().chain(text.split_whitespace().map(|figure| Ok(figure.parse()?))).collect()
    };
    let runs = (0..setup.repeats).map(once).collect::<Result<Vec<_>>>()?;
    let [writing, opening, frame, selecting] = [0, 1, 2, 3].map(|figure| median(runs.iter().map(|run| run[figure])));
    Ok(Page { writing, opening, frame, selecting })
}

/// Records the lock loop, and times `graph --dot`, which builds every edge but prints little because it folds.
fn measure(setup: &Setup) -> Result<[Build; 3]> {
    let build = |(threads, nodes): (u64, u64)| -> Result<Build> {
        eprintln!("{NAME}: {nodes} nodes in {threads} threads");
        record(setup, (threads, nodes))?;
        let words = [&setup.inspector.to_string_lossy(), "graph", RECORDING, "--dot"].map(String::from);
        let usages = (0..setup.repeats).map(|_| run(setup, &words)).collect::<Result<Vec<_>>>()?;
        let why = [&setup.inspector.to_string_lossy(), "why", RECORDING, "counter"].map(String::from);
        let why_seconds = (0..setup.repeats).map(|_| Ok(run(setup, &why)?.seconds)).collect::<Result<Vec<_>>>()?;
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
