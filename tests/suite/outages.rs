//! When the collector dies or the disk fills, the program finishes, the user is told, and the part written opens.

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};

use crate::harness::{Mode, Outcome, Product, Program, RECORDING, Run, Scratch, Suite, require, require_tool};

/// Enough to fill the logs many times over, so that a program which waited for room would hang.
const MORE_ROUNDS: &str = "200000";

pub fn register(suite: &mut Suite) {
    for mode in [Mode::AUTO, Mode::SHARED, Mode::Preload] {
        suite
            .add(format!("outages::collector_killed::{}", mode.name()), move |scratch| collector_killed(scratch, mode));
        suite.add(format!("outages::disk_full::{}", mode.name()), move |scratch| disk_full(scratch, mode));
    }
}

fn collector_killed(scratch: &Scratch, mode: Mode) -> Result<()> {
    let product = Product::new(scratch);
    let command = Program::build("subjects/steady.c")?.command(&[MORE_ROUNDS]);
    let mut running = product.run(mode, command)?.open_input().start()?;
    running.wait_for_line("ready")?;
    running.wait_for("write events", |_| Ok(scratch.path(RECORDING).metadata()?.len() > 10_000))?;
    let detached = running.processes().into_iter().find(|process| process.session != running.id());
    let collector = if mode == Mode::Preload { detached.context("no collector")?.id } else { running.id() };
    kill(collector, Signal::SIGKILL)?;
    carried_on(&product, &running.finish()?)
}

fn disk_full(scratch: &Scratch, mode: Mode) -> Result<()> {
    require_tool("unshare")?;
    std::fs::create_dir(scratch.path("disk"))?;
    // The small disk exists only in the run's own mount namespace.
    let on_small_disk = |script: &str| {
        let script = format!("mount -t tmpfs -o size=256k tmpfs disk && cd disk && {script}");
        ["unshare", "--map-root-user", "--mount", "sh", "-c", &script, "sh"].map(std::ffi::OsString::from)
    };
    require(Run::new(scratch, on_small_disk("true"))?.finish()?.status.success(), "a mount namespace")?;

    let product = Product::new(scratch);
    let preload = if mode == Mode::Preload { "LD_PRELOAD=$LIBRARY INSPECTOR_OUTPUT=out.cpg" } else { "" };
    let shell = on_small_disk(&format!("{preload} \"$@\"; cp out.cpg .."));
    let job = product.command(mode, Program::build("subjects/steady.c")?.command(&[MORE_ROUNDS]))?;
    let run = Run::new(scratch, shell.into_iter().chain(job))?.env("LIBRARY", product.file("libinspector.so")?);
    let outcome = run.finish()?.succeeded()?;
    outcome.expect(outcome.stderr.contains("No space left"), "the cause")?;
    carried_on(&product, &outcome)
}

fn carried_on(product: &Product, outcome: &Outcome) -> Result<()> {
    outcome.expect(outcome.text().ends_with("passed\n"), "the program to finish")?;
    outcome.expect(outcome.stderr.contains("inspector"), "a message")?;
    let info = product.info(RECORDING)?;
    ensure!(!info.complete && info.nodes > 0, "expected the first part of a recording: {info:?}");
    Ok(())
}
