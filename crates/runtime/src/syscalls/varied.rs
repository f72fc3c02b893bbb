//! Calls whose buffers or scope depend on their arguments.

use std::sync::atomic::Ordering;

use inspector_format::note::{Note, SwitchReason};
use libc::*;

use super::buffers::Buffer::{self, *};
use super::buffers::Length::*;
use super::table::{EVENTS, FD_SETS, POLLED};
use super::{Request, Scope, Spec, Transfer};
use crate::log::{files::identify, notes::note};
use crate::signals::KICK;
use crate::sys;
use crate::sys::gate::Outcome;
use crate::threads::Thread;
use crate::world::world;

const INT: usize = size_of::<c_int>();

pub fn fcntl(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    const F_SETOWN_EX: i32 = 15;
    const F_GETOWN_EX: i32 = 16;
    const F_GET_RW_HINT: i32 = 1035;
    const F_SET_RW_HINT: i32 = 1036;
    const F_GET_FILE_RW_HINT: i32 = 1037;
    const F_SET_FILE_RW_HINT: i32 = 1038;
    const LOCK: usize = size_of::<flock>();
    if world().descriptors.is_ours(request.int(0)) {
        return Err(super::files::EBADF).into();
    }
    let (scope, buffers): (_, &[Buffer]) = match request.int(1) {
        // Others are told which process holds a lock.
        F_SETLK | F_SETLKW => (Scope::Leader, &[In(2, Bytes(LOCK))]),
        F_SETLEASE | F_NOTIFY => (Scope::Leader, &[]),
        F_OFD_SETLK | F_OFD_SETLKW => {
            world().process.locks_open_files.store(true, Ordering::Relaxed);
            (Scope::Here, &[In(2, Bytes(LOCK))])
        }
        F_GETLK | F_OFD_GETLK => (Scope::Here, &[Both(2, Bytes(LOCK))]),
        F_SETOWN_EX => {
            let owner = request.arguments[2].wrapping_add(INT);
            return thread
                .with_kernel_id_at(owner, |thread| thread.forward_to(request, Scope::Here, &[In(2, Bytes(8))]));
        }
        F_SET_RW_HINT | F_SET_FILE_RW_HINT => (Scope::Here, &[In(2, Bytes(8))]),
        F_GETOWN_EX | F_GET_RW_HINT | F_GET_FILE_RW_HINT => (Scope::Here, &[Out(2, Bytes(8))]),
        _ => (Scope::Here, &[]),
    };
    thread.forward_to(request, scope, buffers)
}

pub fn ioctl(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    /// The kernel's `termios` is smaller than glibc's.
    const TERMIOS: usize = 36;
    const TERMIOS2: usize = size_of::<termios2>();
    const WINDOW: usize = size_of::<winsize>();
    const INTERFACE: usize = size_of::<ifreq>();
    const BLKGETSIZE64: u64 = 0x8008_1272;
    const SIOCATMARK: u64 = 0x8905;
    let (scope, buffers): (_, &[Buffer]) = match request.arguments[1] as u32 as u64 {
        TCGETS => (Scope::Here, &[Out(2, Bytes(TERMIOS))]),
        TCGETS2 => (Scope::Here, &[Out(2, Bytes(TERMIOS2))]),
        TCSETS | TCSETSW | TCSETSF => (Scope::Here, &[In(2, Bytes(TERMIOS))]),
        TCSETS2 | TCSETSW2 | TCSETSF2 => (Scope::Here, &[In(2, Bytes(TERMIOS2))]),
        TIOCGWINSZ | BLKGETSIZE64 => (Scope::Here, &[Out(2, Bytes(WINDOW))]),
        TIOCSWINSZ => (Scope::Here, &[In(2, Bytes(WINDOW))]),
        FIONREAD | TIOCOUTQ | TIOCGPTN | TIOCMGET | TIOCGETD | BLKSSZGET | BLKPBSZGET | BLKIOMIN | BLKIOOPT
        | SIOCATMARK | SIOCOUTQNSD | FS_IOC_GETFLAGS => (Scope::Here, &[Out(2, Bytes(INT))]),
        FIONBIO | FIOASYNC | TIOCSPTLCK | TIOCPKT | TIOCMSET | TIOCMBIS | TIOCMBIC | FS_IOC_SETFLAGS => {
            (Scope::Here, &[In(2, Bytes(INT))])
        }
        FICLONERANGE => (Scope::Here, &[In(2, Bytes(size_of::<file_clone_range>()))]),
        SIOCGIFNAME | SIOCGIFINDEX | SIOCGIFFLAGS | SIOCGIFADDR | SIOCGIFDSTADDR | SIOCGIFBRDADDR | SIOCGIFNETMASK
        | SIOCGIFMTU | SIOCGIFHWADDR | SIOCGIFMETRIC | SIOCGIFTXQLEN => (Scope::Here, &[Both(2, Bytes(INTERFACE))]),
        FIOCLEX | FIONCLEX | TCFLSH | TCXONC | TCSBRK | TCSBRKP | TIOCEXCL | TIOCNXCL | FICLONE | TIOCGPTPEER => {
            (Scope::Here, &[])
        }
        TIOCGPGRP | TIOCGSID => (Scope::Leader, &[Out(2, Bytes(INT))]),
        TIOCSPGRP => (Scope::Leader, &[In(2, Bytes(INT))]),
        TIOCSCTTY | TIOCNOTTY => (Scope::Leader, &[]),
        _ => return thread.forward_blindly(request.number, request.arguments),
    };
    thread.forward_to(request, scope, buffers)
}

pub fn prctl(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    const PR_SET_SYSCALL_USER_DISPATCH: i32 = 59;
    let (scope, buffers): (_, &[Buffer]) = match request.int(0) {
        PR_SET_NAME => {
            let mut name = [0; 15];
            if let Ok(length) = thread.string_length(request.arguments[1], name.len())
                && thread.read_bytes(request.arguments[1], &mut name[..length]).is_ok()
            {
                note(Note::ThreadName { thread: thread.number, name: &name[..length] });
            }
            (Scope::Both, &[Path(1)])
        }
        PR_GET_NAME => (Scope::Leader, &[Out(1, Bytes(16))]),
        PR_SET_PDEATHSIG | PR_SET_CHILD_SUBREAPER | PR_SET_DUMPABLE | PR_GET_DUMPABLE | PR_SET_PTRACER => {
            (Scope::Leader, &[])
        }
        PR_GET_PDEATHSIG | PR_GET_CHILD_SUBREAPER => (Scope::Leader, &[Out(1, Bytes(INT))]),
        PR_GET_TID_ADDRESS => return thread.write(request.arguments[1], thread.exit_word).map(|()| 0).into(),
        PR_SET_KEEPCAPS | PR_CAPBSET_DROP | PR_SET_SECUREBITS | PR_SET_TIMERSLACK | PR_SET_NO_NEW_PRIVS
        | PR_CAP_AMBIENT => (Scope::Both, &[]),
        PR_GET_KEEPCAPS
        | PR_CAPBSET_READ
        | PR_GET_SECUREBITS
        | PR_GET_TIMERSLACK
        | PR_GET_NO_NEW_PRIVS
        | PR_GET_SECCOMP
        | PR_SET_THP_DISABLE
        | PR_GET_THP_DISABLE
        | PR_MCE_KILL_GET
        | PR_GET_SPECULATION_CTRL => (Scope::Here, &[]),
        // As on a kernel without them.
        PR_SET_SYSCALL_USER_DISPATCH | PR_SET_VMA => return Err(sys::EINVAL).into(),
        _ => return thread.forward_blindly(request.number, request.arguments),
    };
    thread.forward_to(request, scope, buffers)
}

pub fn arch_prctl(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    const GET_FS: i32 = 0x1003;
    const GET_GS: i32 = 0x1004;
    const GET_SUPPORTED_STATE: i32 = 0x1021;
    const GET_PERMITTED_STATE: i32 = 0x1022;
    const PERMIT_STATE: i32 = 0x1023;
    const GET_GUEST_STATE: i32 = 0x1024;
    const GET_SHADOW_STACK: i32 = 0x5005;
    let buffers: &[Buffer] = match request.int(0) {
        GET_FS | GET_GS | GET_SUPPORTED_STATE | GET_PERMITTED_STATE | GET_GUEST_STATE | GET_SHADOW_STACK => {
            &[Out(1, Bytes(8))]
        }
        // Only this process would be let use AMX, and the other threads would die of it.
        PERMIT_STATE => return Err(sys::Errno(EOPNOTSUPP)).into(),
        _ => &[],
    };
    let outcome = thread.forward_to(request, Scope::Here, buffers);
    thread.thread_pointer_changed();
    outcome
}

pub fn capabilities(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    thread.with_kernel_id_at(request.arguments[0].wrapping_add(INT), |thread| exchange_capabilities(thread, request))
}

fn exchange_capabilities(thread: &mut Thread, request: &Request<'_>) -> Outcome {
    const FIRST_VERSION: u32 = 0x1998_0330;
    const HEADER: Buffer = Both(0, Bytes(8));
    let is_short = thread.read(request.arguments[0]) == Ok(FIRST_VERSION);
    let (scope, buffers): (_, &[Buffer]) = match (request.number == SYS_capget, is_short) {
        (true, true) => (Scope::Here, &[HEADER, Out(1, Bytes(12))]),
        (true, false) => (Scope::Here, &[HEADER, Out(1, Bytes(24))]),
        (false, true) => (Scope::Both, &[HEADER, In(1, Bytes(12))]),
        (false, false) => (Scope::Both, &[HEADER, In(1, Bytes(24))]),
    };
    let outcome = thread.forward_to(request, scope, buffers);
    // A task may only name itself, and the program's name for the thread is its stub's.
    if scope == Scope::Both
        && outcome == Outcome::Done(Ok(0))
        && let Ok([version, 1..=u32::MAX]) = thread.read::<[u32; 2]>(request.arguments[0])
    {
        let (header, mut sets) = ([version, 0], [0u8; 24]);
        let read = thread.read_bytes(request.arguments[1], &mut sets[..if is_short { 12 } else { 24 }]);
        return read.and_then(|()| sys::sys!(SYS_capset, &raw const header, &raw const sets)).into();
    }
    outcome
}

/// `shmctl`, `msgctl` and `semctl`.
pub fn control_ipc(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    const SEGMENT: usize = size_of::<shmid_ds>();
    const QUEUE: usize = size_of::<msqid_ds>();
    let buffers: &[Buffer] = match (request.number, request.int(if request.number == SYS_semctl { 2 } else { 1 })) {
        (_, IPC_RMID) | (libc::SYS_semctl, GETPID | GETVAL | GETNCNT | GETZCNT | SETVAL) => &[],
        (libc::SYS_shmctl, IPC_STAT) => &[Out(2, Bytes(SEGMENT))],
        (libc::SYS_msgctl, IPC_STAT) => &[Out(2, Bytes(QUEUE))],
        _ => return thread.forward_blindly(request.number, request.arguments),
    };
    thread.forward_to(request, Scope::Here, buffers)
}

pub fn get_mempolicy(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    // The kernel would fault in the page at an address that it is asked about.
    if request.arguments[3] != 0 {
        return thread.forward_blindly(request.number, request.arguments);
    }
    // It uses one bit fewer than it is told of. The last argument is free to say so.
    request.arguments[5] = request.arguments[2].saturating_sub(1);
    thread.forward_to(request, Scope::Here, &[Out(0, Bytes(INT)), Out(1, Bits(5))])
}

pub fn vmsplice(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    let reads = sys::file_flags(request.int(0)).is_ok_and(|flags| flags & O_ACCMODE == O_RDONLY);
    let end = Some((0, None));
    let (buffers, transfer): (&[Buffer], _) = if reads {
        (&[Scatter(1, 2)], Transfer { from: end, to: None })
    } else {
        (&[Gather(1, 2)], Transfer { from: None, to: end })
    };
    thread.forward(request.number, request.arguments, Spec { scope: Scope::Here, buffers, transfer })
}

pub fn mq_notify(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    const COOKIE_BYTES: usize = 32;
    let queue = request.arguments[0];
    if request.arguments[1] == 0 {
        return thread.forward_to(request, Scope::LeaderAtOnce, &[]);
    }
    let result = thread.read::<[usize; 8]>(request.arguments[1]).and_then(|mut event| {
        // A notification by thread carries a pointer to a cookie.
        let has_cookie = (event[1] >> 32) as i32 == SIGEV_THREAD;
        let cookie: [u8; COOKIE_BYTES] = if has_cookie { thread.read(event[0])? } else { [0; COOKIE_BYTES] };
        thread.in_leader(move || {
            if has_cookie {
                event[0] = cookie.as_ptr() as usize;
            }
            sys::sys!(SYS_mq_notify, queue, &raw const event)
        })
    });
    result.into()
}

pub fn signalfd(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    world().process.has_signalfd.store(true, Ordering::Relaxed);
    thread.forward_to(request, Scope::Here, &[In(1, Each(2, 1))])
}

pub fn epoll_ctl(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    // A signalfd is watched for the process that adds it.
    let is_signalfd = world().process.has_signalfd.load(Ordering::Relaxed) && identify(request.int(2)).needs_leader();
    let buffers: &[Buffer] =
        if request.int(1) == EPOLL_CTL_DEL { &[] } else { &[In(3, Bytes(size_of::<epoll_event>()))] };
    thread.forward_to(request, if is_signalfd { Scope::Leader } else { Scope::Here }, buffers)
}

pub fn wait_under_mask(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    let mut arguments = request.arguments;
    let mut take = |index: usize| std::mem::take(&mut arguments[index]);
    let (number, [mask, size], buffers): (_, _, &[Buffer]) = match request.number {
        libc::SYS_ppoll => (SYS_ppoll, [take(3), take(4)], &POLLED),
        libc::SYS_epoll_pwait => (SYS_epoll_pwait, [take(4), take(5)], &[EVENTS[0]]),
        libc::SYS_epoll_pwait2 => (SYS_epoll_pwait2, [take(4), take(5)], &EVENTS),
        libc::SYS_pselect6 => {
            match Some(take(5)).filter(|&pair| pair != 0).map_or(Ok([0; 2]), |pair| thread.read(pair)) {
                Ok(pair) => (SYS_pselect6, pair, &FD_SETS),
                Err(error) => return Err(error).into(),
            }
        }
        _ if request.arguments[0] == 0 => return Err(sys::EFAULT).into(),
        _ => (SYS_pause, [take(0), take(1)], &[]),
    };
    let scope = if number == SYS_pause { Scope::Here } else { Scope::Polling };
    thread.under_mask(mask, size, |thread| {
        thread.forward(number, arguments, Spec { scope, buffers, transfer: Transfer::NONE })
    })
}

pub fn tgkill(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    if request.int(2) == KICK && request.int(0) as u32 == world().leader.load(Ordering::Relaxed) {
        return thread.send_reserved_signal(request.int(1) as u32).into();
    }
    thread.forward_to(request, Scope::LeaderAtOnce, &[])
}

pub fn sigreturn(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    thread.return_from_handler(request.context);
    Ok(0).into()
}

pub fn mprotect(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    if request.number == SYS_pkey_mprotect && request.int(3) > 0 {
        return Err(sys::EINVAL).into();
    }
    thread.mprotect(request.arguments[0], request.arguments[1], request.int(2)).into()
}

pub fn membarrier(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    let barriers = MEMBARRIER_CMD_GLOBAL
        | MEMBARRIER_CMD_GLOBAL_EXPEDITED
        | MEMBARRIER_CMD_PRIVATE_EXPEDITED
        | MEMBARRIER_CMD_PRIVATE_EXPEDITED_SYNC_CORE;
    let arguments = request.arguments;
    let result = thread.in_leader(move || sys::call(SYS_membarrier, arguments));
    if request.int(0) & barriers != 0 && result.is_ok() {
        // It is one half of a fence, whose other half is invisible.
        thread.leave_isolation(SwitchReason::Atomic);
        let lead = thread.lead();
        thread.holding_all(lead, |_| ());
    }
    result.into()
}

pub fn process_memory(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    let mut arguments = request.arguments;
    if request.int(0) != 0 && crate::process::is_own(request.int(0)) {
        arguments[0] = sys::process_id() as usize;
    }
    thread.forward_blindly(request.number, arguments)
}
