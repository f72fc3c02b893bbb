//! Starting, watching and reaping processes.

use std::ffi::{CStr, CString, c_char};
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::{io, ptr};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::personality::{self, Persona};
use nix::unistd::Pid;

use super::checked;
use crate::procfs;

/// What a copy of this process shares with it, and whether a plain `wait` sees the copy.
#[derive(Debug, Clone, Copy)]
pub enum Kinship {
    /// As after `fork`.
    Child,
    /// It raises no `SIGCHLD`, and only a wait with `__WALL` sees it.
    Hidden,
    /// Hidden, and sharing descriptors and directory, as the runtime's threads do.
    Thread,
}

/// Runs `body` in a copy of this process, which then exits with the result. No `pthread_atfork` handler runs, so call
/// it only while this is the one thread.
pub fn spawn_copy(kinship: Kinship, body: impl FnOnce() -> i32) -> io::Result<Pid> {
    let flags = match kinship {
        Kinship::Child => libc::SIGCHLD,
        Kinship::Hidden => 0,
        Kinship::Thread => libc::CLONE_FILES | libc::CLONE_FS,
    };
    // SAFETY: without `CLONE_VM` the copy has its own memory, and it never returns from this function.
    branch(checked(unsafe { libc::syscall(libc::SYS_clone, flags as u64, 0_u64, 0_u64, 0_u64, 0_u64) })?, body)
}

/// As [`spawn_copy`], for a collector, which may have other threads or else a libc that is not yet initialised.
pub fn spawn_helper(body: impl FnOnce() -> i32) -> io::Result<Pid> {
    if procfs::threads(Pid::this()) == Some(1) {
        return spawn_copy(Kinship::Hidden, body);
    }
    // SAFETY: libc keeps its allocator usable in the copy, and the other thread takes no other lock.
    branch(checked(unsafe { libc::fork() })?, body)
}

/// Returns in the original. In the copy, where `pid` is 0, it runs `body` and exits.
fn branch(pid: i64, body: impl FnOnce() -> i32) -> io::Result<Pid> {
    if pid != 0 {
        return Ok(Pid::from_raw(pid as i32));
    }
    let status = body();
    loop {
        // SAFETY: it ends the copy without running the original's exit handlers.
        unsafe { libc::syscall(libc::SYS_exit_group, status) };
    }
}

/// Returns only on failure. A file in no known format is run by the shell, as `env` does.
pub fn execute(path: &CStr, arguments: &[CString], environment: &[CString]) -> io::Error {
    let pointers = |strings: &[CString]| -> Vec<*const c_char> {
        strings.iter().map(|string| string.as_ptr()).chain([ptr::null()]).collect()
    };
    // SAFETY: both lists end with a null pointer, and their strings outlive the call.
    unsafe { libc::execvpe(path.as_ptr(), pointers(arguments).as_ptr(), pointers(environment).as_ptr()) };
    io::Error::last_os_error()
}

fn wait_with(pid: i32, flags: i32) -> io::Result<Option<(Pid, ExitStatus)>> {
    loop {
        let mut status = 0;
        // SAFETY: `status` is valid for the write.
        match checked(unsafe { libc::waitpid(pid, &raw mut status, flags | libc::__WALL) }) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => {
                return result.map(|pid| (pid > 0).then(|| (Pid::from_raw(pid as i32), ExitStatus::from_raw(status))));
            }
        }
    }
}

/// Waits for a child to end. Gives `None` if it is no child of ours.
pub fn reap(pid: Pid) -> Option<ExitStatus> {
    wait_with(pid.as_raw(), 0).ok().flatten().map(|(_, status)| status)
}

/// A child that has ended, stopped or continued, if there is one now.
pub fn next_change() -> Option<(Pid, ExitStatus)> {
    wait_with(-1, libc::WNOHANG | libc::WUNTRACED | libc::WCONTINUED).ok().flatten()
}

/// Asks for syscall user dispatch with a selector that no process can have, so that nothing changes.
pub fn probe_syscall_dispatch() -> io::Result<()> {
    const PR_SET_SYSCALL_USER_DISPATCH: i32 = 59;
    const ON: u64 = 1;
    const KERNEL_ADDRESS: u64 = 0xffff_ffff_ffff_f000;
    // SAFETY: the kernel rejects the selector before it changes anything.
    match checked(unsafe { libc::prctl(PR_SET_SYSCALL_USER_DISPATCH, ON, 0_u64, u64::MAX >> 1, KERNEL_ADDRESS) }) {
        Err(error) if error.raw_os_error() != Some(libc::EFAULT) => Err(error),
        _ => Ok(()),
    }
}

pub fn has_file_capabilities(path: &CStr) -> bool {
    // SAFETY: both names are C strings, and with a size of 0 nothing is written.
    unsafe { libc::getxattr(path.as_ptr(), c"security.capability".as_ptr(), ptr::null_mut(), 0) > 0 }
}

/// A pidfd: it names one process, even after its number is reused.
pub struct ProcessHandle(OwnedFd);

impl ProcessHandle {
    pub fn open(pid: Pid) -> io::Result<Self> {
        // SAFETY: it touches no memory.
        let descriptor = checked(unsafe { libc::syscall(libc::SYS_pidfd_open, pid.as_raw(), 0) })?;
        // SAFETY: the descriptor is new, and nobody else owns it.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(descriptor as RawFd) }))
    }

    pub fn descriptor(&self) -> RawFd {
        self.0.as_raw_fd()
    }

    pub fn has_ended(&self) -> bool {
        poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO).is_ok_and(|ready| ready > 0)
    }

    /// The `wait` status of a process that its parent has reaped. Linux keeps it from 6.15 on.
    pub fn reaped_status(&self) -> Option<u32> {
        const PIDFD_GET_INFO: libc::Ioctl = 0xc040_ff0b;
        const PIDFD_INFO_EXIT: u32 = 8;
        // The first `struct pidfd_info`: it starts with the mask and ends with the status.
        let mut information = [0_u32; 16];
        information[0] = PIDFD_INFO_EXIT;
        // SAFETY: the request's number holds the buffer's size, 64 bytes.
        let result = unsafe { libc::ioctl(self.descriptor(), PIDFD_GET_INFO, information.as_mut_ptr()) };
        (result == 0 && information[0] & PIDFD_INFO_EXIT != 0).then_some(information[15])
    }

    /// A duplicate of one of the process's descriptors. It takes the right to trace the process.
    pub fn duplicate(&self, descriptor: RawFd) -> io::Result<File> {
        // SAFETY: it touches no memory.
        let duplicate = checked(unsafe { libc::syscall(libc::SYS_pidfd_getfd, self.descriptor(), descriptor, 0) })?;
        // SAFETY: the descriptor is new, and nobody else owns it.
        Ok(unsafe { File::from_raw_fd(duplicate as RawFd) })
    }
}

/// Switches address randomisation off from the next `exec` on, and says whether that is a change.
pub fn fix_addresses() -> bool {
    personality::get().is_ok_and(|old| {
        !old.contains(Persona::ADDR_NO_RANDOMIZE) && personality::set(old | Persona::ADDR_NO_RANDOMIZE).is_ok()
    })
}

pub fn randomise_addresses() {
    let _ = personality::get().and_then(|old| personality::set(old - Persona::ADDR_NO_RANDOMIZE));
}
