//! The state that all thread-processes share, and the layout of the address space that holds it.
//!
//! One reservation, at the same address in every process, holds in order: the runtime's stack, the stubs' stacks, the
//! process's private tables, the tracer, the arena, and a mapping of the whole store. The store is one sparse memfd:
//! the arena's pages, then the windows for memory outside the arena, then the control area with [`World`] and its
//! tables.

use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering};

use bytemuck::Zeroable;
use inspector_channel::{Channel, SLOTS, Settings};

use crate::code::{atomics::Breakpoints, modules::Modules, unwind::RuleCache};
use crate::descriptors::{Descriptors, Own};
use crate::heap::{self, pool::Pools, pool::UnitTables};
use crate::host::Host;
use crate::log::{clock::Clocks, files::Files, notes::Notes, sites::Sites};
use crate::memory::{pages::PageTables, regions::Regions, segments::Anchors, store::Windows};
use crate::process::{ProcessState, accounting::Accounts};
use crate::schedule::{self, Schedule};
use crate::signals::actions::Actions;
use crate::sys::raw::Carver;
use crate::sys::{self, PAGE, READ_WRITE, Span, SysResult, sys};
use crate::threads::{handshake::Handshake, table::Threads};

const MIB: usize = 1 << 20;
const GIB: usize = 1 << 30;
const RUNTIME_STACK: usize = MIB;
pub const STUB_STACK: usize = 128 << 10;
const LARGEST_ARENA: usize = 8192 * GIB;
/// Room in the private tables for all that does not grow with the arena.
const FIXED_PRIVATE_TABLES: usize = 64 * MIB;

#[derive(Zeroable)]
#[repr(C)]
pub struct World {
    /// The process that the program thinks it is. It runs the main thread and every stub.
    pub leader: AtomicU32,
    /// The memory model is the shared one.
    pub shared: AtomicBool,
    /// A reason to leave the isolated model has been logged.
    pub switch_noted: AtomicBool,
    /// Bumped when memory changed in a way that no page's record shows.
    pub disturbances: AtomicU32,
    /// Bumped when the main task is alerted, unless the leader is stopped.
    pub signs_of_life: AtomicU32,
    pub program_break: AtomicUsize,
    pub handshake: Handshake,
    pub process: ProcessState,
    pub accounts: Accounts,
    pub actions: Actions,
    pub descriptors: Descriptors,
    pub notes: Notes,
    pub pools: Pools,
    pub clocks: Clocks,
    pub sites: Sites,
    pub files: Files,
    pub denials: crate::deny::Denials,
    pub modules: Modules,
    pub rules: RuleCache,
    pub breakpoints: Breakpoints,
    pub anchors: Anchors,
    pub windows: Windows,
    pub regions: Regions,
    pub schedule: Schedule,
    pub threads: Threads,
}

/// What is fixed at start-up, and so is the same in every process.
pub struct Layout {
    pub reservation: Span,
    pub runtime_stack: Span,
    pub stub_stacks: Span,
    pub private_tables: Span,
    pub tracer: Span,
    /// Where the program's new memory goes: `mappings`, then `heap`.
    pub arena: Span,
    pub mappings: Span,
    pub heap: Span,
    /// The store's pages, always writable.
    pub alias: Span,
    pub control: Span,
    pub world: &'static World,
    pub pages: PageTables,
    pub units: UnitTables,
    pub held_output: Span,
    pub channel: &'static Channel,
    pub settings: Settings,
    pub host: Host,
}

struct LayoutCell(UnsafeCell<MaybeUninit<Layout>>);

// SAFETY: it is written while the process has one thread and no hook is active, and only read afterwards.
unsafe impl Sync for LayoutCell {}

static LAYOUT: LayoutCell = LayoutCell(UnsafeCell::new(MaybeUninit::zeroed()));

#[inline]
pub fn layout() -> &'static Layout {
    // SAFETY: `create` runs before any other part of the runtime.
    unsafe { (*LAYOUT.0.get()).assume_init_ref() }
}

#[inline]
pub fn world() -> &'static World {
    layout().world
}

/// The arena's size and that of the windows, which shrink to fit under `ulimit -v`.
fn sizes() -> (usize, usize) {
    let [allowed, _] = sys::limit(libc::RLIMIT_AS);
    let spare = allowed.saturating_sub(size_of::<Channel>() + 4 * GIB);
    let arena = (spare / 3 / GIB).clamp(1, LARGEST_ARENA / GIB) * GIB;
    (arena, (arena / 4).clamp(2 * GIB, 256 * GIB))
}

/// The channel has its place in the reservation, whose size depends on these, so it is first mapped just to read them.
fn settings_in(channel_descriptor: i32) -> SysResult<Settings> {
    let start = sys!(SYS_mmap, 0, size_of::<Channel>(), READ_WRITE, libc::MAP_SHARED, channel_descriptor, 0)?;
    // SAFETY: the collector made this mapping a channel.
    let settings = unsafe { &*(start as *const Channel) }.settings();
    sys::unmap(Span::at(start, size_of::<Channel>()));
    Ok(settings)
}

/// Reserves the address space, creates the store and maps the channel.
pub fn create(channel_descriptor: i32, host: Host) -> SysResult<()> {
    let (arena_size, windows_size) = sizes();
    let heap_size = arena_size / 2;
    let settings = settings_in(channel_descriptor)?;
    let store_pages = (arena_size + windows_size) / PAGE;
    let control_size = size_of::<World>() + PageTables::size(store_pages) + UnitTables::size(heap_size) + MIB;
    let held_size = schedule::held_bytes(settings, arena_size);
    let control_size = control_size + held_size + crate::traps::shared_bytes(settings, arena_size);
    let sizes = [
        PAGE,
        RUNTIME_STACK,
        SLOTS * STUB_STACK,
        FIXED_PRIVATE_TABLES * if settings.deterministic { 6 } else { 1 } + store_pages * size_of::<u32>(),
        crate::tracing::area_bytes(settings),
        size_of::<Channel>(),
        arena_size,
        store_pages * PAGE,
        control_size,
    ]
    .map(|size| size.next_multiple_of(heap::LARGE_ALIGNMENT));

    let total = sizes.iter().sum::<usize>() + heap::LARGE_ALIGNMENT;
    let reservation = sys::map_anywhere(total, libc::PROT_NONE)?;
    let mut next = reservation.start.next_multiple_of(heap::LARGE_ALIGNMENT);
    let [_guard, runtime_stack, stub_stacks, private_tables, tracer, channel, arena, alias, control] =
        sizes.map(|size| {
            next += size;
            Span::at(next - size, size)
        });

    let store = sys!(SYS_memfd_create, c"inspector-store".as_ptr(), libc::MFD_CLOEXEC)? as i32;
    let file_limit = sys::limit(libc::RLIMIT_FSIZE);
    sys!(SYS_setrlimit, libc::RLIMIT_FSIZE, [file_limit[1]; 2].as_ptr())?;
    sys!(SYS_ftruncate, store, alias.len() + control.len())?;
    sys!(SYS_setrlimit, libc::RLIMIT_FSIZE, file_limit.as_ptr())?;
    sys::map_zeros(Span::new(runtime_stack.start, private_tables.end), READ_WRITE)?;
    sys::advise(private_tables, libc::MADV_WIPEONFORK);
    sys::map_at(channel, READ_WRITE, libc::MAP_SHARED, channel_descriptor, 0)?;
    sys::map_at(arena, libc::PROT_NONE, libc::MAP_SHARED, store, 0)?;
    sys::map_at(Span::new(alias.start, control.end), READ_WRITE, libc::MAP_SHARED, store, 0)?;
    sys::advise(reservation, libc::MADV_DONTDUMP);

    // SAFETY: the control area is new and zero, and all that is taken from it is shared by reference.
    let mut carver = unsafe { Carver::new(Span::new(control.start + held_size, control.end)) };
    // SAFETY: the collector made this mapping a channel, and it stays for as long as the runtime is active.
    let channel = unsafe { &*(channel.start as *const Channel) };
    let layout = Layout {
        reservation,
        runtime_stack,
        stub_stacks,
        private_tables,
        tracer,
        arena,
        mappings: Span::new(arena.start, arena.end - heap_size),
        heap: Span::new(arena.end - heap_size, arena.end),
        alias,
        control,
        world: carver.one(),
        pages: PageTables::carve(&mut carver, store_pages),
        units: UnitTables::carve(&mut carver, heap_size),
        held_output: Span::at(control.start, held_size),
        channel,
        settings,
        host,
    };
    // SAFETY: nothing reads the cell yet; see `LayoutCell`.
    unsafe { (*LAYOUT.0.get()).write(layout) };

    world().leader.store(sys::process_id(), Ordering::Relaxed);
    world().descriptors.adopt(Own::Store, store)?;
    world().descriptors.adopt(Own::Channel, channel_descriptor)
}
