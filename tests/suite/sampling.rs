//! Replay rebuilds no address that the same run did not use, and races are found from what it rebuilds.

use anyhow::{Context, Result, ensure};
use inspector_format::container::Recording;
use inspector_graph::Graph;
use inspector_replay::{Check, Counts};
use serde_json::Value;

use crate::harness::{Mode, Product, Program, RECORDING, Scratch, Suite};

const DENSE: Mode = Mode::Record(&["--accesses", "sample:7,unfiltered"]);
const SPARSE: Mode = Mode::Record(&["--accesses", "sample:500,unfiltered"]);
const SHARED: Mode = Mode::Record(&["--accesses", "sample:500,unfiltered", "--memory", "shared"]);
const TURNS: Mode = Mode::Record(&["--accesses", "sample:500,unfiltered", "--deterministic"]);

/// Each with the least percentage of its accesses that must be rebuilt. The first sample is placed at random, so the
/// share varies by several points.
const CHECKED: &[(&str, Mode, u64)] = &[
    ("subjects/sampling/instructions.c", DENSE, 70),
    ("subjects/sampling/instructions.c", SPARSE, 50),
    ("subjects/sampling/changing_pointers.c", SPARSE, 50),
    ("subjects/sampling/changing_pointers.c", SHARED, 50),
    ("subjects/sampling/changing_at_turns.c", TURNS, 35),
    ("subjects/accesses.c", DENSE, 70),
    ("programs/memory/generated_code.c", DENSE, 50),
    ("programs/memory/dlopen_in_threads.c", SPARSE, 20),
    ("programs/signals/longjmp_out_of_handler.c", DENSE, 50),
    ("programs/threads/coroutines.c", DENSE, 50),
    ("programs/threads/destructors_on_unwind.cpp", SPARSE, 20),
    ("programs/switch/std_async.cpp", SPARSE, 20),
    ("programs/switch/rust_channels.rs", SPARSE, 20),
];

pub fn register(suite: &mut Suite) {
    for &(file, mode, percentage) in CHECKED {
        let name = format!("sampling::replay::{}::{}", file.rsplit('/').next().unwrap_or(file), mode.name());
        suite.add(name, move |scratch| {
            let counts = check(scratch, mode, &Program::build(file)?.command(&[]))?;
            ensure!(100 * counts.rebuilt >= percentage * counts.accesses, "too little was rebuilt: {counts:?}");
            Ok(())
        });
    }
    suite.add("sampling::period_and_offset", period_and_offset);
    suite.add("sampling::races_are_found", races_are_found);
    suite.add("sampling::unseen_hand_off", unseen_hand_off);
}

/// Records `command` in a `mode` that has samples and the unfiltered log, and compares the two.
pub fn check(scratch: &Scratch, mode: Mode, command: &[std::ffi::OsString]) -> Result<Counts> {
    Product::new(scratch).run(mode, command)?.finish()?.succeeded()?;
    let recording = Recording::open(&scratch.path(RECORDING))?;
    let check = Check::of(&recording, &Graph::build(&recording, None, &mut |_, _| {})?)?;
    let Check { counts: counts @ Counts { rebuilt, gaps, contradictions, .. }, right, wrong, .. } = check;
    ensure!((right, wrong, gaps, contradictions) == (rebuilt, 0, 0, 0), "{check:#?}");
    Ok(counts)
}

fn races(scratch: &Scratch, options: &'static [&str], program: &Program, arguments: &[&str]) -> Result<Value> {
    let product = Product::new(scratch);
    product.run(Mode::Record(options), program.command(arguments))?.finish()?.succeeded()?;
    let outcome = product.inspector(&["races", RECORDING, "--json"])?.finish()?;
    let report: Value = serde_json::from_slice(&outcome.stdout).context(outcome.stderr.clone())?;
    let status = if report["races"][0].is_null() { 0 } else { 66 };
    ensure!(outcome.status.code() == Some(status) && report["level"] == "sampled", "{report:#}");
    Ok(report)
}

fn racy() -> Result<Program> {
    Program::build("../benches/workloads/racy.c")
}

/// A period that is longer than the run gives a sample only if the first comes early.
fn period_and_offset(scratch: &Scratch) -> Result<()> {
    let (program, number) = (racy()?, |report: &Value, key: &str| report["sampling"][key].as_u64().unwrap_or(0));
    let report = races(scratch, &["--accesses", "sample:1000"], &program, &["global", "1"])?;
    let (samples, accesses) = (number(&report, "samples"), number(&report, "accesses"));
    ensure!(accesses > 800_000 && (accesses / 1000).abs_diff(samples) < 10, "{samples} samples in {accesses}");
    let mut counts = std::collections::BTreeSet::new();
    for _ in 0..40 {
        let report = races(scratch, &["--accesses", "sample:800000"], &program, &["global", "1"])?;
        counts.insert(number(&report, "samples"));
        if counts.len() > 1 {
            return Ok(());
        }
    }
    anyhow::bail!("every run had {counts:?} samples")
}

fn races_are_found(scratch: &Scratch) -> Result<()> {
    let program = racy()?;
    for (kind, options) in [
        ("global", &["--accesses", "sample:1000000000"]),
        ("register", &["--accesses", "sample:10000"]),
        ("register", &["--accesses", "sample:10000,writes"]),
        ("held_chain", &["--accesses", "sample:100"]),
    ] {
        let report = races(scratch, options, &program, &[kind, "200"])?;
        let function = format!("through_{kind}");
        let is_named = |side: &Value| side["function"] == *function && side["stack"][1].is_object();
        let sides = report["races"][0]["accesses"].as_array();
        ensure!(sides.is_some_and(|sides| sides.iter().all(is_named)), "with {options:?}: {report:#}");
    }
    Ok(())
}

fn unseen_hand_off(scratch: &Scratch) -> Result<()> {
    let program = Program::build("subjects/sampling/hand_off.c")?;
    let report = races(scratch, &["--accesses", "sample:1000000000"], &program, &[])?;
    let possible = report["possible"].as_array().into_iter().flatten().find(|race| race["symbol"] == "data");
    ensure!(report["races"][0].is_null() && possible.is_some(), "{report:#}");
    Ok(())
}
