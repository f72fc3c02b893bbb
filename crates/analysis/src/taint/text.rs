//! The report as text.

use std::fmt;

use inspector_export::units::{bytes, counted, list};
use inspector_graph::text::printable;

use super::report::{Report, Sink};
use super::trail::Certainty;

const MOST_SINKS: usize = 20;
/// A longer chain is shown by this many steps at each end.
const END_STEPS: usize = 6;

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut line = |text: String| writeln!(formatter, "{}", printable(&text));
        let unread = if self.complete && !self.aged_out {
            "The program never read"
        } else {
            "What is left of the run has no read of"
        };
        self.unread.iter().try_for_each(|path| line(format!("{unread} {path}.")))?;
        if self.sources.is_empty() {
            return Ok(());
        }
        let is_exact = self.sinks.iter().all(|sink| sink.exact);
        let outputs =
            if self.sinks.is_empty() { "no output".into() } else { counted(self.sinks.len() as u64, "output") };
        line(format!(
            "Data from {} {} {outputs}.",
            list(&self.sources, 3),
            if is_exact { "reached" } else { "may have reached" }
        ))?;
        self.sinks.iter().take(MOST_SINKS).flat_map(Sink::lines).try_for_each(&mut line)?;

        let count = |number: usize, noun| counted(number as u64, noun);
        let unlisted = self.sinks.len().saturating_sub(MOST_SINKS);
        let notes = [
            (unlisted > 0).then(|| format!("`--json` lists {}.", count(unlisted, "more sink"))),
            (self.clear > 0).then(|| format!("Clear: {}.", count(self.clear, "output"))),
            (self.unlikely > 0).then(|| {
                format!(
                    "Clear unless the program has a data race or uses stale memory: {}, which `--all` lists.",
                    count(self.unlikely, "output")
                )
            }),
            self.aged_out
                .then(|| "Not followed: what was read before the ring's start, which may be in any output.".into()),
            (self.opaque_calls > 0)
                .then(|| format!("Not followed: {} with unknown buffers.", counted(self.opaque_calls, "system call"))),
            (!is_exact && !self.reads_traced)
                .then(|| "Record with `--accesses all` to see which bytes were read.".into()),
        ];
        if notes.iter().any(Option::is_some) {
            line(String::new())?;
        }
        notes.into_iter().flatten().try_for_each(line)
    }
}

impl Sink {
    fn lines(&self) -> Vec<String> {
        let certainty = match self.certainty {
            Certainty::Exact => "exact",
            Certainty::Possible => "possible",
            Certainty::Unlikely => "unlikely",
        };
        let amount = if self.bytes == 0 { String::new() } else { format!(", in writes of {}", bytes(self.bytes)) };
        let width = self.via.iter().map(String::len).max().unwrap_or(0);
        let steps = self.steps.iter().map(|step| {
            let place = step.source.0.as_ref().map(|place| format!(", in {place}")).unwrap_or_default();
            format!("  {:width$}  {}{place}", step.node, step.what)
        });
        let mut lines: Vec<_> = steps.collect();
        if lines.len() > 2 * END_STEPS + 1 {
            lines.splice(END_STEPS..lines.len() - END_STEPS, ["  ...".into()]);
        }
        lines.splice(..0, [String::new(), format!("{} ({certainty}{amount})", self.path)]);
        lines
    }
}
