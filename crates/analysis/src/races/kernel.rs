//! The order that system calls give. The recording does not say which call woke which, so a call that can notice
//! something acquires from every earlier call that could have caused it.

use inspector_format::FileId;
use inspector_format::note::FileKind;
use inspector_graph::Graph;
use rustc_hash::FxHashMap;
use syscalls::Sysno;

use super::clock::{Clock, Slot, THROUGH_KERNEL};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Channel {
    /// The data of a file or pipe, by its first index.
    File(u32),
    Sockets,
    /// Data that another process may have passed on.
    Relayed,
    /// Whether descriptors are ready, connected or closed.
    Readiness,
    /// The calls during which a thread was stopped.
    Unfinished,
    Signals,
    /// File locks, and System V and POSIX semaphores and queues.
    Locks,
    /// Closing a file drops its locks.
    Closed,
    /// Which files exist.
    Names,
    Children,
}

use Channel::*;

impl Channel {
    /// Unrelated calls meet on these too often for their order to be believed.
    fn is_doubtful(self) -> bool {
        matches!(self, Relayed | Closed | Names | Children)
    }

    /// Those that a file's data goes through, and `others` unless it is a regular file.
    fn of_file(graph: &Graph, file: FileId, others: &'static [Self]) -> impl Iterator<Item = Self> + use<> {
        let index = graph.process.file_index(file);
        let kind = index.map(|index| graph.process.files[index as usize].kind);
        let own =
            index.map(|index| if kind == Some(FileKind::Socket) { Sockets } else { File(graph.process.inode(index)) });
        // Signals can be read from a descriptor of no particular kind.
        let signals = (kind == Some(FileKind::Other)).then_some(Signals);
        own.into_iter().chain(signals).chain(if kind == Some(FileKind::Regular) { &[] } else { others }.iter().copied())
    }

    pub fn of_input(graph: &Graph, file: FileId) -> impl Iterator<Item = Self> + use<> {
        Self::of_file(graph, file, &[Relayed, Children, Unfinished])
    }

    pub fn of_output(graph: &Graph, file: FileId) -> impl Iterator<Item = Self> + use<> {
        Self::of_file(graph, file, &[Relayed, Readiness])
    }
}

/// What a system call releases to, and what it acquires from if it brings no data.
pub fn channels(number: u32) -> (&'static [Channel], &'static [Channel]) {
    use Sysno::*;
    let Some(call) = Sysno::new(number as usize) else { return (&[], &[]) };
    match call {
        write | writev | pwrite64 | pwritev | pwritev2 | sendto | sendmsg | sendmmsg | splice | vmsplice | sendfile
        | tee | shutdown | listen | epoll_ctl | timerfd_settime => (&[Readiness], &[]),
        close | close_range | dup2 | dup3 => (&[Readiness, Closed], &[]),
        connect | ioctl | io_uring_enter | io_submit | io_getevents => (&[Readiness], &[Readiness]),
        read | readv | recvfrom | recvmsg | recvmmsg | accept | accept4 => (&[], &[Readiness]),
        poll | ppoll | select | pselect6 | epoll_wait | epoll_pwait | epoll_pwait2 => (&[], &[Readiness, Signals]),
        kill | tkill | tgkill | rt_sigqueueinfo | rt_tgsigqueueinfo | pidfd_send_signal | alarm | setitimer
        | timer_settime => (&[Signals], &[]),
        rt_sigtimedwait | rt_sigpending => (&[], &[Signals]),
        flock | fcntl | semop | semtimedop | semctl | msgsnd | msgrcv => (&[Locks], &[Locks, Closed]),
        mq_timedsend | mq_timedreceive | mq_notify => (&[Locks, Readiness, Signals], &[Locks]),
        open | openat | openat2 | creat | mkdir | mkdirat | mknod | mknodat | rmdir | rename | renameat | renameat2
        | link | linkat | symlink | symlinkat | unlink | unlinkat | bind | truncate | ftruncate => (&[Names], &[Names]),
        stat | lstat | newfstatat | statx | access | faccessat | faccessat2 | getdents64 | readlink | readlinkat => {
            (&[], &[Names])
        }
        fork | vfork | clone | clone3 => (&[Children], &[]),
        wait4 | waitid => (&[], &[Children, Relayed, Signals]),
        _ => (&[], &[]),
    }
}

#[derive(Default)]
pub struct Kernel(FxHashMap<Channel, Clock>);

impl Kernel {
    pub fn release(&mut self, channel: Channel, clock: &Clock, slot: Slot, position: u64) {
        self.0.entry(channel).or_default().follow(clock, slot, position, None);
    }

    pub fn acquire(&self, channel: Channel, clock: &mut Clock) {
        if let Some(released) = self.0.get(&channel) {
            clock.join(released, channel.is_doubtful().then_some(THROUGH_KERNEL));
        }
    }
}
