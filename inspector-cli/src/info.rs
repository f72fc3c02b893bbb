//! `inspector info`: what a recording holds, and how the run ended.

use std::io::Write;

use inspector_export::summary::{PerfSummary, Summary};

use crate::reading::{self, Input};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  inspector info out.cpg\n  inspector info perf.data")]
pub struct Arguments {
    #[command(flatten)]
    input: Input,
    /// Print JSON, with every thread and file
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments) -> Result<(), String> {
    if let Some(file) = arguments.input.read_perf_data(&[])? {
        let summary = PerfSummary::new(&file);
        return reading::answer(None, |output| match arguments.json {
            true => summary.write_json(output),
            false => write!(output, "{summary}"),
        });
    }
    let (recording, graph) = arguments.input.read()?;
    let summary = Summary::new(&recording, &graph);
    reading::answer(
        None,
        |output| if arguments.json { summary.write_json(output) } else { write!(output, "{summary}") },
    )
}
