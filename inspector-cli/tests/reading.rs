//! How `info` and `graph` behave as commands, on recordings that are written by hand.

#[path = "../../fuzz/fuzz_targets/readers.rs"]
mod readers;
#[path = "../../crates/graph/tests/builder/script.rs"]
mod script;

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::process::{Command, Output, Stdio};
use std::thread;
use std::time::Duration;

use inspector_format::container::Writer;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::script::Script;

fn with_steps(steps: usize) -> Script {
    let mut script = Script::new();
    (0..steps).for_each(|_| script.step(0));
    script
}

fn folder_with(recording: &[u8]) -> TempDir {
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join("run.cpg"), recording).unwrap();
    folder
}

fn inspector(folder: &TempDir, arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_inspector"));
    command.args(arguments.split(' ')).current_dir(folder);
    command
}

#[track_caller]
fn expect(folder: &TempDir, arguments: &str, code: i32, text: &str) {
    let Output { status, stdout, stderr } = inspector(folder, arguments).output().unwrap();
    let said = String::from_utf8([stdout, stderr].concat()).unwrap();
    assert!(status.code() == Some(code) && said.contains(text), "`{arguments}` gave {status}: {said}");
}

#[test]
fn the_output_never_replaces_the_recording() {
    let recording = with_steps(1).bytes();
    let folder = folder_with(&recording);
    std::os::unix::fs::symlink("run.cpg", folder.path().join("link")).unwrap();
    expect(&folder, "graph run.cpg --dot -o link", 2, "this is the recording itself");
    assert_eq!(std::fs::read(folder.path().join("run.cpg")).unwrap(), recording);
    expect(&folder, "graph run.cpg --dot -o run.dot", 0, "");
    assert!(std::fs::read_to_string(folder.path().join("run.dot")).unwrap().starts_with("digraph"));
}

#[test]
fn mistakes_exit_2_with_their_cause() {
    let folder = folder_with(&with_steps(1).bytes());
    expect(&folder, "info missing.cpg", 2, "missing.cpg: No such file");
    expect(&folder, "graph run.cpg", 2, "--dot|--json");
    expect(&folder, "graph run.cpg --dot --threads 4", 2, "the last thread is T0");
    expect(&folder, "graph run.cpg --dot --nodes 9-2", 2, "a rising range");
    expect(&folder, "graph run.cpg --json -o /dev/full", 2, "cannot write: No space left");
    expect(&folder, "info run.cpg --image 2", 2, "there is no image 2");
}

#[test]
fn the_last_image_is_shown_unless_another_is_picked() {
    let mut writer = Writer::new(Vec::new(), false).unwrap();
    [with_steps(1), with_steps(6)].iter().for_each(|script| script.write_image(&mut writer));
    let folder = folder_with(&writer.into_inner());
    expect(&folder, "info run.cpg", 0, "2 /bin/app (shown here)");
    expect(&folder, "info run.cpg --json", 0, "\"nodes\": 7");
    expect(&folder, "info run.cpg --json --image 1", 0, "\"nodes\": 2");
    expect(&folder, "graph run.cpg --json", 0, "incomplete recording");
}

#[test]
fn a_reader_that_leaves_early_is_no_error() {
    let folder = folder_with(&with_steps(20_000).bytes());
    let mut child =
        inspector(&folder, "graph run.cpg --json").stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    drop(child.stdout.take());
    let Output { status, stderr, .. } = child.wait_with_output().unwrap();
    assert!(status.success() && stderr.is_empty(), "{status}: {}", String::from_utf8_lossy(&stderr));
}

#[test]
fn a_long_read_shows_a_progress_bar_and_clears_it() {
    let folder = folder_with(&with_steps(400_000).bytes());
    let terminal = nix::pty::openpty(None, None).unwrap();
    let mut child = inspector(&folder, "info run.cpg")
        .env("TERM", "xterm")
        .stdout(Stdio::null())
        .stderr(terminal.slave)
        .spawn()
        .unwrap();
    let mut screen = BufReader::new(File::from(terminal.master));
    thread::scope(|scope| {
        let watcher = scope.spawn(|| screen.fill_buf().is_ok());
        // Running in short bursts makes the reading long on any machine.
        while !watcher.is_finished() {
            for (signal, milliseconds) in [(Signal::SIGSTOP, 250), (Signal::SIGCONT, 5)] {
                kill(Pid::from_raw(child.id() as i32), signal).unwrap();
                thread::sleep(Duration::from_millis(milliseconds));
            }
        }
    });
    let mut shown = String::new();
    // A terminal reports its end as an error.
    let _ = screen.read_to_string(&mut shown);
    assert!(child.wait().unwrap().success());
    assert!(shown.contains(['█', '░']) && shown.contains('%'), "{shown:?}");
    assert!(shown.ends_with("\x1b[2K"), "the bar was left on the screen: {shown:?}");
}

#[test]
fn the_fuzz_target_takes_a_seed_through_every_reader() {
    assert_eq!(readers::read(include_bytes!("../../tests/fixtures/format-1/accesses.cpg")), Some(()));
}
