//! Runs an atomic instruction as a turn, and takes `pause` for a thread's word that it is waiting.

use iced_x86::{Decoder, DecoderOptions, Instruction, Mnemonic};
use inspector_format::event::Event;
use inspector_format::note::SwitchReason;

use super::Point;
use crate::code::emulate;
use crate::code::instruction::LONGEST_INSTRUCTION;
use crate::log::clock::real_time;
use crate::log::sites::site_at;
use crate::memory::regions::Backing;
use crate::sys::context::{Context, Register};
use crate::sys::{PAGE, Span, raw};
use crate::threads::Thread;
use crate::world::layout;

fn decode(code: &[u8], place: usize) -> Instruction {
    Decoder::with_ip(64, code, place as u64, DecoderOptions::NONE).decode()
}

impl Thread {
    /// Lazy binding counts its work in the loader's data, and must not be a turn. Says whether the write that has
    /// faulted at `address` was such a count, and has been made.
    pub fn counts_for_loader(&mut self, address: usize, context: &mut Context) -> bool {
        let (loader, place) = (layout().host.loader, context[Register::Rip]);
        if !self.turn.defers || !loader.contains(address) || !loader.contains(self.position.instruction) {
            return false;
        }
        let instruction = decode(raw::bytes(Span::at(place, LONGEST_INSTRUCTION)), place);
        let counter = emulate::target(&instruction, context, self.handle).filter(|target| target.len() == 8);
        let is_count =
            matches!(instruction.mnemonic(), Mnemonic::Add | Mnemonic::Inc) && !instruction.has_lock_prefix();
        let Some(Ok(counter)) = counter.filter(|_| is_count).map(|counter| self.reach(counter, libc::PROT_WRITE))
        else {
            return false;
        };
        let updated = emulate::apply(&instruction, context, raw::load::<u64>(counter).into());
        updated.inspect(|&(new, _)| raw::store(counter, new as u64));
        context[Register::Rip] = instruction.next_ip() as usize;
        true
    }

    /// `first` replaces the instruction's first byte, if a breakpoint hides it. Gives `false` for an instruction that
    /// the processor has to run.
    pub fn run_as_turn(&mut self, context: &mut Context, first: Option<u8>) -> bool {
        let (place, mut code) = (context[Register::Rip], [0; LONGEST_INSTRUCTION]);
        if self.read_bytes(place, &mut code).is_err() {
            let length = Span::at(place, code.len()).clip(Span::around(place, PAGE)).len();
            let _ = self.read_bytes(place, &mut code[..length]);
        }
        code[0] = first.unwrap_or(code[0]);
        let instruction = decode(&code, place);
        // A store of the value that is there leaves no trace, so it has to count as earlier than any update of the round.
        self.turn.is_clean = self.begin_point();
        let has_committed = instruction.mnemonic() != Mnemonic::Pause && self.await_all_writes() || self.turn.is_clean;
        self.turn.is_clean = false;
        self.flush_journals();
        let before = real_time();
        let (target, point) = match instruction.mnemonic() {
            Mnemonic::Pause => (None, Point::Yield),
            Mnemonic::Mfence => (Some(Span::default()), Point::Exchange),
            _ => match self.update(&instruction, context) {
                Some((target, true)) => (Some(target), Point::Exchange),
                Some((target, false)) => (Some(target), Point::Yield),
                None => return false,
            },
        };
        context[Register::Rip] = instruction.next_ip() as usize;
        if let Some(target) = target {
            self.note_own_synchronisation(SwitchReason::Atomic);
            if layout().settings.reads {
                let (address, size, after) = (target.start as u64, target.len() as u32, real_time());
                self.log.push(Event::Atomic { address, size, site: site_at(place), before, after });
            }
            self.commit_span(target);
        }
        self.turn.is_clean = has_committed;
        self.end_point(point);
        self.turn.is_clean = false;
        true
    }

    /// Gives the bytes that the instruction updated, and whether it got anywhere.
    fn update(&mut self, instruction: &Instruction, context: &mut Context) -> Option<(Span, bool)> {
        let target = emulate::target(instruction, context, self.handle)?;
        // Another process may use any other memory at the same moment.
        self.region_at(target.start).filter(|region| region.backing == Backing::Store)?;
        let mut bytes = [0; 16];
        self.read_bytes(target.start, bytes.get_mut(..target.len())?).ok()?;
        let mut after = *context;
        let (new, progressed) = emulate::apply(instruction, &mut after, u128::from_le_bytes(bytes))?;
        self.write_as_program(target.start, &new.to_le_bytes()[..target.len()]).ok()?;
        *context = after;
        Some((target, progressed))
    }
}
