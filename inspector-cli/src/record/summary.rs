//! What `record` says when the program has ended.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::time::{Duration, SystemTime};

use inspector_channel::Settings;
use inspector_collector::options::Options;
use inspector_collector::ring::SLOT_BYTES;
use inspector_collector::{Counts, Report, Switch};
use inspector_export::units::{bytes, counted};
use inspector_format::note::{MemoryModel, SwitchReason};

use crate::messages::quote;

pub fn never_started(report: &Report, output: &Path) -> String {
    let kept = if report.kept_earlier_file { format!(" ({} is unchanged)", quote(output)) } else { String::new() };
    format!(
        "nothing was recorded{kept}: the runtime never started in the program. Look for a message above, check that the \
         program starts by itself, or run `inspector doctor`"
    )
}

pub fn lines(
    report: &Report,
    status: ExitStatus,
    options: &Options,
    output: &Path,
    started: SystemTime,
) -> Vec<String> {
    let mut lines: Vec<_> = report.warnings.iter().map(|text| format!("warning: {text}")).collect();
    let (settings, Counts { lost_records, trace_gaps, .. }) = (options.settings, report.perf.unwrap_or_default());
    if lost_records > 0 {
        lines.push(format!("warning: {} did not fit in the kernel's buffers", counted(lost_records, "perf record")));
    }
    if trace_gaps > 0 {
        lines.push(format!("warning: the branch trace has {}", counted(trace_gaps, "gap")));
    }
    if options.ring.is_some_and(|slots| report.bytes > u64::from(slots) * SLOT_BYTES as u64) {
        lines.push("warning: the program's symbols and state alone overfill the ring; give --ring more slots".into());
    }
    if let Some(switch) = report.switch.as_ref().filter(|switch| !switch.applied && !settings.deterministic) {
        lines.push(format!(
            "warning: the program {}, which `--memory isolated` can break; record without that option",
            cause(switch)
        ));
    }
    if status.signal().is_some() {
        lines.push(format!("the program was ended by {}", status.to_string().replacen(':', "", 1)));
    }
    if settings.deterministic {
        lines.push(determinism(report, settings));
    }
    if !options.records() {
        return lines;
    }
    let name = quote(output);
    if report.cut_short {
        lines.push(format!("{name} is incomplete: it holds the first {}", bytes(report.bytes)));
    } else {
        let nodes = report.nodes.map(|nodes| format!(" and {}", counted(nodes, "node"))).unwrap_or_default();
        lines.push(format!(
            "recorded {}{nodes} in {:.2} s to {name} ({}); {}",
            counted(report.threads, "thread"),
            report.wall_time.as_secs_f64(),
            bytes(report.bytes),
            memory(report, settings)
        ));
    }
    if options.branches.is_none() && report.perf.is_none_or(|counts| !counts.traced) {
        lines.push("no branches were recorded, for want of Intel PT; `--branches soft` records them anywhere".into());
    }
    lines.extend(report.traps.clone());
    if settings.children {
        lines.push(match &child_recordings(output, started)[..] {
            [] => "no child process was recorded".into(),
            [only] => format!("a child process is in {}", quote(only)),
            [first, rest @ ..] => {
                format!("child processes are in {} and {}", quote(first), counted(rest.len() as u64, "similar file"))
            }
        });
    }
    if report.bytes > 0 && output.is_file() {
        lines.push(format!("next: inspector info {name}"));
    }
    lines
}

fn determinism(report: &Report, settings: Settings) -> String {
    let verdict = if report.is_irregular { "not deterministic" } else { "deterministic" };
    let serial = report.switch.as_ref().filter(|switch| switch.applied);
    let serial = serial.map(|switch| format!("; threads ran one at a time once the program {}", cause(switch)));
    format!("the run was {verdict}, with seed {}{}", settings.seed, serial.unwrap_or_default())
}

fn memory(report: &Report, settings: Settings) -> String {
    match &report.switch {
        _ if settings.memory == MemoryModel::Shared || settings.traps => "memory was shared".into(),
        Some(switch) if switch.applied => format!("memory became shared when the program {}", cause(switch)),
        _ => "memory stayed isolated".into(),
    }
}

fn cause(switch: &Switch) -> String {
    let deed = match switch.reason {
        SwitchReason::Atomic => "used an atomic instruction",
        SwitchReason::Futex => "used a futex of its own",
        SwitchReason::OwnAllocator => "brought its own allocator",
        SwitchReason::Spin => "spun on a variable",
        SwitchReason::GeneratedCode => "generated code",
        SwitchReason::UnsearchableCode => "loaded code that cannot be searched for atomics",
        SwitchReason::CustomStream => "opened a custom stdio stream",
        SwitchReason::HelperThread => "had glibc start a helper thread",
    };
    switch.place.as_ref().map_or(deed.into(), |place| format!("{deed} at {place}"))
}

/// The files `STEM.PID.cpg` that this run has written.
fn child_recordings(output: &Path, started: SystemTime) -> Vec<PathBuf> {
    // File times come from a clock that lags by up to a tick.
    let since = started - Duration::from_millis(10);
    let name = output.file_name().unwrap_or_default().as_bytes();
    let stem = name.strip_suffix(b".cpg").unwrap_or(name);
    let is_child = |name: &[u8]| {
        let pids = name.strip_prefix(stem).and_then(|rest| rest.strip_prefix(b".")?.strip_suffix(b".cpg"));
        pids.is_some_and(|pids| !pids.is_empty() && pids.iter().all(|&byte| byte.is_ascii_digit() || byte == b'.'))
    };
    let mut found: Vec<_> = (fs::read_dir(output.with_file_name(".")).into_iter().flatten().flatten())
        .filter(|entry| is_child(entry.file_name().as_bytes()))
        .filter(|entry| entry.metadata().and_then(|metadata| metadata.modified()).is_ok_and(|time| time >= since))
        .map(|entry| output.with_file_name(entry.file_name()))
        .collect();
    found.sort();
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_children_of_this_run_are_listed() {
        let directory = tempfile::tempdir().unwrap();
        let create = |name: &str| fs::File::create(directory.path().join(name)).unwrap();
        create("out.11.cpg").set_modified(SystemTime::UNIX_EPOCH).unwrap();
        ["out.cpg", "out.12.cpg", "out.old.cpg", "other.13.cpg"].into_iter().for_each(|name| drop(create(name)));
        let found = child_recordings(&directory.path().join("out.cpg"), SystemTime::now() - Duration::from_secs(60));
        assert_eq!(found, [directory.path().join("out.12.cpg")]);
    }

    #[test]
    fn a_forbidden_switch_is_a_warning() {
        let switch = Switch { reason: SwitchReason::Atomic, applied: false, place: Some("a.c:3".into()) };
        let report =
            Report { images: 1, threads: 2, nodes: Some(1), bytes: 1500, switch: Some(switch), ..Report::default() };
        let mut options = Options::default();
        options.settings.memory = MemoryModel::Isolated;
        let lines = lines(&report, ExitStatus::default(), &options, "no such.cpg".as_ref(), SystemTime::now());
        assert!(lines[0].starts_with("warning: the program used an atomic instruction at a.c:3"));
        assert_eq!(
            lines[1],
            "recorded 2 threads and 1 node in 0.00 s to 'no such.cpg' (1.5 kB); memory stayed isolated"
        );
    }
}
