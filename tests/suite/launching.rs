//! What is recorded, and to which file, however the program is started; and what is refused.

use std::fs;
use std::io::{self, Read};
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::Path;
use std::thread;

use anyhow::{Context, Result, ensure};

use crate::harness::{Mode, Product, Program, RECORDING, Run, Scratch, Suite, require_root, source};

const FAMILY: &str = "subjects/family.c";

pub fn register(suite: &mut Suite) {
    for mode in [Mode::AUTO, Mode::Preload] {
        let name = |test| format!("launching::{test}::{}", mode.name());
        suite.add(name("wrapper_script"), move |scratch| wrapper_script(scratch, mode));
        suite.add(name("env"), move |scratch| records_four_threads(scratch, mode, &["env", "A=1", "./family", "3"]));
        suite.add(name("env_cleared"), move |scratch| {
            records_four_threads(scratch, mode, &["env", "-i", "./family", "3"])
        });
        suite.add(name("children_left_out"), move |scratch| children(scratch, mode, false));
    }
    suite.add("launching::children::auto", |scratch| children(scratch, Mode::Record(&["--children"]), true));
    suite.add("launching::children::preload", |scratch| children(scratch, Mode::Preload, true));
    suite.add("launching::summary_after_exec", summary_after_exec);
    suite.add("launching::awkward_paths", awkward_paths);
    suite.add("launching::default_name_of_preload", default_name_of_preload);
    suite.add("launching::collector_holds_no_pipe", collector_holds_no_pipe);
    suite.add("launching::refused::static", |scratch| {
        let program = Program::build_to(&source(FAMILY), scratch.path("family"), &["-static"])?;
        refused(scratch, &program.path, RECORDING, "static")
    });
    suite.add("launching::refused::sanitizer", |scratch| {
        let program = Program::build_to(&source(FAMILY), scratch.path("family"), &["-fsanitize=address"])?;
        refused(scratch, &program.path, RECORDING, "-fsanitize")
    });
    suite.add("launching::refused::i386", |scratch| {
        refused(scratch, &Program::build("subjects/i386.c")?.path, RECORDING, "32-bit")
    });
    suite.add("launching::refused::setuid", refused_setuid);
    suite.add("launching::refused::unwritable_output", |scratch| {
        refused(scratch, &Program::build(FAMILY)?.path, "absent/out.cpg", "absent/out.cpg")
    });
}

fn records_four_threads(scratch: &Scratch, mode: Mode, command: &[&str]) -> Result<()> {
    scratch.install(&Program::build(FAMILY)?.path, "family")?;
    let product = Product::new(scratch);
    let outcome = product.run(mode, command)?.finish()?.succeeded()?;
    outcome.expect(outcome.text() == "hello\n".repeat(3), "three greetings")?;
    product.complete(RECORDING, 4)?;
    let permissions = scratch.path(RECORDING).metadata()?.permissions().mode() & 0o777;
    ensure!(permissions == 0o600, "the recording has mode {permissions:o}");
    Ok(())
}

fn wrapper_script(scratch: &Scratch, mode: Mode) -> Result<()> {
    let text = scratch.write("wrapper.txt", "#!/usr/bin/env bash\nexec \"$(dirname \"$0\")/family\" \"$@\"\n")?;
    scratch.install(&text, "wrapper")?;
    records_four_threads(scratch, mode, &["./wrapper", "3"])
}

fn summary_after_exec(scratch: &Scratch) -> Result<()> {
    scratch.install(&Program::build(FAMILY)?.path, "family")?;
    scratch.install(&Product::new(scratch).file("inspector")?, "recorder")?;
    let outcome = Run::new(scratch, ["env", "./recorder", "record", "--", "env", "./family", "3"])?.finish()?;
    outcome.expect(outcome.stderr.contains("recorded 4 threads"), "no count of the wrapper's thread")
}

fn children(scratch: &Scratch, mode: Mode, recorded: bool) -> Result<()> {
    let product = Product::new(scratch);
    let run = product.run(mode, Program::build(FAMILY)?.command(&[]))?;
    let run = if recorded && mode == Mode::Preload { run.env("INSPECTOR_CHILDREN", "1") } else { run };
    let text = run.finish()?.succeeded()?.text();
    let ids = text.lines().find_map(|line| line.strip_prefix("children ")?.split_once(' '));
    let (forked, spawned) = ids.context("no children")?;
    let mut expected = vec![(RECORDING.to_owned(), 2)];
    if recorded {
        expected.extend([(format!("out.{forked}.cpg"), 3), (format!("out.{spawned}.cpg"), 4)]);
    }
    let files = scratch.names(|_| true)?;
    ensure!(files.len() == expected.len(), "found {files:?}, not {expected:?}");
    for (file, threads) in expected {
        let info = product.complete(&file, threads)?;
        ensure!(info.threads == threads, "{file} should have {threads} threads: {info:?}");
    }
    Ok(())
}

/// The loader splits `LD_PRELOAD` at spaces and colons. The binary is alone there, as after `cargo install`.
fn awkward_paths(scratch: &Scratch) -> Result<()> {
    let product = Product::new(scratch);
    scratch.install(&product.file("inspector")?, "a b:c/inspector")?;
    scratch.install(&Program::build(FAMILY)?.path, "a b:c/the family")?;
    let command = ["a b:c/inspector", "record", "-o", "a b:c/d e:f.cpg", "--", "env", "a b:c/the family", "3"];
    Run::new(scratch, ["env"].into_iter().chain(command))?.finish()?.succeeded()?;
    product.complete("a b:c/d e:f.cpg", 4).map(drop)
}

fn default_name_of_preload(scratch: &Scratch) -> Result<()> {
    let product = Product::new(scratch);
    let run = Run::new(scratch, Program::build(FAMILY)?.command(&["1"]))?;
    let running = run.env("LD_PRELOAD", product.file("libinspector.so")?).start()?;
    let name = format!("inspector.{}.cpg", running.id());
    running.finish()?.succeeded()?;
    product.complete(&name, 2).map(drop)
}

/// A reader sees the end of the program's output when the program closes it, not when the collector ends.
fn collector_holds_no_pipe(scratch: &Scratch) -> Result<()> {
    let (mut reader, writer) = io::pipe()?;
    let run = Product::new(scratch).run(Mode::Preload, ["sh", "-c", "exec >&-; read line; exit 0"])?;
    let mut running = run.open_input().output_to(writer).start()?;
    let reading = thread::spawn(move || reader.read_to_end(&mut Vec::new()));
    running.wait_for("close its output", |_| Ok(reading.is_finished()))?;
    running.finish()?.succeeded()?;
    Product::new(scratch).complete(RECORDING, 1).map(drop)
}

fn refused(scratch: &Scratch, program: &Path, output: &str, reason: &str) -> Result<()> {
    let program = program.to_str().context("not UTF-8")?;
    let outcome = Product::new(scratch).inspector(&["record", "-o", output, "--", program, "1"])?.finish()?;
    outcome.expect(outcome.status.code() == Some(125) && outcome.stdout.is_empty(), "a refusal before anything ran")?;
    outcome.expect(outcome.stderr.contains(reason), reason)?;
    outcome.expect(!scratch.path(output).exists(), "no recording")
}

fn refused_setuid(scratch: &Scratch) -> Result<()> {
    require_root()?;
    let program = scratch.install(&Program::build(FAMILY)?.path, "family")?;
    chown(&program, Some(65534), None)?;
    fs::set_permissions(&program, fs::Permissions::from_mode(0o4700))?;
    refused(scratch, &program, RECORDING, "setuid")
}
