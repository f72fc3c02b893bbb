//! Runs one command within the time limit, and accounts for every process that it starts.

use std::fs::{self, File};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{io, mem, thread};

use anyhow::{Context, Result, bail};
use nix::sys::prctl;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::{Setup, memory};

pub const OUTPUT: &str = "stdout";
const ERRORS: &str = "stderr";
const SAMPLING_PAUSE: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Default)]
pub struct Usage {
    /// Until the first process ended.
    pub seconds: f64,
    /// User and system time, of all processes.
    pub cpu_seconds: f64,
    /// Of the largest single process.
    pub resident_bytes: u64,
    /// Of all processes together, or 0 if it was not sampled.
    pub sampled_bytes: u64,
}

/// Makes processes that lose their parent our children, so that their CPU time is counted too.
pub fn adopt_orphans() -> Result<()> {
    Ok(prctl::set_child_subreaper(true)?)
}

/// Runs `words`, and `client` beside it with its process id. Gives `None` if it ran out of time.
pub fn run<T: Send>(
    setup: &Setup,
    words: &[String],
    samples_memory: bool,
    client: impl FnOnce(Pid) -> Result<T> + Send,
) -> Result<Option<(Usage, T)>> {
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]).current_dir(&setup.folder).env_clear().env("PATH", "/usr/bin:/bin").process_group(0);
    command.stdin(Stdio::null());
    command.stdout(File::create(setup.folder.join(OUTPUT))?).stderr(File::create(setup.folder.join(ERRORS))?);
    // SAFETY: the closure makes one system call. It ends the run if the driver is interrupted.
    unsafe { command.pre_exec(|| Ok(prctl::set_pdeathsig(Signal::SIGTERM)?)) };
    let start = Instant::now();
    let first = Pid::from_raw(command.spawn().with_context(|| format!("cannot run {}", words[0]))?.id() as i32);

    let (still_running, ended) = mpsc::channel::<()>();
    let (reaped, peak, answer) = thread::scope(|scope| {
        let watcher = scope.spawn(move || watch(first, start + setup.limit, samples_memory, &ended));
        let client = scope.spawn(move || client(first));
        let reaped = reap_all(first, start);
        drop(still_running);
        (reaped, watcher.join().expect("the watcher panicked"), client.join().expect("the client panicked"))
    });
    let (status, usage) = reaped?;
    let Some(sampled_bytes) = peak else { return Ok(None) };
    if !status.success() {
        let errors = fs::read(setup.folder.join(ERRORS))?;
        bail!("`{}` ended with {status}: {:.1000}", words.join(" "), String::from_utf8_lossy(&errors).trim());
    }
    Ok(Some((Usage { sampled_bytes, ..usage }, answer?)))
}

/// Gives the peak of the memory samples, or ends the group at the deadline and gives `None`.
fn watch(group: Pid, deadline: Instant, samples_memory: bool, ended: &mpsc::Receiver<()>) -> Option<u64> {
    let mut peak = 0;
    while let Some(left) = deadline.checked_duration_since(Instant::now()) {
        if samples_memory {
            peak = peak.max(memory::of_group(group));
        }
        if ended.recv_timeout(if samples_memory { SAMPLING_PAUSE } else { left }) != Err(RecvTimeoutError::Timeout) {
            return Some(peak);
        }
    }
    let _ = killpg(group, Signal::SIGKILL);
    None
}

fn reap_all(first: Pid, start: Instant) -> Result<(ExitStatus, Usage)> {
    let (mut first_status, mut usage) = (None, Usage::default());
    loop {
        // SAFETY: `rusage` is plain integers, for which zero is valid.
        let (mut status, mut used) = (0, unsafe { mem::zeroed::<libc::rusage>() });
        // SAFETY: both pointers are to live locals.
        let child = unsafe { libc::wait4(-1, &mut status, libc::__WALL, &mut used) };
        if child < 0 {
            return first_status.map(|status| (status, usage)).ok_or_else(|| io::Error::last_os_error().into());
        }
        if child == first.as_raw() {
            usage.seconds = start.elapsed().as_secs_f64();
            first_status = Some(ExitStatus::from_raw(status));
        }
        let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
        usage.cpu_seconds += seconds(used.ru_utime) + seconds(used.ru_stime);
        usage.resident_bytes = usage.resident_bytes.max(used.ru_maxrss as u64 * 1024);
    }
}
