//! `--traps` calls a plug-in before each access to what another thread wrote, and the program runs as it does natively.

use std::fs;

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;

use crate::harness::{Directives, Mode, Product, Program, RECORDING, Scratch, Suite, source};

const WITNESS: Mode = Mode::Record(&["--traps", "witness.so"]);
const REPORT: &str = "out.traps.txt";

const HAZARDS: &[&str] = &[
    "code/fault_addresses.c",
    "code/interrupted_anywhere.c",
    "code/rewritten.c",
    "code/unusual_instructions.c",
    "memory/constructor_starts_thread.c",
    "processes/exec_in_worker.c",
    "processes/fork_while_others_work.c",
    "signals/longjmp_out_of_handler.c",
    "signals/stack_overflow_caught.c",
    "signals/storm.c",
    "threads/call_once_throws.cpp",
    "threads/cancel_asynchronous.c",
    "threads/cancel_deferred.c",
    "threads/destructors_on_unwind.cpp",
    "threads/minimal_stack.c",
];

pub fn register(suite: &mut Suite) {
    let traced = Mode::Record(&["--traps", "witness.so", "--branches", "soft", "--accesses", "all"]);
    for (name, mode) in [("alone", WITNESS), ("with_branches_and_accesses", traced), ("preloaded", Mode::Preload)] {
        suite.add(format!("traps::are_exact::{name}"), move |scratch| are_exact(scratch, mode));
    }
    for relative in HAZARDS {
        suite.add(format!("traps::leave_alone::{relative}"), |scratch| leave_alone(scratch, relative));
    }
    suite.add("traps::communication_graph", communication_graph);
    suite.add("traps::signals_neither_add_nor_drop_any", signals_neither_add_nor_drop_any);
    suite.add("traps::cci_prev", cci_prev);
    suite.add("traps::bad_plugins_are_refused", bad_plugins_are_refused);
}

fn install_witness(scratch: &Scratch) -> Result<()> {
    scratch.install(&Program::build("subjects/traps/witness.c")?.path, "witness.so").map(drop)
}

fn are_exact(scratch: &Scratch, mode: Mode) -> Result<()> {
    install_witness(scratch)?;
    let command = Program::build("subjects/traps/accesses.c")?.command(&["./witness.so"]);
    let run = Product::new(scratch).run(mode, command)?;
    let run = if mode == Mode::Preload { run.env("INSPECTOR_TRAPS", "witness.so") } else { run };
    let outcome = run.finish()?.succeeded()?;
    outcome.expect(outcome.stderr.contains("witness: 2 threads started, 2 ended, some traps"), "every hook")?;
    let report = fs::read_to_string(scratch.path(REPORT))?;
    ensure!(report == "1  start\\n\n", "the report is {report:?}");
    Product::new(scratch).complete(RECORDING, 2).map(drop)
}

fn leave_alone(scratch: &Scratch, relative: &str) -> Result<()> {
    install_witness(scratch)?;
    let relative = format!("programs/{relative}");
    let (command, seconds) = (Program::build(&relative)?.command(&[]), Directives::read(&source(&relative))?.seconds);
    let run = |scratch, mode| Product::new(scratch).run(mode, &command)?.seconds(seconds).finish();
    let elsewhere = Scratch::new()?;
    run(scratch, WITNESS)?.same_as(&run(&elsewhere, Mode::Native)?).map(drop)
}

/// The rows about the program's own functions, with single spaces. The program aborts.
fn rows_of_stale(scratch: &Scratch, mode: Mode) -> Result<Vec<String>> {
    let command = Program::build("subjects/traps/stale.c")?.command(&[]);
    let outcome = Product::new(scratch).run(mode, command)?.finish()?.killed_by(Signal::SIGABRT)?;
    outcome.expect(outcome.stderr.contains(REPORT), "the report's name")?;
    let report = fs::read_to_string(scratch.path(REPORT))?;
    let rows = report.lines().filter(|row| !row.contains("check.h") && row.contains("stale.c"));
    Ok(rows.map(|row| row.split_whitespace().collect::<Vec<_>>().join(" ")).collect())
}

fn communication_graph(scratch: &Scratch) -> Result<()> {
    let rows = rows_of_stale(scratch, Mode::Record(&["--traps", "communication"]))?;
    let expected = [
        "2 write->read erase (stale.c:7) -> append (stale.c:14)",
        "1 write->read erase (stale.c:7) -> append (stale.c:16)",
        "1 write->read erase (stale.c:7) -> peek (stale.c:9)",
        "1 write->write main (stale.c:20) -> erase (stale.c:7)",
    ];
    ensure!(rows == expected, "the edges are {rows:#?}");
    Ok(())
}

/// The second read in the loop follows one by the same thread, and the last follows another thread's read.
fn cci_prev(scratch: &Scratch) -> Result<()> {
    let rows = rows_of_stale(scratch, Mode::Record(&["--traps", "cci-prev"]))?;
    let expected = [
        "1 read append (stale.c:14)",
        "1 read append (stale.c:16)",
        "1 read peek (stale.c:9)",
        "1 write erase (stale.c:7)",
    ];
    ensure!(rows == expected, "the points are {rows:#?}");
    Ok(())
}

fn signals_neither_add_nor_drop_any(scratch: &Scratch) -> Result<()> {
    let command = Program::build("subjects/traps/interrupted.c")?.command(&[]);
    Product::new(scratch).run(Mode::Record(&["--traps", "communication"]), command)?.finish()?.succeeded()?;
    let report = fs::read_to_string(scratch.path(REPORT))?;
    for row in ["200000  write->read   produce (", "     1  write->write  fill ("] {
        ensure!(report.lines().any(|line| line.starts_with(row)), "no {row:?} in:\n{report}");
    }
    Ok(())
}

fn bad_plugins_are_refused(scratch: &Scratch) -> Result<()> {
    scratch.write("text.so", "not a library")?;
    let witness = source("subjects/traps/witness.c");
    for (name, flag) in [
        ("anonymous.so", "-Dinspector_traps_plugin=other"),
        ("future.so", "-DVERSION=99"),
        ("unlinked.so", "-Dbacktrace=no_such_function"),
    ] {
        Program::build_to(&witness, scratch.path(name), &[flag])?;
    }
    for (options, reason) in [
        (&["--traps", "missing.so"][..], "No such file"),
        (&["--traps", "text.so"], "not a shared library"),
        (&["--traps", "."], "not a shared library"),
        (&["--traps", "anonymous.so"], "does not export `inspector_traps_plugin`"),
        (&["--traps", "future.so"], "version 99"),
        (&["--traps", "unlinked.so"], "no_such_function"),
        (&["--traps", "cci-prev", "--memory", "isolated"], "leave out `--memory isolated`"),
    ] {
        let outcome = Product::new(scratch).run(Mode::Record(options), ["echo", "ran"])?.finish()?;
        let is_refused = outcome.status.code() == Some(125) && outcome.stdout.is_empty();
        outcome.expect(is_refused && outcome.stderr.contains(reason), reason)?;
    }
    Ok(())
}
