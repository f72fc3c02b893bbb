//! Other people's readers of what the product writes: Chromium, and Perfetto's schema.

use std::ffi::OsStr;
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::Value;

use super::{Run, Scratch, require, require_tool, source};

/// Runs a scenario of `browser/scenarios.js` on a page.
pub fn browse(scratch: &Scratch, scenario: &str, page: &str, argument: &str) -> Result<()> {
    ["node", "chromium"].into_iter().try_for_each(require_tool)?;
    require(source("../node_modules/playwright-core").exists(), "playwright-core, which scripts/test installs")?;
    let script = source("browser/scenarios.js");
    let words = ["node".as_ref(), script.as_os_str()].into_iter().chain([scenario, page, argument].map(OsStr::new));
    // Chromium does not remove all its temporary files.
    Run::new(scratch, words)?.env("TMPDIR", scratch.root()).seconds(Some(300)).finish()?.succeeded().map(drop)
}

/// The packets of a Perfetto trace, in the JSON form of protobuf.
pub fn perfetto_packets(scratch: &Scratch, trace: &str) -> Result<Vec<Value>> {
    let python = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("python-tools/bin/python");
    let has_schema = python.exists()
        && Run::new(scratch, [python.as_os_str(), "-c".as_ref(), "import perfetto".as_ref()])?
            .finish()?
            .status
            .success();
    require(has_schema, "Python's perfetto package, which scripts/test installs")?;
    let outcome =
        Run::new(scratch, [python, source("subjects/perfetto_to_json.py"), trace.into()])?.finish()?.succeeded()?;
    let mut trace: Value = serde_json::from_slice(&outcome.stdout)?;
    serde_json::from_value(trace["packet"].take()).context("the trace has no packets")
}
