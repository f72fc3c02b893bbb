//! What the commands that read a recording share: opening it, showing progress, writing the answer, and failing.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use inspector_export::json_text::write_pretty;
use inspector_format::container::Recording;
use inspector_graph::text::decode;
use inspector_graph::{DataFlow, Graph};
use inspector_pt::decode::CARRIED_LIBRARY;
use inspector_pt::decode::perf_file::PerfFile;
use inspector_pt::decode::perf_file::layout::MAGIC;
use serde::Serialize;

use crate::messages::tell;

const FAILED: u8 = 2;

/// Work that is over by then shows no bar.
const PATIENCE: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Input {
    /// The recording
    #[arg(value_name = "FILE")]
    pub path: PathBuf,
    /// Which program to look at, if the process called exec; `info` lists them [default: the last]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    image: Option<u32>,
}

impl Input {
    pub fn read(&self) -> Result<(Recording, Graph), String> {
        let recording = self.open()?;
        let graph =
            Graph::build(&recording, self.image(), &mut progress("Reading")).map_err(|error| self.blame(error))?;
        tell_of_horizon(&graph);
        Ok((recording, graph))
    }

    pub fn read_with_data(&self) -> Result<(Recording, Graph, DataFlow), String> {
        let recording = self.open()?;
        let built = DataFlow::build_with_graph(&recording, self.image(), &mut progress("Reading"));
        let (graph, data) = built.map_err(|error| self.blame(error))?;
        tell_of_horizon(&graph);
        Ok((recording, graph, data))
    }

    fn open(&self) -> Result<Recording, String> {
        CARRIED_LIBRARY.get_or_init(|| crate::binaries::LIBRARY);
        Recording::open_with_progress(&self.path, progress("Checking")).map_err(|error| self.blame(error))
    }

    fn image(&self) -> Option<usize> {
        self.image.map(|number| number as usize - 1)
    }

    /// The same image of another recording.
    pub fn with_path(&self, path: &Path) -> Self {
        Self { path: path.to_owned(), image: self.image }
    }

    pub fn tell_of_damage(&self, graph: &Graph) {
        if let Some(damage) = graph.damage.first() {
            tell(&self.blame(format_args!("answering from the intact part of an incomplete recording: {damage}")));
        }
    }

    /// `None` if it is not a perf.data file.
    pub fn read_perf_data(&self, binaries: &[PathBuf]) -> Result<Option<PerfFile>, String> {
        let mut start = [0; MAGIC.len()];
        let peek = |start| File::open(&self.path).and_then(|mut file| file.read_exact(start));
        if !self.path.is_file() || peek(&mut start).is_err() || start != *MAGIC {
            return Ok(None);
        }
        let bytes = std::fs::read(&self.path).map_err(|error| self.blame(error))?;
        PerfFile::read(&bytes, binaries).map(Some).map_err(|error| self.blame(error))
    }

    pub fn blame(&self, error: impl Display) -> String {
        about(&self.path, error)
    }

    /// Fails if writing to `output` would destroy the recording.
    pub fn protect_from(&self, output: &Path) -> Result<(), String> {
        let identity =
            |path: &Path| path.metadata().ok().filter(|data| data.is_file()).map(|data| (data.dev(), data.ino()));
        if identity(output).is_some_and(|output| Some(output) == identity(&self.path)) {
            return Err(about(output, "this is the recording itself; give -o another name"));
        }
        Ok(())
    }
}

fn tell_of_horizon(graph: &Graph) {
    if graph.cut.horizon.is_some() {
        tell("the start of this run aged out of the ring; earlier writes, inputs and branches are not known");
    }
}

pub fn about(path: &Path, error: impl Display) -> String {
    format!("{}: {error}", decode(path.as_os_str().as_encoded_bytes()))
}

/// A bar on standard error, if that is a terminal. It vanishes when the callback is dropped.
pub fn progress(task: &'static str) -> impl FnMut(u64, u64) {
    let started = Instant::now();
    let (mut bar, mut shown) = (None, u64::MAX);
    move |done, total| {
        let percent = done.saturating_mul(100) / total.max(1);
        if std::mem::replace(&mut shown, percent) != percent && started.elapsed() >= PATIENCE {
            let style = || {
                ProgressStyle::with_template("{msg} {wide_bar} {pos:>3}%")
                    .unwrap_or_else(|_| ProgressStyle::default_bar())
            };
            let new =
                || ProgressBar::new(100).with_style(style()).with_message(task).with_finish(ProgressFinish::AndClear);
            bar.get_or_insert_with(new).set_position(percent);
        }
    }
}

/// Writes to `path`, or else to standard output. A reader that stops listening is no error.
pub fn answer(
    path: Option<&Path>,
    write: impl FnOnce(&mut BufWriter<Box<dyn Write>>) -> io::Result<()>,
) -> Result<(), String> {
    let path = path.filter(|path| path.as_os_str() != "-");
    let attempt = || {
        let sink: Box<dyn Write> = match path {
            Some(path) => Box::new(File::create(path)?),
            None => Box::new(io::stdout().lock()),
        };
        let mut output = BufWriter::with_capacity(1 << 16, sink);
        write(&mut output)?;
        output.flush()
    };
    match attempt() {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(about(path.unwrap_or(Path::new("standard output")), format_args!("cannot write: {error}")))
        }
        _ => Ok(()),
    }
}

pub fn print(report: &(impl Display + Serialize), as_json: bool) -> Result<(), String> {
    answer(None, |output| if as_json { write_pretty(output, report) } else { write!(output, "{report}") })
}

pub fn exit_code(outcome: Result<(), String>) -> ExitCode {
    outcome.inspect_err(|message| tell(message)).map_or(ExitCode::from(FAILED), |()| ExitCode::SUCCESS)
}
