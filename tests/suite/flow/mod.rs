//! Control flow: the decoded path is the one that ran, whichever source it came from and whoever decodes it.

mod hardware;
mod perf_data;
mod traced;

use anyhow::{Context, Result, bail};
use serde_json::Value;

use crate::harness::{Outcome, Product, Run, Scratch, Suite, require_tool};

pub fn register(suite: &mut Suite) {
    traced::register(suite);
    hardware::register(suite);
    perf_data::register(suite);
}

fn hexadecimal(text: &str) -> Result<u64> {
    u64::from_str_radix(text, 16).with_context(|| format!("`{text}` is no address"))
}

fn addresses(text: &str) -> Result<Vec<u64>> {
    text.lines().map(hexadecimal).collect()
}

/// What `flow --addresses` prints, which must have no gaps.
fn whole_flow(product: &Product<'_>, arguments: &[&str]) -> Result<Vec<u64>> {
    let flow = product.ask(&[&["flow", "--addresses"], arguments].concat())?;
    flow.expect(flow.stderr.is_empty(), "no gaps")?;
    addresses(&flow.text())
}

fn json(product: &Product<'_>, arguments: &[&str]) -> Result<Value> {
    Ok(serde_json::from_slice(&product.ask(&[arguments, &["--json"]].concat())?.stdout)?)
}

fn perf_script(scratch: &Scratch, file: &str, options: &[&str]) -> Result<Outcome> {
    require_tool("perf")?;
    Run::new(scratch, [&["perf", "script", "--force", "--input", file], options].concat())?.finish()?.succeeded()
}

/// The last word of each line that starts with `tid` and `event`.
fn samples(output: &Outcome, tid: u64, event: &str) -> Result<Vec<u64>> {
    let (text, tid) = (output.text(), tid.to_string());
    let sample = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [thread, name, .., address] if thread == tid && name.starts_with(event) => Some(hexadecimal(address)),
        _ => None,
    };
    text.lines().filter_map(sample).collect()
}

fn same<T: PartialEq + std::fmt::Debug>(ours: &[T], theirs: &[T], judge: &str) -> Result<()> {
    let Some(at) = (0..ours.len().max(theirs.len())).find(|&at| ours.get(at) != theirs.get(at)) else { return Ok(()) };
    let [ours, theirs] = [ours, theirs].map(|all| (all.len(), &all[at.saturating_sub(3)..all.len().min(at + 3)]));
    bail!(
        "instruction {at} differs: we have {} with {:x?}, {judge} has {} with {:x?}",
        ours.0,
        ours.1,
        theirs.0,
        theirs.1
    )
}
