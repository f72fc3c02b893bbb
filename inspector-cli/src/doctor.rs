//! `inspector doctor`: checks that this system can record.

use std::io::{self, Write};
use std::process::{Command, ExitCode, Stdio};

use inspector_collector::VARIABLES;
use inspector_collector::checks::{CHECKS, hardware_features};
use inspector_format::container::Recording;

pub fn run() -> ExitCode {
    let mut failures = 0;
    for check in CHECKS {
        failures += show_result(check.name, (check.run)());
    }
    if failures == 0 {
        failures += show_result("trial recording", trial_recording());
    }
    for (feature, present) in hardware_features() {
        show("info", &format!("{feature}: {}", if present { "present" } else { "absent; recording works without it" }));
    }
    if failures > 0 {
        let _ = writeln!(io::stderr(), "inspector: this system cannot record until each FAIL is mended");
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

/// Records `inspector --version`, the one program that is sure to be there. The recording comes back through a pipe,
/// so no directory need be writable.
fn trial_recording() -> Result<(), String> {
    let failed = |error: io::Error| format!("cannot run the recorder: {error}");
    let own_path = std::env::current_exe().map_err(failed)?;
    let (mut pipe, pipe_input) = io::pipe().map_err(failed)?;
    let mut command = Command::new(&own_path);
    command.args(["record", "--quiet", "--output", "/proc/self/fd/0", "--"]).arg(&own_path).arg("--version");
    VARIABLES.iter().for_each(|variable| _ = command.env_remove(variable));
    let recorder = command.stdin(pipe_input).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().map_err(failed)?;
    drop(command);
    let mut bytes = Vec::new();
    io::copy(&mut pipe, &mut bytes).map_err(failed)?;
    let run = recorder.wait_with_output().map_err(failed)?;

    if !run.status.success() || !run.stdout.starts_with(b"inspector ") {
        return Err(format!("the program failed ({}). {}", run.status, String::from_utf8_lossy(&run.stderr).trim()));
    }
    let recording = Recording::from_bytes(bytes).map_err(|error| error.to_string())?;
    match recording.damage {
        Some(damage) => Err(damage.to_string()),
        None if recording.images.iter().any(|image| !image.streams.is_empty()) => Ok(()),
        None => Err("the runtime logged nothing; check that no security policy forbids LD_PRELOAD from memory".into()),
    }
}
