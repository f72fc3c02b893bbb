//! Tells a signal sent to the whole process group from one sent to the recorder alone.
//!
//! The program has already had the first kind, and must be given the second. Nothing in a signal says which it is, so an
//! idle process stays in the group, with every signal blocked, and is asked whether it got the same one. The kernel
//! signals a group's newest member first, so by then it has.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use nix::sys::prctl;
use nix::unistd::{Pid, setpgid};

use crate::procfs;
use crate::sys::process::{self, Kinship};
use crate::sys::{descriptors, signals};

/// It answers at once unless someone has stopped it.
const PATIENCE: Duration = Duration::from_secs(1);

pub struct Witness {
    pid: Pid,
    line: UnixStream,
    reaped: bool,
}

impl Witness {
    /// The caller must have one thread, and every signal blocked.
    pub fn start() -> io::Result<Self> {
        let (line, far_end) = UnixStream::pair()?;
        line.set_read_timeout(Some(PATIENCE))?;
        let pid = process::spawn_copy(Kinship::Child, || answer_questions(&far_end))?;
        Ok(Self { pid, line, reaped: false })
    }

    pub fn also_received(&mut self, signal: i32) -> io::Result<bool> {
        // A SIGSTOP for the group was followed by a SIGCONT for us alone.
        if signal == libc::SIGCONT && procfs::is_stopped(self.pid) {
            signals::send(self.pid, libc::SIGCONT);
            return self.ask(signal).map(|_| false);
        }
        self.ask(signal)
    }

    fn ask(&mut self, signal: i32) -> io::Result<bool> {
        let mut answer = [0];
        self.line.write_all(&[signal as u8])?;
        self.line.read_exact(&mut answer)?;
        await_group_signals();
        Ok(answer != [0])
    }

    /// To be told of each child that is reaped, after which its number may be another's.
    pub fn note_reaped(&mut self, child: Pid) {
        self.reaped |= child == self.pid;
    }
}

impl Drop for Witness {
    fn drop(&mut self) {
        if !self.reaped {
            signals::send(self.pid, libc::SIGKILL);
            process::reap(self.pid);
        }
    }
}

/// Returns once any signal that the witness has had has reached the rest of the group. The kernel signals a group under
/// the lock that `setpgid` takes, even for a process that cannot exist.
fn await_group_signals() {
    let nobody = Pid::from_raw(i32::MAX);
    let _ = setpgid(nobody, nobody);
}

/// Ends when the recorder does.
fn answer_questions(mut line: &UnixStream) -> i32 {
    descriptors::close_all_except(&[line.as_raw_fd()]);
    take_own_name();
    let mut signal = [0];
    while line.read_exact(&mut signal).is_ok() {
        let _ = line.write_all(&[signals::take_pending(signal[0].into()).is_some().into()]);
    }
    0
}

/// Whoever signals the recorder by its name or command line must not hit the witness too.
fn take_own_name() {
    let name = c"signal-witness";
    let _ = prctl::set_name(name);
    if let Some(addresses) = procfs::argument_addresses(Pid::this())
        && let Ok(memory) = File::options().write(true).open("/proc/self/mem")
    {
        let length = addresses.end.saturating_sub(addresses.start) as usize;
        let mut command_line = name.to_bytes()[..name.count_bytes().min(length.saturating_sub(1))].to_vec();
        command_line.resize(length, 0);
        let _ = memory.write_all_at(&command_line, addresses.start);
    }
}
