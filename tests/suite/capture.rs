//! Perf events: page-fault samples reach the right nodes, the cgroup never stays, and recording needs neither.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use serde_json::Value;

use crate::harness::{Mode, Outcome, Product, Program, RECORDING, Run, Scratch, Suite, require, require_root};

const PAGES: u64 = 256;
const WORKERS: u64 = 4;

pub fn register(suite: &mut Suite) {
    for mode in [Mode::AUTO, Mode::Preload] {
        suite.add(format!("capture::cgroup::{}", mode.name()), move |scratch| in_cgroup(scratch, mode));
        suite
            .add(format!("capture::collector_killed::{}", mode.name()), move |scratch| collector_killed(scratch, mode));
        suite.add(format!("capture::forbidden::{}", mode.name()), move |scratch| forbidden(scratch, mode));
        suite.add(format!("capture::no_hardware::{}", mode.name()), move |scratch| no_hardware(scratch, mode));
    }
    suite.add("capture::unprivileged", unprivileged);
}

/// With `--exact`, because otherwise the runtime opens pages ahead, and they never fault.
fn sampled(run: Run<'_>) -> Run<'_> {
    run.env("INSPECTOR_FAULTS", "1").env("INSPECTOR_EXACT", "1").env("INSPECTOR_BRANCHES", "off")
}

fn strides() -> Result<Vec<OsString>> {
    Ok(Program::build("subjects/strides.c")?.command(&[]))
}

fn json(product: &Product, command: &str) -> Result<Value> {
    Ok(serde_json::from_slice(&product.ask(&[command, RECORDING, "--json"])?.stdout)?)
}

fn require_perf(outcome: &Outcome) -> Result<()> {
    require(!outcome.stderr.contains("forbidden"), "perf events")
}

/// The directory of the cgroup that was made for the process `pid`, if it exists.
fn cgroup_of(memberships: &str) -> Result<PathBuf> {
    let group =
        memberships.lines().filter_map(|line| line.split_once(":/")).find(|(_, path)| path.contains("inspector-"));
    require(group.is_some(), "perf events on a cgroup of its own")?;
    let mounts = fs::read_to_string("/proc/self/mounts")?;
    let roots = mounts.lines().filter(|line| line.contains(" cgroup")).filter_map(|line| line.split(' ').nth(1));
    let mut directories = roots.filter_map(|root| Some(Path::new(root).join(group?.1)));
    directories.find(|directory| directory.exists()).context("the program's cgroup has no directory")
}

fn check_samples(product: &Product, outcome: &Outcome, scope: &str) -> Result<()> {
    let memory: u64 =
        outcome.text().lines().find_map(|line| line.strip_prefix("memory ")?.parse().ok()).context("no address")?;
    let faults = &json(product, "info")?["faults"];
    ensure!(faults["scope"] == scope && faults["lost"] == 0, "expected samples from the {scope}: {faults}");
    ensure!(
        faults["instructions"][0]["place"].as_str().is_some_and(|place| place.starts_with("touch (strides.c:")),
        "{faults}"
    );

    let mut found = BTreeSet::new();
    for node in json(product, "graph")?["nodes"].as_array().context("no nodes")? {
        for fault in node["faults"].as_array().context("no faults")? {
            ensure!(!fault.to_string().contains("libinspector"), "a fault of the runtime's: {fault}");
            let address = u64::from_str_radix(&fault["address"].as_str().context("no address")?[2..], 16)?;
            if (memory..memory + WORKERS * PAGES * 4096).contains(&address) {
                ensure!(fault["function"] == "touch", "in the wrong function: {fault}");
                found.insert((node["id"].as_str().context("no id")?.to_owned(), address));
            }
        }
    }
    let access = |page| (format!("T{}.{}", page / PAGES + 1, page % PAGES * 2 / PAGES), memory + page * 4097);
    let expected: BTreeSet<_> = (0..WORKERS * PAGES).map(access).collect();
    let wrong: Vec<_> = found.symmetric_difference(&expected).take(5).collect();
    ensure!(wrong.is_empty(), "{} samples, of which these are missing or wrong: {wrong:x?}", found.len());
    Ok(())
}

fn in_cgroup(scratch: &Scratch, mode: Mode) -> Result<()> {
    require_root()?;
    let product = Product::new(scratch);
    let mut running = sampled(product.run(mode, strides()?)?).open_input().start()?;
    running.wait_for_line("memory")?;
    let cgroup = cgroup_of(&fs::read_to_string(scratch.root().join("stdout"))?)?;
    let outcome = running.finish()?.succeeded()?;
    ensure!(!cgroup.exists(), "{} is left", cgroup.display());
    check_samples(&product, &outcome, "cgroup")
}

fn collector_killed(scratch: &Scratch, mode: Mode) -> Result<()> {
    require_root()?;
    let mut running = sampled(Product::new(scratch).run(mode, strides()?)?).open_input().start()?;
    running.wait_for_line("memory")?;
    let cgroup = cgroup_of(&fs::read_to_string(scratch.root().join("stdout"))?)?;
    let collector = running.processes().into_iter().find(|process| process.is_inspector()).context("no collector")?;
    kill(collector.id, Signal::SIGKILL)?;
    // The program is still in it.
    let start = std::time::Instant::now();
    while cgroup.exists() {
        ensure!(start.elapsed().as_secs() < 30, "{} is left", cgroup.display());
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    let outcome = running.finish()?;
    outcome.expect(outcome.text().ends_with("passed\n"), "the program to finish")
}

fn unprivileged(scratch: &Scratch) -> Result<()> {
    require_root()?;
    let product = Product::new(scratch).copied_to("tools")?;
    scratch.install(&Program::build("subjects/strides.c")?.path, "strides")?;
    let outcome = sampled(product.run(Mode::AUTO, ["./strides"])?).unprivileged()?.finish()?.succeeded()?;
    require_perf(&outcome)?;
    check_samples(&product, &outcome, "tasks")
}

fn forbidden(scratch: &Scratch, mode: Mode) -> Result<()> {
    let product = Product::new(scratch);
    let mut words = Program::build("subjects/refuse_syscall.c")?.command(&[&libc::SYS_perf_event_open.to_string()]);
    words.extend(product.inner_command(mode, strides()?)?);
    let outcome = sampled(Run::new(scratch, words)?).finish()?.succeeded()?;
    outcome.expect(outcome.stderr.contains("without page-fault samples"), "a warning")?;
    outcome.expect(!outcome.text().contains("inspector-"), "no cgroup")?;
    product.complete(RECORDING, WORKERS + 1)?;
    let info = json(&product, "info")?;
    ensure!(info["faults"].is_null() && info["warnings"].to_string().contains("perf_event_paranoid"), "{info}");
    Ok(())
}

fn no_hardware(scratch: &Scratch, mode: Mode) -> Result<()> {
    require(!Path::new("/sys/bus/event_source/devices/intel_pt").exists(), "a machine without Intel PT")?;
    let product = Product::new(scratch);
    let refused = product.run(mode, ["/bin/echo", "ran"])?.env("INSPECTOR_BRANCHES", "pt").finish()?;
    let is_refusal =
        refused.status.code() == Some(125) && refused.stdout.is_empty() && !scratch.path(RECORDING).exists();
    refused.expect(is_refusal && refused.stderr.contains("--branches soft"), "a refusal that names the remedy")?;
    let outcome = product.run(mode, ["/bin/true"])?.finish()?.succeeded()?;
    outcome.expect(outcome.stderr.contains("--branches soft") == (mode != Mode::Preload), "a hint from `record` alone")
}
