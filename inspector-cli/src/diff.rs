//! `inspector diff`: where two recordings part.

use std::path::PathBuf;

use inspector_analysis::diff;
use inspector_graph::text::decode;

use crate::reading::{self, Input};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  inspector diff passed.cpg failed.cpg")]
pub struct Arguments {
    #[command(flatten)]
    input: Input,
    /// The recording to compare it with
    other: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(Arguments { input, other, json }: &Arguments) -> Result<(), String> {
    let inputs = [input, &input.with_path(other)];
    let ((_, first), (_, second)) = (inputs[0].read()?, inputs[1].read()?);
    let report =
        diff::compare(inputs.map(|input| decode(input.path.as_os_str().as_encoded_bytes())), [&first, &second]);
    reading::print(&report, *json)
}
