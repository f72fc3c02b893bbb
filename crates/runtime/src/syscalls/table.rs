//! Every system call that the runtime knows: where it runs, and which of its arguments are buffers. Any other takes the
//! slow path, with all memory open.

#![expect(non_upper_case_globals, reason = "named as libc names the others")]

use libc::*;

use super::buffers::Buffer::{self, *};
use super::buffers::Length::*;
use super::{Handler, Scope, Spec, Transfer, files, futex, identity, ptrace, sockets, varied};
use crate::process::{accounting, exec, exit, limits, spawn};

const INT: usize = size_of::<c_int>();
const WORD: usize = size_of::<usize>();
const TIME: usize = size_of::<timespec>();
const TIMER: usize = size_of::<itimerspec>();
const STAT: usize = size_of::<stat>();
const STATFS: usize = size_of::<statfs>();
const USAGE: usize = size_of::<rusage>();
const SIGNAL_INFO: usize = size_of::<siginfo_t>();
const EPOLL_EVENT: usize = size_of::<epoll_event>();
const QUEUE: usize = size_of::<mq_attr>();
const TIMEX: usize = size_of::<timex>();
const SYS_io_pgetevents: i64 = 333;
const SYS_futex_wake: i64 = 454;
const SYS_futex_wait: i64 = 455;
const SYS_futex_requeue: i64 = 456;

pub const FD_SETS: [Buffer; 4] = [Both(1, Bits(0)), Both(2, Bits(0)), Both(3, Bits(0)), Both(4, Bytes(TIME))];
pub const POLLED: [Buffer; 2] = [Polled(0, 1), Both(2, Bytes(TIME))];
pub const EVENTS: [Buffer; 2] = [Filled(1, 2, EPOLL_EVENT), In(3, Bytes(TIME))];

const fn runs(scope: Scope, buffers: &'static [Buffer]) -> Handler {
    Handler::Forward(Spec { scope, buffers, transfer: Transfer::NONE })
}

const fn here(buffers: &'static [Buffer]) -> Handler {
    runs(Scope::Here, buffers)
}

const fn leader(buffers: &'static [Buffer]) -> Handler {
    runs(Scope::Leader, buffers)
}

const fn both(buffers: &'static [Buffer]) -> Handler {
    runs(Scope::Both, buffers)
}

const fn moves(transfer: Transfer, buffers: &'static [Buffer]) -> Handler {
    Handler::Forward(Spec { scope: Scope::Here, buffers, transfer })
}

const fn input(offset: Option<u8>, buffers: &'static [Buffer]) -> Handler {
    moves(Transfer { from: Some((0, offset)), to: None }, buffers)
}

const fn output(offset: Option<u8>, buffers: &'static [Buffer]) -> Handler {
    moves(Transfer { from: None, to: Some((0, offset)) }, buffers)
}

const fn between(from: (u8, Option<u8>), to: (u8, Option<u8>), buffers: &'static [Buffer]) -> Handler {
    moves(Transfer { from: Some(from), to: Some(to) }, buffers)
}

macro_rules! syscalls {
    ($($($number:ident)|+ => $handler:expr,)*) => {
        pub static TABLE: [Handler; 512] = {
            let mut table = [Handler::Unknown; 512];
            $($(
                assert!(matches!(table[$number as usize], Handler::Unknown), "a system call is listed twice");
                table[$number as usize] = $handler;
            )+)*
            table
        };
    };
}

use Handler::{Harmless, Own, Quick, Refused};

syscalls! {
    // Input and output
    SYS_read => input(None, &[Filled(1, 2, 1)]),
    SYS_pread64 => input(Some(3), &[Filled(1, 2, 1)]),
    SYS_readv => input(None, &[Scatter(1, 2)]),
    SYS_preadv | SYS_preadv2 => input(Some(3), &[Scatter(1, 2)]),
    SYS_recvfrom => input(None, &[Filled(1, 2, 1), Out(4, Pointed(5)), Both(5, Bytes(INT))]),
    SYS_recvmsg => input(None, &[Received(1, None)]),
    SYS_recvmmsg => input(None, &[Received(1, Some(2)), Both(4, Bytes(TIME))]),
    SYS_mq_timedreceive => input(None, &[Filled(1, 2, 1), Out(3, Bytes(INT)), In(4, Bytes(TIME))]),
    SYS_write => output(None, &[Drained(1, 2)]),
    SYS_pwrite64 => output(Some(3), &[Drained(1, 2)]),
    SYS_writev => output(None, &[Gather(1, 2)]),
    SYS_pwritev | SYS_pwritev2 => output(Some(3), &[Gather(1, 2)]),
    SYS_sendto => output(None, &[Drained(1, 2), In(4, Each(5, 1))]),
    SYS_sendmsg => Own(sockets::sendmsg),
    SYS_sendmmsg => output(None, &[Sent(1, Some(2))]),
    SYS_sendfile => between((1, Some(2)), (0, None), &[Both(2, Bytes(WORD))]),
    SYS_splice | SYS_copy_file_range =>
        between((0, Some(1)), (2, Some(3)), &[Both(1, Bytes(WORD)), Both(3, Bytes(WORD))]),
    SYS_tee => between((0, None), (1, None), &[]),
    SYS_vmsplice => Own(varied::vmsplice),
    SYS_mq_timedsend => output(None, &[Drained(1, 2), In(4, Bytes(TIME))]),
    SYS_getrandom => here(&[Filled(0, 1, 1)]),

    // Descriptors
    SYS_close => Own(files::close),
    SYS_close_range => Own(files::close_range),
    SYS_dup2 | SYS_dup3 => Own(files::duplicate_onto),
    SYS_fcntl => Own(varied::fcntl),
    SYS_ioctl => Own(varied::ioctl),
    SYS_open | SYS_openat => Own(files::open),
    SYS_openat2 => here(&[Path(1), In(2, Each(3, 1))]),
    SYS_pipe | SYS_pipe2 => here(&[Out(0, Bytes(2 * INT))]),
    SYS_flock => Own(files::flock),
    SYS_dup | SYS_fsync | SYS_fdatasync | SYS_sync | SYS_syncfs | SYS_sync_file_range | SYS_ftruncate
    | SYS_fallocate | SYS_fchdir | SYS_fchmod | SYS_fchown | SYS_eventfd | SYS_eventfd2 | SYS_epoll_create
    | SYS_epoll_create1 | SYS_inotify_init | SYS_inotify_init1 | SYS_inotify_rm_watch | SYS_fanotify_init
    | SYS_timerfd_create | SYS_pidfd_open | SYS_pidfd_getfd | SYS_socket | SYS_shutdown | SYS_semget
    | SYS_msgget | SYS_shmget | SYS_lseek | SYS_umask => here(&[]),
    SYS_fadvise64 | SYS_readahead => Harmless,

    // Paths
    SYS_creat | SYS_access | SYS_truncate | SYS_chdir | SYS_chroot | SYS_mkdir | SYS_rmdir | SYS_unlink | SYS_chmod
    | SYS_chown | SYS_lchown | SYS_mknod | SYS_memfd_create | SYS_mq_unlink | SYS_umount2 => here(&[Path(0)]),
    SYS_faccessat | SYS_faccessat2 | SYS_mkdirat | SYS_mknodat | SYS_unlinkat | SYS_fchmodat | SYS_fchmodat2
    | SYS_fchownat | SYS_open_tree | SYS_inotify_add_watch | SYS_fremovexattr => here(&[Path(1)]),
    SYS_rename | SYS_link | SYS_symlink | SYS_removexattr | SYS_lremovexattr => here(&[Path(0), Path(1)]),
    SYS_renameat | SYS_renameat2 | SYS_linkat => here(&[Path(1), Path(3)]),
    SYS_symlinkat => here(&[Path(0), Path(2)]),
    SYS_stat | SYS_lstat => here(&[Path(0), Out(1, Bytes(STAT))]),
    SYS_fstat => here(&[Out(1, Bytes(STAT))]),
    SYS_newfstatat => here(&[Path(1), Out(2, Bytes(STAT))]),
    SYS_statx => here(&[Path(1), Out(4, Bytes(256))]),
    SYS_statfs => here(&[Path(0), Out(1, Bytes(STATFS))]),
    SYS_fstatfs => here(&[Out(1, Bytes(STATFS))]),
    SYS_readlink | SYS_listxattr | SYS_llistxattr => here(&[Path(0), Filled(1, 2, 1)]),
    SYS_readlinkat => here(&[Path(1), Filled(2, 3, 1)]),
    SYS_getdents | SYS_flistxattr => here(&[Filled(1, 2, 1)]),
    SYS_getdents64 => Own(files::list_directory),
    SYS_getcwd => here(&[Filled(0, 1, 1)]),
    SYS_utime => here(&[Path(0), In(1, Bytes(TIME))]),
    SYS_utimes => here(&[Path(0), In(1, Bytes(2 * TIME))]),
    SYS_utimensat | SYS_futimesat => here(&[Path(1), In(2, Bytes(2 * TIME))]),
    SYS_getxattr | SYS_lgetxattr => here(&[Path(0), Path(1), Filled(2, 3, 1)]),
    SYS_fgetxattr => here(&[Path(1), Filled(2, 3, 1)]),
    SYS_setxattr | SYS_lsetxattr => here(&[Path(0), Path(1), In(2, Each(3, 1))]),
    SYS_fsetxattr => here(&[Path(1), In(2, Each(3, 1))]),
    SYS_fanotify_mark => here(&[Path(4)]),

    // Sockets and queues
    SYS_socketpair => leader(&[Out(3, Bytes(2 * INT))]),
    SYS_listen => runs(Scope::LeaderAtOnce, &[]),
    SYS_bind | SYS_connect => Own(sockets::name),
    SYS_accept | SYS_accept4 | SYS_getsockname | SYS_getpeername => here(&[Out(1, Pointed(2)), Both(2, Bytes(INT))]),
    SYS_setsockopt => Own(sockets::setsockopt),
    SYS_getsockopt => here(&[Out(3, Pointed(4)), Both(4, Bytes(INT))]),
    SYS_mq_open => here(&[Path(0), In(3, Bytes(QUEUE))]),
    SYS_mq_getsetattr => here(&[In(1, Bytes(QUEUE)), Out(2, Bytes(QUEUE))]),
    SYS_mq_notify => Own(varied::mq_notify),
    SYS_semop => here(&[In(1, Each(2, size_of::<sembuf>()))]),
    SYS_semtimedop => here(&[In(1, Each(2, size_of::<sembuf>())), In(3, Bytes(TIME))]),
    SYS_msgsnd => here(&[In(1, Typed(2))]),
    SYS_msgrcv => here(&[Out(1, Typed(2))]),

    // Waiting
    SYS_poll => runs(Scope::Polling, &[POLLED[0]]),
    SYS_select => runs(Scope::Polling, &FD_SETS),
    SYS_epoll_wait => runs(Scope::Polling, &[EVENTS[0]]),
    SYS_epoll_ctl => Own(varied::epoll_ctl),
    SYS_ppoll | SYS_pselect6 | SYS_epoll_pwait | SYS_epoll_pwait2 | SYS_rt_sigsuspend => Own(varied::wait_under_mask),
    SYS_pause | SYS_sched_yield => here(&[]),
    SYS_nanosleep => here(&[In(0, Bytes(TIME)), Unslept(1)]),
    SYS_clock_nanosleep => Own(accounting::clock_nanosleep),
    SYS_futex => Own(futex::futex),
    SYS_wait4 => leader(&[Found(1, Bytes(INT)), Found(3, Bytes(USAGE))]),
    SYS_waitid => leader(&[Out(2, Bytes(SIGNAL_INFO)), Out(4, Bytes(USAGE))]),

    // Memory
    SYS_mmap => Own(|thread, call| thread.mmap(call.arguments).into()),
    SYS_munmap => Own(|thread, call| thread.munmap(call.arguments[0], call.arguments[1]).into()),
    SYS_mremap => Own(|thread, call| thread.mremap(call.arguments).into()),
    SYS_mprotect | SYS_pkey_mprotect => Own(varied::mprotect),
    SYS_madvise => Own(|thread, call| thread.madvise(call.arguments[0], call.arguments[1], call.int(2)).into()),
    SYS_brk => Own(|thread, call| Ok(thread.brk(call.arguments[0])).into()),
    SYS_shmat => Own(|thread, call| thread.shmat(call.arguments[0], call.arguments[1], call.int(2)).into()),
    SYS_shmctl | SYS_msgctl | SYS_semctl => Own(varied::control_ipc),
    SYS_shmdt => Own(|thread, call| thread.shmdt(call.arguments[0]).into()),
    SYS_msync | SYS_mlock | SYS_mlock2 | SYS_munlock => here(&[Range(0, 1)]),
    SYS_mincore => here(&[Range(0, 1), Out(2, Pages(1))]),
    SYS_mbind => here(&[Range(0, 1), In(3, Bits(4))]),
    SYS_set_mempolicy => here(&[In(1, Bits(2))]),
    SYS_get_mempolicy => Own(varied::get_mempolicy),
    // Locking all would lock the whole reservation.
    SYS_mlockall | SYS_munlockall => Quick(|_, _| Ok(0)),
    SYS_membarrier => Own(varied::membarrier),
    SYS_process_vm_readv | SYS_process_vm_writev => Own(varied::process_memory),
    SYS_pkey_alloc => Refused(ENOSPC),
    SYS_pkey_free => Refused(EINVAL),

    // Signals
    SYS_rt_sigaction => Quick(|thread, call| thread.sigaction(call.arguments)),
    SYS_rt_sigprocmask => Quick(|thread, call| thread.sigprocmask(call.arguments)),
    SYS_sigaltstack => Quick(|thread, call| thread.sigaltstack(call.arguments, call.context)),
    SYS_rt_sigreturn => Own(varied::sigreturn),
    SYS_rt_sigpending => leader(&[Out(0, Each(1, 1))]),
    SYS_rt_sigtimedwait => leader(&[In(0, Each(3, 1)), Out(1, Bytes(SIGNAL_INFO)), In(2, Bytes(TIME))]),
    SYS_signalfd | SYS_signalfd4 => Own(varied::signalfd),
    SYS_kill | SYS_tkill => runs(Scope::LeaderAtOnce, &[]),
    SYS_tgkill => Own(varied::tgkill),
    SYS_rt_sigqueueinfo | SYS_pidfd_send_signal => runs(Scope::LeaderAtOnce, &[In(2, Bytes(SIGNAL_INFO))]),
    SYS_rt_tgsigqueueinfo => runs(Scope::LeaderAtOnce, &[In(3, Bytes(SIGNAL_INFO))]),

    // Time
    SYS_clock_gettime => Quick(accounting::clock_gettime),
    SYS_clock_getres => Own(accounting::clock_getres),
    SYS_getrusage => Quick(accounting::getrusage),
    SYS_times => Quick(accounting::times),
    SYS_setitimer => Own(accounting::setitimer),
    SYS_timer_create => Own(accounting::timer_create),
    SYS_getitimer | SYS_timer_gettime => leader(&[Out(1, Bytes(TIMER))]),
    SYS_timer_settime => leader(&[In(2, Bytes(TIMER)), Out(3, Bytes(TIMER))]),
    SYS_alarm | SYS_timer_delete | SYS_timer_getoverrun => leader(&[]),
    SYS_timerfd_settime => here(&[In(2, Bytes(TIMER)), Out(3, Bytes(TIMER))]),
    SYS_timerfd_gettime => here(&[Out(1, Bytes(TIMER))]),
    SYS_gettimeofday => here(&[Out(0, Bytes(TIME)), Out(1, Bytes(2 * INT))]),
    SYS_settimeofday => here(&[In(0, Bytes(TIME)), In(1, Bytes(2 * INT))]),
    SYS_time => here(&[Out(0, Bytes(WORD))]),
    SYS_clock_settime => here(&[In(1, Bytes(TIME))]),
    SYS_adjtimex => here(&[Both(0, Bytes(TIMEX))]),
    SYS_clock_adjtime => here(&[Both(1, Bytes(TIMEX))]),

    // Threads and processes
    SYS_clone | SYS_fork | SYS_vfork => Own(spawn::clone),
    SYS_execve | SYS_execveat => Own(exec::exec),
    SYS_exit => Own(|thread, call| thread.exit_thread(call.int(0))),
    SYS_exit_group => Own(exit::exit_group),
    SYS_set_tid_address => Quick(identity::set_tid_address),
    SYS_set_robust_list => Quick(identity::set_robust_list),
    SYS_get_robust_list => Quick(identity::get_robust_list),
    SYS_getpid => Quick(identity::getpid),
    SYS_gettid => Quick(identity::gettid),
    SYS_getuid | SYS_geteuid | SYS_getgid | SYS_getegid | SYS_getpriority | SYS_sched_getscheduler
    | SYS_sched_get_priority_max | SYS_sched_get_priority_min | SYS_ioprio_get => Harmless,
    SYS_getppid | SYS_getpgrp | SYS_getpgid | SYS_getsid => leader(&[]),
    SYS_setsid => Own(identity::setsid),
    SYS_setpgid => Own(identity::setpgid),
    SYS_getresuid | SYS_getresgid => here(&[Out(0, Bytes(INT)), Out(1, Bytes(INT)), Out(2, Bytes(INT))]),
    SYS_getgroups => here(&[Filled(1, 0, INT)]),
    SYS_setuid | SYS_setgid | SYS_setreuid | SYS_setregid | SYS_setresuid | SYS_setresgid | SYS_setfsuid
    | SYS_setfsgid | SYS_personality | SYS_unshare | SYS_setns | SYS_landlock_restrict_self => both(&[]),
    SYS_setgroups => both(&[In(1, Each(0, INT))]),
    SYS_capget | SYS_capset => Own(varied::capabilities),
    SYS_prctl => Own(varied::prctl),
    SYS_arch_prctl => Own(varied::arch_prctl),
    SYS_ptrace => Own(ptrace::ptrace),
    SYS_landlock_create_ruleset => here(&[In(0, Each(1, 1))]),
    SYS_getrlimit | SYS_setrlimit | SYS_prlimit64 => Own(limits::limit),
    SYS_sched_setaffinity => runs(Scope::Task(0), &[In(2, Each(1, 1))]),
    SYS_sched_setparam => runs(Scope::Task(0), &[In(1, Bytes(INT))]),
    SYS_sched_setscheduler => runs(Scope::Task(0), &[In(2, Bytes(INT))]),
    SYS_sched_setattr => runs(Scope::Task(0), &[In(1, Pointed(1))]),
    SYS_setpriority | SYS_ioprio_set => Own(identity::set_priority),
    SYS_sched_getaffinity => here(&[Filled(2, 1, 1)]),
    SYS_sched_getparam => here(&[Out(1, Bytes(INT))]),
    SYS_sched_getattr => here(&[Out(1, Each(2, 1))]),
    SYS_sched_rr_get_interval => here(&[Out(1, Bytes(TIME))]),
    SYS_getcpu => here(&[Out(0, Bytes(INT)), Out(1, Bytes(INT))]),
    SYS_uname => here(&[Out(0, Bytes(size_of::<utsname>()))]),
    SYS_sysinfo => here(&[Out(0, Bytes(size_of::<sysinfo>()))]),
    SYS_sethostname | SYS_setdomainname => here(&[In(0, Each(1, 1))]),

    // The kernel would use the program's memory later, or on its own. Programs fall back as on an older kernel.
    SYS_io_uring_setup | SYS_io_uring_enter | SYS_io_uring_register | SYS_io_setup | SYS_io_destroy | SYS_io_submit
    | SYS_io_cancel | SYS_io_getevents | SYS_io_pgetevents | SYS_userfaultfd | SYS_rseq | SYS_clone3
    | SYS_futex_waitv | SYS_futex_wake | SYS_futex_wait | SYS_futex_requeue | SYS_remap_file_pages | SYS_mseal
    | SYS_restart_syscall => Refused(ENOSYS),
}
