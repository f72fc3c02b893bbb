//! Reads `/proc/PID/stat`.

use std::fs;
use std::ops::Range;
use std::str::FromStr;

use nix::unistd::Pid;

/// The field with this number in proc(5).
fn field<T: FromStr>(pid: Pid, number: usize) -> Option<T> {
    const FIRST_AFTER_NAME: usize = 3;
    let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
    let after_name = stat.rsplit(|&byte| byte == b')').next()?;
    str::from_utf8(after_name).ok()?.split_whitespace().nth(number - FIRST_AFTER_NAME)?.parse().ok()
}

pub fn is_stopped(pid: Pid) -> bool {
    field(pid, 3) == Some('T')
}

pub fn parent(pid: Pid) -> Option<Pid> {
    field(pid, 4).map(Pid::from_raw)
}

pub fn threads(pid: Pid) -> Option<u32> {
    field(pid, 20)
}

/// Where the process keeps its command line.
pub fn argument_addresses(pid: Pid) -> Option<Range<u64>> {
    Some(field(pid, 48)?..field(pid, 49)?)
}

/// The `wait` status of a process that was killed and is not yet reaped. Zero is left out, because the kernel also
/// shows it to those who may not know.
pub fn zombie_status(pid: Pid) -> Option<u32> {
    field(pid, 52).filter(|&status| status != 0)
}
