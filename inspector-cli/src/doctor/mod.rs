//! `inspector doctor`: checks that this system can record.

mod known_path;

use std::io::{self, Write};
use std::process::{Command, ExitCode, Stdio};

use inspector_collector::checks::{CHECKS, hardware_features};
use inspector_collector::{VARIABLES, probe_pt};
use inspector_format::container::Recording;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  inspector doctor")]
pub struct Arguments {
    /// Be the program whose path is checked
    #[arg(long, hide = true)]
    walk: bool,
}

pub fn run(arguments: &Arguments) -> ExitCode {
    if arguments.walk {
        return known_path::walk();
    }
    let mut failures = 0;
    for check in CHECKS {
        failures += show_result(check.name, (check.run)());
    }
    if failures == 0 {
        failures += show_result("trial recording", trial_recording());
    }
    if failures == 0 {
        failures += show_result("path from the software tracer", traced_path("soft"));
        match probe_pt() {
            Ok(_) => {
                let advise = |problem| format!("{problem}; record with `--branches soft` or `--branches off`");
                failures += show_result("path from Intel PT", traced_path("pt").map_err(advise));
            }
            Err(reason) => show("skip", &format!("path from Intel PT: {reason}")),
        }
    }
    for (feature, present) in hardware_features() {
        show("info", &format!("{feature}: {}", if present { "present" } else { "absent; recording works without it" }));
    }
    if failures > 0 {
        let _ = writeln!(io::stderr(), "inspector: recording will not work in full until each FAIL is mended");
        return ExitCode::from(2);
    }
    let _ = writeln!(io::stdout(), "Ready. Next: inspector record -- PROGRAM");
    ExitCode::SUCCESS
}

fn show(verdict: &str, text: &str) {
    let _ = writeln!(io::stdout(), "{verdict:<5} {text}");
}

/// Returns the number of failures.
fn show_result(name: &str, result: Result<(), String>) -> u32 {
    match &result {
        Ok(()) => show("ok", name),
        Err(problem) => show("FAIL", &format!("{name}: {problem}")),
    }
    result.is_err().into()
}

fn trial_recording() -> Result<(), String> {
    let (_, output) = record_ourselves("off", &["--version"])?;
    if output.starts_with("inspector ") { Ok(()) } else { Err("the program's output was wrong".into()) }
}

fn traced_path(branches: &str) -> Result<(), String> {
    let (recording, output) = record_ourselves(branches, &["doctor", "--walk"])?;
    known_path::check(&recording, &output)
}

/// Records `inspector`, the one program that is sure to be there, and gives its output too. The recording comes back
/// through a pipe, so no directory need be writable.
fn record_ourselves(branches: &str, arguments: &[&str]) -> Result<(Recording, String), String> {
    let failed = |error: io::Error| format!("cannot run the recorder: {error}");
    let own_path = std::env::current_exe().map_err(failed)?;
    let (mut pipe, pipe_input) = io::pipe().map_err(failed)?;
    let mut command = Command::new(&own_path);
    command.args(["record", "--quiet", "--branches", branches, "--output", "/proc/self/fd/0", "--"]);
    command.arg(&own_path).args(arguments);
    VARIABLES.iter().for_each(|variable| _ = command.env_remove(variable));
    let recorder = command.stdin(pipe_input).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().map_err(failed)?;
    drop(command);
    let mut bytes = Vec::new();
    io::copy(&mut pipe, &mut bytes).map_err(failed)?;
    let run = recorder.wait_with_output().map_err(failed)?;

    if !run.status.success() {
        return Err(format!("the program failed ({}). {}", run.status, String::from_utf8_lossy(&run.stderr).trim()));
    }
    let recording = Recording::from_bytes(bytes).map_err(|error| error.to_string())?;
    match recording.damage {
        Some(damage) => Err(damage.to_string()),
        None if recording.images.iter().any(|image| !image.streams.is_empty()) => {
            Ok((recording, String::from_utf8_lossy(&run.stdout).into()))
        }
        None => Err("the runtime logged nothing; check that no security policy forbids LD_PRELOAD from memory".into()),
    }
}
