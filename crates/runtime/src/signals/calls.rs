//! The system calls about signals that the runtime answers itself.

use std::sync::atomic::Ordering;

use super::actions::{Action, Fate, catchable};
use super::frame::SS_AUTODISARM;
use super::inbox::Info;
use super::{KICK, RESERVED, UNBLOCKABLE, bit};
use crate::memory::regions::Tracking;
use crate::sys::context::{AlternateStack, Context, Register};
use crate::sys::gate::Outcome;
use crate::sys::{self, EINTR, EINVAL, ENOMEM, Errno, PAGE, Span, SysResult};
use crate::threads::Thread;
use crate::world::{layout, world};

const SET_BYTES: usize = 8;
/// glibc blocks it only when it blocks everything for a moment.
const CANCELLATION: i32 = 32;

impl Thread {
    pub fn sigaction(&mut self, [signal, new, old, size, ..]: [usize; 6]) -> SysResult {
        let signal = signal as i32;
        if size != SET_BYTES || !(1..=64).contains(&signal) || new != 0 && !catchable().any(|known| known == signal) {
            return Err(EINVAL);
        }
        if new != 0 {
            self.take_turn();
        }
        let previous = world().actions.get(signal);
        if new != 0 {
            let action: Action = self.read(new)?;
            self.set_action(signal, Action { mask: action.mask & !UNBLOCKABLE, ..action });
        }
        if old == 0 { Ok(0) } else { self.write(old, previous).map(|()| 0) }
    }

    pub(super) fn set_action(&mut self, signal: i32, action: Action) {
        let _ = self.in_leader(move || {
            world().actions.set(signal, action);
            Ok(0)
        });
    }

    pub fn sigprocmask(&mut self, [how, new, old, size, ..]: [usize; 6]) -> SysResult {
        let previous = self.signals.mask;
        if size != SET_BYTES {
            return Err(EINVAL);
        }
        if new != 0 {
            let set: u64 = self.read(new)?;
            let mask = match how as i32 {
                libc::SIG_BLOCK => previous | set,
                libc::SIG_UNBLOCK => previous & !set,
                libc::SIG_SETMASK => set,
                _ => return Err(EINVAL),
            };
            let by_libc = layout().host.is_glibcs_call(self.position.instruction);
            let blocks_all = set & bit(CANCELLATION) != 0 && (mask | UNBLOCKABLE | RESERVED) == u64::MAX;
            // What glibc sets outright is meant to last: a mask that it restores, a new thread's, or a context's.
            self.set_mask(mask, by_libc && blocks_all && how as i32 == libc::SIG_BLOCK);
        }
        if old == 0 { Ok(0) } else { self.write(old, previous).map(|()| 0) }
    }

    pub fn sigaltstack(&mut self, [new, old, ..]: [usize; 6], context: &Context) -> SysResult {
        let previous = self.alternate_stack(context);
        if new != 0 {
            let stack = self.read(new)?;
            self.set_alternate_stack(stack, context)?;
        }
        if old == 0 { Ok(0) } else { self.write(old, previous).map(|()| 0) }
    }

    pub(super) fn set_alternate_stack(&mut self, stack: AlternateStack, context: &Context) -> SysResult<()> {
        if self.signals.alternate.holds(context[Register::Rsp]) {
            return Err(Errno(libc::EPERM));
        }
        self.signals.alternate = match stack.flags & !SS_AUTODISARM {
            libc::SS_DISABLE => AlternateStack::default(),
            0 | libc::SS_ONSTACK if stack.size < libc::MINSIGSTKSZ => return Err(ENOMEM),
            0 | libc::SS_ONSTACK => AlternateStack { flags: stack.flags & SS_AUTODISARM, ..stack },
            _ => return Err(EINVAL),
        };
        Ok(())
    }

    /// Makes `call` under the mask at `address`, as `ppoll` does. A handler that interrupts it returns to the old mask.
    pub fn under_mask(&mut self, address: usize, size: usize, call: impl FnOnce(&mut Self) -> Outcome) -> Outcome {
        if address == 0 {
            return call(self);
        }
        let mask = match self.read::<u64>(address) {
            Ok(mask) if size == SET_BYTES => mask,
            result => return Outcome::Done(result.and(Err(EINVAL))),
        };
        let previous = self.signals.mask;
        self.set_mask(mask, false);
        if self.is_main() {
            sys::set_mask(self.real_mask());
        }
        let outcome = call(self);
        if outcome.was_interrupted() && self.next_handler().is_some() {
            self.signals.suspended_mask = Some(previous);
            return Outcome::Done(Err(EINTR));
        }
        self.set_mask(previous, false);
        outcome
    }

    /// The action of the first waiting signal that will end a blocked call.
    pub fn next_handler(&mut self) -> Option<Action> {
        loop {
            let signal = self.desk.inbox.peek(self.signals.mask)?;
            let action = world().actions.get(signal);
            if action.fate(signal) != Fate::Ignored {
                crate::entry::ATTENTION.store(1, Ordering::SeqCst);
                return Some(action);
            }
            self.desk.inbox.take(!bit(signal));
        }
    }

    /// glibc is asking the thread `tid` to repeat a change of credentials.
    pub fn send_reserved_signal(&mut self, tid: u32) -> SysResult {
        // The threads count themselves off, with atomics, in a record on the sender's stack.
        self.share(Span::at(self.position.stack, PAGE / 2), Tracking::WriteThrough);
        let index = world().threads.find(tid).ok_or(Errno(libc::ESRCH))?;
        world().threads.desk(index).inbox.add(Info::sent(KICK, libc::SI_TKILL));
        world().threads.slot(index).alert();
        Ok(0)
    }
}
