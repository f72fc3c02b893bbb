//! The four kinds of bug of the paper on last writer slices, and a slice back to a file.

use std::fs;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::signal::Signal;

use super::{Answer, TRACED, why};
use crate::harness::{Mode, Product, Program, RECORDING, Scratch, Suite, require, require_tool, source};

const STALE_LENGTH: &str = "../examples/stale_length.c";
const EARLY_MUTEX: &str = "subjects/why/early_mutex.c";
const USE_AFTER_FREE: &str = "subjects/why/use_after_free.c";
const LOG_ROTATION: &str = "subjects/why/log_rotation.c";

type Test = fn(&Scratch, Mode) -> Result<()>;

pub fn register(suite: &mut Suite) {
    let tests: [(&str, Test); 6] = [
        ("stale_length", stale_length),
        ("early_mutex", early_mutex),
        ("use_after_free", use_after_free),
        ("log_rotation", log_rotation),
        ("gdb", gdb),
        ("slice", slice),
    ];
    for (name, test) in tests {
        for mode in [Mode::AUTO, TRACED] {
            suite.add(format!("why::{name}::{}", mode.name()), move |scratch| test(scratch, mode));
        }
    }
}

fn line_of(program: &str, text: &str) -> Result<usize> {
    let lines = fs::read_to_string(source(program))?;
    Ok(lines.lines().position(|line| line.contains(text)).context("no such line")? + 1)
}

/// In each program the guilty thread is 2. Only a plain store's line needs the tracer.
fn blames(answer: &Answer, mode: Mode, program: &str, statement: &str) -> Result<()> {
    let [writer] = &answer.writers[..] else { bail!("expected one writer: {answer:#?}") };
    ensure!(writer.thread == 2 && writer.exact, "expected thread 2, for certain: {answer:#?}");
    let line = (mode == TRACED || writer.kind != "change").then_some(line_of(program, statement)?);
    ensure!(writer.line == line, "expected line {line:?}: {answer:#?}");
    Ok(())
}

fn fail<'a>(scratch: &'a Scratch, mode: Mode, program: &str, signal: Signal) -> Result<(Product<'a>, String)> {
    let product = Product::new(scratch);
    let outcome = product.run(mode, Program::build(program)?.command(&[]))?.finish()?.killed_by(signal)?;
    Ok((product, outcome.text()))
}

fn stale_length(scratch: &Scratch, mode: Mode) -> Result<()> {
    let (product, _) = fail(scratch, mode, STALE_LENGTH, Signal::SIGABRT)?;
    let answer = why(&product, &["message.length"])?;
    blames(&answer, mode, STALE_LENGTH, "length -= count")?;
    ensure!(answer.writers[0].locks.iter().map(|lock| &lock.object).eq(["message"]), "wrong locks: {answer:#?}");
    let measured = why(&product, &["message.length", "--at", "T1.1"])?;
    ensure!(measured.writers.iter().map(|writer| writer.thread).eq([0]), "the reader saw thread 0's: {measured:#?}");
    Ok(())
}

fn early_mutex(scratch: &Scratch, mode: Mode) -> Result<()> {
    let (product, _) = fail(scratch, mode, EARLY_MUTEX, Signal::SIGABRT)?;
    let answer = why(&product, &["options.lock"])?;
    ensure!(answer.status == "never written" && answer.writers.is_empty(), "{answer:#?}");
    let text = product.ask(&["why", RECORDING, "options.lock"])?;
    text.expect(text.text().contains("never written"), "never written")?;

    product.run(mode, Program::build(EARLY_MUTEX)?.command(&["in order"]))?.finish()?.succeeded()?;
    blames(&why(&product, &["options.lock"])?, mode, EARLY_MUTEX, "pthread_mutex_init")
}

fn use_after_free(scratch: &Scratch, mode: Mode) -> Result<()> {
    let (product, address) = fail(scratch, mode, USE_AFTER_FREE, Signal::SIGSEGV)?;
    blames(&why(&product, &[address.trim()])?, mode, USE_AFTER_FREE, "free(fifo);")?;
    blames(&why(&product, &["fifo"])?, mode, USE_AFTER_FREE, "fifo = NULL")
}

fn log_rotation(scratch: &Scratch, mode: Mode) -> Result<()> {
    let (product, _) = fail(scratch, mode, LOG_ROTATION, Signal::SIGABRT)?;
    blames(&why(&product, &["journal.state"])?, mode, LOG_ROTATION, "state = CLOSED")
}

fn gdb(scratch: &Scratch, mode: Mode) -> Result<()> {
    const CORE_SIZE: u64 = 256 << 20;
    require_tool("gdb")?;
    let pattern = fs::read_to_string("/proc/sys/kernel/core_pattern")?;
    require(pattern.starts_with("core") && !pattern.contains('/'), "core dumps in the working directory")?;
    require(getrlimit(Resource::RLIMIT_CORE)?.1 >= CORE_SIZE, "a higher hard limit on core dumps")?;
    let product = Product::new(scratch);
    let run = product.run(mode, Program::build(USE_AFTER_FREE)?.command(&[]))?;
    run.limit(Resource::RLIMIT_CORE, CORE_SIZE).finish()?.killed_by(Signal::SIGSEGV)?;
    let core = scratch.names(|name| name.starts_with("core"))?.pop().context("no core dump")?;

    let ask = |core: &[&str], command| -> Result<Answer> {
        let text = product.ask(&[&["gdb", RECORDING], core, &["--", "-nx", "-batch", "-ex", command]].concat())?.text();
        serde_json::from_str(&text[text.find("{\n").context("no answer")?..]).with_context(|| text.clone())
    };
    blames(&ask(&[&core], "why queue->slots --json")?, mode, USE_AFTER_FREE, "free(fifo);")?;
    blames(&ask(&[], "why fifo --json")?, mode, USE_AFTER_FREE, "fifo = NULL")
}

fn slice(scratch: &Scratch, mode: Mode) -> Result<()> {
    let product = Product::new(scratch);
    scratch.write("number.txt", "7")?;
    scratch.write("other.txt", "8")?;
    product.run(mode, Program::build("subjects/why/relay.c")?.command(&[]))?.finish()?.succeeded()?;
    for (depth, expected) in [("1", &[][..]), ("2", &["number.txt"])] {
        let answer = why(&product, &["result[0]", "--depth", depth])?;
        let files = answer.slice.iter().filter_map(|link| link["path"].as_str()?.rsplit('/').next());
        ensure!(files.eq(expected.iter().copied()), "expected {expected:?} at depth {depth}: {answer:#?}");
    }
    Ok(())
}
