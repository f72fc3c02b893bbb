//! Enters and leaves the program's signal handlers, as the kernel would.

use std::sync::atomic::Ordering;

use bytemuck::{Pod, Zeroable};
use inspector_format::event::Event;

use super::actions::{Action, Fate};
use super::bit;
use super::inbox::Info;
use crate::log::clock::real_time;
use crate::sys::context::{AlternateStack, Context, Register};
use crate::sys::{EFAULT, SysResult, raw, sys};
use crate::threads::Thread;
use crate::world::world;

pub const SS_AUTODISARM: i32 = 1 << 31;

#[derive(Clone, Copy, Zeroable, Pod)]
#[repr(C)]
struct Frame {
    return_address: usize,
    context: Context,
    info: [u64; 16],
}

impl Thread {
    /// Sets `context` up to run each waiting signal that the mask lets in.
    pub(super) fn run_signals(&mut self, context: &mut Context) {
        while let Some(info) = self.desk.inbox.take(self.signals.mask) {
            if crate::schedule::is_on() {
                self.account_for_signal(info.signal);
            }
            let action = world().actions.get(info.signal);
            match action.fate(info.signal) {
                Fate::Handled => self.run_handler(info, action, context),
                Fate::Kills => self.die(info, context),
                Fate::Stops => _ = sys!(SYS_kill, world().leader.load(Ordering::Relaxed), info.signal),
                Fate::Ignored => {}
            }
        }
        if let Some(mask) = self.signals.suspended_mask.take() {
            self.signals.mask = mask;
        }
        self.publish_mask();
    }

    /// A fault cannot be blocked or ignored.
    pub(super) fn force_signal(&mut self, info: Info, context: &mut Context) {
        let action = world().actions.get(info.signal);
        if action.fate(info.signal) != Fate::Handled || self.signals.mask & bit(info.signal) != 0 {
            self.die(info, context);
        }
        self.run_handler(info, action, context);
        self.publish_mask();
    }

    fn run_handler(&mut self, info: Info, action: Action, context: &mut Context) {
        // A signal may be how another thread hands data over.
        self.take_turn();
        self.commit();
        self.refresh();
        self.interrupt_call();
        self.log.push(Event::Handler { time: real_time() });
        if self.push_frame(info, action, context).is_err() {
            let overflow = Info::from_kernel(libc::SIGSEGV);
            return if info.signal == libc::SIGSEGV {
                self.die(info, context)
            } else {
                self.force_signal(overflow, context)
            };
        }
        let itself = if action.has(libc::SA_NODEFER) { 0 } else { bit(info.signal) };
        self.signals.mask = (self.signals.mask | action.mask | itself) & !super::UNBLOCKABLE;
        self.signals.mask_is_transient = false;
        if action.has(libc::SA_RESETHAND) {
            self.set_action(info.signal, Action { handler: libc::SIG_DFL, ..action });
        }
    }

    fn push_frame(&mut self, info: Info, action: Action, context: &mut Context) -> SysResult<()> {
        let alternate = self.signals.alternate;
        let was_on_alternate = alternate.holds(context[Register::Rsp]);
        let switches = action.has(libc::SA_ONSTACK) && alternate.size != 0 && !was_on_alternate;
        let top = if switches { alternate.start + alternate.size } else { context.position().stack_floor };
        let vectors = raw::bytes(context.vector_span());
        let vector_state = top.wrapping_sub(vectors.len()) & !63;
        let start = (vector_state.wrapping_sub(size_of::<Frame>()) & !15).wrapping_sub(8);
        if (switches || was_on_alternate) && !alternate.holds(start) {
            return Err(EFAULT);
        }

        let mut frame = Frame { return_address: action.restorer, context: *context, info: info.padded() };
        frame.context.vector_state = vector_state;
        frame.context.stack = self.alternate_stack(context);
        frame.context.mask = self.signals.suspended_mask.take().unwrap_or(self.signals.mask);
        self.write_bytes(vector_state, vectors)?;
        self.write(start, frame)?;
        if alternate.flags & SS_AUTODISARM != 0 {
            self.signals.alternate = AlternateStack::default();
        }

        self.redirected();
        context.reset_for_handler();
        context[Register::Rip] = action.handler;
        context[Register::Rsp] = start;
        context[Register::Rax] = 0;
        context[Register::Rdi] = info.signal as usize;
        context[Register::Rsi] = start + std::mem::offset_of!(Frame, info);
        context[Register::Rdx] = start + std::mem::offset_of!(Frame, context);
        Ok(())
    }

    /// The alternate stack as `sigaltstack` reports it.
    pub(super) fn alternate_stack(&self, context: &Context) -> AlternateStack {
        let stack = self.signals.alternate;
        let state = match stack.size {
            0 => libc::SS_DISABLE,
            _ if stack.holds(context[Register::Rsp]) => libc::SS_ONSTACK,
            _ => 0,
        };
        AlternateStack { flags: state | stack.flags & SS_AUTODISARM, ..stack }
    }

    /// The `rt_sigreturn` system call.
    pub fn return_from_handler(&mut self, context: &mut Context) {
        let restored = self.read::<Context>(context[Register::Rsp]).and_then(|saved| {
            let vectors = context.vector_span();
            if saved.vector_state != 0 {
                // SAFETY: the kernel saved our handler's vector state there, on the runtime's stack, for us to edit.
                let ours = unsafe { std::slice::from_raw_parts_mut(vectors.start as *mut u8, vectors.len()) };
                self.read_bytes(saved.vector_state, ours)?;
            }
            Ok(saved)
        });
        let Ok(saved) = restored else { return self.force_signal(Info::from_kernel(libc::SIGSEGV), context) };
        context.registers = saved.registers;
        self.redirected();
        let _ = self.set_alternate_stack(saved.stack, context);
        self.set_mask(saved.mask, false);
    }
}
