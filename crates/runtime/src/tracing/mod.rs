//! Runs the program under the software tracer.
//!
//! Hooks, and the parts of glibc that they call, run natively. Whenever the runtime needs the program's registers it
//! first takes the thread out of translated code, so no address of that code is ever seen by the program.

mod output;
mod source;
pub mod trampoline;
mod transitions;

use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicU64, Ordering};

use inspector_bounded::Bounded;
use inspector_channel::Settings;
use inspector_format::event::MAX_EVENT_PAYLOAD;
use inspector_format::note::{BranchSource, Note};
use inspector_tracer::{Area, Options, Registers, Tracer};

use self::output::Logger;
use crate::entry::ATTENTION;
use crate::log::notes::note;
use crate::sys::raw::{self, Carver};
use crate::sys::{self, PAGE, READ_WRITE, Span, SysResult};
use crate::threads::Thread;
use crate::traps;
use crate::world::{layout, world};

/// It lives in memory that a new worker inherits, with all that has been translated.
pub struct Tracing {
    tracer: Tracer,
    /// The regions that hold translated code, and how many changes of the address space have been held against them.
    sources: Bounded<Span, 256>,
    changes_seen: u64,
    /// The translations must be forgotten before the program goes on.
    is_stale: bool,
    /// The translations stop before atomic instructions outside glibc.
    stops_at_atomics: bool,
    /// The thread is to go on in translated code, and is not in it.
    is_outside: bool,
    /// It is being stepped to a place where it can leave translated code.
    is_stepping: bool,
    /// Its registers, while it is stopped at a page trap in the middle of a trace.
    trapped: Option<Registers>,
}

static RAN_ATOMIC: AtomicU64 = AtomicU64::new(0);

/// Whether the thread may have run an atomic instruction that is not yet in its log.
#[inline]
pub fn has_unlogged_atomics() -> bool {
    RAN_ATOMIC.load(Ordering::Relaxed) != 0
}

fn translates(settings: Settings) -> bool {
    settings.branches == BranchSource::Soft || settings.writes || settings.unfiltered || settings.traps
}

/// Whether the program's code runs from the tracer's copies.
pub fn is_on() -> bool {
    translates(layout().settings)
}

/// The address space that the tracer needs.
pub fn area_bytes(settings: Settings) -> usize {
    if translates(settings) {
        size_of::<Area>() + size_of::<Tracing>() + 2 * PAGE + traps::private_bytes(settings)
    } else {
        0
    }
}

/// Makes the process's tracer, if it is to have one.
pub fn create() -> SysResult<()> {
    let (Settings { branches, writes, reads, unfiltered, sample_period, .. }, host) =
        (layout().settings, &layout().host);
    note(Note::Tracing { branches, writes, reads });
    if sample_period != 0 {
        note(Note::Sampling { period: sample_period });
    }
    if branches != BranchSource::Off {
        for (index, bytes) in raw::bytes(host.vdso).chunks(MAX_EVENT_PAYLOAD).enumerate() {
            note(Note::Code { address: (host.vdso.start + index * MAX_EVENT_PAYLOAD) as u64, bytes });
        }
    }
    if !is_on() {
        return Ok(());
    }
    sys::map_zeros(layout().tracer, READ_WRITE)?;
    sys::advise(layout().tracer, libc::MADV_DONTDUMP);
    // SAFETY: the area is new and private, and `of_this_process` is the only other way to its first part.
    let mut carver = unsafe { Carver::new(layout().tracer) };
    let (place, callouts, area): (&mut MaybeUninit<Tracing>, _, &mut Area) =
        (carver.one(), traps::create(&mut carver), carver.one());
    for code in area.code() {
        sys::protect(Span::new(code.start, code.end), READ_WRITE | libc::PROT_EXEC)?;
    }
    sys::protect(Span::new(area.guard().start, area.guard().end), libc::PROT_NONE)?;
    let (native, trampoline) = (host.library.start..host.library.end, trampoline::address());
    let branches = branches == BranchSource::Soft;
    let ran_atomic = &RAN_ATOMIC;
    let options =
        Options { branches, writes, reads, unfiltered, sample_period, native, trampoline, ran_atomic, callouts };
    let tracer = crate::private_heap::for_keeps(|| Tracer::new(area, options));
    trampoline::return_through(Some(tracer.return_stub()));
    place.write(Tracing {
        tracer,
        sources: Bounded::new(),
        changes_seen: world().regions.changes(),
        is_stale: false,
        stops_at_atomics: false,
        is_outside: false,
        is_stepping: false,
        trapped: None,
    });
    Ok(())
}

/// For the one `Thread` of a process.
pub fn of_this_process() -> Option<&'static mut Tracing> {
    // SAFETY: `create` has put it there, and a new process has given up the `Thread` that it was copied with.
    is_on().then(|| unsafe { &mut *(layout().tracer.start as *mut Tracing) })
}

impl Tracing {
    pub fn callout_return(&self) -> usize {
        self.tracer.callout_return()
    }

    fn spoil(&mut self) {
        self.is_stale = true;
        ATTENTION.store(1, Ordering::SeqCst);
    }
}

impl Thread {
    /// `at_once` is for a thread that starts in the program's code, and not in a hook.
    pub fn start_tracing(&mut self, at_once: bool) {
        if let Some(tracing) = &mut self.tracing {
            tracing.tracer.start_thread(self.handle, sys::cycles());
            (tracing.is_outside, tracing.is_stepping, tracing.trapped) = (at_once, false, None);
        }
        self.start_traps();
    }

    /// The thread is about to go on at an address that the runtime has chosen.
    pub fn redirected(&mut self) {
        if let Some(tracing) = &mut self.tracing {
            tracing.is_outside = true;
        }
    }

    pub fn thread_pointer_changed(&mut self) {
        if let Some(tracing) = &mut self.tracing {
            tracing.tracer.set_thread_pointer(raw::thread_pointer());
            traps::thread_pointer_changed();
        }
    }

    /// What a hook is to call in place of a function of the program, which it passes as the first argument.
    pub fn way_into_program(&self) -> Option<usize> {
        self.tracing.as_ref().map(|tracing| tracing.tracer.call_stub())
    }

    /// Logs what the thread has done since it last did so. Says whether that was all.
    #[inline]
    pub fn flush_trace(&mut self) -> bool {
        self.tracing.as_mut().is_none_or(|tracing| {
            if tracing.trapped.is_none() {
                tracing.tracer.flush(&mut Logger(&mut self.log));
                RAN_ATOMIC.store(0, Ordering::Relaxed);
            }
            tracing.trapped.is_none()
        })
    }

    /// The thread runs no more of the program.
    pub fn end_tracing(&mut self) {
        if let Some(tracing) = &mut self.tracing
            && let Some(mut registers) = tracing.trapped.take()
            && !tracing.tracer.leave(&mut registers, &mut Logger(&mut self.log))
        {
            tracing.trapped = Some(registers);
        }
    }

    /// Atomic instructions matter from now on, or no longer do.
    pub fn stop_at_atomics(&mut self, stops: bool) {
        if let Some(tracing) = &mut self.tracing
            && std::mem::replace(&mut tracing.stops_at_atomics, stops) != stops
        {
            tracing.spoil();
        }
    }

    /// Finds out whether any code that has been translated has gone.
    pub fn check_translations(&mut self) {
        let Some(tracing) = &mut self.tracing else { return };
        while tracing.changes_seen != world().regions.changes() {
            let changed = world().regions.change(tracing.changes_seen);
            tracing.changes_seen = if changed.is_some() { tracing.changes_seen + 1 } else { world().regions.changes() };
            if changed.is_none_or(|span| tracing.sources.iter().any(|source| source.overlaps(span))) {
                tracing.spoil();
            }
        }
    }
}
