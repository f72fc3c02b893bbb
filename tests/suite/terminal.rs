//! Ctrl-C and Ctrl-Z, typed on a terminal, act on all threads as on one process.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::time::Duration;

use anyhow::Result;
use nix::fcntl::OFlag;
use nix::pty::{PtyMaster, grantpt, posix_openpt, ptsname_r, unlockpt};
use nix::sys::signal::Signal;

use crate::harness::{Mode, Process, Product, Program, RECORDING, Run, Running, Scratch, Suite};

const CTRL_C: &[u8] = b"\x03";
const CTRL_Z: &[u8] = b"\x1a";

pub fn register(suite: &mut Suite) {
    type Test = fn(&Scratch, Mode) -> Result<()>;
    let tests: [(&str, Test); 4] = [
        ("ctrl_c_kills", ctrl_c_kills),
        ("ctrl_c_handled", ctrl_c_handled),
        ("ctrl_z", ctrl_z),
        ("stop_and_go", stop_and_go),
    ];
    for (name, test) in tests {
        for mode in [Mode::Native, Mode::AUTO, Mode::SHARED, Mode::SOFT, Mode::Preload] {
            suite.add(format!("terminal::{name}::{}", mode.name()), move |scratch| {
                test(scratch, mode)?;
                if mode != Mode::Native {
                    Product::new(scratch).complete(RECORDING, 4)?;
                }
                Ok(())
            });
        }
    }
}

/// Starts the run on a new terminal, and returns the keyboard once the program is ready.
pub fn start_on_terminal(run: Run<'_>) -> Result<(Running<'_>, PtyMaster)> {
    let keyboard = posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC)?;
    grantpt(&keyboard)?;
    unlockpt(&keyboard)?;
    let terminal = File::options().read(true).write(true).custom_flags(libc::O_NOCTTY).open(ptsname_r(&keyboard)?)?;
    let mut running = run.terminal(terminal.into()).start()?;
    running.wait_for_line("ready")?;
    Ok((running, keyboard))
}

fn ctrl_c_kills(scratch: &Scratch, mode: Mode) -> Result<()> {
    let command = Program::build("subjects/steady.c")?.command(&[]);
    let (running, mut keyboard) = start_on_terminal(Product::new(scratch).run(mode, command)?)?;
    keyboard.write_all(CTRL_C)?;
    running.finish()?.killed_by(Signal::SIGINT).map(drop)
}

fn ctrl_c_handled(scratch: &Scratch, mode: Mode) -> Result<()> {
    let command = Program::build("subjects/interruptible.c")?.command(&[]);
    let (mut running, mut keyboard) = start_on_terminal(Product::new(scratch).run(mode, command)?)?;
    keyboard.write_all(CTRL_C)?;
    running.wait_for_line("interrupted")?;
    keyboard.write_all(b"\n")?;
    running.finish()?.succeeded().map(drop)
}

/// A shell with job control runs the program, reports that it stopped, and resumes it after a line of input.
fn ctrl_z(scratch: &Scratch, mode: Mode) -> Result<()> {
    let product = Product::new(scratch);
    let preload = if mode == Mode::Preload { "LD_PRELOAD=$LIBRARY INSPECTOR_OUTPUT=out.cpg" } else { "" };
    let script = format!("{preload} \"$@\"; echo \"stopped $?\"; read line; fg");
    let job = product.command(mode, Program::build("subjects/steady.c")?.command(&[]))?;
    let mut run = Run::new(scratch, ["dash", "-mc", &script, "dash"].map(Into::into).into_iter().chain(job))?;
    if mode == Mode::Preload {
        run = run.env("LIBRARY", product.file("libinspector.so")?);
    }
    let (mut running, mut keyboard) = start_on_terminal(run)?;
    keyboard.write_all(CTRL_Z)?;
    running.wait_for_line(&format!("stopped {}", 128 + libc::SIGTSTP))?;
    running.wait_for("stop every thread", |running| {
        let threads = || running.processes().into_iter().filter(|process| process.name == "steady");
        let ticks = || threads().map(|thread| thread.ticks).sum::<u64>();
        let before = ticks();
        std::thread::sleep(Duration::from_secs(1));
        let is_stopped = |thread: Process| thread.state == 'T' || mode == Mode::Preload && thread.state == 'S';
        Ok(threads().any(|thread| thread.state == 'T') && threads().all(is_stopped) && ticks() == before)
    })?;
    keyboard.write_all(b"\n\n")?;
    let outcome = running.finish()?.succeeded()?;
    outcome.expect(outcome.text().ends_with("passed\n"), "the program to finish")
}

/// However soon after the stop a job is resumed, none of its processes stays stopped.
fn stop_and_go(scratch: &Scratch, mode: Mode) -> Result<()> {
    let product = Product::new(scratch);
    let mut words = Program::build("subjects/stop_and_go.c")?.command(&[]);
    words.extend(product.inner_command(mode, Program::build("subjects/echo_chain.c")?.command(&[]))?);
    Run::new(scratch, words)?.finish()?.succeeded().map(drop)
}
