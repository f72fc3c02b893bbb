//! Communication traps: calls a plug-in before each access to memory that another thread last wrote.
//!
//! Translated code checks each access, and calls out when its page is not the thread's own. A call-out runs natively,
//! as part of the program, on a stack of its own. So do the hooks that stand for accesses, on the program's stack.

mod access;
mod callout;
mod ordinary;
mod plugin;
mod services;
mod table;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, AtomicUsize};

use bytemuck::Zeroable;
use inspector_channel::{SLOTS, Settings};
use inspector_tracer::callout::{Callouts, Checks, Page, State};

pub use self::access::{Kind, allocated, copied, forget, freeing, kernel_wrote, touching};
pub use self::plugin::start_process;
use self::table::{MOST_THREADS, OWNS_NOTHING, Table};
use crate::entry::{Phase, phase};
use crate::log::notes::warn;
use crate::memory::regions::{Backing, Region, Tracking, mark};
use crate::memory::store;
use crate::signals::actions::{Fate, catchable, fate_of};
use crate::signals::bit;
use crate::signals::inbox::Info;
use crate::sys::context::Context;
use crate::sys::raw::{self, Carver};
use crate::sys::{self, PAGE, Span};
use crate::threads::Thread;
use crate::world::layout;

/// Half is for a plug-in, and half for when cancellation unwinds from a call-out.
const STACK_BYTES: usize = 2 << 20;

/// What all threads share.
#[derive(Zeroable)]
struct Shared {
    table: Table,
    plugin: plugin::Shared,
    services: services::Shared,
    /// The stack for the call-outs of each slot's threads, or 0.
    stacks: [AtomicUsize; SLOTS],
}

/// What is this process's own.
#[derive(Zeroable)]
struct Local {
    state: State,
    shared: AtomicPtr<Shared>,
    thread: AtomicU32,
    plugin: plugin::Local,
    callout: callout::Local,
    vectors: ordinary::Vectors,
}

static LOCAL: AtomicPtr<Local> = AtomicPtr::new(std::ptr::null_mut());

/// `None` without traps, and in a child process.
#[inline]
fn local() -> Option<&'static Local> {
    let local = LOCAL.load(Relaxed);
    // SAFETY: `create` has pointed it at memory that stays for as long as the runtime is active.
    (!local.is_null() && phase() == Phase::Active).then(|| unsafe { &*local })
}

impl Local {
    #[inline]
    fn shared(&self) -> &'static Shared {
        // SAFETY: as in `local`.
        unsafe { &*self.shared.load(Relaxed) }
    }

    #[inline]
    fn is_inside(&self) -> bool {
        self.state.is_inside.load(Relaxed) != 0
    }
}

/// Whether the code that is running is a plug-in's, and not the program's.
#[inline]
pub fn is_inside() -> bool {
    local().is_some_and(Local::is_inside)
}

/// The address space that traps need in the tracer's area.
pub fn private_bytes(settings: Settings) -> usize {
    if settings.traps { size_of::<Local>() + PAGE } else { 0 }
}

/// And at the end of the control area.
pub fn shared_bytes(settings: Settings, arena_bytes: usize) -> usize {
    if settings.traps { arena_bytes / 4 } else { 0 }
}

/// Sets traps up, if they are wanted. `carver` cuts up the tracer's area.
pub fn create(carver: &mut Carver) -> Option<Callouts> {
    static NEVER_WRITTEN: Page = Page { owner: AtomicU64::new(0), writers: AtomicU64::new(0) };
    let (control, bytes) = (layout().control, shared_bytes(layout().settings, layout().arena.len()));
    if bytes == 0 {
        return None;
    }
    ordinary::check_processor();
    let start = control.end - bytes;
    let local: &'static Local = carver.one();
    local.shared.store(start as *mut Shared, Relaxed);
    local.shared().table.grow_into(Span::new((start + size_of::<Shared>()).next_multiple_of(PAGE), control.end));
    // An empty entry would match the first page.
    local.state.remember(0, &NEVER_WRITTEN);
    local.plugin.survey();
    LOCAL.store(std::ptr::from_ref(local).cast_mut(), Relaxed);
    Some(Callouts { state: &local.state, routine: callout::address() })
}

pub fn thread_pointer_changed() {
    local().inspect(|local| local.state.thread_pointer.store(raw::thread_pointer() as u64, Relaxed));
}

impl Thread {
    /// For each thread, before it runs any of the program.
    pub fn start_traps(&mut self) {
        let (Some(local), Some(tracing)) = (local(), &self.tracing) else { return };
        let (state, way_back) = (&local.state, tracing.callout_return());
        for flag in [&state.is_inside, &state.must_stop, &state.is_passed, &state.is_repeating] {
            flag.store(0, Relaxed);
        }
        state.tag.store(OWNS_NOTHING, Relaxed);
        state.thread_pointer.store(self.handle as u64, Relaxed);
        local.thread.store(self.number, Relaxed);
        local.plugin.start_thread(self.is_main());
        callout::start_thread(local, self.callout_stack(&local.shared().stacks[self.index]), way_back);
        if !self.is_main() {
            // The stack, and the thread's variables above it, may have been another's.
            let variables = Span::at(self.stack.end, layout().host.thread_block.len() + PAGE);
            forget(Span::new(
                self.stack.start,
                if variables.contains(self.handle) { self.handle } else { self.stack.end },
            ));
        }
        if self.number == MOST_THREADS {
            warn(format_args!("only the first {MOST_THREADS} threads take part in traps"));
        }
    }

    /// The loader only binds symbols and sets memory up. What glibc does to memory, its caller has asked for.
    pub fn checks_at(&mut self, instruction: usize) -> Checks {
        match &layout().host {
            host if host.loader.contains(instruction) => Checks::Off,
            host if host.libc.contains(instruction) => {
                self.frame_size(instruction).map_or(Checks::On, Checks::ForCaller)
            }
            _ => Checks::On,
        }
    }

    /// It is used through the alias, so it is never sealed, and system calls can reach it.
    fn callout_stack(&mut self, known: &AtomicUsize) -> Span {
        if known.load(Relaxed) == 0 {
            let region =
                |span| Region { marks: mark::DONT_FORK, ..Region::new(span, 0, Backing::Store, Tracking::Off) };
            let span = self.insert_anywhere(layout().mappings, STACK_BYTES, region);
            known.store(store::alias(span.expect("room for a plug-in's stack").start), Relaxed);
        }
        let stack = Span::at(known.load(Relaxed), STACK_BYTES);
        let _ = sys::protect(Span::at(stack.start, PAGE), libc::PROT_NONE);
        stack
    }

    /// Says whether signals have to wait, because the thread is not in the program's code. A fatal one never does.
    pub fn holds_back_signals(&mut self, context: &mut Context) -> bool {
        let Some(local) = local() else { return false };
        if !local.is_inside() {
            local.callout.note_interruption(&local.state, context.traced_registers());
            return false;
        }
        local.state.must_stop.store(1, Relaxed);
        if !self.desk.inbox.is_empty() {
            let is_fatal = |&signal: &i32| fate_of(signal) == Fate::Kills;
            let fatal: u64 = catchable().filter(is_fatal).map(bit).sum();
            if let Some(info) = self.desk.inbox.take(self.signals.mask | !fatal) {
                self.die(info, context);
            }
        }
        true
    }

    /// No handler of the program can mend a plug-in's fault.
    pub fn crash_in_plugin(&mut self, info: Info, context: &Context) -> ! {
        warn(format_args!("the plug-in of `--traps` has crashed"));
        self.die(info, context)
    }
}
