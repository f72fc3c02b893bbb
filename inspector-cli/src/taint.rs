//! `inspector taint`: the outputs that a file's data may have reached.

use std::path::PathBuf;

use inspector_analysis::taint::{Report, Sources};
use inspector_export::units::list;

use crate::reading::{self, Input};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  inspector taint out.cpg --source secret.txt")]
pub struct Arguments {
    #[command(flatten)]
    input: Input,
    /// The file, or the directory of files, whose data to follow; may be repeated
    #[arg(long, value_name = "PATH", required = true)]
    source: Vec<PathBuf>,
    /// Also list the outputs that only a data race or stale memory could have reached
    #[arg(long)]
    all: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(Arguments { input, source, all, json }: &Arguments) -> Result<(), String> {
    let (recording, graph) = input.read()?;
    let sources = Sources::new(&graph, source);
    if let Some(unknown) = sources.unread.iter().find(|path| !path.exists()) {
        let choices = Some(list(Sources::choices(&graph), 8)).filter(|choices| !choices.is_empty());
        return Err(input.blame(format_args!(
            "there is no {}, and the recording has no read of such a file; the program read {}",
            unknown.display(),
            choices.as_deref().unwrap_or("nothing")
        )));
    }
    let report = Report::new(&recording, &graph, &sources, *all, &mut reading::progress("Following data"))
        .map_err(|error| input.blame(error))?;
    input.tell_of_damage(&graph);
    reading::print(&report, *json)
}
