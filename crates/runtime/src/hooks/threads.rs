//! Creating, naming and cancelling threads.

use inspector_format::note::Note;

use super::printing::flush_before_company;
use super::{Invocation, is_active};
use crate::entry::{Position, enter};
use crate::log::notes::note;
use crate::memory::regions::Tracking;
use crate::sys::{Span, raw};
use crate::threads::Creation;
use crate::world::{layout, world};
use crate::{schedule, traps};

impl Invocation {
    /// `pthread_create`, whose routine is its third argument, or `thrd_create`, whose routine is its second.
    pub fn create(self, has_attributes: bool) -> usize {
        if !is_active() {
            return self.pass_on();
        }
        traps::start_process();
        if schedule::is_on() && !schedule::takes_turns() {
            flush_before_company();
        }
        let routine = self.arguments[1 + usize::from(has_attributes)];
        let attributes = if has_attributes { self.arguments[1] } else { 0 };
        let (stack_size, inherits_mask) = (stack_size(attributes), inherits_mask(attributes));
        enter(self.caller, move |thread| {
            thread.take_turn();
            thread.creation = Some(Creation { site: thread.call_site(), routine, stack_size, inherits_mask })
        });
        let result = self.pass_on();
        if result as i32 != 0 {
            enter(self.caller, |thread| thread.creation = None);
        }
        result
    }

    /// glibc is setting up a new stack. Before it starts the thread, it links the control block into a list that other
    /// threads edit under a lock of its own, so the block must be shared by then.
    pub fn prepare_thread_block(self) -> usize {
        let control_block = self.arguments[0];
        if is_active() && control_block != 0 {
            let end = control_block + layout().host.control_block_size;
            let block = Span::new(end - layout().host.thread_block_size, end);
            enter(self.caller, move |thread| thread.share(block, Tracking::Off));
        }
        self.pass_on()
    }

    pub fn name_thread(self) -> usize {
        let result = self.pass_on();
        if is_active() && result as i32 == 0 {
            let (handle, mut name) = (self.arguments[0], [0; 16]);
            let given = raw::string_at(self.arguments[1]);
            let length = given.len().min(name.len());
            name[..length].copy_from_slice(&given[..length]);
            enter(self.caller, move |thread| {
                // A thread that names itself does it with a system call, which is noted.
                if let Some(number) = world().threads.number_of(handle).filter(|_| handle != thread.handle) {
                    note(Note::ThreadName { thread: number, name: &name[..length] });
                }
            });
        }
        result
    }
}

/// The size of the stack that the attributes at `address` ask for, or the default.
fn stack_size(address: usize) -> usize {
    let mut size = 0;
    // SAFETY: the program passed these attributes to `pthread_create`. Zeroed ones are as new.
    unsafe {
        let default = std::mem::zeroed();
        libc::pthread_attr_getstacksize(if address == 0 { &default } else { address as *const _ }, &mut size);
    }
    size
}

/// Whether the attributes at `address`, or the default ones, are known to name no signal mask.
fn inherits_mask(address: usize) -> bool {
    const PTHREAD_ATTR_NO_SIGMASK_NP: i32 = -1;
    unsafe extern "C" {
        fn pthread_getattr_default_np(attributes: *mut libc::pthread_attr_t) -> i32;
    }
    let Some(get_mask) = layout().host.get_attribute_mask else { return true };
    // SAFETY: the program passed these attributes to `pthread_create`, and the copy of the default ones is ours.
    unsafe {
        let (mut default, mut mask) = std::mem::zeroed();
        let mut has_none = |attributes| get_mask(attributes, &mut mask) == PTHREAD_ATTR_NO_SIGMASK_NP;
        if address != 0 {
            return has_none(address as *const _);
        }
        if pthread_getattr_default_np(&mut default) != 0 {
            return false;
        }
        let inherits = has_none(&default);
        libc::pthread_attr_destroy(&mut default);
        inherits
    }
}

/// For the hook of `pthread_testcancel`.
pub fn poll_for_cancellation(caller: Position) {
    if is_active() && schedule::takes_turns() {
        enter(caller, |thread| thread.poll_for_cancellation());
    }
}
