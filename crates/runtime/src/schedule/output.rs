//! Holds what a thread prints until it has the token, so that printing is not itself a turn.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use bytemuck::{Pod, Zeroable};
use inspector_channel::{SLOTS, Settings};
use inspector_format::event::Event;

use super::rota::PIPES;
use super::{Point, rota, seat, takes_turns};
use crate::entry::{ATTENTION, Postponed};
use crate::log::files::identify;
use crate::memory::store;
use crate::signals::actions::{Fate, fate_of};
use crate::sys::gate::{self, Outcome};
use crate::sys::{self, Errno, PAGE, Span, raw};
use crate::syscalls::Request;
use crate::threads::Thread;
use crate::world::{layout, world};

/// What each piece starts with.
#[derive(Clone, Copy, Zeroable, Pod)]
#[repr(C)]
struct Header {
    length: u32,
    descriptor: u16,
    /// Nonzero if a `write` would natively end here. That bounds a datagram, and what a pipe keeps in one piece.
    flushes: u16,
}

const HEADER: usize = size_of::<Header>();
/// The end of a thread's room is where it formats text.
const FORMATTING: usize = 16 * PAGE;
const KEPT: usize = 64 * PAGE;
/// Printing so much is a turn after all, and takes so many nanoseconds on the rota's clock.
const FLOOD: usize = 4 << 20;
const FLOOD_TIME: u64 = 200_000_000;
/// `_IO_ERR_SEEN`, in the first word of a `FILE`.
const STREAM_FAILED: u32 = 0x20;

/// The address space that held output needs.
pub fn held_bytes(settings: Settings, arena_size: usize) -> usize {
    if settings.deterministic { (arena_size / 64).clamp(SLOTS * 2 * FORMATTING, SLOTS * 2 * FLOOD) } else { 0 }
}

fn room(slot: usize) -> Span {
    let size = layout().held_output.len() / SLOTS / PAGE * PAGE;
    Span::at(layout().held_output.start + slot * size, size - FORMATTING)
}

impl Thread {
    /// Whether output to `descriptor` is held, and if so where text for it can be formatted.
    pub fn holds_output(&self, descriptor: i32) -> Option<Span> {
        let is_open = |stream: &std::sync::atomic::AtomicBool| descriptor != 0 && !stream.load(Relaxed);
        // `--deny-flow` judges each write by its buffer.
        let holds = takes_turns() && self.log.watcher.is_none();
        (holds && world().schedule.broken_streams.get(descriptor as usize).is_some_and(is_open))
            .then(|| Span::at(room(self.index).end, FORMATTING))
    }

    /// As [`Self::holds_output`], for text that would go through a `FILE`.
    pub fn holds_printing(&self, descriptor: i32) -> Option<Span> {
        self.holds_output(descriptor).filter(|_| !world().schedule.locks_streams.load(Relaxed))
    }

    /// The thread is about to lock a standard stream. What others hold goes out first, and glibc gets all the rest.
    pub fn stop_holding_printing(&mut self) {
        let locks_streams = &world().schedule.locks_streams;
        if !locks_streams.load(Relaxed) {
            self.take_turn();
            locks_streams.store(true, Relaxed);
            self.emit_output();
            self.await_all_writes();
        }
    }

    /// Says whether there was room for `text`, which is the program's or has just been formatted. With the token, a
    /// finished line or a `flush` goes out at once.
    pub fn hold_output(&mut self, descriptor: i32, text: Span, flush: bool) -> bool {
        let (held, room) = (&seat(self.index).held, room(self.index));
        let piece = Span::at(room.start + held.load(Relaxed), HEADER + text.len());
        let is_formatted = layout().held_output.covers(text);
        if !room.covers(piece) {
            return false;
        }
        if is_formatted {
            raw::copy(text.start, piece.start + HEADER, text.len());
        } else if self.copy_from_program(text, piece.start + HEADER).is_err() {
            return false;
        }
        if !text.is_empty() || flush && piece.start != room.start {
            let header = Header { length: text.len() as u32, descriptor: descriptor as u16, flushes: flush.into() };
            raw::store(piece.start, header);
            held.store(piece.end - room.start, Relaxed);
        }
        if !text.is_empty() {
            self.log_output(descriptor, if is_formatted { 0 } else { text.start }, text.len());
        }
        if !self.turn.defers && (flush || raw::bytes(piece).ends_with(b"\n")) {
            self.emit_output();
        }
        // A thread that does nothing but print must not keep the others waiting for ever.
        if self.turn.pace.count_output(piece.len()) > FLOOD && !self.sync.in_call() {
            self.begin_point();
            rota().clock += FLOOD_TIME;
            self.end_point(Point::Yield);
        }
        true
    }

    /// Holds a `write` to a standard stream, unless it is a large one.
    pub fn hold_write(&mut self, request: &Request<'_>) -> Option<Outcome> {
        let (descriptor, text) = (request.int(0), Span::at(request.arguments[1], request.arguments[2]));
        self.holds_output(descriptor).filter(|room| (1..=room.len()).contains(&text.len()))?;
        // If it has just failed, the program is to hear why.
        let is_taken = self.hold_output(descriptor, text, true) && self.holds_output(descriptor).is_some();
        is_taken.then(|| Ok(text.len()).into())
    }

    /// Counts `length` bytes of buffered output, and says whether glibc would have written its buffer out by now.
    pub fn fills_buffer(&mut self, length: usize) -> bool {
        let printed = self.turn.printed + length;
        self.turn.printed = printed % PAGE;
        printed >= PAGE
    }

    fn log_output(&mut self, descriptor: i32, address: usize, length: usize) {
        if layout().settings.records && !self.sync.in_call() {
            self.flush_journals();
            let (file, site, stamp) = (identify(descriptor).id(), self.call_site(), self.log.clock.now());
            let address = store::try_offset(address).map_or(0, |_| address as u64);
            self.log.push(Event::Output { file, offset: None, address, length: length as u64, site, stamp });
        }
    }

    #[inline]
    pub fn emit_output(&mut self) {
        if seat(self.index).held.load(Relaxed) != 0 {
            self.emit_output_of(self.index);
        }
    }

    /// The holder is ending the process. What the others printed before they came to the fence is not lost.
    pub fn emit_all_output(&mut self) {
        self.emit_output();
        for slot in (0..).map_while(|position| rota().nth(position)) {
            self.emit_output_of(slot);
        }
    }

    fn emit_output_of(&mut self, slot: usize) {
        let all = Span::at(room(slot).start, seat(slot).held.swap(0, Relaxed));
        let mut rest = all;
        while !rest.is_empty() {
            let descriptor = raw::load::<Header>(rest.start).descriptor;
            let mut write = |thread: &mut Self| {
                std::iter::from_fn(|| close_up(&mut rest, descriptor))
                    .all(|text| thread.write_out(descriptor.into(), text))
            };
            // Another thread must not get the token while its room is in use.
            if !(if slot == self.index { self.blocking(libc::SYS_write, write) } else { write(self) }) {
                world().schedule.broken_streams[descriptor as usize].store(true, Relaxed);
                let stream = layout().host.standard_streams[descriptor as usize];
                let _ = self.read::<u32>(stream).and_then(|flags| self.write(stream, flags | STREAM_FAILED));
            }
        }
        self.wake_waiters(PIPES);
        if all.len() > KEPT {
            store::punch(Span::new(all.start + KEPT, all.end));
        }
    }

    fn write_out(&mut self, descriptor: usize, mut text: Span) -> bool {
        let mut postponed = Postponed::default();
        let is_doomed = |thread: &Self| {
            let signal = thread.desk.inbox.peek(thread.signals.mask);
            signal.is_some_and(|signal| fate_of(signal) == Fate::Kills)
        };
        while !text.is_empty() {
            postponed.take_attention();
            match gate::blocking_call(&ATTENTION, libc::SYS_write, sys::padded([descriptor, text.start, text.len()])) {
                Outcome::Done(Ok(written)) => text.start += written,
                _ if is_doomed(self) || world().process.ending.load(SeqCst) => break,
                Outcome::Done(Err(Errno(libc::EAGAIN))) => {
                    let _ = sys::sys!(SYS_poll, &mut [descriptor as i32, libc::POLLOUT.into()] as *mut _, 1, 100);
                }
                outcome if outcome.was_interrupted() => {}
                _ => break,
            }
        }
        text.is_empty()
    }
}

/// Takes the next pieces for `descriptor` from `rest`, up to a flush, and joins their text to go out in one call.
fn close_up(rest: &mut Span, descriptor: u16) -> Option<Span> {
    let mut text = Span::at(rest.start, 0);
    while !rest.is_empty()
        && let header = raw::load::<Header>(rest.start)
        && header.descriptor == descriptor
    {
        let length = header.length as usize;
        raw::copy(rest.start + HEADER, text.end, length);
        (text.end, rest.start) = (text.end + length, rest.start + HEADER + length);
        if header.flushes != 0 {
            break;
        }
    }
    (rest.start != text.start).then_some(text)
}
