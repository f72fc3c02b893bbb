//! Programs under the software tracer, judged by single-stepping, libipt and perf.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::{addresses, json, perf_script, same, samples, whole_flow};
use crate::harness::{Mode, Outcome, Product, Program, RECORDING, Run, Scratch, Suite, require, source};

const SOFT: Mode = Mode::Record(&["--branches", "soft"]);

/// Each with the prefix of the modules to compare. Under the recorder, glibc handles signals, locks and the heap in
/// other ways, so programs that use those are compared in their own code.
const SUBJECTS: [(&str, &str); 5] =
    [("branches.c", ""), ("library.c", ""), ("signals.c", "own"), ("exceptions.cpp", "own"), ("replaced.c", "own")];

pub fn register(suite: &mut Suite) {
    for (file, modules) in SUBJECTS {
        let name = file.split('.').next().unwrap_or(file);
        suite.add(format!("flow::single_stepped::{name}"), move |scratch| single_stepped(scratch, file, modules));
        // Neither judge can be given generated code.
        if name != "replaced" {
            suite.add(format!("flow::libipt::{name}"), move |scratch| judged(scratch, file, libipt));
            suite.add(format!("flow::perf::{name}"), move |scratch| judged(scratch, file, perf));
        }
    }
    suite.add("flow::nodes_have_their_branches", nodes_have_their_branches);
    suite.add("flow::calls_and_lines", calls_and_lines);
    suite.add("flow::changed_binary", changed_binary);
}

fn subject(file: &str) -> Result<Program> {
    Program::build(&format!("subjects/flow/{file}"))
}

fn record(product: &Product<'_>, file: &str) -> Result<Outcome> {
    product.run(SOFT, subject(file)?.command(&[]))?.finish()?.succeeded()
}

/// What ran between each pair of marks, as modules and offsets. `run` has printed where those were.
fn marked(run: &Outcome, flow: &[u64], modules: &str) -> Result<Vec<Vec<(String, u64)>>> {
    let text = run.text();
    let place = |line| match str::split(line, ' ').collect::<Vec<_>>()[..] {
        [name, start, size] => Some((name, start.parse::<u64>().ok()?, size.parse::<u64>().ok()?)),
        _ => None,
    };
    let places: Vec<_> = text.lines().filter_map(place).collect();
    let mark = |wanted| places.iter().find(|&&(name, ..)| name == wanted).map(|place| place.1).context("no mark");
    let (begin, end) = (mark("begin")?, mark("end")?);
    let locate = |&address: &u64| {
        let holder = places.iter().find(|&&(_, start, size)| address.wrapping_sub(start) < size);
        holder.map_or(("unknown".to_owned(), address), |&(name, start, _)| (name.to_owned(), address - start))
    };
    let between = |part: &[u64]| {
        let inside = part.iter().take_while(|&&address| address != end);
        inside.map(locate).filter(|(name, _)| name.starts_with(modules) && name != "hooked").collect()
    };
    Ok(flow.split(|&address| address == begin).skip(1).map(between).collect())
}

fn single_stepped(scratch: &Scratch, file: &str, modules: &str) -> Result<()> {
    let product = Product::new(scratch);
    let words = [subject("stepper.c")?.command(&["steps"]), subject(file)?.command(&[])].concat();
    let native = Run::new(scratch, words)?.seconds(Some(240)).finish()?.succeeded()?;
    let truth = marked(&native, &addresses(&fs::read_to_string(scratch.path("steps"))?)?, modules)?;
    ensure!(truth.len() == 2 && truth.iter().all(|part| part.len() > 50), "the stepper missed a thread");
    let recorded = record(&product, file)?;
    for (thread, truth) in ["0", "1"].into_iter().zip(truth) {
        let flow = whole_flow(&product, &[RECORDING, "--thread", thread])?;
        same(&marked(&recorded, &flow, modules)?.concat(), &truth, "the stepper").context(format!("T{thread}"))?;
    }
    Ok(())
}

fn libipt(scratch: &Scratch) -> Result<Outcome> {
    require(Path::new("/usr/include/intel-pt.h").exists(), "libipt-dev")?;
    Run::new(scratch, subject("libipt.c")?.command(&["perf.data"]))?.finish()?.succeeded()
}

fn perf(scratch: &Scratch) -> Result<Outcome> {
    perf_script(scratch, "perf.data", &["--itrace=i0ns", "--fields", "tid,event,ip"])
}

/// All of each thread, marked or not. Our own reader of perf.data must agree as well.
fn judged(scratch: &Scratch, file: &str, judge: fn(&Scratch) -> Result<Outcome>) -> Result<()> {
    let product = Product::new(scratch);
    record(&product, file)?;
    product.ask(&["graph", RECORDING, "--perf", "-o", "perf.data"])?;
    let (verdict, info) = (judge(scratch)?, json(&product, &["info", "perf.data"])?);
    ensure!(info["threads"] == 2 && info["branches"] == json(&product, &["info", RECORDING])?["branches"], "{info}");
    for (index, thread) in ["0", "1"].into_iter().enumerate() {
        let flow = whole_flow(&product, &[RECORDING, "--thread", thread])?;
        let tid = info["thread_list"][index]["tid"].as_u64().context("no tid")?;
        same(&flow, &samples(&verdict, tid, "instructions")?, "the judge").context(format!("T{thread}"))?;
        same(&flow, &whole_flow(&product, &["perf.data", "--thread", &tid.to_string()])?, "perf.data")?;
    }
    Ok(())
}

/// The counts come from the packets alone, and `flow` gets its own from the code.
fn nodes_have_their_branches(scratch: &Scratch) -> Result<()> {
    let product = Product::new(scratch);
    record(&product, "signals.c")?;
    let counts = |command| -> Result<Vec<(String, u64)>> {
        let answer = json(&product, &[command, RECORDING])?;
        let count = |node: &Value| Some((node["id"].as_str()?.to_owned(), node["branches"].as_u64()?));
        answer["nodes"].as_array().and_then(|nodes| nodes.iter().map(count).collect()).context("no counts")
    };
    let (nodes, info) = (counts("graph")?, json(&product, &["info", RECORDING])?);
    same(&counts("flow")?, &nodes, "the graph")?;
    ensure!(nodes.len() > 12 && nodes.iter().all(|&(_, branches)| branches > 0), "{nodes:?}");
    let total: u64 = nodes.iter().map(|(_, branches)| branches).sum();
    ensure!(info["branches"] == total && info["branch_source"] == "soft" && info["gaps"] == 0, "{info}");
    let lines = product.ask(&["flow", RECORDING, "--thread", "1"])?;
    let is_shown = |entry: &str| lines.text().lines().any(|line| line.trim() == entry);
    lines.expect(is_shown("call malloc (not traced)") && is_shown("enter count"), "a hook and a signal handler")?;
    let worker = nodes.iter().filter(|(id, _)| id.starts_with("T1."));
    let parts = worker.map(|(id, _)| whole_flow(&product, &[RECORDING, "--node", id])).collect::<Result<Vec<_>>>()?;
    same(&parts.concat(), &whole_flow(&product, &[RECORDING, "--thread", "1"])?, "the whole thread")
}

fn calls_and_lines(scratch: &Scratch) -> Result<()> {
    let product = Product::new(scratch);
    record(&product, "branches.c")?;
    let code = fs::read_to_string(source("subjects/flow/branches.c"))?;
    let line = |comment| code.lines().position(|line| line.ends_with(comment)).map_or(0, |index| index + 1);
    let flow = product.ask(&["flow", RECORDING, "--thread", "1"])?;
    let text = flow.text();
    let depth = |wanted: &str| text.lines().find(|line| line.trim() == wanted).and_then(|line| line.find(wanted));
    let inside = depth("call work").map(|depth| depth + 2);
    let (looped, after) = (line("in the loop"), line("after the jump"));
    for wanted in ["call pick  ×100", &format!("branches.c:{looped}  ×100"), &format!("branches.c:{after}")] {
        flow.expect(inside.is_some() && depth(wanted) == inside, &format!("`{wanted}` inside `work`"))?;
    }
    flow.expect(text.contains("call descend (recursive)  ×175") && text.lines().count() < 150, "a folded recursion")
}

fn changed_binary(scratch: &Scratch) -> Result<()> {
    let (product, original) = (Product::new(scratch), subject("branches.c")?.path);
    let program = scratch.install(&original, "app")?;
    product.run(SOFT, [&program])?.finish()?.succeeded()?;
    let flow = whole_flow(&product, &[RECORDING])?;
    let recording = inspector_format::container::Recording::open(&scratch.path(RECORDING))?;
    let modules = recording.symbols(&recording.images[0]).0.modules;
    let build_id: String = modules[0].build_id.iter().map(|byte| format!("{byte:02x}")).collect();
    let is_refused = |state: &str| {
        let (run, message) =
            (product.inspector(&["flow", RECORDING])?.finish()?, format!("app (build id {build_id}) {state}"));
        run.expect(run.status.code() == Some(2) && run.stderr.contains(&message), &message)
    };
    fs::remove_file(&program)?;
    is_refused("is missing")?;
    scratch.install(&subject("library.c")?.path, "app")?;
    is_refused("has changed")?;
    scratch.install(&original, "old/app")?;
    same(&whole_flow(&product, &[RECORDING, "--binaries", "old"])?, &flow, "the original")
}
