//! Recordings that released versions wrote still open whole, and give the same answers.
//!
//! Each lies in `tests/fixtures/format-N`, beside its facts. `INSPECTOR_TEST_FIXTURES=1` makes those that the current
//! format lacks.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use inspector_format::container::{Recording, VERSION};
use serde_json::{Value, json};

use crate::harness::{Mode, Product, RECORDING, Run, Scratch, Suite, setting, source};

/// All are of `examples/stale_length.c`.
const KINDS: [(&str, &[&str]); 7] = [
    ("plain", &[]),
    ("exact", &["--exact"]),
    ("branches", &["--branches", "soft"]),
    ("accesses", &["--accesses", "all"]),
    ("sampled", &["--accesses", "sample:10"]),
    ("deterministic", &["--seed", "1"]),
    ("ring", &["--ring", "1"]),
];

/// What would give away the machine that made a recording.
const PRIVATE: [&str; 4] = ["/home/", "/root/", "/target/", ".cargo"];

pub fn register(suite: &mut Suite) -> Result<()> {
    let current = source(&format!("fixtures/format-{VERSION}"));
    let mut files: Vec<_> = KINDS.iter().map(|(name, _)| current.join(name).with_extension("cpg")).collect();
    for folder in fs::read_dir(source("fixtures"))?.flatten() {
        let paths = fs::read_dir(folder.path())?.flatten().map(|entry| entry.path());
        files.extend(paths.filter(|path| path.extension().is_some_and(|extension| extension == "cpg")));
    }
    files.sort();
    files.dedup();
    for file in files {
        let name = file.strip_prefix(source("fixtures"))?.with_extension("").display().to_string();
        suite.add(format!("fixtures::{}", name.replace('/', "::")), move |scratch| check(scratch, file));
    }
    Ok(())
}

fn check(scratch: &Scratch, file: PathBuf) -> Result<()> {
    if setting("FIXTURES") == Some(1) && !file.exists() {
        make(scratch, &file)?;
    }
    let expected = fs::read(file.with_extension("json")).context("no facts; run with INSPECTOR_TEST_FIXTURES=1")?;
    let (expected, found): (Value, _) = (serde_json::from_slice(&expected)?, facts(scratch, &file)?);
    ensure!(found == expected, "the facts are now {found:#}");
    ensure!(found["info"]["complete"] == true && found["writers"][0]["node"] == "T2.1", "the facts are wrong");
    let recording = Recording::open(&file)?;
    for chunk in recording.images.iter().flat_map(|image| image.notes.iter().chain(&image.symbols)) {
        let text = String::from_utf8_lossy(&recording.read(chunk)?).into_owned();
        ensure!(!PRIVATE.iter().any(|part| text.contains(part)), "it holds a path with one of {PRIVATE:?}");
    }
    Ok(())
}

fn make(scratch: &Scratch, file: &Path) -> Result<()> {
    let (_, options) =
        KINDS.iter().find(|(name, _)| file.file_stem() == Some(name.as_ref())).context("no such kind")?;
    fs::copy(source("../examples/stale_length.c"), scratch.path("stale_length.c"))?;
    Run::new(scratch, ["cc", "-g", "-pthread", "stale_length.c", "-o", "stale_length"])?.finish()?.succeeded()?;
    Product::new(scratch).copied_to("bin")?.run(Mode::Record(options), ["./stale_length"])?.finish()?;
    fs::create_dir_all(file.parent().context("no folder")?)?;
    fs::copy(scratch.path(RECORDING), file)?;
    Ok(fs::write(file.with_extension("json"), format!("{:#}\n", facts(scratch, file)?))?)
}

/// What follows from the events alone, with no binary at hand.
fn facts(scratch: &Scratch, file: &Path) -> Result<Value> {
    let ask = |command, arguments: &[&str]| -> Result<Value> {
        let words = [&[command, file.to_str().context("no text")?, "--json"], arguments].concat();
        Ok(serde_json::from_slice(&Product::new(scratch).ask(&words)?.stdout)?)
    };
    let pick = |value: &Value, keys: &str| -> Value { keys.split(' ').map(|key| (key, value[key].clone())).collect() };
    let (info, graph, why) = (ask("info", &[])?, ask("graph", &[])?, ask("why", &["message+40", "--size", "4"])?);
    let list = |value: &Value| value.as_array().cloned().unwrap_or_default().into_iter();
    let edges = |wanted: fn(&Value) -> bool| -> Value {
        let text = |edge: Value| format!("{} {}", edge["from"], edge["to"]).replace('"', "");
        let edges: BTreeSet<_> = list(&graph["edges"]).filter(wanted).map(text).collect();
        json!(edges)
    };
    Ok(json!({
        "info": pick(&info, "format complete signal memory threads nodes branch_source seed schedule_hash"),
        "sync_edges": edges(|edge| edge["kind"] == "sync"),
        "message_edges": edges(|edge| edge["symbols"].as_array().is_some_and(|all| all.contains(&json!("message")))),
        "writers": list(&why["writers"]).map(|writer| pick(&writer, "node exact kind line")).collect::<Value>(),
    }))
}
