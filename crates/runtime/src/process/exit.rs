//! The end of the process, from any thread: every thread saves its last node, the collector closes the file, and the
//! leader then ends as the program would have.

use std::sync::atomic::Ordering;

use bytemuck::Zeroable;
use inspector_format::event::Ending;

use super::accounting;
use crate::log::await_collector;
use crate::memory::privatise::{self, Purpose};
use crate::signals::actions::Action;
use crate::signals::inbox::Info;
use crate::signals::{bit, bits};
use crate::sys::context::{AlternateStack, Context, SavedContext};
use crate::sys::gate::{self, Outcome};
use crate::sys::{self, Span, raw, sys};
use crate::syscalls::Request;
use crate::threads::table::{Desk, state};
use crate::threads::{Thread, handshake};
use crate::world::{layout, world};

/// How long a thread may take to log its end. One that is stopped never will.
const PATIENCE_MILLISECONDS: usize = 10_000;

const DUMPS_CORE: u64 = {
    use libc::*;
    bits([SIGQUIT, SIGILL, SIGTRAP, SIGABRT, SIGBUS, SIGFPE, SIGSEGV, SIGXCPU, SIGXFSZ, SIGSYS])
};

pub fn exit_group(thread: &mut Thread, request: &mut Request<'_>) -> Outcome {
    thread.exit_process(request.int(0))
}

impl Thread {
    pub fn exit_process(&mut self, status: i32) -> ! {
        self.end_all_threads(Ending::ExitedProcess, status & 0xff);
        self.bequeath(move || {
            close_recording((status & 0xff) << 8);
            sys::exit_process(status)
        })
    }

    /// Takes the default action of a fatal signal.
    pub fn die(&mut self, info: Info, context: &Context) -> ! {
        self.position = context.position();
        self.end_all_threads(Ending::Signalled, info.signal);
        self.desk.context.lock().save(context);
        let (desk, thread_pointer) = (self.desk, raw::thread_pointer());
        self.bequeath(move || {
            close_recording(info.signal);
            die_in_leader(info, desk, thread_pointer)
        })
    }

    fn end_all_threads(&mut self, how: Ending, code: i32) {
        if crate::schedule::is_on() {
            self.take_turn();
            self.emit_all_output();
        }
        let lead = self.lead();
        sys::set_mask(!crate::signals::RESERVED);
        self.log_end(how, code as u32);
        self.mark_gone();
        world().process.ending.store(true, Ordering::SeqCst);
        let round = self.open_round(&lead, false);
        handshake::await_all(PATIENCE_MILLISECONDS, |slot| {
            let is_new =
                slot.pid.load(Ordering::Acquire) != 0 && slot.kicked_for.swap(round, Ordering::Relaxed) != round;
            if is_new && !slot.is_gone() {
                slot.alert();
            }
            slot.is_gone()
        });
        // Nobody leads after this.
        std::mem::forget(lead);
    }
}

/// In the leader. Workers share the program's descriptors, so they must be gone before its parent hears of its end.
fn close_recording(wait_status: i32) {
    sys::set_mask(u64::MAX);
    let channel = layout().channel;
    channel.wait_status.store(wait_status as u32, Ordering::Release);
    channel.ending.store(1, Ordering::Release);
    crate::log::ring_doorbell();
    for (index, slot) in world().threads.slots().iter().enumerate().skip(1) {
        let pid = slot.pid.load(Ordering::Acquire);
        if pid != 0 {
            if slot.state.load(Ordering::SeqCst) != state::GONE {
                let _ = sys!(SYS_kill, pid, libc::SIGKILL);
            }
            accounting::reap(index, pid);
        }
    }
    await_collector(&channel.finished, 1);
}

/// The signal arrives as this task takes on the registers of the thread that died, which a core dump then shows.
fn die_in_leader(info: Info, desk: &Desk, thread_pointer: usize) -> ! {
    let mut saved = SavedContext::zeroed();
    saved.save(desk.context.lock().restore());
    if DUMPS_CORE & bit(info.signal) != 0 {
        if sys::limit(libc::RLIMIT_CORE)[0] == 0 {
            // A handler for core dumps is started whatever the limit, and must not be fed the empty arena.
            sys::unmap(layout().arena);
        } else {
            privatise::map_natively(Purpose::CoreDump);
        }
    }
    raw::set_thread_pointer(thread_pointer);
    Action::default().apply(info.signal);
    let details = info.padded();
    let _ = sys!(SYS_rt_tgsigqueueinfo, sys::process_id(), sys::thread_id(), info.signal, &raw const details);
    let context = saved.restore();
    (context.mask, context.stack) = (!bit(info.signal), AlternateStack::of(Span::default()));
    gate::resume_now(context)
}
