//! `inspector why` and `inspector gdb` on real programs.

mod bugs;
mod expressions;
mod generated;

use anyhow::{Context, Result};
use serde::Deserialize;

use crate::harness::{Mode, Product, RECORDING, Suite};

const TRACED: Mode = Mode::Record(&["--accesses", "writes"]);

pub fn register(suite: &mut Suite) {
    bugs::register(suite);
    expressions::register(suite);
    generated::register(suite);
}

#[derive(Debug, Deserialize)]
struct Answer {
    address: String,
    size: u64,
    status: String,
    writers: Vec<Writer>,
    parts: Vec<Part>,
    #[serde(default)]
    slice: Vec<serde_json::Value>,
}

#[derive(Debug, Deserialize)]
struct Part {
    ranges: Vec<(usize, usize)>,
    status: String,
    writers: Vec<Writer>,
}

#[derive(Debug, Deserialize)]
struct Writer {
    thread: usize,
    exact: bool,
    kind: String,
    line: Option<usize>,
    locks: Vec<Lock>,
}

#[derive(Debug, Deserialize)]
struct Lock {
    object: String,
}

fn why(product: &Product, arguments: &[&str]) -> Result<Answer> {
    let outcome = product.ask(&[&["why", RECORDING, "--json"], arguments].concat())?;
    serde_json::from_slice(&outcome.stdout).context("cannot parse `why --json`")
}
