//! `ptrace`. A tracer has to be the task that makes and waits for the thread's children, which is in the leader.

use libc::*;

use super::buffers::Buffer::{self, *};
use super::buffers::Length::*;
use super::{Request, Scope};
use crate::sys::gate::Outcome;
use crate::sys::{self, raw, sys};
use crate::threads::Thread;

const WORD: usize = size_of::<usize>();
const REGISTERS: usize = size_of::<user_regs_struct>();
const FLOATING: usize = size_of::<user_fpregs_struct>();
const SIGNAL_INFO: usize = size_of::<siginfo_t>();

pub fn ptrace(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    let buffers: &[Buffer] = match request.int(0) as u32 {
        PTRACE_PEEKTEXT | PTRACE_PEEKDATA | PTRACE_PEEKUSER | PTRACE_GETEVENTMSG => &[Out(3, Bytes(WORD))],
        PTRACE_GETREGS => &[Out(3, Bytes(REGISTERS))],
        PTRACE_SETREGS => &[In(3, Bytes(REGISTERS))],
        PTRACE_GETFPREGS => &[Out(3, Bytes(FLOATING))],
        PTRACE_SETFPREGS => &[In(3, Bytes(FLOATING))],
        PTRACE_GETSIGINFO => &[Out(3, Bytes(SIGNAL_INFO))],
        PTRACE_SETSIGINFO => &[In(3, Bytes(SIGNAL_INFO))],
        PTRACE_GETSIGMASK => &[Out(3, Each(2, 1))],
        PTRACE_SETSIGMASK => &[In(3, Each(2, 1))],
        PTRACE_GET_SYSCALL_INFO | PTRACE_GET_RSEQ_CONFIGURATION => &[Filled(3, 2, 1)],
        PTRACE_GETREGSET | PTRACE_SETREGSET => return register_set(thread, request),
        PTRACE_POKETEXT
        | PTRACE_POKEDATA
        | PTRACE_POKEUSER
        | PTRACE_CONT
        | PTRACE_KILL
        | PTRACE_SINGLESTEP
        | PTRACE_ATTACH
        | PTRACE_DETACH
        | PTRACE_SYSCALL
        | PTRACE_SYSEMU
        | PTRACE_SYSEMU_SINGLESTEP
        | PTRACE_SETOPTIONS
        | PTRACE_SEIZE
        | PTRACE_INTERRUPT
        | PTRACE_LISTEN => &[],
        _ => return thread.forward_blindly(request.number, request.arguments),
    };
    thread.forward_to(request, Scope::LeaderAtOnce, buffers)
}

/// The last argument is one `iovec`, whose length the kernel updates.
fn register_set(thread: &mut Thread, request: &Request<'_>) -> Outcome {
    let [operation, tracee, kind, vector, ..] = request.arguments;
    let scratch = thread.desk.scratch();
    let (copy, data) = (scratch.start, scratch.start + 2 * WORD);
    let result = thread.read::<[usize; 2]>(vector).and_then(|[start, length]| {
        let (gets, length) = (operation as u32 == PTRACE_GETREGSET, length.min(scratch.end - data));
        raw::store(copy, [data, length]);
        for offset in (0..if gets { 0 } else { length }).step_by(WORD) {
            let mut word = [0; WORD];
            thread.read_bytes(start.wrapping_add(offset), &mut word[..WORD.min(length - offset)])?;
            raw::store(data + offset, word);
        }
        thread.in_leader(move || sys!(SYS_ptrace, operation, tracee, kind, copy))?;
        let used: usize = raw::load(copy + WORD);
        thread.write_bytes(start, raw::bytes(sys::Span::at(data, if gets { used } else { 0 })))?;
        thread.write(vector + WORD, used).map(|()| 0)
    });
    result.into()
}
