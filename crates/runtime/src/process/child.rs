//! What a new child does to become an ordinary process. It starts as a copy of the leader, with all signals blocked.

use std::sync::Mutex;
use std::sync::atomic::Ordering;

use bytemuck::Zeroable;

use super::environment::Inheritance;
use super::{exec, limits};
use crate::code::atomics;
use crate::descriptors::Own;
use crate::entry::{self, Phase};
use crate::heap::inherited;
use crate::memory::privatise::{self, Purpose};
use crate::signals::inbox::Info;
use crate::signals::{actions, bit, handlers};
use crate::sys::context::{AlternateStack, Context, Register, SavedContext};
use crate::sys::{self, READ_WRITE, Span, gate, raw, sys};
use crate::threads::{stub, table::Desk};
use crate::world::{layout, world};

#[derive(Clone, Copy)]
pub struct Child {
    /// Holds the registers, mask and alternate stack to start with.
    pub desk: &'static Desk,
    pub thread_pointer: usize,
    /// Where the child's id goes, and what is cleared when it exits.
    pub id_word: usize,
    pub exit_word: usize,
    /// The part of the alias that unfinished calls of the thread are working on.
    pub alias_in_use: Span,
}

/// Under `--children`: what a forked child needs to start a recording of its own, once glibc has set it up.
static RESTART: Mutex<Option<Inheritance>> = Mutex::new(None);

pub fn take_restart() -> Option<Inheritance> {
    RESTART.try_lock().ok()?.take()
}

impl Child {
    fn take_registers(self, into: &mut SavedContext) {
        let mut saved = self.desk.context.lock();
        into.save(saved.restore());
        saved.context[Register::Rip] = 0;
        let stack = &mut into.context.stack;
        if stack.size == 0 {
            *stack = AlternateStack::of(Span::default());
        }
    }

    fn become_native(self, purpose: Purpose) {
        privatise::map_natively(purpose);
        atomics::lift_inherited();
        crate::tracing::trampoline::return_through(None);
        actions::restore();
        raw::set_thread_pointer(self.thread_pointer);
        if self.id_word != 0 {
            raw::store(self.id_word, sys::thread_id());
        }
        let _ = sys!(SYS_set_tid_address, self.exit_word);
    }
}

pub fn run_forked(child: Child) -> ! {
    let mut saved = SavedContext::zeroed();
    child.take_registers(&mut saved);
    inherited::capture();
    child.become_native(Purpose::Fork);
    let (layout, descriptors) = (layout(), &world().descriptors);
    let kept = if layout.settings.children { descriptors.own(Own::Library) } else { 0 };
    descriptors.all().filter(|&descriptor| descriptor != kept).for_each(sys::close);
    if let (true, Ok(mut restart)) = (layout.settings.children, RESTART.try_lock()) {
        *restart = Some(Inheritance::of_this_recording());
    }
    let apply_limits = limits::inherit();
    entry::set_phase(Phase::Passive);
    world().process.snapshot_taken.store(1, Ordering::SeqCst);
    sys::wake_all(&world().process.snapshot_taken);

    sys::unmap(Span::new(layout.private_tables.start, layout.arena.start));
    sys::unmap(Span::new(layout.alias.start, layout.control.end));
    // A `pthread_once` that forked finishes through the alias, which must not reach the parent.
    let _ = sys::map_zeros(child.alias_in_use, READ_WRITE);
    sys::advise(child.alias_in_use, libc::MADV_DONTDUMP);
    // What stays mapped counts against the child's limits.
    let own_stack = stub::owner_of_stack(&raw const saved as usize).map_or(Span::default(), stub::stack);
    for others in [Span::new(0, own_stack.start), Span::new(own_stack.end, usize::MAX)] {
        sys::unmap(others.clip(layout.stub_stacks));
    }
    apply_limits();
    resume(saved.restore())
}

pub fn run_borrowing(child: Child) -> ! {
    let mut saved = SavedContext::zeroed();
    child.take_registers(&mut saved);
    child.become_native(Purpose::Borrow);
    limits::inherit()();
    entry::set_phase(Phase::Borrowing);
    let context = saved.restore();
    if layout().settings.children && handlers::dispatch_syscalls().is_ok() {
        handlers::action_for(on_borrowers_syscall, 0).apply(libc::SIGSYS);
        context.mask &= !bit(libc::SIGSYS);
        context.stack = AlternateStack::of(layout().runtime_stack);
    }
    resume(context)
}

fn resume(context: &mut Context) -> ! {
    // The kernel will not change the alternate stack of a task that is on it.
    let alternate = context.stack;
    gate::set_alternate_stack_from_elsewhere(&alternate);
    gate::resume_now(context)
}

/// Under `--children`, a child of `vfork` is watched only so that its `exec` is recorded.
extern "C" fn on_borrowers_syscall(_: i32, _: &Info, context: &mut Context) {
    let (number, mut arguments) = (context[Register::Rax] as i64, context.syscall_arguments());
    let library = world().descriptors.own(Own::Library);
    let result = match number {
        libc::SYS_execve | libc::SYS_execveat => exec::exec_in_borrower(number, arguments),
        libc::SYS_close if arguments[0] as i32 == library && library != 0 => Ok(0),
        libc::SYS_close_range => {
            let [first, last, flags, ..] = arguments;
            crate::syscalls::files::close_all_but(first as u32, last as u32, flags, || {
                Some(library).filter(|&kept| kept != 0).into_iter()
            })
        }
        libc::SYS_rt_sigreturn => {
            context[Register::Rip] = gate::restorer();
            return;
        }
        _ => {
            if number == libc::SYS_rt_sigaction && arguments[0] as i32 == libc::SIGSYS {
                arguments[1] = 0;
            }
            let result = sys::call(number, arguments);
            if number == libc::SYS_rt_sigprocmask {
                let (own, mut mask) = (bit(libc::SIGSYS), 0u64);
                let _ = sys!(SYS_rt_sigprocmask, libc::SIG_UNBLOCK, &raw const own, &raw mut mask, 8);
                context.mask = mask & !own;
            }
            result
        }
    };
    context[Register::Rax] = sys::encode(result);
}
