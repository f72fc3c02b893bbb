//! `--deny-flow`: refuses outputs that may hold the data of a source. `docs/taint.md` has the rules.
//!
//! It follows the events that each thread logs, so the rest of the runtime only has to ask before an output. Without
//! the option a thread has no [`Watcher`], and none of this runs.

mod rules;
mod shadow;
mod watcher;

use std::sync::atomic::{AtomicBool, Ordering};

use bytemuck::Zeroable;
use inspector_format::FileId;

use self::rules::{Facts, Policy};
use self::shadow::Shadow;
pub use self::watcher::Watcher;
use crate::heap::pool::Owner;
use crate::log::files::{self, identify};
use crate::log::notes::warn;
use crate::memory::regions::Tracking;
use crate::sys::Span;
use crate::sys::lock::{Guard, Lock};
use crate::sys::raw::Carver;
use crate::threads::Thread;
use crate::world::{layout, world};

/// One bit for each rule.
type Rules = u8;

#[derive(Zeroable)]
pub struct Denials {
    is_on: AtomicBool,
    state: Lock<State>,
}

#[derive(Zeroable)]
struct State {
    policy: Policy,
    shadow: Shadow,
}

fn is_on() -> bool {
    world().denials.is_on.load(Ordering::Relaxed)
}

fn state() -> Guard<'static, State> {
    world().denials.state.lock()
}

/// Reads the rules, before there is a thread.
pub fn start() {
    if let Some(rules) = layout().channel.option("INSPECTOR_DENY_FLOW") {
        state().policy.read(rules);
        world().denials.is_on.store(true, Ordering::Relaxed);
    }
}

pub fn watcher(carver: &mut Carver) -> Option<&'static mut Watcher> {
    is_on().then(|| carver.one())
}

/// A descriptor has been given an id.
pub fn describe(id: FileId, status: &libc::stat, path: &[u8]) {
    if is_on() {
        state().policy.describe(id, status, path);
    }
}

/// What the rules say of a descriptor. An old id may have lost its place to a new one.
fn facts_of(descriptor: i32) -> Option<Facts> {
    let look_up = || {
        let id = identify(descriptor).id();
        state().policy.facts(id)
    };
    look_up().or_else(|| {
        files::forget(descriptor as u32, descriptor as u32);
        look_up()
    })
}

/// Whether `address` is in a block that glibc allocated.
fn is_libcs(address: usize) -> bool {
    layout().heap.contains(address) && Owner::of(address) == Owner::Libc
}

impl Thread {
    /// Whether to refuse a call that moves data between these descriptors and the current buffers.
    #[inline]
    pub fn denies(&mut self, from: Option<i32>, to: Option<i32>) -> bool {
        self.log.watcher.is_some() && self.judge(from, to)
    }

    #[cold]
    fn judge(&mut self, from: Option<i32>, to: Option<i32>) -> bool {
        let source = from.and_then(facts_of);
        let Some((descriptor, sink)) = to.and_then(|descriptor| Some((descriptor, facts_of(descriptor)?))) else {
            return false;
        };
        let mut carried = source.map_or(0, |source| state().contents(source));
        // A thread that flushes a stream only sends what was put there.
        let mut is_flush = !self.buffers.uses.is_empty();
        for index in 0..self.buffers.uses.len() {
            let span = self.buffers.uses[index].span;
            is_flush &= is_libcs(span.start);
            let writes_show_at_once = self.writes_show_at_once(span);
            carried |= state().shadow.on_bytes(span, writes_show_at_once);
        }
        if let Some(watcher) = self.log.watcher.as_mut().filter(|_| !is_flush) {
            carried |= watcher.taint(&mut state());
        }
        let broken = carried & sink.sink_of;
        if broken == 0 {
            // Before the call, since another thread may read the data at once.
            state().shadow.add_to_token(sink.token, carried, 0);
            return false;
        }
        let unreported = state().policy.first_refusal(sink, broken);
        if let Some(source) = unreported {
            let path = files::path_of(descriptor);
            let (thread, sink, source) =
                (self.number, path.as_bytes().escape_ascii(), source.as_bytes().escape_ascii());
            warn(format_args!("--deny-flow refused to let T{thread} write to {sink} what may have come from {source}"));
        }
        true
    }

    /// Whether another thread's writes to `span` are there before that thread commits.
    fn writes_show_at_once(&mut self, span: Span) -> bool {
        world().shared.load(Ordering::Relaxed)
            || self.region_at(span.start).is_some_and(|region| region.tracking != Tracking::Model)
    }
}

impl State {
    /// The rules whose data a file may hold.
    fn contents(&self, file: Facts) -> Rules {
        file.source_of | self.shadow.token(file.token).taint
    }
}
