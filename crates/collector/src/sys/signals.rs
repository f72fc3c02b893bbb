//! Signals by number, the real-time ones included, taken synchronously.

use std::mem::MaybeUninit;
use std::ptr;

use nix::unistd::Pid;

/// The size of the kernel's signal set.
const SET_BYTES: usize = 8;

/// A thread's set of blocked signals.
#[derive(Debug, Clone, Copy)]
pub struct Mask(u64);

impl Mask {
    pub const ALL: Self = Self(u64::MAX);

    fn only(signal: i32) -> Self {
        Self(1 << (signal - 1))
    }

    /// Makes this the calling thread's mask, and returns the one before.
    pub fn install(self) -> Self {
        let mut old = 0_u64;
        // SAFETY: both sets have the size given.
        unsafe {
            libc::syscall(libc::SYS_rt_sigprocmask, libc::SIG_SETMASK, &raw const self.0, &raw mut old, SET_BYTES)
        };
        Self(old)
    }
}

/// A signal that was taken from the pending set.
pub struct Received(libc::siginfo_t);

impl Received {
    pub fn signal(&self) -> i32 {
        self.0.si_signo
    }

    pub fn is_from_kernel(&self) -> bool {
        self.0.si_code == libc::SI_KERNEL
    }

    /// Whether it came from [`raise`].
    pub fn is_own(&self) -> bool {
        // SAFETY: a signal with this code names its sender.
        self.0.si_code == libc::SI_TKILL && unsafe { self.0.si_pid() } == Pid::this().as_raw()
    }

    /// Sends it on, with its value if it came from `sigqueue`.
    pub fn forward(&self, to: Pid) {
        if self.0.si_code == libc::SI_QUEUE {
            // SAFETY: the kernel only reads the information.
            unsafe { libc::syscall(libc::SYS_rt_sigqueueinfo, to.as_raw(), self.signal(), &raw const self.0) };
        } else {
            send(to, self.signal());
        }
    }
}

fn take(set: Mask, timeout: Option<&libc::timespec>) -> Option<Received> {
    let mut information = MaybeUninit::<libc::siginfo_t>::zeroed();
    let timeout = timeout.map_or(ptr::null(), ptr::from_ref);
    // SAFETY: each pointer is null or valid for its type, and all zeros is a valid `siginfo_t`.
    unsafe {
        let signal =
            libc::syscall(libc::SYS_rt_sigtimedwait, &raw const set.0, information.as_mut_ptr(), timeout, SET_BYTES);
        (signal > 0).then(|| Received(information.assume_init()))
    }
}

/// Waits for any blocked signal. Gives `None` if the wait was interrupted.
pub fn wait() -> Option<Received> {
    take(Mask::ALL, None)
}

/// Takes `signal` if it is pending.
pub fn take_pending(signal: i32) -> Option<Received> {
    take(Mask::only(signal), Some(&libc::timespec { tv_sec: 0, tv_nsec: 0 }))
}

pub fn is_pending(signal: i32) -> bool {
    let mut pending = 0_u64;
    // SAFETY: the set has the size given.
    unsafe { libc::syscall(libc::SYS_rt_sigpending, &raw mut pending, SET_BYTES) };
    pending & Mask::only(signal).0 != 0
}

/// Sends `signal` to the calling thread.
pub fn raise(signal: i32) {
    // SAFETY: it touches no memory.
    unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), libc::gettid(), signal) };
}

pub fn send(to: Pid, signal: i32) {
    // SAFETY: it touches no memory.
    unsafe { libc::kill(to.as_raw(), signal) };
}

/// Ignores `signal`, or gives it its default action. Says whether it was ignored before.
pub fn set_ignored(signal: i32, ignored: bool) -> bool {
    // SAFETY: neither disposition runs any code.
    unsafe { libc::signal(signal, if ignored { libc::SIG_IGN } else { libc::SIG_DFL }) == libc::SIG_IGN }
}

/// Takes the default action of `signal` if it is pending.
pub fn let_through(signal: i32) {
    set_ignored(signal, false);
    Mask(!Mask::only(signal).0).install().install();
}

/// Takes the default action of `signal` now, even if it is blocked.
pub fn act_by_default(signal: i32) {
    set_ignored(signal, false);
    raise(signal);
    let_through(signal);
}
