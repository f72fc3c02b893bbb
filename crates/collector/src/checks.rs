//! What a recording needs from the system. `record`, bare preloading and `doctor` all go through this one table.

use std::fs;
use std::io;
use std::os::fd::OwnedFd;

use inspector_channel::Channel;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};
use nix::unistd::{Pid, getuid};

use crate::sys::memory::MappedChannel;
use crate::sys::process::{self, Kinship, ProcessHandle};

/// The least address space in which the runtime can lay out its store.
const RUNTIME_ADDRESS_SPACE: u64 = 12 << 30;
const FEWEST_DESCRIPTORS: u64 = 32;
/// The recorder's three tasks, the program, and a few threads.
const FEWEST_PROCESSES: u64 = 8;

pub struct Check {
    pub name: &'static str,
    /// Fails with the reason and the remedy.
    pub run: fn() -> Result<(), String>,
}

pub const CHECKS: &[Check] = &[
    Check { name: "descriptor limit", run: descriptor_limit },
    Check { name: "file size limit", run: file_size_limit },
    Check { name: "address space limit", run: address_space_limit },
    Check { name: "process limit", run: process_limit },
    Check { name: "/proc", run: proc_mounted },
    Check { name: "syscall user dispatch", run: syscall_dispatch },
    Check { name: "memfd_create", run: memory_files },
    Check { name: "pidfd_open", run: process_handles },
    Check { name: "clone", run: thread_processes },
];

/// Fails with the first check that does.
pub(crate) fn check_system() -> Result<(), String> {
    CHECKS.iter().try_for_each(|check| (check.run)())
}

/// Processor features that a recording can do without, and whether the kernel offers each.
pub fn hardware_features() -> [(&'static str, bool); 2] {
    let is_precise = |unit| {
        fs::read_to_string(format!("/sys/bus/event_source/devices/{unit}/caps/max_precise"))
            .is_ok_and(|level| level.trim() != "0")
    };
    let has_pebs_flag = fs::read_to_string("/proc/cpuinfo")
        .is_ok_and(|processors| processors.split_whitespace().any(|flag| flag == "pebs"));
    [
        ("Intel PT", fs::exists("/sys/bus/event_source/devices/intel_pt").unwrap_or(false)),
        ("PEBS", has_pebs_flag && ["cpu", "cpu_core"].into_iter().any(is_precise)),
    ]
}

/// The soft and the hard limit.
fn limits(resource: Resource) -> (u64, u64) {
    getrlimit(resource).unwrap_or((RLIM_INFINITY, RLIM_INFINITY))
}

/// Raises a soft limit to the hard one, and returns the pair as it was.
pub(crate) fn lift_limit(resource: Resource) -> (u64, u64) {
    let (soft, hard) = limits(resource);
    let _ = setrlimit(resource, hard, hard);
    (soft, hard)
}

/// Files in memory count against the file size limit, which is meant for those on disk.
pub(crate) fn without_file_size_limit<T>(work: impl FnOnce() -> T) -> T {
    let (soft, hard) = lift_limit(Resource::RLIMIT_FSIZE);
    let result = work();
    let _ = setrlimit(Resource::RLIMIT_FSIZE, soft, hard);
    result
}

pub(crate) fn create_channel() -> Result<(MappedChannel, OwnedFd), String> {
    without_file_size_limit(MappedChannel::create).map_err(|error| {
        format!("cannot map the memory shared with the collector: {error}; raise `ulimit -v` and `ulimit -n`")
    })
}

fn descriptor_limit() -> Result<(), String> {
    match limits(Resource::RLIMIT_NOFILE).0 {
        FEWEST_DESCRIPTORS.. => Ok(()),
        limit => Err(format!(
            "the limit on open descriptors is {limit}, and recording needs {FEWEST_DESCRIPTORS}; raise it with `ulimit -n`"
        )),
    }
}

fn file_size_limit() -> Result<(), String> {
    match limits(Resource::RLIMIT_FSIZE).1 {
        RLIM_INFINITY => Ok(()),
        limit => Err(format!(
            "the hard limit on file size is {limit} bytes, and the program's memory is kept in a sparse in-memory file \
             of terabytes; record from a shell without `ulimit -f`, or set only the soft limit with `ulimit -S -f`"
        )),
    }
}

fn address_space_limit() -> Result<(), String> {
    let needed = RUNTIME_ADDRESS_SPACE + size_of::<Channel>() as u64;
    match limits(Resource::RLIMIT_AS).0 {
        limit if limit >= needed => Ok(()),
        limit => Err(format!(
            "the address space is limited to {} MB, and recording reserves {} GB, little of which it uses; raise the \
             limit with `ulimit -v unlimited`",
            limit >> 20,
            needed.div_ceil(1 << 30)
        )),
    }
}

fn process_limit() -> Result<(), String> {
    match limits(Resource::RLIMIT_NPROC).0 {
        // The kernel does not hold root to it.
        limit if limit >= FEWEST_PROCESSES || getuid().is_root() => Ok(()),
        limit => Err(format!(
            "the limit on processes is {limit}, and recording needs at least {FEWEST_PROCESSES}; raise it with `ulimit -u`"
        )),
    }
}

fn proc_mounted() -> Result<(), String> {
    match fs::read_link("/proc/self") {
        Ok(own) if own.as_os_str() == Pid::this().to_string().as_str() => Ok(()),
        _ => {
            Err("/proc is missing, or belongs to another PID namespace; mount it with `mount -t proc proc /proc`"
                .into())
        }
    }
}

fn syscall_dispatch() -> Result<(), String> {
    process::probe_syscall_dispatch().map_err(|error| match error.raw_os_error() {
        Some(libc::EINVAL) => {
            "this kernel has no syscall user dispatch; use Linux 5.11 or later, and not an emulation of it".into()
        }
        _ => refused("prctl(PR_SET_SYSCALL_USER_DISPATCH)", &error),
    })
}

fn memory_files() -> Result<(), String> {
    memfd_create(c"inspector-check", MFdFlags::MFD_CLOEXEC)
        .map(drop)
        .map_err(|errno| refused("memfd_create", &errno.into()))
}

fn process_handles() -> Result<(), String> {
    ProcessHandle::open(Pid::this()).map(drop).map_err(|error| refused("pidfd_open", &error))
}

fn thread_processes() -> Result<(), String> {
    let probe = process::spawn_copy(Kinship::Thread, || 0).map_err(|error| refused("clone", &error))?;
    process::reap(probe);
    Ok(())
}

/// Explains the failure of a system call that recording cannot do without.
pub(crate) fn refused(call: &str, error: &io::Error) -> String {
    let remedy = match error.raw_os_error() {
        Some(libc::EAGAIN) => "raise the limit on processes (`ulimit -u`, or the container's pids limit)",
        Some(libc::EMFILE | libc::ENFILE) => "raise the limit on open descriptors (`ulimit -n`)",
        Some(libc::ENOMEM) => "free some memory, or raise `ulimit -v`",
        _ => "if this is a container or a sandbox, allow the call in its seccomp profile",
    };
    format!("recording needs {call}, which failed: {error}; {remedy}")
}
