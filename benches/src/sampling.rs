//! How many accesses replay rebuilds from a sample, whether they are right, and how often a race is then found. These
//! are counts, so a busy machine does not spoil them.

use std::fs;

use anyhow::{Context, Result};
use inspector_format::container::Recording;
use inspector_graph::Graph;
use inspector_replay::{Check, Counts};
use serde_json::Value;

use crate::report::{number, print_table};
use crate::targets::Verdict;
use crate::tool::RECORDING;
use crate::workload::{self, Group, WORKLOADS, Workload};
use crate::{Setup, process};

pub const RECOVERY: &str = "recovery";
pub const DETECTION: &str = "detection";

/// Of a whole run, so many parts are replayed.
const PARTS: usize = 30;
/// The unfiltered log of a whole run would take tens of gigabytes.
const LOGGED_SECONDS: &str = "--cpu=1:";
const RUNS: usize = 100;
const PERIODS: [u32; 3] = [100, 1_000, 10_000];

/// Runs `inspector` with `words`, however it ends, and gives its output.
fn inspector(setup: &Setup, words: &[&str]) -> Result<Vec<u8>> {
    let start = ["sh", "-c", r#""$0" "$@" || true"#, &setup.inspector.to_string_lossy()].map(String::from);
    let words: Vec<_> = start.into_iter().chain(words.iter().map(|&word| word.to_owned())).collect();
    let finished = process::run(setup, &words, false, |_| Ok(()))?;
    finished.with_context(|| format!("`{}` ran out of time; raise --limit", words[3..].join(" ")))?;
    Ok(fs::read(setup.folder.join(process::OUTPUT))?)
}

fn record(setup: &Setup, accesses: &str, program: &[&str]) -> Result<()> {
    let _ = fs::remove_file(setup.folder.join(RECORDING));
    inspector(setup, &[&["record", "--quiet", "--branches", "soft", "--accesses", accesses, "--"], program].concat())?;
    Ok(())
}

fn measure(setup: &Setup, workload: &Workload) -> Result<(Counts, Check)> {
    workload.prepare(setup, false)?;
    let words = workload.words(setup, 0);
    let read = |accesses, prefix: &[&str]| -> Result<_> {
        record(setup, accesses, &prefix.iter().copied().chain(words.iter().map(String::as_str)).collect::<Vec<_>>())?;
        let recording = Recording::open(&setup.folder.join(RECORDING))?;
        Ok((Graph::build(&recording, None, &mut |_, _| {})?, recording))
    };
    let (graph, recording) = read("sample:10000", &[])?;
    let counts = Counts::of_parts(&recording, &graph, PARTS)?;
    let (graph, recording) = read("sample:10000,unfiltered", &["prlimit", LOGGED_SECONDS, "--core=0"])?;
    let check = Check::of(&recording, &graph)?;
    eprintln!("{RECOVERY}: {}: {counts:?}, {check:?}", workload.name);
    Ok((counts, check))
}

/// Prints its table.
pub fn recovery(setup: &Setup) -> Result<Vec<Verdict>> {
    let only = &setup.recovered;
    let chosen = WORKLOADS.iter().filter(|workload| matches!(workload.group, Group::Twelve | Group::Debian));
    let chosen = chosen.filter(|workload| only.is_empty() || only.iter().any(|name| workload.answers_to(name)));
    let rows = chosen.map(|workload| Ok((workload.name, measure(setup, workload)?))).collect::<Result<Vec<_>>>()?;
    let each = |accesses: u64, counts: &Counts| accesses as f64 / counts.samples as f64;
    let cells = |(name, (counts, check)): &(&str, (Counts, Check))| {
        let figures = [counts.rebuilt, counts.rebuilt - counts.constant].map(|all| format!("{:.0}", each(all, counts)));
        let faults = [check.wrong, counts.contradictions + check.counts.contradictions].map(|count| count.to_string());
        [(*name).to_owned()]
            .into_iter()
            .chain(figures)
            .chain([number(check.right as f64 / 1e6)])
            .chain(faults)
            .collect()
    };
    let headings = ["Workload", "Rebuilt", "Not constant", "Million checked", "Wrong", "Contradictions"];
    print_table("Accesses for each sample, at one in 10,000", &headings, rows.iter().map(cells));
    let least = rows.iter().map(|(_, (counts, _))| each(counts.rebuilt, counts)).fold(f64::INFINITY, f64::min);
    let wrong: u64 = rows.iter().map(|(_, (_, check))| check.wrong).sum();
    let verdict = |measure: &str, target: &str, measured, is_met| Verdict {
        measure: measure.into(),
        target: target.into(),
        measured,
        is_met,
    };
    Ok(vec![
        verdict("Accesses rebuilt for each sample: least", "at least 100", format!("{least:.0}"), least >= 100.0),
        verdict("Wrong addresses", "none", wrong.to_string(), wrong == 0),
    ])
}

/// Prints its table.
pub fn detection(setup: &Setup) -> Result<Vec<Verdict>> {
    workload::compile(setup, "racy", false)?;
    let mut rows = Vec::new();
    for (kind, times) in
        ["global", "register", "held_chain", "chain"].into_iter().flat_map(|kind| [(kind, "1"), (kind, "20")])
    {
        eprintln!("{DETECTION}: {kind} {times}");
        // Comparing pages finds two writes too, but cannot name their lines.
        let has_lines = |race: &Value| (0..2).all(|side| race["accesses"][side]["line"].is_u64());
        let mut row = vec![kind.to_owned(), times.to_owned()];
        for period in PERIODS {
            let mut found = 0;
            for _ in 0..RUNS {
                record(setup, &format!("sample:{period}"), &["./racy", kind, times])?;
                let report: Value = serde_json::from_slice(&inspector(setup, &["races", RECORDING, "--json"])?)?;
                found += usize::from(report["races"].as_array().is_some_and(|races| races.iter().any(has_lines)));
            }
            row.push(found.to_string());
        }
        rows.push(row);
    }
    let headings = ["Through", "Times a thread", "N = 100", "N = 1,000", "N = 10,000"];
    print_table(&format!("Runs of {RUNS} in which the race was found"), &headings, rows.into_iter());
    Ok(Vec::new())
}
