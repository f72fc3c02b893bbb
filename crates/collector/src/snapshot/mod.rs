//! Snapshots of a run that goes on: who asks for them, and the process that writes each. See `docs/snapshots.md`.
//!
//! `inspector snapshot` connects to an abstract socket and is sent the bytes, so the file is made with its own rights.

mod client;
mod copy;

use std::fs::{self, OpenOptions};
use std::io::{self, PipeReader, Read, Write};
use std::os::fd::AsFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::{Pid, geteuid};

pub use self::client::request;
pub(crate) use self::copy::{Resumption, Source};
use crate::output::MODE;
use crate::sys::process;

/// A client that takes no bytes for this long is given up.
const PATIENCE: Duration = Duration::from_secs(20);

static SIGNALLED: AtomicBool = AtomicBool::new(false);

/// Asks this process's collector for a snapshot beside its recording.
pub(crate) fn note_signal() {
    SIGNALLED.store(true, Ordering::Release);
}

/// Containers may share the names of sockets while they number their processes apart.
fn address(pid: Pid) -> io::Result<SocketAddr> {
    let namespace = fs::metadata("/proc/self/ns/pid").map_or(0, |namespace| namespace.ino());
    SocketAddr::from_abstract_name(format!("inspector-snapshot-{namespace}-{pid}"))
}

pub(crate) enum Request {
    Client(UnixStream),
    Signal,
}

/// The process that writes a snapshot. It sends a sign, and perhaps a message, when it is done.
struct Helper {
    pid: Pid,
    line: PipeReader,
}

/// Serves one request at a time.
#[derive(Default)]
pub(crate) struct Requests {
    listeners: Vec<UnixListener>,
    helper: Option<Helper>,
    signals_served: u32,
}

impl Requests {
    /// Answers to the numbers of this process and of `program`. Where sockets are forbidden, the signal still works.
    pub fn listen(&mut self, program: Pid) {
        let listen = |pid| {
            let listener = UnixListener::bind_addr(&address(pid)?)?;
            listener.set_nonblocking(true).map(|()| listener)
        };
        self.listeners = [Pid::this(), program].into_iter().flat_map(listen).collect();
    }

    pub fn next(&mut self) -> Option<Request> {
        if self.helper.is_some() {
            return None;
        }
        if SIGNALLED.swap(false, Ordering::AcqRel) {
            return Some(Request::Signal);
        }
        let (mut client, _) = self.listeners.iter().find_map(|listener| listener.accept().ok())?;
        client.set_write_timeout(Some(PATIENCE)).ok()?;
        if ![0, geteuid().as_raw()].contains(&getsockopt(&client, PeerCredentials).ok()?.uid()) {
            let _ = client.write_all(b"the recording belongs to another user; ask as that user");
            return None;
        }
        Some(Request::Client(client))
    }

    /// Has a copy of this process call `write`, while this one goes on draining. `output` is the recording's path.
    pub fn serve(
        &mut self,
        request: Request,
        output: &Path,
        write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<(), String> {
        let failed = |error| format!("cannot start writing a snapshot: {error}");
        let (line, mut far_end) = io::pipe().map_err(failed)?;
        let path = if matches!(request, Request::Signal) { self.next_path(output) } else { PathBuf::new() };
        let work = || {
            self.listeners.clear();
            let _ = match request {
                // The client tells a message from a recording by its first bytes, and checks the recording's end.
                Request::Client(mut client) => {
                    let _ = write(&mut client).or_else(|error| write!(client, "{error}"));
                    write!(far_end, "+")
                }
                Request::Signal => match write_whole(&path, write) {
                    Ok(()) => write!(far_end, "+wrote a snapshot to {}", path.display()),
                    Err(error) => write!(far_end, "-cannot write a snapshot to {}: {error}", path.display()),
                },
            };
            0
        };
        self.helper = Some(Helper { pid: process::spawn_helper(work).map_err(failed)?, line });
        Ok(())
    }

    /// `out.cpg` gives `out.snapshot-1.cpg`, or the first later number that is free.
    fn next_path(&mut self, output: &Path) -> PathBuf {
        let stem =
            if output.extension().is_some_and(|end| end == "cpg") { output.with_extension("") } else { output.into() };
        loop {
            self.signals_served += 1;
            let path = stem.with_added_extension(format!("snapshot-{}.cpg", self.signals_served));
            if path.symlink_metadata().is_err() {
                return path;
            }
        }
    }

    /// What the helper has to tell the user, if it is done or we `wait` until it is.
    pub fn outcome(&mut self, wait: bool) -> Option<Result<String, String>> {
        let is_done = |helper: &mut Helper| {
            let mut line = [PollFd::new(helper.line.as_fd(), PollFlags::POLLIN)];
            wait || poll(&mut line, PollTimeout::ZERO).is_ok_and(|ready| ready > 0)
        };
        let (mut helper, mut message) = (self.helper.take_if(is_done)?, String::new());
        let _ = helper.line.read_to_string(&mut message);
        process::reap(helper.pid);
        match message.split_at_checked(1) {
            Some(("+", text)) => (!text.is_empty()).then(|| Ok(text.into())),
            Some((_, text)) => Some(Err(text.into())),
            None => Some(Err(
                "the process that was writing a snapshot was killed; check the free memory, and ask again".into(),
            )),
        }
    }

    pub fn close(&mut self) {
        self.listeners.clear();
    }
}

/// The file gets its name only when it is complete, since whoever sent the signal can only watch for it.
fn write_whole(path: &Path, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    let mut hidden = std::ffi::OsString::from(".");
    hidden.push(path.file_name().unwrap_or_default());
    let partial = path.with_file_name(hidden).with_added_extension(Pid::this().to_string());
    let mut file = OpenOptions::new().write(true).create_new(true).mode(MODE).open(&partial)?;
    write(&mut file).and_then(|()| fs::rename(&partial, path)).inspect_err(|_| _ = fs::remove_file(&partial))
}
