//! One run of a command: in a session of its own, within a time limit, and leaving nothing behind.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::OwnedFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Context, Result, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigHandler, Signal, kill, killpg, signal};
use nix::unistd::{Pid, geteuid, setsid};

use super::{Process, SEARCH_PATH, Scratch, setting};

const DEFAULT_SECONDS: u64 = 120;
const NOBODY: u32 = 65534;

/// Polls until `condition` holds, and says whether it did before the deadline.
fn wait_until(deadline: Instant, mut condition: impl FnMut() -> Result<bool>) -> Result<bool> {
    let mut pause = Duration::from_micros(500);
    while !condition()? {
        if Instant::now() > deadline {
            return Ok(false);
        }
        thread::sleep(pause);
        pause = (pause * 5 / 4).min(Duration::from_millis(50));
    }
    Ok(true)
}

pub struct Run<'a> {
    scratch: &'a Scratch,
    command: Command,
    seconds: u64,
    /// Files, so that nobody blocks on a full pipe.
    stdout: PathBuf,
    stderr: PathBuf,
}

impl<'a> Run<'a> {
    pub fn new(scratch: &'a Scratch, words: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Self> {
        let mut words = words.into_iter();
        let mut command = Command::new(words.next().context("an empty command")?);
        let (stdout, stderr) = (scratch.root().join("stdout"), scratch.root().join("stderr"));
        command.args(words).current_dir(scratch.path("")).env_clear();
        command.env("PATH", SEARCH_PATH).env("HOME", scratch.root()).env("TMPDIR", scratch.temporary());
        command.stdin(Stdio::null()).stdout(File::create(&stdout)?).stderr(File::create(&stderr)?);
        let core_ceiling = getrlimit(Resource::RLIMIT_CORE)?.1;
        let prepare = move || {
            setsid()?;
            // A shell ignores these in a job that it starts in the background, and the suite may be one.
            for number in [Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTSTP, Signal::SIGHUP] {
                // SAFETY: no handler is installed.
                unsafe { signal(number, SigHandler::SigDfl) }?;
            }
            Ok(setrlimit(Resource::RLIMIT_CORE, 0, core_ceiling)?)
        };
        // SAFETY: the closure makes only async-signal-safe calls.
        unsafe { command.pre_exec(prepare) };
        Ok(Self { scratch, command, seconds: DEFAULT_SECONDS, stdout, stderr })
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn seconds(mut self, seconds: Option<u64>) -> Self {
        self.seconds = seconds.unwrap_or(self.seconds);
        self
    }

    pub fn limit(mut self, resource: Resource, value: u64) -> Self {
        // SAFETY: `setrlimit` is async-signal-safe.
        unsafe { self.command.pre_exec(move || Ok(setrlimit(resource, value, value)?)) };
        self
    }

    /// Drops root, if the suite has it. The command must be one that any user can reach.
    pub fn unprivileged(mut self) -> Result<Self> {
        if geteuid().is_root() {
            for folder in [self.scratch.path(""), self.scratch.temporary()] {
                std::os::unix::fs::chown(folder, Some(NOBODY), Some(NOBODY))?;
            }
            self.command.uid(NOBODY).gid(NOBODY);
        }
        Ok(self)
    }

    /// Gives it an input that stays open until [`Running::finish`].
    pub fn open_input(mut self) -> Self {
        self.command.stdin(Stdio::piped());
        self
    }

    pub fn output_to(mut self, output: impl Into<Stdio>) -> Self {
        self.command.stdout(output);
        self
    }

    /// Makes `terminal` its input and its controlling terminal.
    pub fn terminal(mut self, terminal: OwnedFd) -> Self {
        let take_control = || {
            // SAFETY: this request takes no pointer.
            let result = unsafe { libc::ioctl(0, libc::TIOCSCTTY, 0) };
            if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
        };
        // SAFETY: the closure makes one system call.
        unsafe { self.command.stdin(terminal).pre_exec(take_control) };
        self
    }

    pub fn start(mut self) -> Result<Running<'a>> {
        let words = [self.command.get_program()].into_iter().chain(self.command.get_args());
        let line = words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" ");
        let child = self.command.spawn().with_context(|| format!("cannot start `{line}`"))?;
        let deadline = Instant::now() + Duration::from_secs(setting("SECONDS").unwrap_or(self.seconds));
        Ok(Running { scratch: self.scratch, child, line, deadline, stdout: self.stdout, stderr: self.stderr })
    }

    pub fn finish(self) -> Result<Outcome> {
        self.start()?.finish()
    }
}

/// Ends the run's processes when it is dropped.
pub struct Running<'a> {
    scratch: &'a Scratch,
    child: Child,
    line: String,
    deadline: Instant,
    stdout: PathBuf,
    stderr: PathBuf,
}

impl Running<'_> {
    /// The id of the first process, of its group and of its session.
    pub fn id(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    pub fn processes(&self) -> Vec<Process> {
        Process::of_run(self.id(), self.scratch.root())
    }

    /// Waits, while the first process lives, for what is described as `what`.
    pub fn wait_for(&mut self, what: &str, mut condition: impl FnMut(&Self) -> Result<bool>) -> Result<()> {
        let mut happened = false;
        wait_until(self.deadline, || {
            let ended = self.child.try_wait()?.is_some();
            happened = condition(self)?;
            Ok(happened || ended)
        })?;
        let status = self.child.try_wait()?;
        ensure!(happened, "`{}` never got to {what} (status {status:?}){}", self.line, self.error_output());
        Ok(())
    }

    /// Waits for an output line that starts with `prefix`, and returns the rest of it.
    pub fn wait_for_line(&mut self, prefix: &str) -> Result<String> {
        let mut rest = None;
        self.wait_for(&format!("print \"{prefix}\""), |running| {
            let text = fs::read_to_string(&running.stdout)?;
            rest =
                text.split_inclusive('\n').find_map(|line| Some(line.strip_prefix(prefix)?.strip_suffix('\n')?.into()));
            Ok(rest.is_some())
        })?;
        rest.context("no line")
    }

    /// Closes its input, and waits for every process of the run to end.
    pub fn finish(mut self) -> Result<Outcome> {
        self.child.stdin = None;
        let ended = wait_until(self.deadline, || Ok(self.child.try_wait()?.is_some()))?;
        ensure!(ended, "`{}` ran out of time, with {}{}", self.line, self.survivors(), self.error_output());
        let status = self.child.wait()?;
        let grace = Duration::from_secs(setting("SECONDS").unwrap_or(60));
        // A process that forks and exits can slip through one listing, so it takes several empty ones in a row.
        let all_ended = wait_until(Instant::now() + grace, || Ok((0..3).all(|_| self.processes().is_empty())))?;
        ensure!(all_ended, "`{}` ended with {status} but left {}{}", self.line, self.survivors(), self.error_output());
        let litter: Vec<_> = fs::read_dir(self.scratch.temporary())?.flatten().map(|entry| entry.file_name()).collect();
        ensure!(litter.is_empty(), "`{}` left temporary files: {litter:?}", self.line);
        let stderr = String::from_utf8_lossy(&fs::read(&self.stderr)?).into();
        Ok(Outcome { line: self.line.clone(), status, stdout: fs::read(&self.stdout)?, stderr })
    }

    fn survivors(&self) -> String {
        let processes = self.processes();
        let some =
            processes.iter().take(8).map(|process| format!("{} {} {}", process.name, process.state, process.waits()));
        format!("{} processes ({})", processes.len(), some.collect::<Vec<_>>().join(", "))
    }

    pub fn error_output(&self) -> String {
        excerpt("standard error", &fs::read(&self.stderr).unwrap_or_default())
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        // A session's id is not reused while it has members, so these signals reach only what the run started.
        let members: Vec<_> = self.processes().into_iter().filter(|process| process.session == self.id()).collect();
        if !members.is_empty() {
            let _ = killpg(self.id(), Signal::SIGKILL);
        }
        for member in members {
            let _ = kill(member.id, Signal::SIGKILL);
        }
        let _ = self.child.wait();
    }
}

pub struct Outcome {
    line: String,
    pub status: ExitStatus,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Outcome {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into()
    }

    /// Fails, with all that is known of the run, unless `holds`.
    pub fn expect(&self, holds: bool, expected: &str) -> Result<()> {
        let streams = || excerpt("standard output", &self.stdout) + &excerpt("standard error", self.stderr.as_bytes());
        ensure!(holds, "expected {expected}, but `{}` ended with {}{}", self.line, self.status, streams());
        Ok(())
    }

    pub fn ended_as(self, expected: ExitStatus) -> Result<Self> {
        let same = (self.status.code(), self.status.signal()) == (expected.code(), expected.signal());
        self.expect(same, &expected.to_string()).map(|()| self)
    }

    pub fn succeeded(self) -> Result<Self> {
        self.ended_as(ExitStatus::default())
    }

    pub fn killed_by(self, signal: Signal) -> Result<Self> {
        self.ended_as(ExitStatus::from_raw(signal as i32))
    }

    /// Fails unless it ended, and printed, as the native run did.
    pub fn same_as(self, native: &Self) -> Result<Self> {
        let outcome = self.ended_as(native.status)?;
        let expected = format!("the native output ({} bytes){}", native.stdout.len(), excerpt("it", &native.stdout));
        outcome.expect(outcome.stdout == native.stdout, &expected).map(|()| outcome)
    }
}

/// The end of a stream, on lines of its own.
fn excerpt(name: &str, bytes: &[u8]) -> String {
    match str::from_utf8(bytes) {
        Ok("") => String::new(),
        Ok(text) => {
            format!("\n{name}:\n{}", text[text.ceil_char_boundary(text.len().saturating_sub(1500))..].trim_end())
        }
        Err(_) => format!("\n{name}: {} bytes that are not text", bytes.len()),
    }
}
