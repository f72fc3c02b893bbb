//! Finds the atomic instructions and fences outside glibc, and traps on them while the run is isolated.

use std::sync::atomic::{AtomicBool, Ordering};

use bytemuck::Zeroable;
use iced_x86::{Decoder, DecoderOptions, Instruction, Mnemonic};
use inspector_bounded::Bounded;
use inspector_format::note::SwitchReason;
use inspector_tracer::orders_memory;
use libc::{PROT_EXEC, PROT_WRITE};

use crate::memory::regions::{Backing, Region, mark};
use crate::sys::context::{Context, Register};
use crate::sys::lock::Lock;
use crate::sys::{self, PAGE, Span, raw};
use crate::threads::Thread;
use crate::world::{layout, world};
use crate::{schedule, tracing};

const INT3: u8 = 0xcc;
/// Searching more code than this takes a noticeable time, and a program so large has atomics anyway.
const LARGEST_SEARCH: usize = 48 << 20;

#[derive(Clone, Copy, Zeroable)]
struct Breakpoint {
    address: usize,
    original: u8,
}

#[derive(Zeroable)]
pub struct Breakpoints {
    /// The program has had a second thread.
    watching: AtomicBool,
    /// Each process plants these in its own copy of the code.
    list: Lock<Bounded<Breakpoint, { 1 << 20 }>>,
}

fn is_watching() -> bool {
    world().breakpoints.watching.load(Ordering::Relaxed) && !world().switch_noted.load(Ordering::Relaxed)
}

/// Plants or lifts the breakpoints in `region`, which this process has mapped.
fn patch(region: Region, plant: bool) {
    let list = world().breakpoints.list.lock();
    let mut inside = list.iter().filter(|breakpoint| region.span.contains(breakpoint.address)).peekable();
    if inside.peek().is_none() || sys::protect(region.span, sys::READ_WRITE | PROT_EXEC).is_err() {
        return;
    }
    for breakpoint in inside {
        let byte = if plant { INT3 } else { breakpoint.original };
        if raw::load::<u8>(breakpoint.address) != byte {
            raw::store(breakpoint.address, byte);
        }
    }
    let _ = sys::protect(region.span, region.protection & !PROT_WRITE);
}

fn inherited_code() -> impl Iterator<Item = Region> {
    let (host, arena) = (&layout().host, layout().arena);
    let is_exempt =
        |span: Span| [host.libc, host.loader, host.library, host.vdso].iter().any(|exempt| exempt.covers(span));
    let outside = [Span::new(0, arena.start), Span::new(arena.end, Span::EVERYTHING.end)];
    let regions = outside.into_iter().flat_map(|span| world().regions.within(span));
    regions.filter(move |region| {
        region.backing == Backing::Inherited && region.allows(PROT_EXEC) && !is_exempt(region.span)
    })
}

/// Restores the code that this process started with.
pub fn lift_inherited() {
    if world().breakpoints.watching.load(Ordering::Relaxed) {
        inherited_code().for_each(|region| patch(region, false));
    }
}

impl Thread {
    /// The only thread is about to create another.
    pub fn start_watching(&mut self) {
        let is_first_time = !world().breakpoints.watching.swap(true, Ordering::Relaxed);
        if layout().host.has_own_allocator {
            return self.switch_model(SwitchReason::OwnAllocator);
        }
        if is_first_time && !tracing::is_on() {
            // The decoder builds its tables now, for workers to inherit.
            let _ = Decoder::new(64, &[], DecoderOptions::NONE);
            if inherited_code().map(|region| region.span.len()).sum::<usize>() > LARGEST_SEARCH {
                return self.switch_model(SwitchReason::UnsearchableCode);
            }
        }
        self.lifted_breakpoints |= is_first_time;
        self.replant_breakpoints();
    }

    /// Puts back the breakpoints that this process lifted while its thread was alone.
    pub fn replant_breakpoints(&mut self) {
        if std::mem::take(&mut self.lifted_breakpoints) && is_watching() {
            if tracing::is_on() {
                return self.stop_at_atomics(true);
            }
            inherited_code().for_each(|region| self.watch_new_code(region));
            // Code that was loaded later is watched when it is next mapped.
            let is_loaded_code = |region: &Region| region.backing != Backing::Inherited && region.allows(PROT_EXEC);
            world().regions.within(Span::EVERYTHING).filter(is_loaded_code).for_each(|region| self.reset(region.span));
        }
    }

    /// This process has just mapped the untracked code `region`.
    pub fn watch_new_code(&mut self, region: Region) {
        // The tracer finds atomics as it translates.
        if !is_watching() || tracing::is_on() {
            return;
        }
        if !region.has(mark::SEARCHED) {
            if self.search(region).is_none() {
                self.position.instruction = region.span.start;
                return self.switch_model(SwitchReason::UnsearchableCode);
            }
            world()
                .regions
                .edit(Span::default(), |table| table.update(region.span, |code| code.marks |= mark::SEARCHED));
        }
        patch(region, true);
    }

    fn search(&mut self, region: Region) -> Option<()> {
        if !matches!(region.backing, Backing::Inherited | Backing::PrivateFile) || region.span.len() > LARGEST_SEARCH {
            return None;
        }
        let tables = self.frame_tables(world().modules.at(region.span.start)?)?;
        let mut list = world().breakpoints.list.lock();
        if list.iter().any(|breakpoint| region.span.contains(breakpoint.address)) {
            return Some(());
        }
        let mut instruction = Instruction::default();
        tables.each_function(|function| {
            if !region.span.covers(function) {
                return Some(());
            }
            let mut decoder = Decoder::with_ip(64, raw::bytes(function), function.start as u64, DecoderOptions::NONE);
            let (before, mut is_all_code) = (list.len(), true);
            let at = |address: usize| Breakpoint { address, original: raw::load(address) };
            while decoder.can_decode() {
                decoder.decode_out(&mut instruction);
                is_all_code &= !instruction.is_invalid();
                if orders_memory(&instruction) || instruction.mnemonic() == Mnemonic::Pause && schedule::is_on() {
                    list.push(at(instruction.ip() as usize)).then_some(())?;
                }
            }
            // With data among the instructions, only the first is sure to be one.
            if !is_all_code && list.len() > before {
                list.truncate(before);
                list.push(at(function.start));
            }
            Some(())
        })
    }

    /// Says whether the `int3` that has just run was ours. If so, the program goes on with its own instruction.
    pub fn hit_breakpoint(&mut self, context: &mut Context) -> bool {
        let address = context[Register::Rip].wrapping_sub(1);
        let found = world().breakpoints.list.lock().iter().find(|breakpoint| breakpoint.address == address).copied();
        let Some(Breakpoint { original, .. }) = found else { return false };
        context[Register::Rip] = address;
        self.position.instruction = address;
        if self.takes_atomic_as_turn(context, Some(original)) {
            return true;
        }
        self.leave_isolation(SwitchReason::Atomic);
        self.lifted_breakpoints = true;
        let lifted = if is_watching() { Span::around(address, PAGE) } else { Span::EVERYTHING };
        if let Some(region) = self.region_at(address)
            && self.reach(Span::at(address, 1), libc::PROT_READ) == Ok(address)
        {
            patch(region.clipped(lifted), false);
        }
        true
    }

    /// Says whether the instruction that the thread has stopped at has been run for it.
    pub fn takes_atomic_as_turn(&mut self, context: &mut Context, first: Option<u8>) -> bool {
        schedule::takes_turns() && is_watching() && self.run_as_turn(context, first)
    }

    /// Code is about to be changed by the program, so no search of it would hold.
    pub fn stop_watching(&mut self, reason: SwitchReason) {
        if world().breakpoints.watching.load(Ordering::Relaxed) && !tracing::is_on() {
            self.switch_model(reason);
            lift_inherited();
        }
    }

    /// Workers inherit the leader's code. They lift their own breakpoints when they hit one.
    pub fn lift_all_breakpoints(&mut self) {
        if self.is_main() {
            lift_inherited();
        }
    }

    pub fn forget_breakpoints(&mut self, span: Span) {
        if world().breakpoints.watching.load(Ordering::Relaxed) {
            world().breakpoints.list.lock().retain(|breakpoint| !span.contains(breakpoint.address));
        }
    }
}
