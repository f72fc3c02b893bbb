//! `inspector races`: data races and lock-order inversions.

use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use inspector_analysis::races::{Options, Report, Suppressions};
use inspector_export::json_text::write_pretty;
use inspector_format::container::Recording;
use inspector_graph::Graph;
use inspector_replay::Replay;

use crate::binaries::frames_by_module;
use crate::reading::{self, Input};

/// As ThreadSanitizer's.
const FOUND: u8 = 66;
const LARGEST_SUPPRESSIONS: u64 = 16 << 20;

#[derive(clap::Args)]
#[command(after_help = "Exits with 66 if it found a race.\n\n\
    Example:\n  inspector record --accesses all -- ./app\n  inspector races out.cpg --suppressions known.supp")]
pub struct Arguments {
    #[command(flatten)]
    input: Input,
    /// Leave out what this file's rules match, such as `race:counter`; may be repeated
    #[arg(long, value_name = "FILE")]
    suppressions: Vec<PathBuf>,
    /// Also list the conflicts that the recording is too coarse to judge
    #[arg(long)]
    suspicions: bool,
    /// Print JSON
    #[arg(long, group = "format")]
    json: bool,
    /// Print SARIF, for code scanning
    #[arg(long, group = "format")]
    sarif: bool,
    /// Print a suppression file that hides all that was found
    #[arg(long, group = "format")]
    generate_suppressions: bool,
    /// Write here, and not to standard output
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,
}

fn load(path: &Path, suppressions: &mut Suppressions) -> Result<(), String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(LARGEST_SUPPRESSIONS).read_to_end(&mut bytes));
    match read.map_err(|error| format!("cannot read the suppressions: {error}"))? as u64 {
        LARGEST_SUPPRESSIONS => Err("this is too large to be a suppression file".into()),
        _ => suppressions.add(&bytes),
    }
}

/// Rebuilds accesses from the samples, unless the recording has none or has every access.
fn replay(recording: &Recording, graph: &mut Graph) -> Result<Option<Replay>, inspector_replay::Error> {
    if graph.process.tracing.sample_period == 0 || graph.process.tracing.reads {
        return Ok(None);
    }
    let replay = Replay::new(recording, graph, &mut reading::progress("Replaying"))?;
    replay.add_sites(&mut graph.symbols, frames_by_module());
    Ok(Some(replay))
}

/// Says whether it found a race.
fn find(arguments: &Arguments) -> Result<bool, String> {
    let Arguments { input, output, suspicions, .. } = arguments;
    let mut suppressions = Suppressions::default();
    for path in &arguments.suppressions {
        load(path, &mut suppressions).map_err(|error| reading::about(path, error))?;
    }
    output.iter().try_for_each(|output| input.protect_from(output))?;
    let (recording, mut graph) = input.read()?;
    let replay = replay(&recording, &mut graph).map_err(|error| input.blame(error))?;
    let options = Options { suspicions: *suspicions, suppressions: Some(&suppressions), rebuilt: replay.as_ref() };
    let report = Report::new(&recording, &graph, &options, &mut reading::progress("Checking accesses"))
        .map_err(|error| input.blame(error))?;
    input.tell_of_damage(&graph);
    reading::answer(output.as_deref(), |output| match arguments {
        Arguments { json: true, .. } => write_pretty(output, &report),
        Arguments { sarif: true, .. } => report.write_sarif(&std::env::current_dir().unwrap_or_default(), output),
        Arguments { generate_suppressions: true, .. } => report.write_suppressions(output),
        _ => write!(output, "{report}"),
    })?;
    Ok(report.has_races())
}

pub fn run(arguments: &Arguments) -> ExitCode {
    match find(arguments) {
        Ok(true) => ExitCode::from(FOUND),
        outcome => reading::exit_code(outcome.map(drop)),
    }
}
