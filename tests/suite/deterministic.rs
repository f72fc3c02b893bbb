//! Under `--deterministic` racy programs repeat themselves, seeds find bugs, and what lets timing in is reported.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::harness::{Mode, Outcome, Product, Program, RECORDING, Scratch, Suite, require_tool, setting, source};

const UNRECORDED: Mode = Mode::Record(&["--deterministic", "--no-record"]);
const CLAIM: &str = "the run was deterministic";

pub fn register(suite: &mut Suite) {
    suite.add("deterministic::stress::native", stress_varies_natively);
    suite.add("deterministic::stress::all_cores", |scratch| stress_repeats(scratch, &[]));
    suite.add("deterministic::stress::one_core", |scratch| stress_repeats(scratch, &["taskset", "1"]));
    suite.add("deterministic::stress::every_mode", stress_is_the_same_in_every_mode);
    suite.add("deterministic::stress::seeds", seeds_differ_and_repeat);
    suite.add("deterministic::both_first", both_come_first);
    suite.add("deterministic::printing", output_has_a_fixed_order);
    suite.add("deterministic::late_setup", a_seed_exposes_an_order_violation);
    for name in ["owned_mutex", "whole_values", "own_pipes", "cancelled", "detached", "dirty_flag", "datagrams"] {
        suite.add(format!("deterministic::{name}"), move |scratch| passes_and_repeats(scratch, name));
    }
    suite.add("deterministic::deadlock", a_deadlock_is_told);
    suite.add("deterministic::conflicts", conflicting_writes_are_races);
    for (way, deed) in [
        ("spin", "spun on a plain variable"),
        ("long", "ran without synchronising"),
        ("timeout", "had a time-out fire"),
        ("signal", "took a signal"),
        ("blocked", "waited for something outside the program"),
        ("child", "started a process"),
    ] {
        suite.add(format!("deterministic::timing::{way}"), move |scratch| timing_is_reported(scratch, way, deed));
    }
}

fn command(name: &str, arguments: &[&str]) -> Result<Vec<OsString>> {
    Ok(Program::build(&format!("subjects/deterministic/{name}.c"))?.command(arguments))
}

/// A run that must call itself deterministic.
fn run(product: &Product, mode: Mode, command: &[OsString], seed: u32) -> Result<Outcome> {
    let outcome = product.run(mode, command)?.env("INSPECTOR_SEED", seed.to_string()).finish()?;
    outcome.expect(outcome.stderr.contains(CLAIM), CLAIM)?;
    Ok(outcome)
}

fn json(product: &Product, arguments: &[&str]) -> Result<Value> {
    Ok(serde_json::from_slice(&product.inspector(arguments)?.finish()?.stdout)?)
}

fn schedule(product: &Product) -> Result<String> {
    Ok(json(product, &["info", RECORDING, "--json"])?["schedule_hash"].as_str().context("no hash")?.into())
}

fn signatures(outcome: &Outcome) -> String {
    outcome.text().lines().filter(|line| !line.starts_with("thread")).collect::<Vec<_>>().join(", ")
}

/// The other tests would prove nothing with a program that repeats itself anyway.
fn stress_varies_natively(scratch: &Scratch) -> Result<()> {
    let (product, command) = (Product::new(scratch), command("stress", &[])?);
    let values =
        |_| Ok(product.run(Mode::Native, &command)?.finish()?.succeeded()?.text().lines().next().map(String::from));
    let seen = (0..20).map(values).collect::<Result<BTreeSet<_>>>()?;
    ensure!(seen.len() >= 10, "20 native runs gave only {seen:?}");
    Ok(())
}

fn stress_repeats(scratch: &Scratch, prefix: &[&str]) -> Result<()> {
    prefix.first().copied().map_or(Ok(()), require_tool)?;
    let (product, mut seen) = (Product::new(scratch), BTreeSet::new());
    let words = product.command(Mode::DETERMINISTIC, command("stress", &[])?)?;
    let words: Vec<_> = prefix.iter().map(OsString::from).chain(words).collect();
    for _ in 0..setting("RUNS").unwrap_or(10) {
        seen.insert((signatures(&run(&product, Mode::Native, &words, 0)?.succeeded()?), schedule(&product)?));
    }
    ensure!(seen.len() == 1, "the runs gave {seen:?}");
    Ok(())
}

fn stress_is_the_same_in_every_mode(scratch: &Scratch) -> Result<()> {
    let (product, plain) = (Product::new(scratch), command("stress", &[])?);
    let expected = (signatures(&run(&product, Mode::DETERMINISTIC, &plain, 0)?.succeeded()?), schedule(&product)?);
    std::fs::remove_file(scratch.path(RECORDING))?;
    let unrecorded = run(&product, UNRECORDED, &plain, 0)?;
    unrecorded.expect(signatures(&unrecorded) == expected.0 && !scratch.path(RECORDING).exists(), &expected.0)?;
    for (mode, command) in [
        (Mode::DETERMINISTIC, &command("stress", &["print"])?),
        (Mode::Record(&["--deterministic", "--exact"]), &plain),
        (Mode::Record(&["--deterministic", "--accesses", "all"]), &plain),
        (Mode::Preload, &plain),
    ] {
        let outcome = product.run(mode, command)?.env("INSPECTOR_DETERMINISTIC", "1").finish()?.succeeded()?;
        let found = (signatures(&outcome), schedule(&product)?);
        ensure!(found == expected, "{} gave {found:?}, not {expected:?}", mode.name());
    }
    Ok(())
}

fn seeds_differ_and_repeat(scratch: &Scratch) -> Result<()> {
    let (product, command, mut seen) = (Product::new(scratch), command("stress", &[])?, BTreeSet::new());
    let seeds = setting("SEEDS").unwrap_or(3) as u32;
    for seed in 1..=seeds {
        let [first, again] = [Mode::DETERMINISTIC, UNRECORDED].map(|mode| run(&product, mode, &command, seed));
        seen.insert(again?.same_as(&first?.succeeded()?)?.stdout);
    }
    ensure!(seen.len() == seeds as usize, "{seeds} seeds gave {} results", seen.len());
    Ok(())
}

/// For a program that checks itself.
fn passes_and_repeats(scratch: &Scratch, name: &str) -> Result<()> {
    let (product, command) = (Product::new(scratch), command(name, &[])?);
    for seed in 0..2 {
        let recorded = run(&product, Mode::DETERMINISTIC, &command, seed)?.succeeded()?;
        recorded.expect(recorded.text().ends_with("passed\n"), "it to pass")?;
        run(&product, UNRECORDED, &command, seed)?.same_as(&recorded)?;
    }
    Ok(())
}

fn both_come_first(scratch: &Scratch) -> Result<()> {
    let product = Product::new(scratch);
    for (arguments, expected) in [(&[][..], "1,1\n"), (&["print"], "between\nfirst\nsecond\n1,1\n")] {
        for _ in 0..setting("RUNS").unwrap_or(5) {
            let outcome = run(&product, Mode::DETERMINISTIC, &command("both_first", arguments)?, 0)?;
            outcome.expect(outcome.text() == expected, expected)?;
        }
    }
    Ok(())
}

fn output_has_a_fixed_order(scratch: &Scratch) -> Result<()> {
    let product = Product::new(scratch);
    let printed = |index| format!("{index}: 1 2 3 4 5 6 0.5 last\nlisted 7\nputs\nfputs abc fwrite\nwrite\n");
    let expected = format!("before\n{}", (0..3).map(printed).collect::<String>());
    // The second is bound at start-up, and the third calls glibc's checking forms.
    for (variant, flags) in [&[][..], &["-Wl,-z,now"], &["-fno-plt", "-D_FORTIFY_SOURCE=2"]].into_iter().enumerate() {
        let file = source("subjects/deterministic/printing.c");
        let program = Program::build_to(&file, scratch.path(format!("printing{variant}")), flags)?;
        let outcome = run(&product, Mode::DETERMINISTIC, &program.command(&[]), 0)?.succeeded()?;
        outcome.expect(outcome.text() == expected.clone() + "after\n", "each thread's output in turn")?;
    }
    let crashed = run(&product, Mode::DETERMINISTIC, &command("printing", &["crash"])?, 0)?;
    crashed.expect(crashed.status.signal().is_some() && crashed.text() == expected, "a crash to lose no output")
}

fn a_seed_exposes_an_order_violation(scratch: &Scratch) -> Result<()> {
    let (product, command) = (Product::new(scratch), command("late_setup", &[])?);
    run(&product, Mode::DETERMINISTIC, &command, 0)?.succeeded()?;
    std::fs::rename(scratch.path(RECORDING), scratch.path("good.cpg"))?;
    let fails = |mode, seed| Ok(run(&product, mode, &command, seed)?.status.code() == Some(3));
    let first = (1..=100).find_map(|seed| fails(UNRECORDED, seed).map(|fails| fails.then_some(seed)).transpose());
    let seed = first.unwrap_or_else(|| Err(anyhow::anyhow!("none of the first 100 seeds fails")))?;
    for _ in 0..setting("RUNS").unwrap_or(5) {
        ensure!(fails(Mode::DETERMINISTIC, seed)?, "seed {seed} failed only once");
    }
    let difference = product.ask(&["diff", "good.cpg", RECORDING])?;
    let place = place_of("late_setup", "too early")?;
    difference.expect(difference.text().contains(&place), &place)
}

fn conflicting_writes_are_races(scratch: &Scratch) -> Result<()> {
    let product = Product::new(scratch);
    run(&product, Mode::DETERMINISTIC, &command("conflict", &[])?, 0)?.succeeded()?;
    let report = json(&product, &["races", RECORDING, "--json"])?;
    let symbols: BTreeSet<_> =
        report["races"].as_array().into_iter().flatten().map(|race| race["symbol"].as_str()).collect();
    ensure!(symbols == [Some("winner")].into(), "the races are {report:#}");
    Ok(())
}

fn a_deadlock_is_told(scratch: &Scratch) -> Result<()> {
    let mut running = Product::new(scratch).run(Mode::IMPATIENT, command("deadlock", &[])?)?.start()?;
    let told = format!("deadlock, unless a signal comes: thread 2 waits at {}", place_of("deadlock", "stuck")?);
    running.wait_for(&told, |running| Ok(running.error_output().contains(&told)))?;
    nix::sys::signal::kill(running.id(), nix::sys::signal::SIGTERM)?;
    let outcome = running.finish()?;
    outcome.expect(outcome.stderr.contains(CLAIM), CLAIM)
}

/// The line that ends with the comment `mark`.
fn place_of(name: &str, mark: &str) -> Result<String> {
    let text = std::fs::read_to_string(source(&format!("subjects/deterministic/{name}.c")))?;
    let line = text.lines().position(|line| line.ends_with(&format!("// {mark}"))).context("no such mark")?;
    Ok(format!("{name}.c:{}", line + 1))
}

fn timing_is_reported(scratch: &Scratch, way: &str, deed: &str) -> Result<()> {
    let (product, mode) = (Product::new(scratch), Mode::Record(&["--deterministic", "--quiet", "--patience", "0.5"]));
    let outcome = product.run(mode, command("timing", &[way])?)?.finish()?.succeeded()?;
    // A signal may find either thread.
    let place = if way == "signal" { String::new() } else { place_of("timing", way)? };
    let tells = |text: &str| text.lines().any(|line| line.contains(deed) && line.contains(&place));
    outcome.expect(
        outcome.stderr.contains("not deterministic") && tells(&outcome.stderr),
        &format!("{deed} at {place}"),
    )?;
    let info = product.ask(&["info", RECORDING])?;
    info.expect(tells(&info.text()), deed)
}
