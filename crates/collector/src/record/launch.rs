//! Starts the program in the state that it would natively have had, but for two variables and two descriptors.

use std::ffi::CString;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use inspector_channel::DESCRIPTOR_VARIABLE;
use nix::fcntl::{FcntlArg, FdFlag, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::unistd::{Pid, dup2_stdin, dup2_stdout};

use super::program::cannot_run;
use super::{FAILED, Refusal, Request};
use crate::checks::{refused, without_file_size_limit};
use crate::options::value_of;
use crate::sys::descriptors;
use crate::sys::process::{self, Kinship};
use crate::sys::signals::{self, Mask};

const PRELOAD_VARIABLE: &str = "LD_PRELOAD";

/// The state in which this process was started, which Rust changes before `main`.
#[derive(Debug, Clone, Default)]
pub struct Inherited {
    /// Every entry, in order, well-formed or not.
    pub environment: Vec<Vec<u8>>,
    pub sigpipe_ignored: bool,
    /// For standard input, output and error.
    pub closed: [bool; 3],
}

/// The runtime's library, in a file that exists only in memory.
pub struct Library(File);

impl Library {
    pub fn serve(contents: &[u8]) -> Result<Self, String> {
        let create = || -> io::Result<Self> {
            let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
            let mut file = File::from(memfd_create(c"libinspector.so", flags)?);
            file.write_all(contents)?;
            let seals =
                SealFlag::F_SEAL_WRITE | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_SEAL;
            fcntl(&file, FcntlArg::F_ADD_SEALS(seals))?;
            Ok(Self(file))
        };
        without_file_size_limit(create).map_err(|error| refused("memfd_create", &error))
    }

    /// It has no space or colon, either of which would end an entry of `LD_PRELOAD`.
    pub fn path(&self) -> String {
        format!("/proc/self/fd/{}", self.0.as_raw_fd())
    }
}

pub struct Launch<'a> {
    pub request: &'a Request<'a>,
    pub path: &'a Path,
    pub library: &'a Library,
    pub channel: OwnedFd,
}

impl Launch<'_> {
    /// Returns once `exec` has succeeded, with every signal blocked in this process.
    pub fn start(self) -> Result<Pid, Refusal> {
        let (mut errors, mut error_sender) = io::pipe().map_err(|error| refused("pipe", &error))?;
        let mask = Mask::ALL.install();
        // While it is ignored, the kernel discards the program's status.
        let sigchld_ignored = signals::set_ignored(libc::SIGCHLD, false);
        let program = process::spawn_copy(Kinship::Child, || {
            signals::set_ignored(libc::SIGCHLD, sigchld_ignored);
            let errno = self.become_program(mask).raw_os_error().unwrap_or(libc::EINVAL);
            let _ = error_sender.write_all(&errno.to_ne_bytes());
            FAILED.into()
        })
        .map_err(|error| refused("clone", &error))?;
        drop(error_sender);

        let mut errno = [0; 4];
        if errors.read_exact(&mut errno).is_ok() {
            process::reap(program);
            return Err(cannot_run(self.path, &io::Error::from_raw_os_error(i32::from_ne_bytes(errno))));
        }
        release_inherited_descriptors();
        Ok(program)
    }

    fn become_program(&self, mask: Mask) -> io::Error {
        let Request { program, arguments, inherited, .. } = *self.request;
        let c_string = |bytes: &[u8]| CString::new(bytes).unwrap_or_default();
        let arguments: Vec<_> = [program].into_iter().chain(arguments).map(|word| c_string(word.as_bytes())).collect();
        let environment = environment(&inherited.environment, &self.library.path(), self.channel.as_raw_fd());
        let environment: Vec<_> = environment.iter().map(|entry| c_string(entry)).collect();

        for passed in [self.library.0.as_fd(), self.channel.as_fd()] {
            let _ = fcntl(passed, FcntlArg::F_SETFD(FdFlag::empty()));
        }
        let (input, output, error) = (io::stdin(), io::stdout(), io::stderr());
        for (stream, closed) in [input.as_fd(), output.as_fd(), error.as_fd()].into_iter().zip(inherited.closed) {
            if closed {
                let _ = fcntl(stream, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC));
            }
        }
        if self.request.options.settings.deterministic {
            process::fix_addresses();
        }
        signals::set_ignored(libc::SIGPIPE, inherited.sigpipe_ignored);
        mask.install();
        process::execute(&c_string(self.path.as_os_str().as_bytes()), &arguments, &environment)
    }
}

/// Existing entries keep their places, so that the program sees its usual order once the runtime has undone this.
fn environment(inherited: &[Vec<u8>], library: &str, channel: i32) -> Vec<Vec<u8>> {
    let preload = format!("{PRELOAD_VARIABLE}={library}").into_bytes();
    let mut entries: Vec<_> = inherited
        .iter()
        .filter(|entry| value_of(entry, DESCRIPTOR_VARIABLE).is_none())
        .map(|entry| value_of(entry, PRELOAD_VARIABLE).map_or(entry.clone(), |old| [&preload, &b":"[..], old].concat()))
        .collect();
    if !entries.iter().any(|entry| value_of(entry, PRELOAD_VARIABLE).is_some()) {
        entries.push(preload);
    }
    entries.push(format!("{DESCRIPTOR_VARIABLE}={channel}").into_bytes());
    entries
}

/// When the program closes a pipe, the other end must see it, so we may hold no copy.
fn release_inherited_descriptors() {
    descriptors::close_inherited();
    if let Ok(null) = File::options().read(true).write(true).open("/dev/null") {
        let _ = dup2_stdin(&null);
        let _ = dup2_stdout(&null);
    }
}

#[cfg(test)]
mod tests {
    use super::environment;

    fn changed(entries: &[&str]) -> Vec<String> {
        let entries: Vec<_> = entries.iter().map(|entry| entry.as_bytes().to_vec()).collect();
        environment(&entries, "lib", 5).into_iter().map(|entry| String::from_utf8(entry).unwrap()).collect()
    }

    #[test]
    fn only_two_variables_change() {
        assert_eq!(changed(&["B=1", "odd", "A="]), ["B=1", "odd", "A=", "LD_PRELOAD=lib", "INSPECTOR_CHANNEL=5"]);
        assert_eq!(changed(&["LD_PRELOAD=x y", "A=1"]), ["LD_PRELOAD=lib:x y", "A=1", "INSPECTOR_CHANNEL=5"]);
        assert_eq!(changed(&["INSPECTOR_CHANNEL=9", "LD_PRELOAD="]), ["LD_PRELOAD=lib:", "INSPECTOR_CHANNEL=5"]);
    }
}
