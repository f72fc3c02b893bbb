//! Takes a thread that a signal has stopped out of translated code, and puts it back.

use std::sync::atomic::Ordering;

use inspector_format::event::Cost;
use inspector_format::note::SwitchReason;
use inspector_tracer::Stop;
use libc::{SIGSEGV, SIGTRAP};

use super::output::Logger;
use crate::entry::ATTENTION;
use crate::signals::inbox::Info;
use crate::sys;
use crate::sys::context::{Context, Register};
use crate::threads::Thread;
use crate::world::layout;

const TRAP_FLAG: usize = 1 << 8;

impl Thread {
    /// Deals with a fault that is the tracer's business, and says whether it was. If not, `info` and `context` are as
    /// the program would have had them.
    pub fn on_tracers_fault(&mut self, info: &mut Info, context: &mut Context) -> bool {
        let Some(tracing) = &mut self.tracing else { return false };
        let (place, output) = (context[Register::Rip], &mut Logger(&mut self.log));
        let is_step = (info.signal, info.code) == (SIGTRAP, libc::TRAP_TRACE);
        if std::mem::take(&mut tracing.is_stepping) {
            context[Register::Flags] &= !TRAP_FLAG;
            ATTENTION.store(1, Ordering::SeqCst);
            if is_step {
                return true;
            }
        }
        if !tracing.tracer.holds(place) {
            return false;
        }
        match info.signal {
            SIGSEGV if tracing.tracer.is_guard(info.address()) => {
                tracing.tracer.make_room(context.traced_registers(), output);
                return true;
            }
            SIGSEGV => {
                let instruction = tracing.tracer.original(place).unwrap_or(layout().host.library.start);
                tracing.trapped = Some(*context.traced_registers());
                let is_open = self.open_for(info, context, instruction);
                self.tracing.iter_mut().for_each(|tracing| tracing.trapped = None);
                if is_open {
                    return true;
                }
            }
            // The program is stepping itself, and is not to see our instructions.
            SIGTRAP if is_step && !tracing.tracer.can_leave(place) => return true,
            SIGTRAP if info.code == libc::SI_KERNEL => {
                if let Some(stop) = tracing.tracer.stop(context.traced_registers(), output) {
                    self.on_stop(stop, context);
                    return true;
                }
            }
            _ => {}
        }
        self.leave_translation(context);
        if info.address() == place {
            info.details[0] = context[Register::Rip] as u64;
        }
        self.position = context.position();
        false
    }

    fn on_stop(&mut self, stop: Stop, context: &mut Context) {
        self.redirected();
        self.position = context.position();
        match stop {
            Stop::Unlinked => {}
            Stop::Syscall => {
                (context[Register::Rcx], context[Register::R11]) = (context[Register::Rip], context[Register::Flags]);
                self.dispatch(context);
            }
            Stop::Atomic if self.takes_atomic_as_turn(context, None) => {}
            Stop::Atomic => {
                self.leave_isolation(SwitchReason::Atomic);
                self.lifted_breakpoints = true;
                self.stop_at_atomics(false);
            }
        }
    }

    fn leave_translation(&mut self, context: &mut Context) {
        if let Some(tracing) = &mut self.tracing {
            tracing.is_outside = tracing.tracer.leave(context.traced_registers(), &mut Logger(&mut self.log));
        }
    }

    /// Says whether `context` now is as the program would have it. If not, a trap follows its next instruction.
    pub fn settle(&mut self, context: &mut Context) -> bool {
        let place = context[Register::Rip];
        let Some(tracing) = self.tracing.as_mut().filter(|tracing| tracing.tracer.holds(place)) else {
            return self.tracing.as_ref().is_none_or(|tracing| !tracing.is_stepping);
        };
        let can_leave = tracing.tracer.can_leave(place);
        if can_leave {
            if std::mem::take(&mut tracing.is_stepping) {
                context[Register::Flags] &= !TRAP_FLAG;
            }
            self.leave_translation(context);
        } else {
            tracing.is_stepping = true;
            context[Register::Flags] |= TRAP_FLAG;
        }
        can_leave
    }

    /// Makes `context` go on in translated code, if it is to.
    #[inline]
    pub fn resume_tracing(&mut self, context: &mut Context) {
        let place = context[Register::Rip];
        let Some(tracing) = self.tracing.as_mut().filter(|tracing| !tracing.tracer.holds(place)) else { return };
        if std::mem::take(&mut tracing.is_stale) || tracing.tracer.is_full() {
            tracing.tracer.drain(&mut Logger(&mut self.log));
            tracing.tracer.forget();
            tracing.sources.clear();
        }
        if tracing.is_outside {
            self.enter_translation(context);
        }
    }

    fn enter_translation(&mut self, context: &mut Context) {
        let (started, steps_itself) = (sys::cycles(), context[Register::Flags] & TRAP_FLAG != 0);
        let entry = if steps_itself { None } else { self.translation_of(context[Register::Rip]) };
        if let Some(tracing) = &mut self.tracing {
            tracing.tracer.forget_arrival();
            // Code that has to run as it is does so until the runtime next sees the thread.
            tracing.is_outside = entry.is_none();
        }
        context[Register::Rip] = entry.unwrap_or(context[Register::Rip]);
        self.log.spend(Cost::Translation, sys::cycles().wrapping_sub(started));
    }
}
