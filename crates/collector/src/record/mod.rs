//! Starts a program with the runtime preloaded, and is its collector and its stand-in towards the shell.

pub(crate) mod launch;
mod program;
mod supervise;
mod witness;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;
use std::sync::OnceLock;
use std::sync::atomic::Ordering;
use std::thread;

use nix::sys::prctl;
use nix::sys::resource::{Resource, setrlimit};

pub use self::launch::Inherited;
use self::launch::{Launch, Library};
use self::supervise::Supervisor;
use crate::checks::{check_system, create_channel, lift_limit, refused};
use crate::collect::{Collector, ProgramState, ring_doorbell};
use crate::options::Options;
use crate::output::Output;
use crate::report::Report;
use crate::sys::{process, signals};

/// The exit status for a failure of our own. It and the next two are those of `env`.
pub const FAILED: u8 = 125;
const NOT_EXECUTABLE: u8 = 126;
const NOT_FOUND: u8 = 127;

/// Why the program was not run.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Refusal {
    pub status: u8,
    /// The reason and the remedy.
    pub message: String,
}

impl From<String> for Refusal {
    fn from(message: String) -> Self {
        Self { status: FAILED, message }
    }
}

pub struct Request<'a> {
    pub program: &'a OsString,
    pub arguments: &'a [OsString],
    pub output: &'a Path,
    pub options: &'a Options,
    /// The contents of `libinspector.so`.
    pub library: &'a [u8],
    pub inherited: &'a Inherited,
}

/// Records one run, and returns how it ended. `complain` gets a failure that cannot wait until then.
///
/// It takes the process over: the caller must have one thread, and is left with every signal blocked and with no
/// inherited descriptor but standard error.
pub fn record(request: &Request<'_>, complain: impl Fn(&str)) -> Result<(ExitStatus, Report), Refusal> {
    check_system()?;
    let options = request.options.resolved()?;
    let path = program::locate(request.program)?;
    program::check_recordable(&path)?;
    // Stays open, so that its build id can be read however soon the program ends.
    let library = Library::serve(request.library)?;
    let (mapping, channel_descriptor) = create_channel()?;
    prctl::set_child_subreaper(true).map_err(|errno| refused("prctl(PR_SET_CHILD_SUBREAPER)", &errno.into()))?;
    let output = Output::claim(request.output)?;

    let channel = mapping.get();
    options.publish(channel);
    channel.library.set(library.path().as_bytes());
    channel.output.set(output.path().as_os_str().as_bytes());
    channel.collector_pid.store(std::process::id(), Ordering::Release);
    let collector = Collector::new(channel, &output);

    let launch = Launch { request, path: &path, library: &library, channel: channel_descriptor };
    let program = launch.start().inspect_err(|_| output.abandon())?;
    // Each module stays open.
    lift_limit(Resource::RLIMIT_NOFILE);
    let supervisor = Supervisor::new(program, channel);
    let collector = collector.following(program, &options);

    let ended = OnceLock::new();
    let state = || {
        let gone = |status: &ExitStatus| ProgramState::Gone { wait_status: Some(status.into_raw() as u32) };
        ended.get().map_or(ProgramState::Running, gone)
    };
    thread::scope(|scope| {
        let supervise = || {
            ended.get_or_init(|| supervisor.run());
            ring_doorbell(channel);
        };
        if let Err(error) = thread::Builder::new().spawn_scoped(scope, supervise) {
            // The program has run none of its own code: the runtime is waiting for the collector.
            signals::send(program, libc::SIGKILL);
            process::reap(program);
            output.abandon();
            return Err(refused("clone", &error).into());
        }
        let report = collector.run(state, complain);
        Ok((*ended.wait(), report))
    })
}

/// Ends this process as the program ended: with the same status, or by the same signal.
pub fn end_like(status: ExitStatus) -> ! {
    if let Some(signal) = status.signal() {
        // Our core would overwrite the program's. A handler behind a pipe ignores the limit, but not the flag.
        let _ = setrlimit(Resource::RLIMIT_CORE, 0, 0);
        let _ = prctl::set_dumpable(false);
        signals::act_by_default(signal);
        // The first process of a container is immune to its own signals.
        std::process::exit(128 + signal);
    }
    std::process::exit(status.code().unwrap_or(FAILED.into()))
}
