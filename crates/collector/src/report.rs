//! What a finished recording has to tell its user.

use std::time::Duration;

use inspector_format::note::SwitchReason;
use inspector_format::text::decode;

use crate::perf::Counts;

#[derive(Debug, Clone, Default)]
pub struct Report {
    /// How many program images started the runtime.
    pub images: u32,
    /// Whether the output was left alone, because it held something and the runtime never started.
    pub kept_earlier_file: bool,
    /// Whether writing failed, so that the file lacks its end.
    pub cut_short: bool,
    pub bytes: u64,
    pub wall_time: Duration,
    /// Of the last image, as are the nodes.
    pub threads: u64,
    /// Unknown if the program was killed before its threads could count theirs.
    pub nodes: Option<u64>,
    /// That of the last image.
    pub switch: Option<Switch>,
    /// Something let timing into a deterministic run.
    pub is_irregular: bool,
    /// `None` if no perf events were open.
    pub perf: Option<Counts>,
    /// Where the report of `--traps` is, as a sentence.
    pub traps: Option<String>,
    /// The first few different ones.
    pub warnings: Vec<String>,
}

/// The point at which a run could not stay isolated.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Switch {
    pub reason: SwitchReason,
    /// False if `--memory isolated` forbade it.
    pub applied: bool,
    /// A source line, or a module and offset.
    pub place: Option<String>,
}

impl Report {
    /// Whether a switch is to be reported: the first, or the first that was applied.
    pub(crate) fn wants_switch(&self, applied: bool) -> bool {
        self.switch.as_ref().is_none_or(|first| applied && !first.applied)
    }

    pub(crate) fn warn(&mut self, text: &[u8]) {
        const MOST_WARNINGS: usize = 20;
        let text = decode(text);
        if self.warnings.len() < MOST_WARNINGS && !self.warnings.contains(&text) {
            self.warnings.push(text);
        }
    }
}
