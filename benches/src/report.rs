//! The results as Markdown.

use std::{fmt, fs, iter, thread};

use anyhow::Result;

use crate::Setup;
use crate::graph::{Build, Page};
use crate::measure::{Cell, Figures, Row, Slowdown, geometric_mean};
use crate::targets::Verdict;
use crate::tool::Tool;
use crate::workload::Group;

pub const MEGABYTE: f64 = 1e6;

/// With about three significant digits.
pub fn number(value: f64) -> String {
    let decimals = [100.0, 10.0, 0.1].iter().filter(|&&bound| value.abs() < bound).count();
    format!("{value:.decimals$}")
}

impl fmt::Display for Slowdown {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}{}×", if self.is_lower_bound { ">" } else { "" }, number(self.factor))
    }
}

pub fn print_table(title: &str, headings: &[&str], rows: impl Iterator<Item = Vec<String>>) {
    println!("\n## {title}\n\n| {} |\n|---|{}", headings.join(" | "), "--:|".repeat(headings.len() - 1));
    rows.for_each(|cells| println!("| {} |", cells.join(" | ")));
}

pub fn print_method(setup: &Setup) -> Result<()> {
    let processors = fs::read_to_string("/proc/cpuinfo")?;
    let model = processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    println!(
        "Medians of {} interleaved runs with {} threads, on {} cores of {} under Linux {}.",
        setup.repeats,
        setup.threads,
        thread::available_parallelism()?,
        model.map_or("an unknown processor", |(_, name)| name),
        fs::read_to_string("/proc/sys/kernel/osrelease")?.trim()
    );
    let [own, others] = [setup.limit, setup.others_limit].map(|limit| limit.as_secs());
    println!("`>` marks a run that was ended after {own} s, or {others} s under another project's tool.");
    Ok(())
}

pub fn print_rows(rows: &[Row], tools: &[Tool]) {
    print_times(rows, tools);
    print_figure("CPU work over all processes", rows, tools, |row, tool, figures| match tool {
        Tool::Native => Some(format!("{} s", number(figures.cpu_seconds))),
        _ => Some(format!("{}×", number(figures.cpu_seconds / row.figures(Tool::Native)?.cpu_seconds))),
    });
    if rows.iter().any(|row| row.figures(Tool::Native).is_some_and(|native| native.peak_bytes.is_some())) {
        print_figure("Peak memory over all processes, in MB", rows, tools, |_, _, figures| {
            Some(number(figures.peak_bytes? / MEGABYTE))
        });
    }
    let recorders: Vec<_> = tools.iter().copied().filter(|tool| tool.records()).collect();
    if !recorders.is_empty() {
        print_figure("File size, in MB", rows, &recorders, |_, _, figures| Some(number(figures.file_bytes / MEGABYTE)));
    }
}

fn headings(tools: &[Tool]) -> Vec<&'static str> {
    iter::once("Workload").chain(tools.iter().map(|tool| tool.title())).collect()
}

fn line(name: &str, tools: &[Tool], cell: impl Fn(Tool) -> Option<String>) -> Vec<String> {
    iter::once(name.into()).chain(tools.iter().map(|&tool| cell(tool).unwrap_or("–".into()))).collect()
}

fn print_times(rows: &[Row], tools: &[Tool]) {
    let times = rows.iter().map(|row| {
        line(row.workload.name, tools, |tool| match row.cells.get(&tool)? {
            Cell::Failed => Some("failed".into()),
            Cell::Measured(figures) if tool == Tool::Native => Some(format!("{} s", number(figures.seconds))),
            _ => Some(row.slowdown(tool)?.to_string()),
        })
    });
    let means = [(Group::Twelve, "the twelve"), (Group::Debian, "Debian's")].into_iter().filter_map(|(group, name)| {
        let members: Vec<_> = rows.iter().filter(|row| row.workload.group == group).collect();
        let title = format!("**Geometric mean of {} of {name}**", members.len());
        (members.len() > 1).then(|| line(&title, tools, |tool| Some(geometric_mean(&members, tool)?.to_string())))
    });
    print_table("Time", &headings(tools), times.chain(means));
}

fn print_figure(title: &str, rows: &[Row], tools: &[Tool], text: impl Fn(&Row, Tool, Figures) -> Option<String>) {
    let lines = rows.iter().map(|row| line(row.workload.name, tools, |tool| text(row, tool, row.figures(tool)?)));
    print_table(title, &headings(tools), lines);
}

pub fn print_builds(builds: &[Build]) {
    let lines = builds.iter().map(|build| {
        let nodes = build.nodes as f64;
        let figures =
            [build.seconds, nodes / build.seconds / 1e6, build.peak_bytes / nodes, build.why_seconds].map(number);
        [build.nodes, build.threads].map(|count| count.to_string()).into_iter().chain(figures).collect()
    });
    print_table(
        "Building the graph",
        &["Nodes", "Threads", "Seconds", "Million nodes a second", "Bytes a node", "Seconds for `why`"],
        lines,
    );
}

pub fn print_page(page: &Page) {
    let figures = [page.writing, page.opening, page.frame * 1e3, page.selecting * 1e3].map(number);
    let headings = ["Seconds to write", "Seconds to open", "Milliseconds a frame", "Milliseconds to select a node"];
    print_table("The viewer, on a million nodes", &headings, [figures.to_vec()].into_iter());
}

pub fn print_verdicts(verdicts: &[Verdict]) {
    let lines = verdicts.iter().map(|Verdict { measure, target, measured, is_met }| {
        vec![measure.clone(), target.clone(), measured.clone(), if *is_met { "yes" } else { "**no**" }.into()]
    });
    if !verdicts.is_empty() {
        print_table("Targets", &["Measure", "Target", "Measured", "Met"], lines);
    }
}
