//! Snapshots of a busy program are consistent cuts, and a ring bounds them and the final file.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use serde::Deserialize;

use crate::harness::{Mode, Product, Program, RECORDING, Scratch, Suite, setting};

const SLOT_BYTES: u64 = 4_000_000;
const SOFT: Mode = Mode::Record(&["--branches", "soft"]);
const WORKERS: u32 = 3;
const CALLS_IN_A_ROUND: u32 = 5;

#[derive(Deserialize)]
struct Cut {
    complete: bool,
    snapshot: bool,
    aged_out: bool,
    nodes: Vec<Node>,
}

#[derive(Debug, Deserialize)]
struct Node {
    thread: u32,
    index: u32,
    clock: HashMap<u32, u32>,
    #[serde(default)]
    aged_out: bool,
}

pub fn register(suite: &mut Suite) {
    for mode in [Mode::AUTO, Mode::Preload, SOFT] {
        suite.add(format!("snapshots::ring::{}", mode.name()), move |scratch| busy(scratch, mode, true));
        suite.add(format!("snapshots::whole::{}", mode.name()), move |scratch| busy(scratch, mode, false));
    }
    suite.add("snapshots::refusals", refusals);
}

fn busy(scratch: &Scratch, mode: Mode, has_ring: bool) -> Result<()> {
    let (product, count) = (Product::new(scratch), setting("SNAPSHOTS").unwrap_or(2));
    // Without a ring, each is larger than the last.
    let count = if has_ring { count } else { count.min(10) };
    let command = Program::build("subjects/relay.c")?.command(if has_ring { &["8", "700"] } else { &["1", "50"] });
    let run = product.run(mode, command)?.env("INSPECTOR_RING", if has_ring { "1" } else { "" });
    let mut running = run.open_input().seconds(Some(120 + 5 * count)).start()?;
    let program = running.wait_for_line("ready ")?;
    let recorder = running.processes().into_iter().find(|process| process.is_inspector()).context("no collector")?.id;

    let mut files = vec!["out.snapshot-1.cpg".to_owned()];
    kill(recorder, Signal::SIGUSR2)?;
    running.wait_for("write a snapshot", |_| Ok(scratch.path(&files[0]).exists()))?;
    // The commands have a directory of their own, to keep their output apart from the program's.
    let aside = Scratch::new()?;
    for number in 0..count {
        files.push(format!("{number}.cpg"));
        let pid = if number % 2 == 0 { program.clone() } else { recorder.to_string() };
        let path = scratch.path(format!("{number}.cpg"));
        Product::new(&aside).ask(&["snapshot", &pid, "-o", &path.to_string_lossy()])?;
    }
    let outcome = running.finish()?.succeeded()?;
    outcome.expect(outcome.text().ends_with("passed\n"), "the program to finish")?;

    for file in files.iter().map(String::as_str).chain([RECORDING]) {
        let cut: Cut = serde_json::from_slice(&product.ask(&["graph", file, "--json", "--edges", "sync"])?.stdout)?;
        ensure!(
            (cut.complete, cut.snapshot, cut.aged_out) == (true, file != RECORDING, has_ring),
            "{file} is mislabelled"
        );
        check_releases(&cut).context(file.to_owned())?;
        let main = cut.nodes.iter().rfind(|node| node.thread == 0).context("no main thread")?;
        let is_joined = |node: &Node| main.clock.get(&node.thread).is_some_and(|&known| known > node.index);
        ensure!(cut.snapshot || cut.nodes.iter().all(is_joined), "a join has lost its thread: {main:?}");
        let size = scratch.path(file).metadata()?.len();
        ensure!(!has_ring || size <= SLOT_BYTES, "{file} has {size} bytes");
    }
    let info = product.ask(&["info", "0.cpg"])?;
    info.expect(info.text().contains("still running") && info.text().contains("held by T0"), "the live threads")?;
    let why = product.ask(&["why", "0.cpg", "ready_round"])?;
    why.expect(why.text().contains(if has_ring { "has aged out" } else { "T0.0" }), "no claim beyond the cut")?;
    let taint = product.ask(&["taint", "0.cpg", "--source", "/dev/null"])?;
    taint.expect(taint.text().contains("never read") != has_ring, "no claim beyond the cut")?;
    if mode == SOFT {
        let flow = product.ask(&["flow", "0.cpg", "--thread", "1", "--depth", "1"])?;
        flow.expect(flow.text().contains("relay.c") && !flow.stderr.contains("gap"), "a path without gaps")?;
    }
    let last = product.ask(&["graph", "0.cpg", "--dot"])?;
    last.expect(last.text().contains("heap relay.c"), "a name for the table, however old its allocation")
}

/// Each acquire must know exactly the releases that the program's pattern gives it, unless those have aged out.
fn check_releases(cut: &Cut) -> Result<()> {
    let first =
        |thread| cut.nodes.iter().find(|node| node.thread == thread).map(|node| node.index).context("no thread");
    let firsts = (0..=WORKERS).map(first).collect::<Result<Vec<_>>>()?;
    let mut checked = 0;
    for node in cut.nodes.iter().filter(|node| (1..=WORKERS).contains(&node.thread) && node.index != 0) {
        // The threads that released, and how many nodes each had then finished.
        let (releasers, finished) = match node.index % CALLS_IN_A_ROUND {
            0 => (1..=WORKERS, node.index),
            1 | 2 if node.thread > 1 => {
                (node.thread - 1..=node.thread - 1, node.index.next_multiple_of(CALLS_IN_A_ROUND) - 1)
            }
            _ => continue,
        };
        for releaser in releasers.filter(|&releaser| releaser != node.thread) {
            let known = node.clock.get(&releaser).copied().unwrap_or(0);
            let is_near_horizon = finished <= firsts[releaser as usize] + 1;
            let is_marked = node.aged_out || node.index % CALLS_IN_A_ROUND == 2;
            ensure!(
                known == finished || known < finished && is_near_horizon && is_marked,
                "T{releaser}'s release: {node:?}"
            );
            checked += 1;
        }
    }
    let marked = cut.nodes.iter().filter(|node| node.aged_out).count();
    ensure!(checked > 300 && marked < 20, "{checked} acquires were checked, and {marked} are marked as aged out");
    Ok(())
}

fn refusals(scratch: &Scratch) -> Result<()> {
    let product = Product::new(scratch);
    let own = std::process::id().to_string();
    for (words, status, cause) in [
        (&["snapshot", &own][..], 2, "is not being recorded"),
        (&["snapshot", "2147483647"], 2, "there is no process"),
        (&["record", "--ring", "0", "--", "true"], 125, "4 MB slots"),
    ] {
        let outcome = product.inspector(words)?.finish()?;
        outcome.expect(outcome.status.code() == Some(status) && outcome.stderr.contains(cause), cause)?;
    }
    ensure!(std::fs::read_dir(scratch.path(""))?.count() == 0, "a file was made");
    Ok(())
}
