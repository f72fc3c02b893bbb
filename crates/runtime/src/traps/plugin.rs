//! Loads the plug-in and calls its functions, in the order that `inspector_traps.h` promises. It may call libc.

use std::ffi::{CStr, c_int};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU32, AtomicUsize};

use bytemuck::Zeroable;
use inspector_channel::traps::{BUILT_IN, ENTRY_POINT, VARIABLE};

use super::access::{Access, Kind};
use super::local;
use super::services::{HOST, Host};
use super::table::Writer;
use crate::entry::{Position, enter};
use crate::host::loader::next_symbol;
use crate::log::notes::warn;
use crate::memory::regions::Tracking;
use crate::sys::text::{self, Text};
use crate::sys::{self, Span};
use crate::world::{layout, world};

const VERSION: u32 = 1;
const BECOME_WRITER: c_int = 1;
/// How long the end of the process waits for the calls that other threads are in.
const PATIENCE_MILLISECONDS: usize = 2000;
/// `__libc_start_main` writes to its stack within so many bytes.
const PROLOGUE_BYTES: usize = 64;

/// `struct inspector_trap`.
#[repr(C)]
struct Trap {
    address: usize,
    size: usize,
    access_address: usize,
    access_size: usize,
    code: usize,
    writer_code: usize,
    thread: u32,
    writer: u32,
    kind: Kind,
}

/// `struct inspector_plugin`.
#[repr(C)]
struct Plugin {
    version: u32,
    trap: Option<extern "C" fn(&Host, &Trap) -> c_int>,
    process_start: Option<extern "C" fn(&Host)>,
    process_end: Option<extern "C" fn(&Host)>,
    thread_start: Option<extern "C" fn(&Host, u32)>,
    thread_end: Option<extern "C" fn(&Host, u32)>,
}

unsafe extern "C" {
    safe static inspector_plugin_communication: Plugin;
    safe static inspector_plugin_cci_prev: Plugin;
}

/// The stages of a thread.
const NEW: u8 = 0;
const RUNNING: u8 = 1;
const ENDED: u8 = 2;

#[derive(Zeroable)]
pub struct Shared {
    is_claimed: AtomicBool,
    /// Null before `process_start` has returned, and once `process_end` is due.
    plugin: AtomicPtr<Plugin>,
    /// How many threads are in a call.
    callers: AtomicU32,
}

#[derive(Zeroable)]
pub struct Local {
    stage: AtomicU8,
    /// The address of `__libc_start_main`.
    start_main: AtomicUsize,
    /// The main thread has yet to reach the program's own code; and it has yet to reach `start_main`.
    awaits_program: AtomicBool,
    awaits_start_main: AtomicBool,
}

impl Local {
    pub fn survey(&self) {
        self.start_main.store(next_symbol(c"__libc_start_main"), Relaxed);
        self.awaits_start_main.store(!layout().host.forked, Relaxed);
    }

    pub fn start_thread(&self, is_main: bool) {
        self.stage.store(NEW, Relaxed);
        self.awaits_program.store(is_main, Relaxed);
    }
}

fn refuse(name: &CStr, reason: std::fmt::Arguments<'_>) -> ! {
    text::complain(format_args!("cannot use {} for `--traps`: {reason}", name.to_string_lossy()));
    // SAFETY: it only ends the process, by way of the runtime.
    unsafe { libc::_exit(125) }
}

fn load() -> &'static Plugin {
    let mut name: Text = layout().channel.option(VARIABLE).into_iter().flatten().collect();
    let name = name.as_c_str();
    let built_in: [_; BUILT_IN.len()] = [&inspector_plugin_communication, &inspector_plugin_cci_prev];
    if let Some(index) = BUILT_IN.iter().position(|known| known.as_bytes() == name.to_bytes()) {
        return built_in[index];
    }
    // SAFETY: the names are C strings, and the loader has an error to tell whenever it gives null. The library is never
    // closed, and each version of its structure starts with the version.
    let plugin = unsafe {
        let library = libc::dlopen(name.as_ptr(), libc::RTLD_NOW | libc::RTLD_LOCAL);
        let plugin = if library.is_null() { library } else { libc::dlsym(library, ENTRY_POINT.as_ptr()) };
        if plugin.is_null() {
            refuse(name, format_args!("{}", CStr::from_ptr(libc::dlerror()).to_string_lossy()));
        }
        match *plugin.cast::<u32>() {
            VERSION => &*plugin.cast::<Plugin>(),
            other => {
                refuse(name, format_args!("it is for version {other} of inspector_traps.h, not {VERSION}; rebuild it"))
            }
        }
    };
    if plugin.trap.is_none() {
        refuse(name, format_args!("its `trap` is NULL; give it a function"));
    }
    // Its variables carry none of the program's data.
    let address = std::ptr::from_ref(plugin) as usize;
    enter(Position::default(), move |thread| {
        world().modules.at(address).map(|it| thread.share(it.span, Tracking::Off))
    });
    plugin
}

/// Starts the plug-in, unless that has been done. Our own constructor is too early: it runs before glibc's.
#[inline]
pub fn start_process() {
    if let Some(local) = local().filter(|local| !local.shared().plugin.is_claimed.swap(true, SeqCst)) {
        local.as_ordinary_code(|| {
            let plugin = load();
            plugin.process_start.inspect(|hook| hook(&HOST));
            local.shared().plugin.plugin.store(std::ptr::from_ref(plugin).cast_mut(), SeqCst);
        });
        local.call(|_| ());
    }
}

extern "C" fn at_exit() {
    local().inspect(|local| local.end_process());
}

impl super::Local {
    /// Lets `work` call the plug-in, if the process and the thread are between their start and their end.
    fn call<R>(&self, work: impl FnOnce(&Plugin) -> R) -> Option<R> {
        let (shared, stage) = (&self.shared().plugin, &self.plugin.stage);
        if shared.plugin.load(Relaxed).is_null() || stage.load(Relaxed) == ENDED {
            return None;
        }
        self.as_ordinary_code(|| {
            shared.callers.fetch_add(1, SeqCst);
            // SAFETY: it is null or a result of `load`.
            let result = unsafe { shared.plugin.load(SeqCst).as_ref() }.map(|plugin| {
                if stage.load(Relaxed) == NEW {
                    stage.store(RUNNING, Relaxed);
                    plugin.thread_start.inspect(|hook| hook(&HOST, self.thread.load(Relaxed)));
                }
                work(plugin)
            });
            shared.callers.fetch_sub(1, SeqCst);
            result
        })
    }

    /// Starts the process and the thread when they first leave glibc. Until then, each of their writes calls out.
    #[inline]
    pub(super) fn follow_start(&self, instruction: usize) {
        let (local, tag) = (&self.plugin, self.writer_at(0).tag());
        if self.state.tag.load(Relaxed) == tag {
            return;
        }
        if Span::at(local.start_main.load(Relaxed), PROLOGUE_BYTES).contains(instruction) {
            local.awaits_start_main.store(false, Relaxed);
        }
        let awaits_program = local.awaits_program.load(Relaxed);
        if layout().host.libc.contains(instruction) || awaits_program && local.awaits_start_main.load(Relaxed) {
            return;
        }
        if awaits_program {
            start_process();
            // By now glibc has registered the libraries' destructors, so the plug-in's own run after this.
            // SAFETY: the function is valid for good.
            self.as_ordinary_code(|| unsafe { libc::atexit(at_exit) });
        }
        self.call(|_| ());
        self.state.tag.store(tag, Relaxed);
    }

    /// Says whether the access is to count as the last write of `run`.
    #[inline(never)]
    pub(super) fn deliver(&self, Access { span, kind, code, .. }: Access, run: Span, writer: Writer) -> bool {
        let Some((thread, other)) = self.writer_at(0).thread().zip(writer.thread()) else { return false };
        let trap = Trap {
            address: run.start,
            size: run.len(),
            access_address: span.start,
            access_size: span.len(),
            code,
            writer_code: writer.code(),
            thread,
            writer: other,
            kind,
        };
        self.call(|plugin| plugin.trap.map(|hook| hook(&HOST, &trap))).flatten() == Some(BECOME_WRITER)
    }

    pub(super) fn end_thread(&self) {
        self.call(|plugin| {
            self.plugin.stage.store(ENDED, Relaxed);
            plugin.thread_end.inspect(|hook| hook(&HOST, self.thread.load(Relaxed)));
        });
    }

    pub(super) fn end_process(&self) {
        // The plug-in may itself have called `exit`.
        let (shared, own_calls) = (&self.shared().plugin, u32::from(self.is_in_plugin()));
        self.end_thread();
        // SAFETY: as in `call`.
        let Some(plugin) = (unsafe { shared.plugin.swap(std::ptr::null_mut(), SeqCst).as_ref() }) else { return };
        self.as_ordinary_code(|| {
            let others = (0..PATIENCE_MILLISECONDS).map(|_| shared.callers.load(SeqCst));
            others
                .take_while(|&callers| callers > own_calls)
                .for_each(|callers| sys::wait(&shared.callers, callers, 1));
            plugin.process_end.inspect(|hook| hook(&HOST));
            if self.shared().table.has_overflowed.load(Relaxed) {
                enter(Position::default(), |_| {
                    warn(format_args!("traps were missed, for want of address space; raise `ulimit -v`"))
                });
            }
        });
    }
}
