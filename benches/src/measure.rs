//! Runs one workload under each tool in turn, so that a drift of the machine affects all alike.

use std::collections::BTreeMap;
use std::fs;

use anyhow::{Result, ensure};

use crate::process::{self, Usage};
use crate::tool::{RECORDING, Tool};
use crate::workload::Workload;
use crate::{Setup, memcached};

/// A shorter run may reach its peak of memory between two samples.
const SHORTEST_SAMPLED_SECONDS: f64 = 0.05;

/// Medians.
#[derive(Clone, Copy)]
pub struct Figures {
    pub seconds: f64,
    pub cpu_seconds: f64,
    pub file_bytes: f64,
    pub peak_bytes: Option<f64>,
}

#[derive(Clone, Copy)]
pub enum Cell {
    Measured(Figures),
    /// It was ended after so many seconds.
    TimedOut(f64),
    Failed,
}

/// A time as a multiple of the native one.
#[derive(Clone, Copy)]
pub struct Slowdown {
    pub factor: f64,
    pub is_lower_bound: bool,
}

pub struct Row {
    pub workload: &'static Workload,
    pub cells: BTreeMap<Tool, Cell>,
}

impl Row {
    pub fn figures(&self, tool: Tool) -> Option<Figures> {
        match self.cells.get(&tool)? {
            Cell::Measured(figures) => Some(*figures),
            _ => None,
        }
    }

    pub fn slowdown(&self, tool: Tool) -> Option<Slowdown> {
        let (seconds, is_lower_bound) = match self.cells.get(&tool)? {
            Cell::Measured(figures) => (figures.seconds, false),
            Cell::TimedOut(seconds) => (*seconds, true),
            Cell::Failed => return None,
        };
        Some(Slowdown { factor: seconds / self.figures(Tool::Native)?.seconds, is_lower_bound })
    }

    pub fn has_failure(&self) -> bool {
        self.cells.values().any(|cell| matches!(cell, Cell::Failed))
    }
}

/// `None` unless every row has a figure.
pub fn geometric_mean(rows: &[&Row], tool: Tool) -> Option<Slowdown> {
    let slowdowns =
        rows.iter().map(|row| row.slowdown(tool)).collect::<Option<Vec<_>>>().filter(|all| !all.is_empty())?;
    let factor = (slowdowns.iter().map(|one| one.factor.ln()).sum::<f64>() / slowdowns.len() as f64).exp();
    Some(Slowdown { factor, is_lower_bound: slowdowns.iter().any(|one| one.is_lower_bound) })
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

struct Sample {
    usage: Usage,
    file_bytes: u64,
    output: Vec<u8>,
}

pub fn row(setup: &Setup, workload: &'static Workload, tools: &[Tool]) -> Result<Row> {
    workload.prepare(setup, tools.contains(&Tool::Tsan))?;
    // This run gives the right output, and brings the input into the page cache.
    let reference = run_once(setup, workload, Tool::Native, false)?.map(|sample| sample.output);
    let mut cells = BTreeMap::new();
    let checked_run = |tool: Tool, samples_memory| -> Result<Option<Sample>> {
        let Some(sample) = run_once(setup, workload, tool, samples_memory)? else { return Ok(None) };
        ensure!(Some(&sample.output) == reference.as_ref(), "the output differs from the native one");
        Ok(Some(Sample { output: Vec::new(), ..sample }))
    };
    let failed = |tool: Tool, error| {
        eprintln!("{} under {}: {error:#}", workload.name, tool.title());
        Cell::Failed
    };

    let applicable = tools.iter().filter(|&&tool| match tool {
        Tool::Tsan => workload.program().is_some(),
        // A server's time is that of its load, which would leave the analysis out.
        Tool::Races => !workload.is_server(),
        _ => true,
    });
    let mut samples: BTreeMap<Tool, Vec<Sample>> = applicable.map(|&tool| (tool, Vec::new())).collect();
    for repeat in 1..=setup.repeats {
        eprintln!("{}: round {repeat} of {}", workload.name, setup.repeats);
        samples.retain(|&tool, samples| {
            match checked_run(tool, false) {
                Ok(Some(sample)) => samples.push(sample),
                Ok(None) => drop(cells.insert(tool, Cell::TimedOut(setup.limit_of(tool).as_secs_f64()))),
                Err(error) => drop(cells.insert(tool, failed(tool, error))),
            }
            !cells.contains_key(&tool)
        });
    }
    for (tool, samples) in samples {
        let middle = |figure: fn(&Sample) -> f64| median(samples.iter().map(figure));
        let cell = match if setup.samples_memory { checked_run(tool, true) } else { Ok(None) } {
            Err(error) => failed(tool, error),
            Ok(sampled) => Cell::Measured(Figures {
                seconds: middle(|sample| sample.usage.seconds),
                cpu_seconds: middle(|sample| sample.usage.cpu_seconds),
                file_bytes: middle(|sample| sample.file_bytes as f64),
                peak_bytes: sampled
                    .filter(|sample| sample.usage.seconds >= SHORTEST_SAMPLED_SECONDS)
                    .map(|sample| sample.usage.sampled_bytes as f64),
            }),
        };
        cells.insert(tool, cell);
    }
    let row = Row { workload, cells };
    // A whole run is long, and may be stopped before its tables.
    for &tool in tools.iter().filter(|&&tool| tool != Tool::Native) {
        row.slowdown(tool).inspect(|slowdown| eprintln!("{} under {}: {slowdown}", workload.name, tool.title()));
    }
    Ok(row)
}

fn run_once(setup: &Setup, workload: &Workload, tool: Tool, samples_memory: bool) -> Result<Option<Sample>> {
    let port = if workload.is_server() { Some(memcached::free_port()?) } else { None };
    let words = tool.wrap(setup, workload.words(setup, port.unwrap_or(0)));
    let client = |server| port.map(|port| memcached::drive(server, port)).transpose();
    let result = process::run(&Setup { limit: setup.limit_of(tool), ..setup.clone() }, &words, samples_memory, client);
    let recording = setup.folder.join(RECORDING);
    let file_bytes = recording.metadata().map_or(0, |metadata| metadata.len());
    // Otherwise the next run would pay for truncating it.
    let _ = fs::remove_file(recording);
    let Some((usage, load_seconds)) = result? else { return Ok(None) };
    ensure!(file_bytes > 0 || !tool.records(), "nothing was recorded");
    let usage = Usage { seconds: load_seconds.unwrap_or(usage.seconds), ..usage };
    Ok(Some(Sample { usage, file_bytes, output: fs::read(setup.folder.join(process::OUTPUT))? }))
}
