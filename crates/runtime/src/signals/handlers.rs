//! The handlers that the kernel calls.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use libc::{SIGSEGV, SIGSYS, SIGTRAP};

use super::actions::Action;
use super::inbox::Info;
use super::{ALL_BUT_KICK, CAUSED, KICK, RESERVED, STOPPING, bit, bits, job_control};
use crate::entry::{self, ATTENTION};
use crate::sys::context::{AlternateStack, Context, Register};
use crate::sys::{self, SysResult, gate, sys, text};
use crate::threads::table::{MAIN, state};
use crate::threads::{Thread, stub};
use crate::world::{layout, world};

const SA_RESTORER: u64 = 0x0400_0000;
const SYS_SECCOMP: i32 = 1;
const SYS_USER_DISPATCH: i32 = 2;
const SEGV_MAPERR: i32 = 1;
const SEGV_ACCERR: i32 = 2;
const FAULTS: u64 = bits([SIGSEGV, SIGSYS, SIGTRAP, libc::SIGBUS, libc::SIGFPE, libc::SIGILL]);

/// The slot of the thread that this process runs.
static OWN_SLOT: AtomicUsize = AtomicUsize::new(MAIN);
static TICK_DUE: AtomicBool = AtomicBool::new(false);
/// The tick found the program running, not the runtime.
static TICK_IN_PROGRAM: AtomicBool = AtomicBool::new(false);

pub fn action_for(handler: extern "C" fn(i32, &Info, &mut Context), mask: u64) -> Action {
    let flags = (libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_RESTART | libc::SA_NODEFER) as u64 | SA_RESTORER;
    Action { handler: handler as usize, flags, restorer: gate::restorer(), mask }
}

pub(super) fn our_action(signal: i32) -> Action {
    action_for(on_signal, if RESERVED & bit(signal) != 0 { 0 } else { !RESERVED })
}

/// From here on, every system call from outside this library raises `SIGSYS` on the runtime's stack.
pub fn dispatch_syscalls() -> SysResult<()> {
    const PR_SET_SYSCALL_USER_DISPATCH: i32 = 59;
    let stack = AlternateStack::of(layout().runtime_stack);
    gate::set_alternate_stack_from_elsewhere(&stack);
    let library = layout().host.library;
    sys!(SYS_prctl, PR_SET_SYSCALL_USER_DISPATCH, 1, library.start, library.len(), 0).map(drop)
}

pub fn install_in_leader() -> SysResult<()> {
    OWN_SLOT.store(MAIN, Ordering::Relaxed);
    dispatch_syscalls()?;
    super::actions::adopt();
    Ok(())
}

pub fn install_in_worker(index: usize) {
    OWN_SLOT.store(index, Ordering::Relaxed);
    dispatch_syscalls().expect("dispatch worked in the leader");
    (1..32)
        .filter(|&signal| (CAUSED | STOPPING) & bit(signal) != 0)
        .for_each(|signal| our_action(signal).apply(signal));
}

extern "C" fn on_signal(signal: i32, info: &Info, context: &mut Context) {
    // The program's own filter traps a call when we make it for the program, which is to hear of it afterwards.
    let is_filtered = signal == SIGSYS && info.code == SYS_SECCOMP;
    let is_fault = FAULTS & bit(signal) != 0 && info.code > 0 && !is_filtered;
    let (stack, place) = (context[Register::Rsp], context[Register::Rip]);
    let in_runtime = layout().runtime_stack.contains(stack.wrapping_sub(1));
    if let Some(index) = stub::owner_of_stack(stack) {
        return if is_fault { crash(info, context) } else { take_in_stub(index, info, context) };
    }
    if is_fault && in_runtime {
        // A hook's arguments and result cross the program's stack, which may be sealed.
        if entry::is_busy() || signal != SIGSEGV || !entry::with_thread(|thread| thread.open_for(info, context, place))
        {
            crash(info, context);
        }
        return;
    }
    if is_fault {
        entry::with_thread(|thread| thread.on_fault(*info, context));
    } else {
        take(info, context);
        TICK_IN_PROGRAM.store(!in_runtime, Ordering::Relaxed);
        if in_runtime {
            return gate::divert(context);
        }
    }
    return_to_program(context)
}

fn take_in_stub(index: usize, info: &Info, context: &mut Context) {
    let desk = world().threads.desk(index);
    if info.signal != KICK {
        context.mask = ALL_BUT_KICK;
        desk.throttled.store(true, Ordering::SeqCst);
        desk.inbox.add(*info);
        if !desk.mailbox.is_serving() {
            world().threads.slot(index).alert();
        }
    }
    desk.mailbox.attention.store(1, Ordering::SeqCst);
    gate::divert(context);
}

/// Notes a signal that is not a fault, for the thread to attend to.
fn take(info: &Info, context: &mut Context) {
    let index = OWN_SLOT.load(Ordering::Relaxed);
    let threads = &world().threads;
    match (info.signal, info.code) {
        (KICK, libc::SI_TIMER) => TICK_DUE.store(true, Ordering::Relaxed),
        (KICK, libc::SI_QUEUE) => {
            let state = &threads.slot(index).state;
            let _ = state.compare_exchange(state::KICKED, state::RUNNING, Ordering::SeqCst, Ordering::SeqCst);
        }
        (KICK, _) if index == MAIN => job_control::show_sign_of_life(),
        (KICK, _) => {}
        _ if index == MAIN => {
            context.mask = !RESERVED;
            threads.desk(index).inbox.add(*info);
        }
        (signal, _) if STOPPING & bit(signal) != 0 => job_control::stop_with_group(signal),
        (_, code) if code > 0 || info.sender() == sys::process_id() => threads.desk(index).inbox.add(*info),
        _ => {}
    }
    ATTENTION.store(1, Ordering::SeqCst);
}

/// The runtime itself has faulted.
fn crash(info: &Info, context: &Context) -> ! {
    let place = context[Register::Rip].wrapping_sub(layout().host.library.start);
    fail(format_args!("signal {} at library offset {place:#x}, address {:#x}", info.signal, info.address()))
}

/// Ends the program, which cannot go on without the runtime.
pub fn fail(what: std::fmt::Arguments<'_>) -> ! {
    text::complain(format_args!("internal error: {what}. Please report it. The recording holds the run so far"));
    if entry::phase() == entry::Phase::Active {
        let _ = sys!(SYS_kill, world().leader.load(Ordering::Relaxed), libc::SIGKILL);
    }
    sys::exit_process(125)
}

/// Leaves the runtime, by way of whatever awaits the thread.
pub fn return_to_program(context: &mut Context) -> ! {
    extern "C" fn attend(context: &mut Context) {
        ATTENTION.store(0, Ordering::SeqCst);
        entry::with_thread(|thread| {
            if !thread.settle(context) {
                return;
            }
            thread.position = context.position();
            thread.answer_handshake();
            if TICK_DUE.swap(false, Ordering::Relaxed) {
                thread.tick(context, TICK_IN_PROGRAM.load(Ordering::Relaxed));
            }
            if thread.holds_back_signals(context) {
                return thread.resume_tracing(context);
            }
            thread.run_signals(context);
            thread.resume_tracing(context);
            context.mask = thread.real_mask();
        });
    }
    gate::resume(context, &ATTENTION, attend)
}

impl Thread {
    fn on_fault(&mut self, mut info: Info, context: &mut Context) {
        self.position = context.position();
        let is_the_tracers = self.on_tracers_fault(&mut info, context);
        match info.signal {
            _ if is_the_tracers => {}
            SIGSYS if info.code == SYS_USER_DISPATCH => self.dispatch(context),
            SIGSEGV if self.open_for(&info, context, self.position.instruction) => {}
            SIGTRAP if info.code == libc::SI_KERNEL && self.hit_breakpoint(context) => {}
            _ if crate::traps::is_inside() => self.crash_in_plugin(info, context),
            signal => {
                if signal == SIGSEGV && matches!(info.code, SEGV_MAPERR | SEGV_ACCERR) {
                    info.code = if self.region_at(info.address()).is_some() { SEGV_ACCERR } else { SEGV_MAPERR };
                }
                self.force_signal(info, context);
            }
        }
        self.resume_tracing(context);
        // The main thread takes no further signal until the one in its inbox has run.
        if self.desk.inbox.is_empty() {
            context.mask = self.real_mask();
        } else {
            ATTENTION.store(1, Ordering::SeqCst);
        }
    }

    /// `instruction` is the program's own, of which `context` may be running a copy.
    pub fn open_for(&mut self, info: &Info, context: &mut Context, instruction: usize) -> bool {
        const WRITE: usize = 2;
        const FETCH: usize = 16;
        let need = match context[Register::FaultCode] {
            code if code & FETCH != 0 => libc::PROT_EXEC,
            code if code & WRITE != 0 => libc::PROT_WRITE,
            _ => libc::PROT_READ,
        };
        self.position.instruction = instruction;
        matches!(info.code, SEGV_MAPERR | SEGV_ACCERR)
            && (self.counts_for_loader(info.address(), context)
                || self.handle_fault(info.address(), need, context[Register::Rip]))
    }
}
