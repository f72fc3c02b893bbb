//! Follows the events of one thread, to keep its taint and that of what it writes.

use std::sync::atomic::Ordering;

use bytemuck::Zeroable;
use inspector_bounded::Bounded;
use inspector_format::FileId;
use inspector_format::event::{Access, Event, Opening};
use inspector_format::sync_op::Effect;

use super::shadow::Token;
use super::{Rules, State, is_libcs, state};
use crate::heap::pool::Unit;
use crate::sys::{PAGE, Span};
use crate::world::world;

/// The size of the blocks that hold glibc's `FILE`s, which it links into one list.
const FILE_BLOCK: usize = 512;

const MOST_RUNS: usize = 1 << 16;

#[derive(Clone, Copy, PartialEq, Eq, Zeroable)]
struct Run {
    span: Span,
    is_writable: bool,
    is_loose: bool,
}

#[derive(Zeroable)]
pub struct Watcher {
    handle: u64,
    taint: Rules,
    /// The taint of the threads that this one has synchronised with, directly or not.
    known: Rules,
    /// What the current call acquires, and whether that brings taint and not only news of it.
    awaited: [Token; 2],
    takes_result: bool,
    /// Every page that the thread has open lies in one of these.
    open: Bounded<Run, MOST_RUNS>,
    /// The shadow's generation and `known`, when the open pages were last checked.
    checked: (u64, Rules),
}

impl Watcher {
    #[cold]
    #[inline(never)]
    pub fn observe(&mut self, event: Event<'_>) {
        let state = &mut *state();
        let span = |address: u64, length: u64| Span::at(address as usize, length as usize);
        let pages = |address: u64, count: u64| span(address, count * PAGE as u64);
        match event {
            Event::ThreadStart { thread, handle, stack, stack_size, .. } => {
                let creator = state.shadow.token(Token::thread(thread.into()));
                (self.handle, self.taint, self.known, self.checked) = (handle, creator.taint, creator.nearby, (0, 0));
                self.open.clear();
                state.shadow.clear_token(Token::object(handle));
                state.shadow.clear(span(stack, stack_size), true);
            }
            Event::ThreadEnd { .. } => self.release(Token::object(self.handle), true, state),
            Event::Call { op, object, second, .. } => {
                let (first, mutex) = (Token::object(object), Token::object(second));
                let (released, awaited) = match op.effect() {
                    Effect::Create => (Token::thread(object), [Token::NONE; 2]),
                    Effect::Unlock | Effect::Notify | Effect::Post => (first, [Token::NONE; 2]),
                    Effect::Barrier => (first, [first; 2]),
                    Effect::CondWait => (mutex, [first, mutex]),
                    _ => (Token::NONE, [first; 2]),
                };
                self.release(released, op.effect() == Effect::Create, state);
                (self.awaited, self.takes_result) = (awaited, op.effect() == Effect::Join && second != 0);
            }
            Event::Return { .. } => {
                for token in self.awaited.map(|token| state.shadow.token(token)) {
                    self.known |= token.nearby;
                    self.catch(if self.takes_result { token.taint } else { 0 }, state);
                }
            }
            Event::ObjectInit { address, .. } => state.shadow.clear_token(Token::object(address)),
            Event::Open { address, pages: count, opening } => self.open(pages(address, count), opening, state),
            Event::Close { address, pages: count } => self.close(pages(address, count), state),
            Event::CloseAll {} => self.close(Span::EVERYTHING, state),
            Event::Touch { address, access, .. } => {
                let byte = span(address, 1);
                let is_file = is_libcs(byte.start) && Unit::of(byte.start).block_size() == FILE_BLOCK;
                if access != Access::Write && !is_file {
                    self.catch(state.shadow.on_bytes(byte, false), state);
                }
                if access != Access::Read && self.taint != 0 {
                    state.shadow.mark(byte, self.taint);
                }
            }
            Event::Changed { address, contested, bytes } => match self.taint(state) {
                0 if contested => {}
                0 => state.shadow.clear_lines(address as usize, bytes.lines()),
                taint => state.shadow.mark_lines(address as usize, bytes.lines(), taint),
            },
            Event::Input { file, address: address @ 1.., length, .. } => {
                let taint = fill(span(address, length), file, false, state);
                self.catch(taint, state);
            }
            Event::Map { address, length, file, .. } => _ = fill(span(address, length), file, true, state),
            Event::Unmap { address, length, .. } => {
                self.taint(state);
                state.shadow.clear(span(address, length), true);
            }
            Event::Allocate { address, size, by_libc, .. } => {
                self.taint(state);
                state.shadow.clear(span(address, size), by_libc);
            }
            Event::Move { from, to, length, .. } => match state.shadow.on_bytes(span(from, length), false) {
                0 => {}
                taint => state.shadow.mark(span(to, length), taint),
            },
            _ => {}
        }
    }

    /// The thread's taint, with all that it may have read from its open pages.
    pub(super) fn taint(&mut self, state: &mut State) -> Rules {
        let now = (state.shadow.generation, self.exposed_to());
        if now.1 & !self.taint != 0 && std::mem::replace(&mut self.checked, now) != now {
            let found = self.open.iter().fold(0, |found, run| found | self.exposure(run.span, state));
            self.catch(found, state);
        }
        self.taint
    }

    /// While threads are isolated, a program without data races reads only what synchronisation handed to it.
    fn exposed_to(&self) -> Rules {
        if world().switch_noted.load(Ordering::Relaxed) { Rules::MAX } else { self.known }
    }

    fn exposure(&self, span: Span, state: &State) -> Rules {
        let is_hidden = world().switch_noted.load(Ordering::Relaxed) && !is_libcs(span.start);
        match if is_hidden { Rules::MAX } else { self.known } & !self.taint {
            0 => 0,
            rules => rules & state.shadow.on_bytes(span, is_hidden),
        }
    }

    fn catch(&mut self, taint: Rules, state: &mut State) {
        if taint & !self.taint != 0 {
            (self.taint, self.known) = (self.taint | taint, self.known | taint);
            self.open
                .iter()
                .filter(|run| run.is_writable)
                .for_each(|run| state.shadow.mark_writable(run.span, self.taint, run.is_loose));
        }
    }

    /// Only a thread's argument and its result carry taint, in a register.
    fn release(&mut self, token: Token, carries_value: bool, state: &mut State) {
        let taint = self.taint(state);
        state.shadow.add_to_token(token, if carries_value { taint } else { 0 }, self.known);
    }

    fn open(&mut self, span: Span, opening: Opening, state: &mut State) {
        let run = Run { span, is_writable: opening != Opening::Read, is_loose: opening == Opening::Loose };
        let is_like = |other: &Run| (other.is_writable, other.is_loose) == (run.is_writable, run.is_loose);
        let (touches, recent) = (
            |other: &Run| other.span.start <= span.end && span.start <= other.span.end,
            self.open.len().saturating_sub(8),
        );
        match self.open[recent..].iter_mut().rfind(|other| is_like(other) && touches(other)) {
            Some(other) => other.span = other.span.hull(span),
            None => self.add_run(run, state),
        }
        if run.is_writable && self.taint != 0 {
            state.shadow.mark_writable(span, self.taint, run.is_loose);
        }
        self.catch(self.exposure(span, state), state);
    }

    /// A page that keeps heating and cooling repeats its runs. If dropping those makes no room, all of memory is taken to
    /// be open.
    fn add_run(&mut self, run: Run, state: &mut State) {
        if self.open.room() == 0 {
            self.open.sort_unstable_by_key(|run| (run.span.start, run.span.end, run.is_writable, run.is_loose));
            let mut last = None;
            self.open.retain(|&run| last.replace(run) != Some(run));
            if self.open.room() < MOST_RUNS / 4 {
                self.catch(state.shadow.on_bytes(Span::EVERYTHING, true), state);
                self.open.clear();
                self.open.push(Run { span: Span::EVERYTHING, is_writable: false, is_loose: false });
            }
        }
        self.open.push(run);
    }

    fn close(&mut self, span: Span, state: &mut State) {
        self.taint(state);
        self.open.retain(|run| !span.covers(run.span));
        for run in self.open.iter_mut() {
            if span.contains(run.span.start) {
                run.span.start = span.end;
            } else if span.contains(run.span.end - 1) {
                run.span.end = span.start;
            }
        }
    }
}

/// `span` now holds a part of `file`, whose taint it returns.
fn fill(span: Span, file: FileId, is_sealed: bool, state: &mut State) -> Rules {
    let taint = state.policy.facts(file).map_or(0, |facts| state.contents(facts));
    state.shadow.clear(span, is_sealed);
    if taint != 0 {
        state.shadow.mark(span, taint);
    }
    taint
}
