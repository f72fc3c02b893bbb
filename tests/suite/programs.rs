//! Each program in `tests/programs` ends and prints under the recorder as it does natively.

use std::fs;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, ensure};

use crate::harness::{
    Directives, Mode, Outcome, Product, Program, RECORDING, Scratch, Suite, require_root, setting, source,
};

/// A program's native run, made by the first test that needs it.
type Native = Mutex<Option<Arc<Outcome>>>;

pub fn register(suite: &mut Suite) -> Result<()> {
    for (area, file) in sources()? {
        let relative = format!("programs/{area}/{file}");
        let directives = Directives::read(&source(&relative))?;
        let behaviour = file.split_once('.').context("no extension")?.0;
        let exact = (!directives.too_slow_for_exact).then_some(Mode::EXACT);
        let deterministic = (!directives.differs_if_deterministic).then_some(Mode::IMPATIENT);
        let native = Arc::new(Native::default());
        for mode in [Mode::Native, Mode::AUTO, Mode::SHARED, Mode::SOFT].into_iter().chain(exact).chain(deterministic) {
            let (relative, directives, native) = (relative.clone(), directives.clone(), native.clone());
            suite.add(format!("programs::{area}::{behaviour}::{}", mode.name()), move |scratch| {
                compare_with_native(scratch, &relative, &directives, mode, &native)
            });
        }
    }
    Ok(())
}

/// Each program's area and file name, in order.
fn sources() -> Result<Vec<(String, String)>> {
    let mut sources = Vec::new();
    for area in fs::read_dir(source("programs"))?.flatten().filter(|entry| entry.path().is_dir()) {
        for file in fs::read_dir(area.path())? {
            let name = file?.file_name().to_string_lossy().into_owned();
            if [".c", ".cpp", ".rs"].iter().any(|extension| name.ends_with(extension)) {
                sources.push((area.file_name().to_string_lossy().into_owned(), name));
            }
        }
    }
    sources.sort();
    Ok(sources)
}

fn compare_with_native(
    scratch: &Scratch,
    relative: &str,
    directives: &Directives,
    mode: Mode,
    native: &Native,
) -> Result<()> {
    if directives.needs_root {
        require_root()?;
    }
    let size = directives.quick.as_deref().filter(|_| setting("SCALE").unwrap_or(0) == 0);
    let command = Program::build(relative)?.command(size.as_slice());
    let run = |scratch, mode| Product::new(scratch).run(mode, &command)?.seconds(directives.seconds).finish();
    let elsewhere = Scratch::new()?;
    let native = match &mut *native.lock().expect("no test panics") {
        Some(outcome) => outcome.clone(),
        none => none.insert(run(&elsewhere, Mode::Native)?.ended_as(directives.ending)?.into()).clone(),
    };
    native.expect(!native.stdout.is_empty(), "some output")?;
    // In the native mode, this shows that the program itself is repeatable.
    let outcome = run(scratch, mode)?.same_as(&native)?;
    if mode == Mode::Native {
        return Ok(());
    }
    let info = Product::new(scratch).complete(RECORDING, 1)?;
    let expected = match mode {
        Mode::SHARED => Some("shared"),
        // Atomics and futexes are turns there, and end no isolation.
        Mode::IMPATIENT => directives.memory.filter(|&memory| memory == "isolated"),
        _ => directives.memory,
    };
    if let Some(expected) = expected {
        ensure!(info.memory == expected, "memory ended {}, not {expected}:\n{}", info.memory, outcome.stderr);
    }
    Ok(())
}
