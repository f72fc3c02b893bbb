//! A program that crashes, deadlocks or is killed leaves a recording that tells what happened.

use std::collections::HashSet;
use std::io::Write;
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result, anyhow, ensure};
use inspector_format::container::Recording;
use inspector_format::event::{Event, EventCodec};
use inspector_format::wire::Source;
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;

use crate::harness::{Graph, Mode, Product, Program, RECORDING, Run, Scratch, Suite, require, require_tool, setting};
use crate::terminal::start_on_terminal;

const DOOMED: &str = "subjects/doomed.c";
const FATES: [(&str, Signal); 4] =
    [("crash", Signal::SIGSEGV), ("abort", Signal::SIGABRT), ("terminate", Signal::SIGTERM), ("kill", Signal::SIGKILL)];

pub fn register(suite: &mut Suite) {
    for mode in [Mode::Native, Mode::AUTO, Mode::SHARED, Mode::SOFT, Mode::Preload] {
        let name = |test| format!("crashes::{test}::{}", mode.name());
        for (fate, signal) in FATES {
            suite.add(name(fate), move |scratch| meet_fate(scratch, mode, fate, signal));
        }
        suite.add(name("deadlock"), move |scratch| deadlock(scratch, mode));
        suite.add(name("core_dump"), move |scratch| core_dump(scratch, mode));
    }
    suite.add("crashes::random_kills", random_kills);
}

fn meet_fate(scratch: &Scratch, mode: Mode, fate: &str, signal: Signal) -> Result<()> {
    let product = Product::new(scratch);
    let outcome = product.run(mode, Program::build(DOOMED)?.command(&[fate]))?.finish()?.killed_by(signal)?;
    if mode == Mode::Native {
        return Ok(());
    }
    let nodes = Graph::read(&product)?.nodes_of(1);
    ensure!(nodes == 201, "thread 1 made 200 sync calls, but has {nodes} nodes");
    if signal != Signal::SIGKILL {
        product.complete(RECORDING, 3)?;
        let info = product.ask(&["info", RECORDING])?;
        info.expect(info.text().contains(signal.as_str()), "the signal's name")?;
        let written = written_pages(scratch)?;
        for (thread, address) in (1..).zip(outcome.text().split_whitespace()) {
            ensure!(written.contains(&(thread, address.parse()?)), "the last write of thread {thread} is missing");
        }
    }
    Ok(())
}

/// Each thread and page for which the recording has changed bytes.
fn written_pages(scratch: &Scratch) -> Result<HashSet<(u32, u64)>> {
    let recording = Recording::open(&scratch.path(RECORDING)).map_err(|error| anyhow!("{error}"))?;
    let mut pages = HashSet::new();
    for chunks in recording.images.last().context("no image")?.streams.values() {
        let (mut codec, mut current) = (EventCodec::new(), 0);
        for chunk in chunks {
            let bytes = recording.read(chunk).map_err(|damage| anyhow!("{damage}"))?;
            let mut source = Source(&bytes);
            while !source.0.is_empty() {
                match codec.decode(&mut source).map_err(|_| anyhow!("a malformed event"))? {
                    Event::ThreadStart { thread, .. } => current = thread,
                    Event::Changed { address, .. } => drop(pages.insert((current, address))),
                    _ => {}
                }
            }
        }
    }
    Ok(pages)
}

fn deadlock(scratch: &Scratch, mode: Mode) -> Result<()> {
    let product = Product::new(scratch);
    let (mut running, mut keyboard) =
        start_on_terminal(product.run(mode, Program::build("subjects/deadlock.c")?.command(&[]))?)?;
    // A thread that is merely short of CPU is runnable, not sleeping.
    let mut looks = 0;
    running.wait_for("sleep in every thread", |running| {
        let is_asleep = running.processes().iter().all(|process| process.is_inspector() || process.state == 'S');
        looks = if is_asleep { looks + 1 } else { 0 };
        Ok(looks == 15)
    })?;
    keyboard.write_all(b"\x03")?;
    running.finish()?.killed_by(Signal::SIGINT)?;
    if mode == Mode::Native {
        return Ok(());
    }
    product.complete(RECORDING, 3)?;
    let info = product.ask(&["info", RECORDING])?;
    ["lock cycle", "pthread_mutex_lock", "pthread_join", "left_fork", "right_fork"]
        .iter()
        .try_for_each(|name| info.expect(info.text().contains(name), name))
}

fn core_dump(scratch: &Scratch, mode: Mode) -> Result<()> {
    const ORDINARY_SIZE: u64 = 128 << 20;
    require_tool("gdb")?;
    let pattern = fs::read_to_string("/proc/sys/kernel/core_pattern")?;
    require(pattern.starts_with("core") && !pattern.contains('/'), "core dumps in the working directory")?;
    require(getrlimit(Resource::RLIMIT_CORE)?.1 >= 2 * ORDINARY_SIZE, "a higher hard limit on core dumps")?;
    let program = Program::build(DOOMED)?;
    let run = Product::new(scratch).run(mode, program.command(&["crash"]))?;
    run.limit(Resource::RLIMIT_CORE, 2 * ORDINARY_SIZE).finish()?.killed_by(Signal::SIGSEGV)?;

    let cores = scratch.names(|name| name.starts_with("core"))?;
    let [core] = cores.as_slice() else { return Err(anyhow!("expected one core dump, found {cores:?}")) };
    let size = scratch.path(core).metadata()?.len();
    ensure!(size < ORDINARY_SIZE, "the core dump has {size} bytes");
    let values = "rounds, last_words[0], bystander_words[0], on_heap->published, on_heap->unpublished";
    let print = format!(r#"printf "values %ld %ld %ld %ld %ld\n", {values}"#);
    let path = program.path.to_str().context("not UTF-8")?;
    let gdb = Run::new(scratch, ["gdb", "-nx", "-batch", "-ex", &print, "-ex", "backtrace", path, core])?.finish()?;
    gdb.expect(gdb.text().contains("values 100 777 555 1100 888\n"), "the values at the crash")?;
    gdb.expect(gdb.text().contains("meet_fate"), "the function that crashed")
}

/// Most kills hit the program alone. Every fourth hits its whole group, the collector included.
fn random_kills(scratch: &Scratch) -> Result<()> {
    let (product, command) = (Product::new(scratch), Program::build("subjects/steady.c")?.command(&[]));
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..setting("KILLS").unwrap_or(12) {
        let mode = [Mode::AUTO, Mode::SHARED, Mode::Preload][round as usize % 3];
        let mut running = product.run(mode, &command)?.open_input().start()?;
        let program = Pid::from_raw(running.wait_for_line("process ")?.parse()?);
        ensure!(running.processes().iter().any(|process| process.id == program), "{program} is not of this run");
        let longest = 1 << random.u32(8..18);
        thread::sleep(Duration::from_micros(random.u64(..longest)));
        if round % 4 == 3 { killpg(running.id(), Signal::SIGKILL) } else { kill(program, Signal::SIGKILL) }?;
        let opens = || -> Result<()> {
            running.finish()?.killed_by(Signal::SIGKILL)?;
            product.info(RECORDING)?;
            product.ask(&["graph", RECORDING, "--dot"])?;
            Ok(fs::remove_file(scratch.path(RECORDING))?)
        };
        opens().with_context(|| format!("kill {round}, in mode {}", mode.name()))?;
    }
    Ok(())
}
