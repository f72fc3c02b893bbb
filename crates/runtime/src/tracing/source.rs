//! Finds the program's code for the tracer.

use inspector_tracer::Source;
use libc::{PROT_EXEC, PROT_READ, PROT_WRITE};

use crate::code::instruction::LONGEST_INSTRUCTION;
use crate::memory::regions::{Backing, Region};
use crate::sys::{Span, raw};
use crate::threads::Thread;
use crate::world::{layout, world};

/// Code that can change is translated in pieces of at most this size.
const VOLATILE_BYTES: usize = 256;

impl Thread {
    /// Where to run the code at `address`, unless it can only run as it is: to fault, most likely.
    pub(super) fn translation_of(&mut self, address: usize) -> Option<usize> {
        self.tracing.as_mut()?.tracer.entry(address).or_else(|| self.translate_code(address))
    }

    fn code_region(&mut self, address: usize) -> Option<Region> {
        let region = self.region_at(address).filter(|region| region.allows(PROT_READ | PROT_EXEC))?;
        let sources = &mut self.tracing.as_mut()?.sources;
        if !sources.iter().any(|source| source.covers(region.span)) && !sources.push(region.span) {
            sources[0] = Span::EVERYTHING;
        }
        Some(region)
    }

    fn translate_code(&mut self, address: usize) -> Option<usize> {
        let (region, host) = (self.code_region(address)?, &layout().host);
        let is_from_file = matches!(region.backing, Backing::Inherited | Backing::PrivateFile)
            && !region.allows(PROT_WRITE)
            && address + LONGEST_INSTRUCTION <= region.span.end
            && world().modules.at(address).is_some();
        let mut copy = [0; VOLATILE_BYTES];
        let (start, bytes) = if is_from_file {
            // A module's code is opened whole.
            self.reach(Span::at(address, 1), PROT_READ).ok()?;
            (region.span.start, raw::bytes(region.span))
        } else {
            let wanted = Span::at(address, VOLATILE_BYTES);
            let goes_on = wanted.end > region.span.end && self.code_region(region.span.end).is_some();
            let copy = &mut copy[..if goes_on { wanted } else { wanted.clip(region.span) }.len()];
            self.read_bytes(address, copy).ok()?;
            (address, &*copy)
        };
        let tracing = self.tracing.take()?;
        let is_glibc = host.libc.contains(address) || host.loader.contains(address) || host.vdso.contains(address);
        let stops_at_atomics = tracing.stops_at_atomics && !is_glibc;
        let stops_at_pauses = stops_at_atomics && crate::schedule::is_on();
        let source = Source { start, bytes, is_volatile: !is_from_file, stops_at_atomics, stops_at_pauses };
        let entry = tracing.tracer.translate(address, source, &mut |instruction| self.checks_at(instruction));
        self.tracing = Some(tracing);
        entry
    }
}
