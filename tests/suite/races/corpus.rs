//! The programs in `subjects/races`. One with marked lines is built twice: racing there, and not racing at all.
//!
//! A mark is `// race on NAME` or `// possible on NAME`, and `, by default too` if a default recording must show it.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::{ALL, list, races};
use crate::harness::{Mode, Product, Program, Run, Scratch, Suite, require, setting, source};

/// These take long to compile, so all but one of each language run only in the long form.
const QUICK: [&str; 2] = ["static_guard.cpp", "channels.rs"];
const WRITES: Mode = Mode::Record(&["--accesses", "writes"]);
const SAMPLED: [Mode; 2] = [Mode::Record(&["--accesses", "sample:30"]), Mode::Record(&["--accesses", "sample:10000"])];

#[derive(Clone)]
struct Mark {
    line: u64,
    list: &'static str,
    symbol: String,
    by_default: bool,
}

#[derive(Clone)]
struct Subject {
    file: PathBuf,
    name: String,
    /// Empty for the twin that does not race.
    marks: Vec<Mark>,
    /// Its comments say why ThreadSanitizer cannot judge it.
    is_beyond_sanitizer: bool,
    /// It hands data over by plain moves, or reads near what others write, so it may have possible races.
    has_flags: bool,
}

pub fn register(suite: &mut Suite) -> Result<()> {
    let mut files: Vec<_> = source("subjects/races").read_dir()?.flatten().map(|entry| entry.path()).collect();
    files.retain(|file| file.extension().is_some_and(|extension| extension != "h"));
    files.sort();
    for file in files {
        let (text, name) = (std::fs::read_to_string(&file)?, file.file_name().context("no name")?.to_string_lossy());
        let marks: Vec<_> = text.lines().zip(1..).filter_map(|(text, line)| mark(text, line)).collect();
        let is_beyond_sanitizer = text.contains("// ThreadSanitizer does not") || name.ends_with(".rs");
        let has_flags = text.contains("memory_order_acquire") || name == "strings.c";
        let twins = (!marks.is_empty()).then_some(("racy", marks)).into_iter().chain([("clean", Vec::new())]);
        for (twin, marks) in twins {
            let is_quick = name.ends_with(".c") || QUICK.contains(&&*name);
            let name = format!("{twin}::{}", name.replace('.', "_"));
            let subject = Subject { file: file.clone(), name: name.clone(), marks, is_beyond_sanitizer, has_flags };
            suite.add(format!("races::{name}"), move |scratch| {
                let runs = setting("RACES");
                require(is_quick || runs.is_some(), "`scripts/soak races`")?;
                subject.check(scratch, runs)
            });
        }
    }
    Ok(())
}

fn mark(text: &str, line: u64) -> Option<Mark> {
    let found = |(words, list)| Some((text.split_once(words)?.1, list));
    let (rest, list) = [("// race on ", "races"), ("// possible on ", "possible")].into_iter().find_map(found)?;
    let symbol = rest.trim_end_matches(", by default too");
    Some(Mark { line, list, symbol: symbol.into(), by_default: symbol != rest })
}

impl Subject {
    fn build(&self, extra: &[&str]) -> Result<Program> {
        let is_racy = !self.marks.is_empty();
        let flags: &[&str] = match (self.file.extension().is_some_and(|extension| extension == "rs"), is_racy) {
            (true, true) => &["-g", "--cfg=racy"],
            (true, false) => &["-g"],
            (false, true) => &["-DRACY=1"],
            (false, false) => &[],
        };
        let name = format!("{}{}", self.name.replace("::", "_"), if extra.is_empty() { "" } else { "_sanitized" });
        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("inspector-tests/races").join(name);
        Program::build_to(&self.file, path, &[flags, extra].concat())
    }

    /// The long form has a number of `runs`, more modes, and the second opinion.
    fn check(&self, scratch: &Scratch, runs: Option<u64>) -> Result<()> {
        let (product, program) = (Product::new(scratch), self.build(&[])?);
        let checks_default = self.marks.is_empty() || self.marks.iter().any(|mark| mark.by_default);
        let modes = [ALL, Mode::AUTO, Mode::EXACT, Mode::SHARED, WRITES, SAMPLED[0], SAMPLED[1]];
        let modes = &modes[..if runs.is_some() { modes.len() } else { 1 + usize::from(checks_default) }];
        for &mode in (0..runs.unwrap_or(1)).flat_map(|_| modes) {
            product.run(mode, program.command(&[]))?.finish()?.succeeded()?;
            let report = races(&product, &[])?;
            self.judge(&report, mode).with_context(|| format!("{}: {report:#}", mode.name()))?;
        }
        if runs.is_some() && !self.is_beyond_sanitizer { self.ask_sanitizer(scratch) } else { Ok(()) }
    }

    fn judge(&self, report: &Value, mode: Mode) -> Result<()> {
        let is_on = |race: &Value, mark: &Mark| {
            race["symbol"].as_str().is_some_and(|it| mark.symbol.split(" or ").any(|name| it.contains(name)))
        };
        let is_marked = |race: &Value, kind: &str| {
            let marks = || self.marks.iter().filter(|mark| mark.list == kind && is_on(race, mark));
            // A trap has no callers, so one in a library's code does not have the program's line.
            let is_unknown =
                |access: &Value| mode != ALL && access["file"].as_str().is_none_or(|it| self.file != Path::new(it));
            let is_right = |access: &Value| marks().any(|mark| access["line"] == mark.line);
            self.marks.iter().any(|mark| is_on(race, mark))
                && list(race, "accesses").iter().all(|access| is_right(access) || is_unknown(access))
        };
        ensure!(list(report, "races").iter().all(|race| is_marked(race, "races")), "a race that is not marked");
        // Whether the samples catch a library's acquiring load is a matter of luck.
        let is_unsampled = |race: &Value| race["reason"].as_str().is_some_and(|reason| reason.contains("not rebuilt"));
        let is_quiet = !self.marks.is_empty() || self.has_flags || list(report, "possible").iter().all(is_unsampled);
        ensure!(is_quiet, "a possible race");
        ensure!(list(report, "inversions").is_empty(), "an inversion");
        for mark in self.marks.iter().filter(|mark| mode == ALL || mark.by_default && mode == Mode::AUTO) {
            let is_found = list(report, mark.list).iter().any(|race| is_on(race, mark) && is_marked(race, mark.list));
            ensure!(is_found, "line {} is not in the {}", mark.line, mark.list);
        }
        Ok(())
    }

    /// It forgets old accesses, and on a busy machine mixes up a barrier's rounds, so it gets many tries at a race.
    fn ask_sanitizer(&self, scratch: &Scratch) -> Result<()> {
        let command = self.build(&["-fsanitize=thread"])?.command(&[]);
        let mut has_found = false;
        for _ in 0..if self.marks.is_empty() { 5 } else { 50 } {
            let words = ["setarch".into(), "--addr-no-randomize".into()].into_iter().chain(command.clone());
            let outcome = Run::new(scratch, words)?.env("TSAN_OPTIONS", "atexit_sleep_ms=0").finish()?;
            has_found |= outcome.status.code() == Some(66);
            outcome.expect(outcome.status.success() || has_found && !self.marks.is_empty(), "no report")?;
            if has_found {
                break;
            }
        }
        ensure!(has_found || self.marks.is_empty(), "ThreadSanitizer finds no race");
        Ok(())
    }
}
