//! The end-to-end suite. `docs/testing.md` says how to run it and how to add to it.

mod accesses;
mod applications;
mod awkward;
mod capture;
mod crashes;
mod damage;
mod dependences;
mod deterministic;
mod example;
mod fixtures;
mod flow;
mod harness;
mod labels;
mod launching;
mod limits;
mod manual;
mod outages;
mod perfetto;
mod programs;
mod races;
mod sampling;
mod servers;
mod sharing;
mod snapshots;
mod taint;
mod terminal;
mod traps;
mod viewer;
mod why;

use std::process::ExitCode;

use libtest_mimic::Arguments;

fn main() -> anyhow::Result<ExitCode> {
    let mut arguments = Arguments::from_args();
    // Many tests spend their time waiting.
    arguments.test_threads.get_or_insert(2 * std::thread::available_parallelism()?.get());
    let mut suite = harness::Suite::default();
    programs::register(&mut suite)?;
    applications::register(&mut suite);
    servers::register(&mut suite);
    example::register(&mut suite);
    labels::register(&mut suite);
    accesses::register(&mut suite);
    taint::register(&mut suite);
    sharing::register(&mut suite);
    races::register(&mut suite)?;
    dependences::register(&mut suite);
    why::register(&mut suite);
    flow::register(&mut suite);
    deterministic::register(&mut suite);
    viewer::register(&mut suite);
    perfetto::register(&mut suite);
    awkward::register(&mut suite);
    launching::register(&mut suite);
    terminal::register(&mut suite);
    crashes::register(&mut suite);
    outages::register(&mut suite);
    damage::register(&mut suite);
    capture::register(&mut suite);
    snapshots::register(&mut suite);
    traps::register(&mut suite);
    sampling::register(&mut suite);
    limits::register(&mut suite);
    fixtures::register(&mut suite)?;
    manual::register(&mut suite);
    Ok(libtest_mimic::run(&arguments, suite.into_trials()).exit_code())
}
