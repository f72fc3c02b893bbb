//! Thread ids that repeat from run to run. `gettid` gives them, and calls that take one get the kernel's instead.
//!
//! The main thread keeps the process id, which other processes know it by.

use std::sync::atomic::Ordering::Relaxed;

use libc::*;

use crate::sys::text::Text;
use crate::threads::Thread;
use crate::world::world;

/// Above any id that the kernel gives.
const FIRST: u32 = 1 << 24;

/// The kernel's id for a thread of ours that is alive. Any other `id` stays as it is.
pub fn kernel_id(id: u32) -> u32 {
    let number = id.checked_sub(FIRST).filter(|_| super::is_on());
    number.and_then(|number| world().threads.id_of(number)).unwrap_or(id)
}

/// Puts the kernel's id in the argument of a system call that names a thread.
#[expect(non_upper_case_globals, reason = "libc's names")]
pub fn use_kernel_id(syscall: i64, arguments: &mut [usize; 6]) {
    let index = match syscall {
        SYS_kill
        | SYS_tkill
        | SYS_rt_sigqueueinfo
        | SYS_get_robust_list
        | SYS_prlimit64
        | SYS_pidfd_open
        | SYS_process_vm_readv
        | SYS_process_vm_writev
        | SYS_sched_setaffinity
        | SYS_sched_getaffinity
        | SYS_sched_setparam
        | SYS_sched_getparam
        | SYS_sched_setscheduler
        | SYS_sched_getscheduler
        | SYS_sched_setattr
        | SYS_sched_getattr
        | SYS_sched_rr_get_interval
        | SYS_getpgid
        | SYS_getsid => 0,
        SYS_tgkill
        | SYS_rt_tgsigqueueinfo
        | SYS_setpriority
        | SYS_getpriority
        | SYS_ioprio_set
        | SYS_ioprio_get
        | SYS_ptrace
        | SYS_perf_event_open => 1,
        _ => return,
    };
    let id = arguments[index] as u32;
    if kernel_id(id) != id {
        arguments[index] = kernel_id(id) as usize;
    }
}

/// `path` with the kernel's ids, if it is in `/proc` and has one of ours.
pub fn kernel_path(path: &[u8]) -> Option<Text> {
    let (mut rewritten, mut has_ours) = (Text::of(format_args!("/proc")), false);
    for part in path.strip_prefix(b"/proc/")?.split(|&byte| byte == b'/') {
        let id = str::from_utf8(part).ok().and_then(|digits| digits.parse().ok());
        rewritten.push(b"/");
        match id.filter(|&id| kernel_id(id) != id) {
            Some(id) => rewritten.push(Text::of(format_args!("{}", kernel_id(id))).as_bytes()),
            None => rewritten.push(part),
        }
        has_ours |= id.is_some_and(|id| kernel_id(id) != id);
    }
    has_ours.then_some(rewritten)
}

impl Thread {
    /// What `gettid` gives. glibc keeps the kernel's id for its own use.
    pub fn visible_id(&self) -> u32 {
        if super::is_on() && !self.is_main() { FIRST + self.number } else { self.slot.tid.load(Relaxed) }
    }

    /// Runs `work` with the kernel's id in the field at `address`, if that holds one of ours.
    pub fn with_kernel_id_at<R>(&mut self, address: usize, work: impl FnOnce(&mut Self) -> R) -> R {
        let ours = super::is_on().then(|| self.read(address).ok()).flatten().filter(|&id| kernel_id(id) != id);
        ours.inspect(|&id| _ = self.write(address, kernel_id(id)));
        let result = work(self);
        ours.inspect(|&id| _ = self.write(address, id));
        result
    }
}
