//! The summary as a page of text, however many threads and files there are.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use inspector_graph::text::printable;

use super::threads::{CycleStep, End, ThreadSummary, Waiting};
use super::{FileSummary, Summary};
use crate::names;
use crate::units::{bytes, counted, duration, grouped, list};

/// The lines of one section.
const MOST_LINES: usize = 12;

pub(super) fn row(formatter: &mut fmt::Formatter<'_>, title: &str, text: &str) -> fmt::Result {
    writeln!(formatter, "{title:<11}{}", printable(text))
}

pub(super) fn section(
    formatter: &mut fmt::Formatter<'_>,
    title: &str,
    mut lines: impl ExactSizeIterator<Item = String>,
) -> fmt::Result {
    if lines.len() > 0 {
        writeln!(formatter, "\n{title}")?;
    }
    lines.by_ref().take(MOST_LINES).try_for_each(|line| writeln!(formatter, "  {}", printable(&line)))?;
    match lines.len() {
        0 => Ok(()),
        more => writeln!(formatter, "  and {} more, which --json lists", grouped(more as u64)),
    }
}

pub(super) fn branches_text(branches: u64, source: &str, packet_bytes: u64, gaps: u64) -> String {
    let source = match source {
        "soft" => "the software tracer",
        "pt" => "Intel PT",
        _ => return "not recorded".to_owned(),
    };
    let gaps = if gaps == 0 { "no gaps".to_owned() } else { counted(gaps, "gap") };
    format!("{} from {source}, in {} of packets; {gaps}", grouped(branches), bytes(packet_bytes))
}

/// `prefix` and the text, or nothing.
fn optional(prefix: &str, text: Option<&String>) -> String {
    text.map_or(String::new(), |text| format!("{prefix}{text}"))
}

impl Display for Summary {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        row(
            formatter,
            "Program",
            &if self.program.is_empty() {
                "unknown".to_owned()
            } else {
                format!("{} (pid {})", self.program, self.pid)
            },
        )?;
        row(formatter, "Run", &self.outcome())?;
        let state = if self.complete { "complete" } else { "incomplete" };
        let data = if self.holds_program_data { "holds some" } else { "holds none" };
        row(
            formatter,
            "Recording",
            &format!("{state}, format {}, {}; {data} of the program's data", self.format, bytes(self.file_bytes)),
        )?;
        self.damage.iter().take(MOST_LINES).try_for_each(|damage| row(formatter, "", damage))?;
        row(formatter, "Memory", &format!("{}{}", self.memory, optional(", since ", self.switch_reason.as_ref())))?;
        let (threads, nodes) = (counted(self.threads as u64, "thread"), counted(self.nodes as u64, "node"));
        row(formatter, "Graph", &format!("{threads}, {nodes}; schedule {}", self.schedule_hash))?;
        self.determinism.text().iter().try_for_each(|text| row(formatter, "Schedule", text))?;
        let branches = branches_text(self.branches, self.branch_source, self.packet_bytes, self.branch_gaps);
        row(formatter, "Branches", &branches)?;
        row(formatter, "Precision", &self.precision_text())?;
        self.capture.rows().try_for_each(|(title, text)| row(formatter, title, &text))?;

        if self.images.len() > 1 {
            let image = |(index, program): (usize, &String)| {
                format!("{} {program}{}", index + 1, if index + 1 == self.image { " (shown here)" } else { "" })
            };
            section(
                formatter,
                "Images, in the order of exec (pick one with --image)",
                self.images.iter().enumerate().map(image),
            )?;
        }
        section(formatter, "Where timing got in", self.determinism.lines())?;
        section(formatter, "Threads", self.thread_lines().into_iter())?;
        for cycle in self.lock_cycles.iter().take(MOST_LINES) {
            section(formatter, "Deadlock: a lock cycle", cycle.iter().map(cycle_line))?;
        }
        section(formatter, "Inputs", self.inputs.iter().map(|file| file_line(file, "mapped")))?;
        section(formatter, "Outputs", self.outputs.iter().map(|file| file_line(file, "mapped shared")))?;
        section(formatter, "Page faults by instruction", self.capture.instruction_lines().into_iter())?;
        let overhead = self.overhead.iter().map(|spent| {
            let time = spent.nanoseconds.map_or("unknown".to_owned(), duration);
            format!("{time:>10}  {} ({})", spent.cost.replace('_', " "), grouped(spent.count))
        });
        section(formatter, "Overhead, summed over threads", overhead)?;
        section(formatter, "Warnings", self.warnings.iter().cloned())
    }
}

impl Summary {
    /// How the run ended, as words that follow the program's name.
    pub fn outcome(&self) -> String {
        let outcome = match (self.exit_status, self.signal) {
            (Some(status), _) => format!("exited with status {status}"),
            (_, Some(signal)) => format!("killed by {}", names::signal(signal)),
            _ if self.capture.snapshot => "still running at this snapshot".to_owned(),
            _ => "ended in an unknown way".to_owned(),
        };
        outcome + &optional(" after ", self.wall_nanoseconds.map(duration).as_ref())
    }

    /// How each thread ended, as words that follow its name.
    pub fn fates(&self) -> impl Iterator<Item = String> {
        self.thread_list.iter().map(fate)
    }

    fn precision_text(&self) -> String {
        // Rounded down, so that 100% means all.
        let part = |share: Option<f64>, what: &str, quality: &str| match share {
            Some(share) => format!("{}% of page {what} {quality}", (share * 100.0).floor()),
            None => format!("no {what}"),
        };
        let writes = part(self.precision.exact_write_share, "writes", "have one exact writer");
        let reads = part(self.precision.exact_read_share, "reads", "are certain");
        format!("{writes}, {reads}{}", if self.exact { " (recorded with --exact)" } else { "" })
    }

    /// One line for each thread if they are few; otherwise one for each fate, the unusual ones first.
    fn thread_lines(&self) -> Vec<String> {
        if self.thread_list.len() <= MOST_LINES {
            let title = |thread: &ThreadSummary| {
                format!("T{}{}", thread.thread, optional(" ", thread.name.as_ref().or(thread.routine.as_ref())))
            };
            let width = self.thread_list.iter().map(|thread| title(thread).chars().count().min(32)).max().unwrap_or(0);
            let line = |thread| {
                format!("{:<width$}  {:>13}  {}", title(thread), counted(thread.nodes.into(), "node"), fate(thread))
            };
            return self.thread_list.iter().map(line).collect();
        }
        let mut fates = BTreeMap::<_, Vec<u32>>::new();
        for thread in &self.thread_list {
            fates.entry((thread.ending, fate(thread))).or_default().push(thread.thread);
        }
        let names = |threads: &[u32]| list(threads.iter().map(|thread| format!("T{thread}")), 4);
        fates.into_iter().map(|((_, fate), threads)| format!("{}: {fate}", names(&threads))).collect()
    }
}

fn fate(thread: &ThreadSummary) -> String {
    let code = thread.code.unwrap_or(0);
    let ending = match thread.ending {
        End::Exited => "finished".to_owned(),
        End::ExitedProcess => format!("ended the process with status {code}"),
        End::Signalled => format!("took {}", names::signal(code)),
        End::Replaced => "called exec".to_owned(),
        End::Stopped => "stopped with the process".to_owned(),
        End::Running => "still running".to_owned(),
        End::Unknown => "has no recorded end".to_owned(),
    };
    match &thread.waiting {
        Some(waiting) => {
            let holders = (!waiting.held_by.is_empty())
                .then(|| list(waiting.held_by.iter().map(|thread| format!("T{thread}")), 4));
            format!("{ending}, waiting in {}{}", wait_text(waiting), optional(", held by ", holders.as_ref()))
        }
        None if matches!(thread.ending, End::Exited | End::ExitedProcess) => ending,
        None => ending + &optional(", blocked in ", thread.syscall.as_ref()) + &optional(" at ", thread.place.as_ref()),
    }
}

fn wait_text(waiting: &Waiting) -> String {
    format!("{}({}){}", waiting.call, waiting.object_name, optional(" at ", waiting.place.as_ref()))
}

fn cycle_line(step: &CycleStep) -> String {
    let holder = (!step.waiting.held_by.is_empty())
        .then(|| format!("T{} holds it{}", step.waits_for, optional(" since ", step.taken_at.as_ref())));
    format!("T{} waits in {}{}", step.thread, wait_text(&step.waiting), optional("; ", holder.as_ref()))
}

fn file_line(file: &FileSummary, mapped: &str) -> String {
    match (file.bytes, file.mapped_bytes) {
        (moved, 0) => format!("{:>10}  {}", bytes(moved), file.path),
        (0, size) => format!("{:>10}  {} ({mapped})", bytes(size), file.path),
        (moved, size) => format!("{:>10}  {} (and {} {mapped})", bytes(moved), file.path, bytes(size)),
    }
}
