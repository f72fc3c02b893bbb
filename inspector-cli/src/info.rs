//! `inspector info`: what a recording holds, and how the run ended.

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
        return reading::print(&PerfSummary::new(&file), arguments.json);
    }
    let (recording, graph) = arguments.input.read()?;
    reading::print(&Summary::new(&recording, &graph), arguments.json)
}
