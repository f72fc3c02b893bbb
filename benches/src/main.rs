//! The benchmark driver behind `scripts/bench`.

mod chart;
mod decode;
mod graph;
mod inputs;
mod measure;
mod memcached;
mod memory;
mod process;
mod report;
mod sampling;
mod targets;
mod tool;
mod workload;

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Parser;

use tool::Tool;
use workload::WORKLOADS;

/// Measures something other than a run's overhead, and prints its own tables.
type Study = fn(&Setup) -> Result<Vec<targets::Verdict>>;

const STUDIES: [(&str, Study); 4] = [
    (graph::NAME, graph::study),
    (decode::NAME, decode::measure),
    (sampling::RECOVERY, sampling::recovery),
    (sampling::DETECTION, sampling::detection),
];

/// Runs workloads under each tool in turn, checks their output, and prints the medians as Markdown.
#[derive(Parser)]
#[command(name = "scripts/bench")]
struct Arguments {
    /// Workloads, or the groups `twelve`, `debian`, `runtime`, `micro`, `graph`, `decode`, `recovery` and `detection` [default: all]
    names: Vec<String>,
    /// What to compare with the native run
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "inspector,exact,soft,sample,writes,races,deterministic,unrecorded,valgrind,tsan,helgrind"
    )]
    tools: Vec<Tool>,
    /// Timed runs of each workload under each tool
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    repeats: u32,
    /// Worker threads in each workload
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..=256))]
    threads: u32,
    /// Seconds after which a run is ended, and not repeated
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u64).range(1..))]
    limit: u64,
    /// The same for Valgrind, Helgrind and ThreadSanitizer [default: as --limit]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    others_limit: Option<u64>,
    /// The workloads that `recovery` measures [default: the twelve and Debian's]
    #[arg(long, value_delimiter = ',')]
    recover: Vec<String>,
    /// Leave out the extra runs that sample memory
    #[arg(long)]
    no_memory: bool,
    /// Where to draw the chart [default: overhead.svg in the target folder's `bench`]
    #[arg(long)]
    chart: Option<PathBuf>,
    /// The `inspector` to measure [default: the one beside this program]
    #[arg(long)]
    inspector: Option<PathBuf>,
}

/// What every measurement needs to know.
#[derive(Clone)]
pub struct Setup {
    pub inspector: PathBuf,
    /// Holds the built workloads, their inputs and their outputs. They run in it.
    pub folder: PathBuf,
    pub threads: u32,
    pub repeats: u32,
    pub limit: Duration,
    pub others_limit: Duration,
    pub samples_memory: bool,
    /// The workloads that `recovery` measures, if not all.
    pub recovered: Vec<String>,
}

impl Setup {
    pub fn limit_of(&self, tool: Tool) -> Duration {
        if tool.is_another_projects() { self.others_limit } else { self.limit }
    }
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    for name in &arguments.names {
        let is_known = STUDIES.iter().any(|(study, _)| study == name)
            || WORKLOADS.iter().any(|workload| workload.answers_to(name));
        ensure!(is_known, "no workload is called {name}; there are {:?}", WORKLOADS.map(|workload| workload.name));
    }
    let driver = std::env::current_exe()?;
    let setup = Setup {
        inspector: std::path::absolute(arguments.inspector.unwrap_or_else(|| driver.with_file_name("inspector")))?,
        folder: driver.parent().context("no folder")?.with_file_name("bench"),
        threads: arguments.threads,
        repeats: arguments.repeats,
        limit: Duration::from_secs(arguments.limit),
        others_limit: Duration::from_secs(arguments.others_limit.unwrap_or(arguments.limit)),
        samples_memory: !arguments.no_memory,
        recovered: arguments.recover,
    };
    fs::create_dir_all(&setup.folder)?;
    process::adopt_orphans()?;

    let everything = arguments.names.is_empty();
    let mut tools = [&[Tool::Native], &arguments.tools[..]].concat();
    tools.sort();
    tools.dedup();
    let chosen = WORKLOADS.iter().filter(|load| everything || arguments.names.iter().any(|name| load.answers_to(name)));
    let rows = chosen.map(|workload| measure::row(&setup, workload, &tools)).collect::<Result<Vec<_>>>()?;
    report::print_method(&setup)?;
    let mut verdicts = targets::of_rows(&rows);
    if !rows.is_empty() {
        report::print_rows(&rows, &tools);
        let path = arguments.chart.unwrap_or_else(|| setup.folder.join("overhead.svg"));
        fs::write(&path, chart::draw(&rows, &tools)).with_context(|| format!("cannot write {}", path.display()))?;
        eprintln!("the chart is in {}", path.display());
    }
    let studies = STUDIES.iter().filter(|(study, _)| everything || arguments.names.iter().any(|name| name == study));
    // One that fails spoils no other's results.
    let outcomes: Vec<_> = studies.map(|(_, study)| study(&setup).map(|more| verdicts.extend(more))).collect();
    report::print_verdicts(&verdicts);
    ensure!(!rows.iter().any(measure::Row::has_failure), "some runs failed or gave the wrong output");
    outcomes.into_iter().collect()
}
