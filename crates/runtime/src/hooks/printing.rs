//! Printing in deterministic mode. A `FILE` is glibc's, so writing to one takes a turn. Text for the standard streams
//! goes round theirs.

use inspector_format::sync_op::SyncOp;

use super::{Invocation, Reports, is_active};
use crate::entry::{Position, enter};
use crate::schedule;
use crate::sys::{Span, raw};
use crate::world::layout;

/// The parts of a `FILE` that glibc's own macros depend on, and so stay where they are.
const FLAGS: usize = 0;
const BUFFERED: usize = 32;
const DESCRIPTOR: usize = 112;
const ORIENTATION: usize = 192;
const UNBUFFERED: u32 = 2;
const NO_WRITES: u32 = 8;

/// A standard stream whose output is being held.
#[derive(Clone, Copy)]
pub struct HeldStream {
    descriptor: i32,
    is_unbuffered: bool,
    room: Span,
    caller: Position,
}

unsafe extern "C" {
    fn pthread_testcancel();
}

fn is_standard_output(stream: usize) -> bool {
    layout().host.standard_streams[1..].contains(&stream)
}

fn flush_buffer(stream: usize) {
    let [start, end] = raw::load::<[usize; 2]>(stream + BUFFERED);
    if start != end {
        // SAFETY: it is one of the standard streams, which are never freed.
        unsafe { libc::fflush(stream as *mut libc::FILE) };
    }
}

/// What was printed before there were threads comes before what they print.
pub(super) fn flush_before_company() {
    layout().host.standard_streams[1..].iter().copied().for_each(flush_buffer);
}

impl Invocation {
    /// `flockfile` or `ftrylockfile`.
    pub fn lock_stream(self, op: SyncOp, reports: Reports) -> usize {
        if is_active() && schedule::is_on() && is_standard_output(self.arguments[0]) {
            enter(self.caller, |thread| thread.stop_holding_printing());
        }
        self.synchronise(op, reports)
    }
}

impl HeldStream {
    pub fn of(stream: usize, caller: Position) -> Option<Self> {
        if !is_active() || !schedule::takes_turns() || !is_standard_output(stream) {
            return None;
        }
        let (flags, descriptor) = (raw::load::<u32>(stream + FLAGS), raw::load::<i32>(stream + DESCRIPTOR));
        if flags & NO_WRITES != 0 || raw::load::<i32>(stream + ORIENTATION) > 0 {
            return None;
        }
        let room = enter(caller, move |thread| thread.holds_printing(descriptor))?;
        // A function that has no hook may have left something there.
        flush_buffer(stream);
        Some(Self { descriptor, is_unbuffered: flags & UNBUFFERED != 0, room, caller })
    }

    /// The address and size of a buffer for formatting text.
    pub fn room(self) -> (usize, usize) {
        (self.room.start, self.room.len())
    }

    /// Says whether it took the text. If not, the caller gives it to glibc.
    pub fn put(self, text: usize, length: usize) -> bool {
        self.hold(Span::at(text, length), self.is_unbuffered)
    }

    pub fn flush(self) -> bool {
        self.hold(Span::at(self.room.start, 0), true)
    }

    fn hold(self, text: Span, flush: bool) -> bool {
        let (is_held, is_full) = enter(self.caller, move |thread| {
            (thread.hold_output(self.descriptor, text, flush), thread.fills_buffer(text.len()))
        });
        // The `write` that glibc would make is a cancellation point.
        if flush || is_full {
            // SAFETY: no frame of ours has anything to drop.
            unsafe { pthread_testcancel() };
        }
        is_held
    }
}
