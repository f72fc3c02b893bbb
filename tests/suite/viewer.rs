//! The web page, in a real browser, and the command that opens it.

use std::fmt::Write;
use std::fs;
use std::os::unix::fs::PermissionsExt;

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;

use crate::harness::{Mode, Product, Program, RECORDING, Scratch, Suite, browse, require_tool, source};

pub fn register(suite: &mut Suite) {
    suite.add("viewer::example", example);
    suite.add("viewer::pigz", pigz);
    suite.add("viewer::neighbours", neighbours);
    suite.add("viewer::filtered", filtered);
    suite.add("viewer::opening", opening);
}

/// Built as the README builds it, so that no function is inlined.
fn record_example(scratch: &Scratch, mode: Mode) -> Result<Product<'_>> {
    let program = Program::build_to(&source("../examples/stale_length.c"), scratch.path("stale_length"), &["-O0"])?;
    let product = Product::new(scratch);
    product.run(mode, program.command(&[]))?.finish()?.killed_by(Signal::SIGABRT)?;
    Ok(product)
}

fn explore(scratch: &Scratch, product: &Product, scenario: &str) -> Result<()> {
    product.ask(&["graph", RECORDING, "--html", "-o", "page.html"])?;
    product.ask(&["graph", RECORDING, "--json", "-o", "graph.json"])?;
    browse(scratch, scenario, "page.html", "graph.json")
}

fn example(scratch: &Scratch) -> Result<()> {
    explore(scratch, &record_example(scratch, Mode::SOFT)?, "example")
}

fn pigz(scratch: &Scratch) -> Result<()> {
    require_tool("pigz")?;
    let mut text = String::new();
    (0..150_000u64).try_for_each(|number| writeln!(text, "{}", number * number))?;
    scratch.write("input", text)?;
    let product = Product::new(scratch);
    product.run(Mode::AUTO, ["pigz", "-p3", "-k", "input"])?.finish()?.succeeded()?;
    explore(scratch, &product, "pigz")
}

fn neighbours(scratch: &Scratch) -> Result<()> {
    let product = Product::new(scratch);
    product.run(Mode::AUTO, Program::build("subjects/neighbours.c")?.command(&[]))?.finish()?.succeeded()?;
    explore(scratch, &product, "neighbours")
}

fn filtered(scratch: &Scratch) -> Result<()> {
    let filters = ["--nodes", "T1.1-3,T2.1-2", "--edges", "control,data"];
    record_example(scratch, Mode::AUTO)?.ask(&[&["view", RECORDING, "--no-source"], &filters[..]].concat())?;
    browse(scratch, "filtered", "out.cpg.html", "")
}

fn opening(scratch: &Scratch) -> Result<()> {
    let product = record_example(scratch, Mode::AUTO)?;
    let view = |browser: &str| product.inspector(&["view", RECORDING])?.env("BROWSER", browser).finish();
    let outcome = view("")?.succeeded()?;
    outcome
        .expect(outcome.stderr.contains("out.cpg.html") && outcome.stderr.contains("no display"), "the page's name")?;
    let page = scratch.path("out.cpg.html");
    ensure!(page.metadata()?.permissions().mode() & 0o077 == 0, "others may read the page");
    ensure!(fs::read(&page)? == product.ask(&["graph", RECORDING, "--html"])?.stdout, "`graph --html` differs");

    for (browser, before, after) in [("absent:echo opened", "opened ", ""), ("echo %s now", "", " now")] {
        let outcome = view(browser)?.succeeded()?;
        outcome.expect(outcome.text() == format!("{before}{}{after}\n", page.display()), "the page as an argument")?;
    }
    ["absent", "false"].into_iter().try_for_each(|browser| {
        let outcome = view(browser)?;
        outcome.expect(outcome.status.code() == Some(2) && outcome.stderr.contains("set BROWSER"), "advice")
    })
}
