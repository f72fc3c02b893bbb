//! Carries out the program's system calls, which reach the runtime as `SIGSYS`.
//!
//! Threads hand data over through pipes, files and much else, so all but the harmless calls commit before and refresh
//! after. None starts a node, but for `clone` and the program's own futexes.

pub mod buffers;
pub mod files;
mod futex;
mod identity;
mod maps;
mod ptrace;
mod sockets;
mod table;
mod transfers;
mod varied;

use std::sync::atomic::Ordering;

use inspector_format::STAMP_SHIFT;
use inspector_format::event::{Cost, Event};

use self::buffers::Buffer;
pub use self::buffers::Buffers;
use self::transfers::Transfer;
use crate::entry::ATTENTION;
use crate::log::files::identify;
use crate::schedule;
use crate::sys::context::{Context, Register};
use crate::sys::gate::{self, Outcome};
use crate::sys::{self, EFAULT, EINTR, Errno, MICROSECOND, SysResult};
use crate::threads::Thread;
use crate::world::world;

/// The length of the `syscall` instruction.
const INSTRUCTION: usize = 2;
/// What the kernel spends on turning a call into a signal and back.
const DISPATCH: u64 = 3 * MICROSECOND / 2;
/// After a call that took so long, the time is logged.
const LONG_CALL: u64 = 50 * MICROSECOND;

/// A call that the program is making.
pub struct Request<'a> {
    pub number: i64,
    pub arguments: [usize; 6],
    pub context: &'a mut Context,
}

impl Request<'_> {
    pub fn int(&self, index: usize) -> i32 {
        self.arguments[index] as i32
    }
}

/// Where a call runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Here,
    Leader,
    /// In the leader, and it does not block, so a signal that it raises is not mistaken for an interruption.
    LeaderAtOnce,
    /// In the leader once the program has a signalfd, which shows only the signals of the task that looks at it.
    Polling,
    /// In the stub and then in the worker.
    Both,
    /// On the stub and the worker of the thread that this argument names.
    Task(u8),
}

#[derive(Clone, Copy)]
pub struct Spec {
    pub scope: Scope,
    pub buffers: &'static [Buffer],
    pub transfer: Transfer,
}

#[derive(Clone, Copy)]
enum Handler {
    Unknown,
    Refused(i32),
    /// It has no buffers, and hands nothing over.
    Harmless,
    /// The runtime answers it, and it hands nothing over.
    Quick(fn(&mut Thread, &mut Request<'_>) -> SysResult),
    Forward(Spec),
    /// Runs after a commit.
    Own(fn(&mut Thread, &mut Request<'_>) -> Outcome),
}

impl From<SysResult> for Outcome {
    fn from(result: SysResult) -> Self {
        Self::Done(result)
    }
}

impl Thread {
    pub fn dispatch(&mut self, context: &mut Context) {
        let (number, after) = (context[Register::Rax] as i64, context[Register::Rip]);
        self.position.instruction = after - INSTRUCTION;
        self.log.spend(Cost::Syscalls, DISPATCH);
        let mut request = Request { number, arguments: context.syscall_arguments(), context };
        if schedule::is_on() {
            schedule::ids::use_kernel_id(number, &mut request.arguments);
        }
        let handler = *table::TABLE.get(number as usize).unwrap_or(&Handler::Unknown);
        let held = (number == libc::SYS_write && schedule::is_on()).then(|| self.hold_write(&request)).flatten();
        let outcome = held.unwrap_or_else(|| match handler {
            Handler::Refused(code) => Err(Errno(code)).into(),
            Handler::Harmless => sys::call(number, request.arguments).into(),
            Handler::Quick(handler) => handler(self, &mut request).into(),
            Handler::Forward(spec) => {
                self.committed(&mut request, |thread, request| thread.forward(number, request.arguments, spec))
            }
            Handler::Own(handler) => self.committed(&mut request, handler),
            Handler::Unknown => {
                self.committed(&mut request, |thread, request| thread.forward_blindly(number, request.arguments))
            }
        });
        if schedule::is_on() && !self.sync.in_call() {
            let is_point =
                held.is_none() && matches!(handler, Handler::Forward(_) | Handler::Own(_) | Handler::Unknown);
            self.end_syscall_in_turn(number, context[Register::Rip], outcome, is_point);
        }
        if number == libc::SYS_rt_sigreturn {
            return;
        }
        // A call that only the runtime's own signals interrupted starts again, as does one that a handler precedes.
        let result = match outcome {
            Outcome::Done(Err(EINTR)) => self.next_handler().map(|_| Err(EINTR)),
            Outcome::Done(result) => Some(result),
            Outcome::NotStarted => None,
            Outcome::Restartable => {
                self.next_handler().filter(|action| !action.has(libc::SA_RESTART)).map(|_| Err(EINTR))
            }
        };
        match result {
            Some(result) => context[Register::Rax] = sys::encode(result),
            None => (context[Register::Rax], context[Register::Rip]) = (number as usize, after - INSTRUCTION),
        }
    }

    #[inline]
    fn committed(
        &mut self,
        request: &mut Request<'_>,
        work: impl Fn(&mut Self, &mut Request<'_>) -> Outcome,
    ) -> Outcome {
        let has_committed = schedule::is_on() && self.begin_point();
        // A synchronisation call has just committed.
        if !self.sync.in_call() {
            let started = sys::cycles();
            if !has_committed {
                self.commit();
            }
            self.buffers.started = self.charge_commits(started, 1);
            self.log
                .push(Event::SystemCall { number: request.number as u32, time: self.buffers.started >> STAMP_SHIFT });
            self.ticks.active = true;
            if self.is_main() {
                crate::process::follow_title();
            }
        }
        let outcome = if schedule::is_on() { self.syscall_in_turn(request, work) } else { work(self, request) };
        if !self.sync.in_call() {
            let now = sys::cycles();
            self.log.push(Event::SystemReturn { time: now >> STAMP_SHIFT });
            // What the thread does after a sleep is then known to come after what others did during it.
            if now.wrapping_sub(self.buffers.started) > LONG_CALL {
                let stamp = self.log.clock.at(now);
                self.log.push(Event::Time { stamp });
                self.log.push(Event::Committed {});
            }
        }
        self.refresh();
        self.catch_up();
        self.answer_handshake();
        outcome
    }

    pub fn forward_to(&mut self, request: &Request<'_>, scope: Scope, buffers: &'static [Buffer]) -> Outcome {
        self.forward(request.number, request.arguments, Spec { scope, buffers, transfer: Transfer::NONE })
    }

    /// Makes the call with its buffers replaced by addresses that the kernel can use.
    pub fn forward(&mut self, number: i64, arguments: [usize; 6], spec: Spec) -> Outcome {
        let has_signalfd = world().process.has_signalfd.load(Ordering::Relaxed);
        let moves_data = spec.transfer.from.is_some() || spec.transfer.to.is_some();
        let mut scope = match spec.scope {
            Scope::Polling if has_signalfd => Scope::Leader,
            Scope::Here if moves_data && identify(arguments[0] as i32).needs_leader() => Scope::Leader,
            Scope::Polling => Scope::Here,
            scope => scope,
        };
        match (scope, number) {
            (_, libc::SYS_sched_setaffinity) => world().threads.pool.affinity_was_set.store(true, Ordering::Relaxed),
            (_, libc::SYS_prctl) if arguments[0] as i32 == libc::PR_SET_NAME => {}
            (Scope::Both | Scope::Task(_), _) => self.spoil_pool(),
            _ => {}
        }
        let [from, to] = [spec.transfer.from, spec.transfer.to].map(|end| Some(arguments[usize::from(end?.0)] as i32));
        let outcome = match self.translate(arguments, spec.buffers, &mut scope) {
            _ if moves_data && self.denies(from, to) => return Err(Errno(libc::EPERM)).into(),
            Ok(translated) => {
                self.announce_buffers(true);
                let run = |thread: &mut Self| thread.run(number, translated, scope);
                // A slow disk is no reason to give determinism up.
                let is_file = || [from, to].into_iter().flatten().all(|descriptor| identify(descriptor).is_regular());
                let waits = schedule::is_on() && !(moves_data && is_file());
                let outcome = if waits { self.blocking_call(number, run) } else { self.parked(number, run) };
                self.announce_buffers(false);
                self.finish_buffers(outcome);
                outcome
            }
            Err(_) if scope != Scope::Here && !self.is_main() => return Err(EFAULT).into(),
            // The kernel knows best how much of a bad buffer it would have used.
            Err(_) => {
                self.buffers.clear();
                self.forward_blindly(number, arguments)
            }
        };
        if let Outcome::Done(Ok(count)) = outcome {
            self.trim_buffers(count);
            // A message is sent whole, and the result is 0.
            let moved = if number == libc::SYS_mq_timedsend { arguments[2] } else { count };
            self.log_buffers(arguments, spec.transfer, moved);
        }
        outcome
    }

    fn run(&mut self, number: i64, mut arguments: [usize; 6], scope: Scope) -> Outcome {
        match scope {
            Scope::Here | Scope::Polling => gate::blocking_call(&ATTENTION, number, arguments),
            Scope::Leader => self.block_in_leader(number, arguments),
            Scope::LeaderAtOnce => self.in_leader(move || sys::call(number, arguments)).into(),
            Scope::Both => {
                let result = self.in_leader(move || sys::call(number, arguments));
                if !self.is_main() && result.is_ok() {
                    let _ = sys::call(number, arguments);
                    crate::threads::die_with_leader();
                }
                result.into()
            }
            Scope::Task(argument) => {
                let (threads, id) = (&world().threads, &mut arguments[usize::from(argument)]);
                let index = if *id as u32 == 0 { Some(self.index) } else { threads.find(*id as u32) };
                let Some(slot) = index.map(|index| threads.slot(index)) else {
                    return sys::call(number, arguments).into();
                };
                let mut apply = |task: u32| {
                    arguments[usize::from(argument)] = task as usize;
                    sys::call(number, arguments)
                };
                let (tid, pid) = (slot.tid.load(Ordering::Relaxed), slot.pid.load(Ordering::Relaxed));
                apply(tid).inspect(|_| _ = Some(pid).filter(|&pid| pid != tid && pid != 0).map(apply)).into()
            }
        }
    }

    /// The slow path, for a call that may use any memory.
    pub fn forward_blindly(&mut self, number: i64, arguments: [usize; 6]) -> Outcome {
        if matches!(number, libc::SYS_prctl | libc::SYS_seccomp) {
            self.spoil_pool();
        }
        let outcome = self.exposing_everything(|thread| {
            thread.blocking(number, |_| gate::blocking_call(&ATTENTION, number, arguments))
        });
        if matches!(outcome, Outcome::Done(Ok(_))) {
            let site = self.call_site();
            self.log.push(Event::Opaque { syscall: number as u32, site });
        }
        outcome
    }
}
