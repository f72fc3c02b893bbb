//! The collector of a program that was preloaded by hand: a process that the program cannot notice.

use std::ffi::CString;
use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::sync::atomic::Ordering;

use inspector_channel::Channel;
use inspector_format::text::printable;
use nix::sys::prctl;
use nix::sys::resource::Resource;
use nix::unistd::{Pid, chdir, setsid};

use crate::checks::{check_system, create_channel, lift_limit, refused};
use crate::collect::{Collector, ProgramState};
use crate::options::Options;
use crate::output::Output;
use crate::sys::descriptors;
use crate::sys::process::{self, Kinship, ProcessHandle};
use crate::sys::signals::{self, Mask};
use crate::{procfs, snapshot};

/// Starts a collector for the calling process, and returns the channel's descriptor, which is close-on-exec.
///
/// `environment` holds `NAME=value` entries, and `library` is what `LD_PRELOAD` must name. The collector is a copy of
/// the caller, so the caller must have one thread, and its stack and heap must be private mappings.
pub fn start_detached(environment: &[&[u8]], library: &[u8]) -> Result<OwnedFd, String> {
    start(environment, library).map_err(|message| printable(&message).into_owned())
}

fn start(environment: &[&[u8]], library: &[u8]) -> Result<OwnedFd, String> {
    let options = Options::from_environment(environment)?;
    // Before anything is opened, which could take the number of a closed stream.
    let standard_error = fs::metadata("/proc/self/fd/2").ok();
    check_system()?;
    let options = options.resolved()?;
    if options.settings.deterministic && process::fix_addresses() {
        restart(environment);
    }
    let pid = Pid::this();
    let handle = ProcessHandle::open(pid).map_err(|error| refused("pidfd_open", &error))?;
    let program = Program { pid, handle, standard_error };
    let (mapping, descriptor) = create_channel()?;
    let output = Output::claim(&options.output_or(&format!("inspector.{pid}.cpg")))?;
    let channel = mapping.get();
    options.publish(channel);
    channel.library.set(library);
    channel.output.set(output.path().as_os_str().as_bytes());

    // The collector keeps every signal blocked: it ends with the program, and must not run the program's handlers.
    let mask = Mask::ALL.install();
    let started = detach(channel, || collect(channel, &output, &program, &options));
    mask.install();
    started.map(|()| descriptor).map_err(|error| {
        output.abandon();
        refused("clone", &error)
    })
}

/// Starts the program afresh, which has run none of its code. Returns only if that fails.
fn restart(environment: &[&[u8]]) {
    let c_string = |bytes: &[u8]| CString::new(bytes).unwrap_or_default();
    if let (Ok(program), Ok(line)) = (fs::read_link("/proc/self/exe"), fs::read("/proc/self/cmdline")) {
        let words = line.strip_suffix(b"\0").unwrap_or(&line).split(|&byte| byte == 0);
        let environment: Vec<_> = environment.iter().copied().map(c_string).collect();
        process::execute(
            &c_string(program.as_os_str().as_bytes()),
            &words.map(c_string).collect::<Vec<_>>(),
            &environment,
        );
    }
    process::randomise_addresses();
}

/// Runs `collector` in a process of another session, whose number is in the channel on return.
fn detach(channel: &Channel, collector: impl FnOnce()) -> io::Result<()> {
    let start = || {
        let pid = process::spawn_copy(Kinship::Hidden, || {
            let _ = setsid();
            collector();
            0
        })?;
        channel.collector_pid.store(pid.as_raw() as u32, Ordering::Release);
        Ok(())
    };
    // An orphan would come back to such a program as an ordinary child, so it keeps a hidden one.
    if Pid::this().as_raw() == 1 || prctl::get_child_subreaper().unwrap_or(false) {
        return start();
    }
    let middle = process::spawn_copy(Kinship::Hidden, || {
        let _ = setsid();
        start().map_or_else(|error: io::Error| error.raw_os_error().unwrap_or(libc::EAGAIN), |()| 0)
    })?;
    let errno = process::reap(middle).and_then(|status| status.code()).unwrap_or(libc::EINTR);
    if channel.collector_pid.load(Ordering::Acquire) == 0 { Err(io::Error::from_raw_os_error(errno)) } else { Ok(()) }
}

fn collect(channel: &Channel, output: &Output, program: &Program, options: &Options) {
    descriptors::close_all_except(&[output.descriptor(), program.handle.descriptor()]);
    let _ = chdir("/");
    let _ = prctl::set_name(c"inspector");
    // Each module stays open.
    lift_limit(Resource::RLIMIT_NOFILE);
    let state = || {
        if signals::take_pending(libc::SIGUSR2).is_some() {
            snapshot::note_signal();
        }
        program.state()
    };
    Collector::new(channel, output).following(program.pid, options).run(state, |message| program.complain(message));
}

/// The recorded program, seen from outside.
struct Program {
    pid: Pid,
    handle: ProcessHandle,
    /// What its descriptor 2 was at the start.
    standard_error: Option<Metadata>,
}

impl Program {
    fn state(&self) -> ProgramState {
        if !self.handle.has_ended() {
            return ProgramState::Running;
        }
        // In this order, because its parent may reap it at any moment.
        let as_zombie = procfs::zombie_status(self.pid);
        ProgramState::Gone { wait_status: self.handle.reaped_status().or(as_zombie) }
    }

    /// Borrows the program's standard error for one message. Holding it would keep a pipe from ending.
    fn complain(&self, message: &str) {
        let reopen = |_| {
            let flags = libc::O_NOCTTY | libc::O_NONBLOCK;
            OpenOptions::new().append(true).custom_flags(flags).open(format!("/proc/{}/fd/2", self.pid))
        };
        if let Ok(mut stream) = self.handle.duplicate(libc::STDERR_FILENO).or_else(reopen)
            && self.is_standard_error(&stream)
        {
            let _ = stream.write_all(format!("inspector: {}\n", printable(message)).as_bytes());
        }
    }

    /// The program may have closed the stream, and have its own data at that number.
    fn is_standard_error(&self, stream: &File) -> bool {
        let identity = |metadata: &Metadata| (metadata.dev(), metadata.ino());
        stream.metadata().is_ok_and(|now| self.standard_error.as_ref().map(identity) == Some(identity(&now)))
    }
}
