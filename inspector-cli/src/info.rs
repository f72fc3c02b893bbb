//! `inspector info`: what a recording holds, and how the run ended.

use std::io::Write;

use inspector_export::summary::Summary;

use crate::reading::{self, Input};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  inspector info out.cpg")]
pub struct Arguments {
    #[command(flatten)]
    input: Input,
    /// Print JSON, with every thread and file
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments) -> Result<(), String> {
    let (recording, graph) = arguments.input.read()?;
    let summary = Summary::new(&recording, &graph);
    reading::answer(
        None,
        |output| if arguments.json { summary.write_json(output) } else { write!(output, "{summary}") },
    )
}
