//! Waits on the pipes, socket pairs and event descriptors that the program made. Only its own threads can make those
//! ready, so a thread leaves the rounds and looks again after each system call of another. The caller has the token.

use std::mem::offset_of;
use std::sync::atomic::Ordering::Relaxed;

use bytemuck::{Pod, Zeroable};
use inspector_bounded::Bounded;
use libc::*;

use super::rota::{PIPES, Wait, Woken};
use super::token::{Deadline, MILLISECOND, now};
use super::{rota, takes_turns};
use crate::log::files::{identify, mark_own};
use crate::sys::gate::Outcome;
use crate::sys::{self, sys};
use crate::syscalls::Request;
use crate::threads::Thread;
use crate::world::world;

/// `pollfd`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Entry {
    descriptor: i32,
    events: i16,
    results: i16,
}

impl Entry {
    fn new(descriptor: i32, events: i16) -> Self {
        Self { descriptor, events, results: 0 }
    }

    /// Whether nothing outside the program can make it ready.
    fn is_own(&self) -> bool {
        self.descriptor < 0 || identify(self.descriptor).is_own()
    }

    /// Whether a read or write waits for it, and does not fail at once.
    fn blocks(&self) -> bool {
        let wrong_way = if self.events == POLLIN { O_WRONLY } else { O_RDONLY };
        let waits = |mode: i32| mode & O_NONBLOCK == 0 && mode & O_ACCMODE != wrong_way;
        self.is_own() && sys::file_flags(self.descriptor).is_ok_and(waits)
    }
}

type Entries = Bounded<Entry, 256>;

/// Where a call has its time-out, by the number of the argument.
#[derive(Clone, Copy)]
enum Timeout {
    Milliseconds(usize),
    /// A pointer to seconds and units of so many nanoseconds.
    Pointed(usize, u64),
}

fn socket_option(descriptor: i32, option: i32) -> Option<i32> {
    let (mut value, mut size) = (0, size_of::<i32>());
    sys!(SYS_getsockopt, descriptor, SOL_SOCKET, option, &raw mut value, &raw mut size).ok().map(|_| value)
}

/// Whether a write can be cut in pieces.
fn is_stream(descriptor: i32) -> bool {
    sys!(SYS_fcntl, descriptor, F_GETPIPE_SZ).is_ok() || socket_option(descriptor, SO_TYPE) == Some(SOCK_STREAM)
}

/// A socket counts as writable only while its buffer is mostly free, but takes packets until that is full.
fn socket_takes(descriptor: i32, length: usize) -> bool {
    let (Some(size), mut used) = (socket_option(descriptor, SO_SNDBUF), 0u32) else { return false };
    let is_one_packet = length <= PIPE_BUF.min(size as usize / 4) || !is_stream(descriptor);
    // Packets take more room than their data.
    let needed = if is_one_packet { 0 } else { length.saturating_add(length / 4) };
    sys!(SYS_ioctl, descriptor, TIOCOUTQ, &raw mut used).is_ok()
        && needed < (size as usize).saturating_sub(used as usize)
}

#[expect(non_upper_case_globals, reason = "libc's names")]
impl Thread {
    /// Waits until the call would not block. Gives `None` if it is then to be made as `usual`.
    pub(super) fn await_own_descriptors(
        &mut self,
        request: &mut Request<'_>,
        usual: &impl Fn(&mut Self, &mut Request<'_>) -> Outcome,
    ) -> Option<Outcome> {
        let (events, flags) = match request.number {
            SYS_read | SYS_readv if request.arguments[2] != 0 => (POLLIN, 0),
            SYS_recvfrom => (POLLIN, request.int(3)),
            SYS_recvmsg => (POLLIN, request.int(2)),
            SYS_write | SYS_writev if request.arguments[2] != 0 => (POLLOUT, 0),
            SYS_sendto => (POLLOUT, request.int(3)),
            SYS_sendmsg => (POLLOUT, request.int(2)),
            _ => return self.await_polled(request),
        };
        let entry =
            Some(Entry::new(request.int(0), events)).filter(|entry| flags & MSG_DONTWAIT == 0 && entry.blocks())?;
        if matches!(request.number, SYS_write | SYS_sendto)
            && request.arguments[2] > PIPE_BUF
            && is_stream(entry.descriptor)
        {
            return Some(self.write_in_pieces(entry, request, usual));
        }
        let to_write = (events == POLLOUT).then(|| self.bytes_to_write(request));
        (self.await_ready(&mut [entry], to_write, Deadline::NONE) == Woken::BySignal).then_some(Outcome::Restartable)
    }

    fn bytes_to_write(&mut self, request: &Request<'_>) -> usize {
        let [_, data, length, ..] = request.arguments;
        let [vectors, count] = match request.number {
            SYS_writev => [data, length],
            SYS_sendmsg => self.read(data.wrapping_add(offset_of!(msghdr, msg_iov))).unwrap_or_default(),
            _ => return length,
        };
        let places = (0..count.min(UIO_MAXIOV as usize)).map(|index| vectors.wrapping_add(index * size_of::<iovec>()));
        places
            .map(|place| self.read::<[usize; 2]>(place).map_or(0, |[_, length]| length))
            .fold(0, usize::saturating_add)
    }

    /// A descriptor that is ready has room for one piece.
    fn write_in_pieces(
        &mut self,
        entry: Entry,
        request: &mut Request<'_>,
        usual: &impl Fn(&mut Self, &mut Request<'_>) -> Outcome,
    ) -> Outcome {
        let ([_, start, length, ..], mut done) = (request.arguments, 0);
        while done < length {
            let piece = PIPE_BUF.min(length - done);
            (request.arguments[1], request.arguments[2]) = (start + done, piece);
            let is_ready = self.await_ready(&mut [entry], Some(piece), Deadline::NONE) != Woken::BySignal;
            match if is_ready { self.until_signalled(|thread| usual(thread, request)) } else { Outcome::Restartable } {
                Outcome::Done(Ok(written)) => done += written,
                outcome if done == 0 => return outcome,
                _ => break,
            }
            self.wake_waiters(PIPES);
        }
        Ok(done).into()
    }

    fn await_polled(&mut self, request: &mut Request<'_>) -> Option<Outcome> {
        let ([first, second, ..], mut entries) = (request.arguments, Entries::new());
        // A call with a signal mask of its own is left to the kernel.
        let timeout = match request.number {
            SYS_poll => Timeout::Milliseconds(2),
            SYS_ppoll if request.arguments[3] == 0 => Timeout::Pointed(2, 1),
            SYS_select => Timeout::Pointed(4, 1000),
            SYS_pselect6 if self.read::<usize>(request.arguments[5]).unwrap_or(0) == 0 => Timeout::Pointed(4, 1),
            SYS_epoll_wait => Timeout::Milliseconds(3),
            SYS_epoll_pwait if request.arguments[4] == 0 => Timeout::Milliseconds(3),
            _ => return None,
        };
        match request.number {
            SYS_poll | SYS_ppoll => {
                let addresses = (0..second as u32 as usize).map(|index| first + index * size_of::<Entry>());
                addresses.into_iter().try_for_each(|address| entries.push(self.read(address).ok()?).then_some(()))?;
            }
            SYS_select | SYS_pselect6 => self.list_selected(request, &mut entries)?,
            _ => _ = entries.push(Entry::new(first as i32, POLLIN)),
        }
        let length = match timeout {
            Timeout::Milliseconds(index) => u64::try_from(request.int(index)).ok().map(|time| time * MILLISECOND),
            Timeout::Pointed(index, _) if request.arguments[index] == 0 => None,
            Timeout::Pointed(index, unit) => Some(self.read_time(request.arguments[index], unit).ok()?),
        };
        if length == Some(0) || !entries.iter().all(Entry::is_own) {
            return None;
        }
        let end = length.map(|length| now().saturating_add(length));
        let woken = match length {
            Some(length) if entries.is_empty() => self.block(Wait::lasting(length), Deadline::of_sleep(end?)),
            _ => self.await_ready(&mut entries, None, end.map_or(Deadline::NONE, Deadline::of_timeout)),
        };
        // The call itself gets what is left, and so does a caller that starts it again.
        match (timeout, end.map(|end| end.saturating_sub(now()))) {
            (_, None) => {}
            (Timeout::Milliseconds(index), Some(left)) => {
                request.arguments[index] = left.div_ceil(MILLISECOND) as usize
            }
            (Timeout::Pointed(index, unit), Some(left)) => _ = self.write_time(request.arguments[index], unit, left),
        }
        (woken == Woken::BySignal || self.next_handler().is_some()).then(|| Err(sys::EINTR).into())
    }

    fn list_selected(&mut self, request: &Request<'_>, entries: &mut Entries) -> Option<()> {
        let count = Some(request.int(0)).filter(|&count| count <= FD_SETSIZE as i32)?;
        for (&set, events) in
            request.arguments[1..].iter().zip([POLLIN, POLLOUT, POLLPRI]).filter(|&(&set, _)| set != 0)
        {
            for first in (0..count).step_by(8) {
                let bits = self.read::<u8>(set + first as usize / 8).ok()?;
                let mut chosen =
                    (first..count.min(first + 8)).filter(|descriptor| bits >> (descriptor - first) & 1 != 0);
                chosen.all(|descriptor| entries.push(Entry::new(descriptor, events))).then_some(())?;
            }
        }
        Some(())
    }

    /// Once a thread may be outside the rounds, or something else may make an entry ready, the kernel has to do the
    /// waiting. `to_write` is the length of a write to the only entry.
    fn await_ready(&mut self, entries: &mut [Entry], to_write: Option<usize>, deadline: Deadline) -> Woken {
        let mut woken = Woken::InTurn;
        while woken == Woken::InTurn
            && takes_turns()
            && !world().schedule.shares_pipes.load(Relaxed)
            && !rota().hurries
            && entries.iter().all(Entry::is_own)
            && sys!(SYS_poll, entries.as_mut_ptr(), entries.len(), 0) == Ok(0)
            && !to_write.is_some_and(|length| socket_takes(entries[0].descriptor, length))
        {
            woken = self.block(Wait::on(PIPES, u32::MAX), deadline);
        }
        woken
    }

    /// For a call that has succeeded.
    pub(super) fn note_own_descriptors(&mut self, request: &Request<'_>, result: usize) {
        let made = match request.number {
            SYS_pipe | SYS_pipe2 => self.read::<[i32; 2]>(request.arguments[0]).ok(),
            SYS_socketpair => self.read(request.arguments[3]).ok(),
            SYS_eventfd | SYS_eventfd2 | SYS_epoll_create | SYS_epoll_create1 => Some([result as i32; 2]),
            SYS_dup | SYS_dup2 | SYS_dup3 if identify(request.int(0)).is_own() => Some([result as i32; 2]),
            SYS_epoll_ctl if !identify(request.int(2)).is_own() => return mark_own(request.int(0), false),
            SYS_setsockopt if matches!(request.int(2), SO_RCVTIMEO | SO_SNDTIMEO) => {
                return mark_own(request.int(0), false);
            }
            SYS_sendmsg | SYS_sendmmsg if self.may_pass_descriptors_on(request) => {
                return world().schedule.shares_pipes.store(true, Relaxed);
            }
            _ => None,
        };
        made.into_iter().flatten().for_each(|descriptor| mark_own(descriptor, true));
    }

    fn may_pass_descriptors_on(&mut self, request: &Request<'_>) -> bool {
        let control_length = request.arguments[1].wrapping_add(offset_of!(msghdr, msg_controllen));
        !identify(request.int(0)).is_own() && self.read::<usize>(control_length).is_ok_and(|length| length != 0)
    }
}
