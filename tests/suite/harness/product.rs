//! The built `inspector` and `libinspector.so`, and the ways to run a program under them.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::{Outcome, Run, Scratch};

/// Where every mode leaves its recording.
pub const RECORDING: &str = "out.cpg";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Native,
    /// `inspector record` with these options.
    Record(&'static [&'static str]),
    /// Bare `LD_PRELOAD`.
    Preload,
}

impl Mode {
    pub const AUTO: Self = Self::Record(&[]);
    pub const SHARED: Self = Self::Record(&["--memory", "shared"]);
    pub const SOFT: Self = Self::Record(&["--branches", "soft"]);
    pub const EXACT: Self = Self::Record(&["--exact"]);
    pub const DETERMINISTIC: Self = Self::Record(&["--deterministic"]);
    /// For programs that may well wait for the clock or spin.
    pub const IMPATIENT: Self = Self::Record(&["--deterministic", "--patience=0.2"]);

    /// The mode's part of a test's name.
    pub fn name(self) -> String {
        match self {
            Self::Native => "native".into(),
            Self::Preload => "preload".into(),
            Self::Record([]) => "auto".into(),
            _ if self == Self::IMPATIENT => "deterministic".into(),
            Self::Record(options) => {
                options.join("_").replace("--memory_", "").replace("--branches_", "").replace("--", "")
            }
        }
    }
}

#[derive(Debug, Deserialize)]
pub struct Info {
    pub complete: bool,
    pub memory: String,
    pub threads: u64,
    pub nodes: u64,
}

pub struct Product<'a> {
    scratch: &'a Scratch,
    folder: PathBuf,
}

impl<'a> Product<'a> {
    pub fn new(scratch: &'a Scratch) -> Self {
        let target = Path::new(env!("CARGO_TARGET_TMPDIR"));
        // Cargo runs tests in their package's folder, but a user's relative path starts from the workspace.
        let chosen = std::env::var_os("INSPECTOR_TEST_BUILD").map(|folder| super::source("..").join(folder));
        Self { scratch, folder: chosen.unwrap_or_else(|| target.with_file_name("release")) }
    }

    /// A copy in a folder of the working directory, which any user can reach.
    pub fn copied_to(&self, folder: &str) -> Result<Self> {
        for name in ["inspector", "libinspector.so"] {
            self.scratch.install(&self.file(name)?, Path::new(folder).join(name))?;
        }
        Ok(Self { scratch: self.scratch, folder: self.scratch.path(folder) })
    }

    pub fn file(&self, name: &str) -> Result<PathBuf> {
        let path = self.folder.join(name);
        path.canonicalize().with_context(|| format!("no {}; run `cargo build --release`", path.display()))
    }

    /// Prepares to run `command` in `mode`.
    pub fn run(&self, mode: Mode, command: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Run<'a>> {
        let run = Run::new(self.scratch, self.command(mode, command)?)?;
        Ok(match mode {
            Mode::Preload => run.env("LD_PRELOAD", self.file("libinspector.so")?).env("INSPECTOR_OUTPUT", RECORDING),
            _ => run,
        })
    }

    /// The words of `command`, after those of `inspector record` if the mode has them.
    pub fn command(&self, mode: Mode, command: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Vec<OsString>> {
        let mut words = Vec::new();
        if let Mode::Record(options) = mode {
            words.push(self.file("inspector")?.into());
            words.extend(["record"].iter().chain(options).chain(&["--"]).map(Into::into));
        }
        words.extend(command.into_iter().map(|word| word.as_ref().into()));
        Ok(words)
    }

    /// Like [`Self::command`], for a launcher to run. A preloaded library is for `command` alone, not for the launcher.
    pub fn inner_command(&self, mode: Mode, command: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Vec<OsString>> {
        let mut words = self.command(mode, command)?;
        if mode == Mode::Preload {
            let library = format!("LD_PRELOAD={}", self.file("libinspector.so")?.display());
            words.splice(..0, ["/usr/bin/env", &library, &format!("INSPECTOR_OUTPUT={RECORDING}")].map(Into::into));
        }
        Ok(words)
    }

    pub fn inspector(&self, arguments: &[&str]) -> Result<Run<'a>> {
        let binary = self.file("inspector")?;
        Run::new(self.scratch, [binary.as_os_str()].into_iter().chain(arguments.iter().map(OsStr::new)))
    }

    /// Runs a subcommand that must succeed.
    pub fn ask(&self, arguments: &[&str]) -> Result<Outcome> {
        self.inspector(arguments)?.finish()?.succeeded()
    }

    pub fn info(&self, file: &str) -> Result<Info> {
        serde_json::from_slice(&self.ask(&["info", file, "--json"])?.stdout).context("cannot parse `info --json`")
    }

    /// The summary of a recording that must be complete and have at least so many threads.
    pub fn complete(&self, file: &str, threads: u64) -> Result<Info> {
        let info = self.info(file)?;
        ensure!(info.complete, "the recording is incomplete: {info:?}");
        ensure!(
            info.threads >= threads && info.nodes >= threads,
            "fewer than {threads} threads were recorded: {info:?}"
        );
        Ok(info)
    }
}
