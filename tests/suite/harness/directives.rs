//! The `// key: value` lines in the comment that opens a test program.

use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;

use anyhow::{Context, Result, bail};
use nix::sys::signal::Signal;

#[derive(Clone, Default)]
pub struct Directives {
    /// For the compiler.
    pub flags: Vec<String>,
    /// Sources in the `lib` folder beside the program, which it links to.
    pub libraries: Vec<String>,
    /// Sources in the same folder, whose built paths are its arguments.
    pub plugins: Vec<String>,
    pub ending: ExitStatus,
    /// The memory model at the end of a default recording, unless either will do.
    pub memory: Option<&'static str>,
    pub too_slow_for_exact: bool,
    pub differs_if_deterministic: bool,
    pub needs_root: bool,
    /// The size that it runs at in the quick form of the suite.
    pub quick: Option<String>,
    pub seconds: Option<u64>,
}

impl Directives {
    pub fn read(source: &Path) -> Result<Self> {
        let mut directives = Self { memory: Some("isolated"), ..Self::default() };
        let text = std::fs::read_to_string(source).with_context(|| format!("cannot read {}", source.display()))?;
        let header = text.lines().map_while(|line| line.strip_prefix("//"));
        // The description comes first, and ends at an empty comment line.
        for line in header.skip_while(|line| !line.is_empty()).skip(1) {
            directives.apply(line.trim()).with_context(|| format!("{}: //{line}", source.display()))?;
        }
        Ok(directives)
    }

    fn apply(&mut self, line: &str) -> Result<()> {
        let (key, value) = line.split_once(": ").context("not a directive")?;
        // A reason may follow in brackets.
        match (key, value.split_once(" (").map_or(value, |(value, _)| value)) {
            ("flags", flags) => self.flags.extend(flags.split_whitespace().map(String::from)),
            ("library", name) => self.libraries.push(name.into()),
            ("plugin", name) => self.plugins.push(name.into()),
            ("status", status) => self.ending = ExitStatus::from_raw(status.parse::<i32>()? << 8),
            ("signal", name) => self.ending = ExitStatus::from_raw(name.parse::<Signal>()? as i32),
            ("memory", "shared") => self.memory = Some("shared"),
            ("memory", "any") => self.memory = None,
            ("exact", "no") => self.too_slow_for_exact = true,
            ("deterministic", "no") => self.differs_if_deterministic = true,
            ("needs", "root") => self.needs_root = true,
            ("quick", size) => self.quick = Some(size.into()),
            ("seconds", seconds) => self.seconds = Some(seconds.parse()?),
            _ => bail!("unknown directive"),
        }
        Ok(())
    }
}
