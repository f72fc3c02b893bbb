//! The end-to-end suite. `docs/testing.md` says how to run it and how to add to it.

mod harness;
mod programs;

use std::process::ExitCode;

use libtest_mimic::Arguments;

fn main() -> anyhow::Result<ExitCode> {
    let arguments = Arguments::from_args();
    let mut suite = harness::Suite::default();
    programs::register(&mut suite)?;
    Ok(libtest_mimic::run(&arguments, suite.into_trials()).exit_code())
}
