//! `taint` finds the output that a secret reached, and `--deny-flow` stops it. Both leave a bystander alone.

use std::fs;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use crate::harness::{Mode, Outcome, Product, Program, RECORDING, Scratch, Suite, require_tool};
use crate::labels::place_of;

const SECRET: &str = "secret\n";
const PUBLIC: &str = "one\ntwo\n";

#[derive(Debug, Deserialize)]
struct Sink {
    path: String,
    node: String,
    via: Vec<String>,
}

pub fn register(suite: &mut Suite) {
    for route in ["queue", "flush", "mapping", "socket", "sendfile", "splice", "copy"] {
        suite.add(format!("taint::follows::{route}::auto"), move |scratch| follows(scratch, route, Mode::AUTO));
        suite.add(format!("taint::denies::{route}"), move |scratch| {
            denies(scratch, route, Mode::Record(&["--deny-flow", "secret.txt"]))
        });
    }
    for route in ["queue", "flush"] {
        for mode in
            [Mode::EXACT, Mode::SHARED, Mode::Record(&["--accesses", "all"]), Mode::Record(&["--deterministic"])]
        {
            suite
                .add(format!("taint::follows::{route}::{}", mode.name()), move |scratch| follows(scratch, route, mode));
        }
    }
    for (route, options) in [
        ("splice", &["--deny-flow", "secret.txt:leak.txt", "--deny-flow", "public.txt:sockets"]),
        ("socket", &["--deny-flow", "public.txt:elsewhere", "--deny-flow", "secret.txt:sockets"]),
    ] {
        suite.add(format!("taint::denies::to_one_sink::{route}"), move |scratch| {
            denies(scratch, route, Mode::Record(options))
        });
    }
    suite.add("taint::allows_other_sinks", allows_other_sinks);
    suite.add("taint::names_lines_and_mistakes", names_lines_and_mistakes);
    suite.add("taint::pigz", pigz);
}

fn leak(scratch: &Scratch, route: &str, mode: Mode) -> Result<Outcome> {
    scratch.write("secret.txt", SECRET)?;
    scratch.write("public.txt", PUBLIC)?;
    let outcome = Product::new(scratch).run(mode, Program::build("subjects/leak.c")?.command(&[route]))?.finish()?;
    outcome.expect(fs::read_to_string(scratch.path("clean.txt"))? == PUBLIC, "the bystander to write clean.txt")?;
    Ok(outcome)
}

fn sinks(scratch: &Scratch, source: &str) -> Result<Vec<Sink>> {
    let answer = Product::new(scratch).ask(&["taint", RECORDING, "--source", source, "--json"])?;
    Ok(serde_json::from_value(serde_json::from_slice::<serde_json::Value>(&answer.stdout)?["sinks"].take())?)
}

fn follows(scratch: &Scratch, route: &str, mode: Mode) -> Result<()> {
    leak(scratch, route, mode)?.succeeded()?;
    let sinks = sinks(scratch, "secret.txt")?;
    let wanted = if route == "socket" { "socket:" } else { "/leak.txt" };
    let sink =
        sinks.iter().find(|sink| sink.path.contains(wanted)).with_context(|| format!("no {wanted} in {sinks:?}"))?;
    let reader = if matches!(route, "queue" | "flush") { "T3." } else { "T2." };
    ensure!(
        sink.via[0].starts_with(reader) && sink.node.starts_with("T2.") && sink.via.last() == Some(&sink.node),
        "{sink:?}"
    );
    // In the shared model, atomics may hand over what lies on the page of the variables.
    ensure!(mode == Mode::SHARED || sinks.iter().all(|sink| !sink.path.ends_with("/clean.txt")), "{sinks:?}");
    Ok(())
}

fn denies(scratch: &Scratch, route: &str, mode: Mode) -> Result<()> {
    let outcome = leak(scratch, route, mode)?;
    outcome.expect(outcome.status.code() == Some(1), "the leak to fail with EPERM")?;
    ensure!(fs::read(scratch.path("leak.txt")).unwrap_or_default().is_empty(), "the secret got out");
    let is_told = |text: &str| text.contains("refused to let T2 write to") && text.contains("/secret.txt");
    outcome.expect(is_told(&outcome.stderr), "the summary to tell of it")?;
    let info = Product::new(scratch).ask(&["info", RECORDING])?;
    info.expect(is_told(&info.text()), "a warning")
}

fn allows_other_sinks(scratch: &Scratch) -> Result<()> {
    leak(scratch, "queue", Mode::Record(&["--deny-flow", "secret.txt:clean.txt"]))?.succeeded()?;
    ensure!(fs::read_to_string(scratch.path("leak.txt"))? == SECRET);
    let typo = Product::new(scratch).run(Mode::Record(&["--deny-flow", "sekret.txt"]), ["true"])?.finish()?;
    typo.expect(typo.status.code() == Some(125) && typo.stderr.contains("that exists"), "a refusal")
}

fn names_lines_and_mistakes(scratch: &Scratch) -> Result<()> {
    leak(scratch, "queue", Mode::AUTO)?.succeeded()?;
    let product = Product::new(scratch);
    let answer = product.ask(&["taint", RECORDING, "--source", "secret.txt"])?;
    for comment in ["the secret comes in", "the secret goes out"] {
        let place = place_of("subjects/leak.c", comment)?;
        answer.expect(answer.text().contains(&place), &place)?;
    }
    ensure!(sinks(scratch, "public.txt")?.iter().map(|sink| sink.path.ends_with("/clean.txt")).eq([true]));
    ensure!(sinks(scratch, "leak.txt")?.is_empty());
    let typo = product.inspector(&["taint", RECORDING, "--source", "sekret.txt"])?.finish()?;
    typo.expect(typo.status.code() == Some(2) && typo.stderr.contains("/secret.txt"), "the inputs to be listed")
}

fn pigz(scratch: &Scratch) -> Result<()> {
    require_tool("pigz")?;
    scratch.write("input.txt", (0..100_000).map(|number| format!("{number}\n")).collect::<String>())?;
    let product = Product::new(scratch);
    product.run(Mode::AUTO, ["pigz", "-p2", "-k", "input.txt"])?.finish()?.succeeded()?;
    let sinks = sinks(scratch, "input.txt")?;
    ensure!(matches!(&sinks[..], [only] if only.path.ends_with("/input.txt.gz") && only.via.len() > 1), "{sinks:?}");
    let denied =
        product.run(Mode::Record(&["--deny-flow", "input.txt"]), ["pigz", "-p2", "-c", "input.txt"])?.finish()?;
    denied.expect(!denied.status.success() && denied.stdout.len() < 100, "no more than a header")
}
