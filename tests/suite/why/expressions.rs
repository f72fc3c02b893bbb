//! Expressions mean the bytes that they mean to the compiler, and bad ones get a useful error.

use std::fs;

use anyhow::{Context, Result, ensure};

use super::why;
use crate::harness::{Mode, Product, Program, RECORDING, Scratch, Suite, source};

pub fn register(suite: &mut Suite) {
    for (name, flags) in
        [("c", &["-gdwarf-5"][..]), ("c_dwarf4", &["-gdwarf-4", "-fdebug-types-section", "-gz", "-no-pie"])]
    {
        suite.add(format!("why::expressions::{name}"), move |scratch| agree(scratch, &build_c(scratch, flags)?));
    }
    for language in ["cpp", "rs"] {
        suite.add(format!("why::expressions::{language}"), move |scratch| {
            let file = source("subjects/why/names").with_extension(language);
            agree(scratch, &Program::build_to(&file, scratch.path("names"), &[])?)
        });
    }
    suite.add("why::expressions::errors", errors);
}

fn build_c(scratch: &Scratch, flags: &[&str]) -> Result<Program> {
    let other = source("subjects/why/other_names.c");
    let flags = [flags, &[other.to_str().context("not UTF-8")?]].concat();
    Program::build_to(&source("subjects/why/names.c"), scratch.path("names"), &flags)
}

fn agree(scratch: &Scratch, program: &Program) -> Result<()> {
    let product = Product::new(scratch);
    let shown = product.run(Mode::AUTO, program.command(&[]))?.finish()?.succeeded()?.text();
    ensure!(shown.lines().count() >= 4, "too few expressions: {shown}");
    for line in shown.lines() {
        let (expression, expected) = line.split_once(' ').context("no address")?;
        let answer = why(&product, &[expression])?;
        let found = format!("{} {}", answer.address, answer.size);
        ensure!(found == expected, "{expression} is {expected}, not {found}");
    }
    Ok(())
}

fn errors(scratch: &Scratch) -> Result<()> {
    let (product, program) = (Product::new(scratch), build_c(scratch, &[])?);
    product.run(Mode::AUTO, program.command(&[]))?.finish()?.succeeded()?;
    let refuses = |arguments: &[&str], expected: &str| {
        let outcome = product.inspector(&[&["why", RECORDING], arguments].concat())?.finish()?;
        let says_so = outcome.stderr.contains(expected);
        outcome.expect(outcome.status.code() == Some(2) && says_so, expected)
    };
    for (expression, expected) in [
        ("totla", "did you mean total?"),
        ("count", "other_names.c::count"),
        ("calls", "names.c::first::calls"),
        ("third::calls", "in that scope"),
        ("total+8", "has only 8 bytes"),
        ("board.grid[3]", "has 3 elements"),
        ("board.gird", "it has next, grid"),
        ("board.next[1]", "inspector gdb"),
        ("board->next", "inspector gdb"),
        ("board.grid[", "expected a name"),
    ] {
        refuses(&[expression], expected)?;
    }
    refuses(&["total", "--at", "T0.9"], "ends with T0.0")?;

    fs::rename(&program.path, scratch.path("moved"))?;
    ensure!(why(&product, &["total"])?.size == 8, "a plain name needs no binary");
    refuses(&["board.next"], "is gone")?;
    ensure!(why(&product, &["board.next", "--binary", "moved"])?.size == 8, "--binary is not used");
    scratch.install("/bin/true".as_ref(), "names")?;
    refuses(&["board.next"], "not the build that ran")
}
