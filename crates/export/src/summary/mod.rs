//! What `inspector info` reports. It serialises as the JSON, and displays as the text.

mod capture;
mod determinism;
mod perf_file;
mod text;
mod threads;

use inspector_format::container::Recording;
use inspector_format::event::Cost;
use inspector_format::note::SwitchReason;
use inspector_graph::{FileUse, Graph, Process, Switch, Tally};
use serde::Serialize;

use self::capture::Capture;
use self::determinism::Determinism;
pub use self::perf_file::PerfSummary;
use self::threads::{CycleStep, ThreadSummary};
use crate::branches::{self, Branches};
use crate::units::counted;

#[derive(Serialize)]
pub struct Summary {
    format: u16,
    complete: bool,
    /// Why it is not complete.
    damage: Vec<String>,
    /// Places of damage, and gaps in the branches.
    gaps: u64,
    file_bytes: u64,
    holds_program_data: bool,
    program: String,
    pid: u32,
    image: usize,
    images: Vec<String>,
    exit_status: Option<u32>,
    signal: Option<u32>,
    wall_nanoseconds: Option<u64>,
    memory: &'static str,
    exact: bool,
    switch_reason: Option<String>,
    threads: usize,
    nodes: usize,
    branches: u64,
    branch_source: &'static str,
    branch_gaps: u64,
    packet_bytes: u64,
    schedule_hash: String,
    #[serde(flatten)]
    determinism: Determinism,
    #[serde(flatten)]
    capture: Capture,
    thread_list: Vec<ThreadSummary>,
    lock_cycles: Vec<Vec<CycleStep>>,
    inputs: Vec<FileSummary>,
    outputs: Vec<FileSummary>,
    precision: Precision,
    overhead: Vec<Overhead>,
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct FileSummary {
    path: String,
    bytes: u64,
    mapped_bytes: u64,
}

/// In pages, as [`Tally`] counts them.
#[derive(Serialize)]
struct Precision {
    exact_writes: u64,
    contested_writes: u64,
    loose_writes: u64,
    certain_reads: u64,
    possible_reads: u64,
    exact_write_share: Option<f64>,
    exact_read_share: Option<f64>,
}

#[derive(Serialize)]
struct Overhead {
    cost: &'static str,
    count: u64,
    nanoseconds: Option<u64>,
}

impl Summary {
    /// `graph` must have been built from `recording`.
    pub fn new(recording: &Recording, graph: &Graph) -> Self {
        let (process, tally) = (&graph.process, &graph.tally);
        let status = recording.trailer.as_ref().and_then(|trailer| trailer.wait_status);
        let signal = status.map(|status| status & 0x7f).filter(|&signal| signal != 0);
        let processes: Vec<_> = recording.images.iter().map(|image| Process::read(recording, image).0).collect();
        let waits = graph.waits();
        let branches = Branches::count(recording, graph, &mut |_, _| {});
        let overhead = tally.spent.iter().map(|(&cost, account)| Overhead {
            cost: cost_name(cost),
            count: account.count,
            nanoseconds: recording.clock.duration(account.time),
        });
        Self {
            format: recording.version,
            complete: graph.damage.is_empty(),
            damage: graph.damage.iter().map(ToString::to_string).collect(),
            gaps: graph.damage.len() as u64 + branches.gaps,
            file_bytes: recording.size,
            holds_program_data: recording.holds_program_data,
            program: process.program.clone(),
            pid: process.pid,
            image: (graph.image + 1).min(recording.images.len()),
            images: processes.iter().map(|process| process.program.clone()).collect(),
            exit_status: status.filter(|_| signal.is_none()).map(|status| status >> 8 & 0xff),
            signal,
            wall_nanoseconds: recording.trailer.as_ref().map(|trailer| trailer.wall_nanoseconds),
            memory: if process.shared { "shared" } else { "isolated" },
            exact: process.exact,
            switch_reason: process.switch.filter(|switch| switch.applied).map(|switch| switch_sentence(graph, switch)),
            threads: graph.threads().len(),
            nodes: graph.nodes().len(),
            branches: branches.total(),
            branch_source: branches::source_name(branches::source(recording, graph)),
            branch_gaps: branches.gaps,
            packet_bytes: branches.packet_bytes,
            schedule_hash: format!("{:016x}", graph.schedule_hash()),
            determinism: Determinism::of(recording, graph, &processes),
            capture: Capture::of(recording, graph),
            thread_list: threads::summarise(recording, graph, &waits),
            lock_cycles: threads::cycles(graph, &waits),
            inputs: files(graph, |usage| (usage.read, usage.mapped)),
            outputs: files(graph, |usage| (usage.written, usage.mapped_shared)),
            precision: Precision::of(tally),
            overhead: overhead.collect(),
            warnings: [warnings(recording, graph), branches.problems].concat(),
        }
    }
}

impl Precision {
    fn of(tally: &Tally) -> Self {
        let share = |exact: u64, inexact: u64| {
            (exact > 0 || inexact > 0).then(|| exact as f64 / (exact as f64 + inexact as f64))
        };
        Self {
            exact_writes: tally.exact_writes,
            contested_writes: tally.contested_writes,
            loose_writes: tally.loose_writes,
            certain_reads: tally.certain_reads,
            possible_reads: tally.possible_reads(),
            exact_write_share: share(tally.exact_writes, tally.contested_writes.saturating_add(tally.loose_writes)),
            exact_read_share: share(tally.certain_reads, tally.possible_reads()),
        }
    }
}

/// Largest first.
fn files(graph: &Graph, amounts: impl Fn(&FileUse) -> (u64, u64)) -> Vec<FileSummary> {
    let mut files = Vec::new();
    for (&file, usage) in &graph.tally.files {
        let (bytes, mapped_bytes) = amounts(usage);
        if bytes > 0 || mapped_bytes > 0 {
            files.push(FileSummary { path: graph.process.files[file as usize].path.clone(), bytes, mapped_bytes });
        }
    }
    files.sort_by_key(|file| std::cmp::Reverse(file.bytes.max(file.mapped_bytes)));
    files
}

fn cost_name(cost: Cost) -> &'static str {
    match cost {
        Cost::Traps => "traps",
        Cost::Commits => "commits",
        Cost::Syscalls => "syscalls",
        Cost::Threads => "threads",
        Cost::LogWaits => "log_waits",
        Cost::Translation => "translation",
    }
}

fn switch_sentence(graph: &Graph, Switch { reason, thread, site, .. }: Switch) -> String {
    let deed = match reason {
        SwitchReason::Atomic => "ran an atomic instruction",
        SwitchReason::Futex => "made a futex call of its own",
        SwitchReason::OwnAllocator => "uses the program's own allocator",
        SwitchReason::Spin => "spun on shared memory",
        SwitchReason::GeneratedCode => "made generated code runnable",
        SwitchReason::UnsearchableCode => "loaded code that cannot be searched for atomics",
        SwitchReason::CustomStream => "opened a stream that calls back into the program",
        SwitchReason::HelperThread => "had glibc start a helper thread",
    };
    let Some(instruction) = graph.innermost_place(site) else { return format!("T{thread} {deed}") };
    let mut sentence = format!("T{thread} {deed} at {:#x}", instruction.address);
    if instruction.function.is_some() || instruction.module.is_some() {
        sentence += &format!(" in {instruction}");
    }
    if let Some(own) = graph.place(site).filter(|own| *own != instruction) {
        sentence += &format!(", called from {own}");
    }
    sentence
}

fn warnings(recording: &Recording, graph: &Graph) -> Vec<String> {
    let mut seen = std::collections::HashSet::new();
    let mut warnings: Vec<String> =
        graph.process.warnings.iter().filter(|warning| seen.insert(*warning)).cloned().collect();
    if let Some(switch) = graph.process.switch.filter(|switch| !switch.applied && graph.process.seed.is_none()) {
        let sentence = switch_sentence(graph, switch);
        warnings.push(format!("{sentence}, which isolation can break; record without `--memory isolated`"));
    }
    if graph.tally.opaque_syscalls > 0 {
        let calls = counted(graph.tally.opaque_syscalls, "system call");
        warnings.push(format!("{calls} had unknown buffers, and may have read or written any memory"));
    }
    if recording.images.is_empty() {
        warnings.push("the recording ends before the program started".to_owned());
    } else if graph.symbols.modules.is_empty() {
        warnings.push("the recording has no symbols, so places and variables are shown as addresses".to_owned());
    }
    warnings
}
