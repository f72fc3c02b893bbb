//! The project's performance targets, held against whatever was measured.

use crate::graph::{Build, Page};
use crate::measure::{Figures, Row, Slowdown, geometric_mean};
use crate::report::{MEGABYTE, number};
use crate::tool::Tool::{Helgrind, Inspector, Native, Races, Sample, Soft, Tsan, Unrecorded, Valgrind, Writes};
use crate::workload::{Group, LOCK_ROUNDS, WORKLOADS};

pub struct Verdict {
    pub measure: String,
    pub target: String,
    pub measured: String,
    pub is_met: bool,
}

fn at_most(measure: &str, value: f64, limit: f64, unit: &str) -> Verdict {
    let (target, measured) = (format!("at most {limit}{unit}"), format!("{}{unit}", number(value)));
    Verdict { measure: measure.into(), target, measured, is_met: value <= limit }
}

/// No slowdown means that a run failed.
fn slowdown_at_most(measure: &str, slowdown: Option<Slowdown>, limit: f64) -> Verdict {
    Verdict {
        measure: measure.into(),
        target: format!("at most {limit}×"),
        measured: slowdown.map_or("failed".into(), |slowdown| slowdown.to_string()),
        is_met: slowdown.is_some_and(|slowdown| !slowdown.is_lower_bound && slowdown.factor <= limit),
    }
}

/// Names the rows that miss a target, among those that `meets` can judge.
fn each(measure: &str, target: &str, rows: &[&Row], meets: impl Fn(&Row) -> Option<bool>) -> Option<Verdict> {
    let judged: Vec<_> = rows.iter().filter_map(|row| Some((row.workload.name, meets(row)?))).collect();
    let missed: Vec<_> = judged.iter().filter(|(_, is_met)| !is_met).map(|(name, _)| *name).collect();
    let exceptions = if missed.is_empty() { String::new() } else { format!("; not {}", missed.join(", ")) };
    let measured = format!("{} of {}{exceptions}", judged.len() - missed.len(), judged.len());
    let verdict = Verdict { measure: measure.into(), target: target.into(), measured, is_met: missed.is_empty() };
    (!judged.is_empty()).then_some(verdict)
}

/// Over the twelve and Debian's programs together.
fn of_tracer(rows: &[Row]) -> Vec<Verdict> {
    let rows: Vec<_> = rows.iter().filter(|row| matches!(row.workload.group, Group::Twelve | Group::Debian)).collect();
    let has_run = |tool| !rows.is_empty() && rows.iter().all(|row| row.cells.contains_key(&tool));
    let mean = |tool| geometric_mean(&rows, tool);
    let mut verdicts = Vec::new();
    for (tool, limit) in [(Soft, 3.5), (Writes, 5.0)].into_iter().filter(|&(tool, _)| has_run(tool)) {
        let measure = format!("{}: geometric mean of {}", tool.title(), rows.len());
        verdicts.push(slowdown_at_most(&measure, mean(tool), limit));
    }
    if let Some(valgrind) = mean(Valgrind).filter(|_| has_run(Soft) && has_run(Valgrind)) {
        let limit = (valgrind.factor * 100.0).floor() / 100.0;
        verdicts.push(slowdown_at_most("--branches soft against Valgrind with no tool", mean(Soft), limit));
    }
    if let Some(soft) = mean(Soft).filter(|_| has_run(Soft) && has_run(Sample)) {
        let limit = (soft.factor * 125.0).floor() / 100.0;
        verdicts.push(slowdown_at_most("Sampling against --branches soft and a quarter", mean(Sample), limit));
    }
    if let Some(helgrind) = mean(Helgrind).filter(|_| has_run(Races) && has_run(Helgrind)) {
        let limit = (helgrind.factor * 100.0 / 3.0).floor() / 100.0;
        verdicts.push(slowdown_at_most("Finding races against a third of Helgrind", mean(Races), limit));
    }
    verdicts
}

fn of_deterministic_mode(rows: &[Row]) -> Vec<Verdict> {
    let rows = || rows.iter().filter(|row| row.cells.contains_key(&Unrecorded));
    let twelve: Vec<_> = rows().filter(|row| row.workload.group == Group::Twelve).collect();
    let mean = (twelve.len() == 12).then(|| {
        slowdown_at_most(
            "Deterministic, unrecorded: geometric mean of the twelve",
            geometric_mean(&twelve, Unrecorded),
            1.6,
        )
    });
    let falsely_shared = rows().find(|row| row.workload.name == "false_sharing");
    let falsely_shared = falsely_shared
        .map(|row| slowdown_at_most("Deterministic, unrecorded: false sharing", row.slowdown(Unrecorded), 0.99));
    mean.into_iter().chain(falsely_shared).collect()
}

pub fn of_rows(rows: &[Row]) -> Vec<Verdict> {
    let mut verdicts = of_recorder(rows);
    verdicts.extend(of_tracer(rows));
    verdicts.extend(of_deterministic_mode(rows));
    verdicts
}

fn of_recorder(rows: &[Row]) -> Vec<Verdict> {
    let rows: Vec<_> = rows.iter().filter(|row| row.cells.contains_key(&Inspector)).collect();
    let mut verdicts = Vec::new();
    for (group, title) in [(Group::Twelve, "The twelve"), (Group::Debian, "pigz, xz, zstd, pbzip2, sort")] {
        let members: Vec<_> = rows.iter().copied().filter(|row| row.workload.group == group).collect();
        if members.len() == WORKLOADS.iter().filter(|workload| workload.group == group).count() {
            verdicts.push(slowdown_at_most(
                &format!("{title}: geometric mean"),
                geometric_mean(&members, Inspector),
                1.5,
            ));
        }
        let factor =
            |row: &Row| row.figures(Inspector).and(row.slowdown(Inspector)).map_or(f64::INFINITY, |it| it.factor);
        verdicts.extend(each(title, "each at most 3×", &members, |row| Some(factor(row) <= 3.0)));
        let beats_sanitizer = |row: &Row| Some(factor(row) < row.slowdown(Tsan)?.factor);
        verdicts.extend(each(title, "each faster than ThreadSanitizer", &members, beats_sanitizer));
    }

    let named = |name| rows.iter().find(|row| row.workload.name == name);
    for (name, measure, limit) in [
        ("python3", "Threaded python3", 4.0),
        ("memcached", "memcached, time for a fixed load", 2.0),
        ("malloc_loop", "Small malloc and free", 3.0),
    ] {
        verdicts.extend(named(name).map(|row| slowdown_at_most(measure, row.slowdown(Inspector), limit)));
    }
    let figures = |name, tool| named(name)?.figures(tool);
    if let Some(Figures { seconds, file_bytes, .. }) = figures("lock_uncontended", Inspector) {
        verdicts.push(at_most("Lock, increment, unlock", seconds * 1e6 / LOCK_ROUNDS as f64, 1.0, " µs"));
        verdicts.push(at_most(
            "File size on the lock loop",
            file_bytes / (2 * LOCK_ROUNDS) as f64,
            16.0,
            " bytes a node",
        ));
    }
    if let Some((native, recorded)) = figures("start_up", Native).zip(figures("start_up", Inspector)) {
        verdicts.push(at_most("Added to start-up and exit", (recorded.seconds - native.seconds) * 1e3, 25.0, " ms"));
    }
    verdicts.extend(each("Peak memory", "each at most 2.5× plus 100 MB", &rows, |row| {
        Some(row.figures(Inspector)?.peak_bytes? <= 2.5 * row.figures(Native)?.peak_bytes? + 100.0 * MEGABYTE)
    }));
    let peak = |name| figures(name, Inspector)?.peak_bytes;
    if let Some((short, long)) = peak("lock_uncontended").zip(peak("lock_long")) {
        verdicts.push(at_most("Peak memory of a run ten times as long", long / short, 1.1, "×"));
    }
    verdicts
}

pub fn of_page(page: &Page) -> Verdict {
    at_most("Opening the viewer on a million nodes", page.opening, 3.0, " s")
}

pub fn of_builds([base, more_nodes, more_threads]: &[Build; 3]) -> Vec<Verdict> {
    let millions_a_second = more_nodes.nodes as f64 / more_nodes.seconds / 1e6;
    let cost = |build: &Build| (build.seconds / base.seconds).max(build.peak_bytes / base.peak_bytes);
    vec![
        Verdict {
            measure: "Building the graph: speed".into(),
            target: "at least 2 million nodes a second".into(),
            measured: format!("{} million", number(millions_a_second)),
            is_met: millions_a_second >= 2.0,
        },
        at_most("Building the graph: memory", more_nodes.peak_bytes / more_nodes.nodes as f64, 200.0, " bytes a node"),
        at_most("`why` on a million nodes", base.why_seconds.max(more_threads.why_seconds), 1.0, " s"),
        at_most("Ten times the nodes: time or memory", cost(more_nodes), 12.0, "×"),
        at_most("Ten times the threads: time or memory", cost(more_threads), 12.0, "×"),
    ]
}
