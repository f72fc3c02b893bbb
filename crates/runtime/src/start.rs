//! Starts the runtime in a process that has one thread. This runs as ordinary code, and may call libc.

use std::ffi::CString;
use std::sync::atomic::Ordering;

use inspector_channel::DESCRIPTOR_VARIABLE;
use inspector_format::note::{MemoryModel, Note};

use crate::descriptors::Own;
use crate::entry::{self, ATTENTION, Phase};
use crate::host::Host;
use crate::host::loader::{Loaded, each_module, with_module_at};
use crate::log::clock::real_time;
use crate::log::{await_collector, files, notes::note};
use crate::memory::{adopt, diff};
use crate::process::environment::{self, Initial};
use crate::signals::{self, handlers};
use crate::sys::text::{self, Text};
use crate::sys::{self, Errno, Span, SysResult, gate, raw, sys};
use crate::threads::{Thread, table};
use crate::world::{self, layout, world};
use crate::{heap, process, schedule, tracing};

/// Gives the descriptor of the channel.
type StartCollector = fn(environment: &[&[u8]], library: &[u8]) -> Result<i32, String>;

/// How to start a collector for a process that was preloaded by hand, and the variables that it reads.
#[derive(Clone, Copy)]
pub struct Collector {
    pub start: StartCollector,
    pub variables: &'static [&'static str],
}

static COLLECTOR: std::sync::OnceLock<Collector> = std::sync::OnceLock::new();

fn refuse(reason: std::fmt::Arguments<'_>) -> ! {
    text::complain(reason);
    sys::exit_process(125)
}

/// The name under which the loader knows this library.
fn library_name() -> Vec<u8> {
    with_module_at(gate::restorer(), |library| library.name.to_bytes().to_vec()).unwrap_or_default()
}

/// A debugger would open a path like `/proc/self/fd/3` as its own descriptor, and may hang on it.
fn rename_library() {
    const NAME: [u8; 16] = *b"libinspector.so\0";
    with_module_at(gate::restorer(), |Loaded { name, .. }| {
        if name.count_bytes() + 1 >= NAME.len() {
            raw::store(name.as_ptr() as usize, NAME);
        }
    });
}

/// For the library's constructor, which runs before all others. `environment` is `envp`. The last argument is called
/// if the run is to be deterministic.
pub fn start(environment: usize, collector: Collector, add_deterministic_hooks: fn()) {
    std::panic::set_hook(Box::new(|panic| handlers::fail(format_args!("{panic}"))));
    let _ = COLLECTOR.set(collector);
    let (initial, library) = (Initial::at(environment), library_name());
    let entries: Vec<_> = initial.entries().collect();
    let number = |digits: &[u8]| std::str::from_utf8(digits).ok()?.parse().ok();
    let given = entries.iter().find_map(|entry| environment::value_of(entry, DESCRIPTOR_VARIABLE).and_then(number));
    let channel = given.unwrap_or_else(|| start_collector(&entries, &library));
    // Under `record`, variables like these are the program's own business.
    initial.scrub(if given.is_some() { &[] } else { collector.variables }, &library);
    if environment::descriptor_in(&library).is_some() {
        rename_library();
    }
    activate(channel, &library, false, add_deterministic_hooks);
    if layout().settings.children {
        // SAFETY: registers a function, which is valid for good.
        unsafe { libc::pthread_atfork(None, None, Some(restart_traced)) };
    }
}

crate::starts_tracing!(restart_traced = restart_in_child);

extern "C" fn restart_in_child() {
    if let Some(mut inheritance) = process::take_restart() {
        let old = layout();
        sys::unmap(Span::new(old.reservation.start, old.arena.start));
        sys::unmap(old.alias);
        let library = inheritance.library.as_bytes().to_vec();
        let options: Vec<_> = inheritance.child_options().iter().map(Text::as_bytes).collect();
        activate(start_collector(&options, &library), &library, true, || ());
    }
}

fn start_collector(environment: &[&[u8]], library: &[u8]) -> i32 {
    // A later `exec` may come from another directory.
    let absolute = environment::descriptor_in(library).is_none().then(|| real_path(library));
    let start = COLLECTOR.get().expect("set at start-up").start;
    start(environment, absolute.as_ref().map_or(library, Text::as_bytes))
        .unwrap_or_else(|message| refuse(format_args!("{message}")))
}

fn real_path(path: &[u8]) -> Text {
    let Ok(Ok(file)) = CString::new(path).map(|path| sys::open(&path, libc::O_PATH)) else {
        return Text::copy_of(path);
    };
    let real = files::path_of(file);
    sys::close(file);
    real
}

fn activate(channel: i32, library: &[u8], forked: bool, add_deterministic_hooks: fn()) {
    diff::detect_features();
    let activated = world::create(channel, Host::survey(forked)).and_then(|()| {
        join_recording(library)?;
        if schedule::is_on() {
            add_deterministic_hooks();
        }
        tracing::create()?;
        entry::on_runtime_stack(take_over)
    });
    if let Err(Errno(code)) = activated {
        let error = std::io::Error::from_raw_os_error(code);
        refuse(format_args!("the runtime cannot start: {error}. `inspector doctor` checks what it needs"));
    }
}

/// Starts a new image in the recording.
fn join_recording(library: &[u8]) -> SysResult<()> {
    let (channel, descriptors) = (layout().channel, &world().descriptors);
    if let Some(descriptor) = environment::descriptor_in(library) {
        descriptors.adopt(Own::Library, descriptor)?;
    }
    if let Ok(collector) = sys!(SYS_pidfd_open, channel.collector_pid.load(Ordering::Acquire), 0) {
        descriptors.adopt(Own::Collector, collector as i32)?;
    }
    // The workers of the image before this one died with its threads, and are our children.
    for slot in channel.slots.iter().take(channel.slots_used.load(Ordering::Acquire) as usize).skip(1) {
        let (worker, mut info) = (slot.pid.swap(0, Ordering::AcqRel), [0u64; 16]);
        if worker != 0 {
            let _ = sys!(SYS_waitid, libc::P_PID, worker, &raw mut info, libc::WEXITED | libc::__WALL, 0);
        }
    }
    let own = [layout().host.library, Span::new(layout().reservation.start, layout().arena.start), layout().alias];
    for (cell, address) in channel.runtime.iter().flatten().zip(own.into_iter().flat_map(|span| [span.start, span.end]))
    {
        cell.store(address as u64, Ordering::Relaxed);
    }
    await_collector(&channel.images_ready, channel.images_started.fetch_add(1, Ordering::AcqRel) + 1);

    let (program, settings) = (Text::link_target(c"/proc/self/exe"), layout().settings);
    let (pid, stamp) = (sys::process_id(), real_time());
    note(Note::Image { pid, program: program.as_bytes(), memory: settings.memory, exact: settings.exact, stamp });
    each_module(|Loaded { module, name, .. }| match name.to_bytes() {
        b"" => world().modules.add(module, program.as_bytes()),
        name if module.span == layout().host.library || module.span == layout().host.vdso => {
            world().modules.add(module, name)
        }
        name => world().modules.add(module, real_path(name).as_bytes()),
    });
    Ok(())
}

/// Moves the process's memory into the store, and makes its thread the main one. Nothing else may write meanwhile.
fn take_over() -> SysResult<()> {
    let (all, mut mask) = (u64::MAX, 0u64);
    sys!(SYS_rt_sigprocmask, libc::SIG_SETMASK, &raw const all, &raw mut mask, 8)?;
    let (host, shared) = (&layout().host, layout().settings.memory == MemoryModel::Shared);
    world().shared.store(shared, Ordering::Relaxed);
    world().switch_noted.store(shared, Ordering::Relaxed);
    world().program_break.store(sys!(SYS_brk, 0)?, Ordering::Relaxed);
    leave_restartable_sequences(host);
    // No stub is running yet, so their stacks are free.
    let scratch = Span::at(layout().stub_stacks.start, 64 << 20);
    adopt::adopt(scratch)?;
    heap::create();
    crate::deny::start();
    process::keep_command_line();

    let threads = &world().threads;
    let mut thread = Thread::new(threads.claim(false).expect("all slots are free"));
    thread.number = threads.next_number();
    thread.memory.renew_budgets();
    threads.live.store(1, Ordering::SeqCst);
    thread.slot.tid.store(sys::thread_id(), Ordering::Relaxed);
    table::set_worker(table::MAIN, sys::process_id());
    (thread.handle, thread.stack, thread.follows_shared) = (raw::thread_pointer(), host.main_stack, shared);
    thread.slot.identify(thread.number, thread.handle);
    let (mut length, mut alternate) = (0usize, sys::context::AlternateStack::default());
    let _ = sys!(SYS_prctl, libc::PR_GET_TID_ADDRESS, &raw mut thread.exit_word);
    let _ = sys!(SYS_get_robust_list, 0, &raw mut thread.robust_list, &raw mut length);
    sys!(SYS_sigaltstack, 0, &raw mut alternate)?;
    thread.signals = signals::Local::inherited(mask, mask, false);
    thread.signals.alternate = alternate;
    if schedule::is_on() {
        schedule::start(thread.index);
    }
    entry::install(thread);

    handlers::install_in_leader()?;
    entry::set_phase(Phase::Active);
    entry::with_thread(|thread| {
        thread.log_start(0);
        thread.start_tracing(false);
        thread.reset_everything();
        if let Some(stack) = thread.region_at(host.main_stack.end - 1) {
            thread.stack = stack.span;
        }
    });
    ATTENTION.store(0, Ordering::SeqCst);
    sys::set_mask(mask & !signals::RESERVED);
    Ok(())
}

/// The kernel writes to a registered area whenever it likes, and kills the thread if the page is sealed. glibc registers
/// a new thread only if its creator is registered.
fn leave_restartable_sequences(host: &Host) {
    const UNREGISTER: usize = 1;
    const SIGNATURE: usize = 0x5305_3053;
    if let Some(area) = host.sequence_area {
        // The length must be the one that was registered, which glibc does not tell.
        let _ = (32..=256).step_by(4).any(|length| sys!(SYS_rseq, area, length, UNREGISTER, SIGNATURE).is_ok());
    }
}
