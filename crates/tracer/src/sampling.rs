//! Takes a sample of the registers after every so many accesses, with no signal.
//!
//! Each exit adds its accesses to a count, which starts below zero, and each trace looks at the sign as it starts. If a
//! sample is due, the trace calls a routine that leaves a record of its own. None of this code changes the flags.

use iced_x86::Register::{EAX, ECX, EDX, RAX, RCX, RDX};
use iced_x86::{Code, Instruction, Register};
use inspector_format::STAMP_SHIFT;
use inspector_format::event::Event;

use crate::Output;
use crate::assembler::{Assembler, at, near};
use crate::cache::{Borrowed, HEADER_BYTES, SAMPLE, Slot, Trace, word};

const REGISTERS: usize = 16;
/// What a sample's record holds after the registers. The time stamp counter comes last.
const SLOTS: [Slot; 3] = [Slot::Cursor, Slot::Scratch, Slot::SampledTrace];
const TIME: usize = REGISTERS + SLOTS.len();

/// Where a word of a sample's record is.
const fn offset(word: usize) -> u16 {
    HEADER_BYTES + 8 * word as u16
}

/// The count that a thread starts with, so that any of its first `period` accesses is as likely to bring a sample.
pub fn first_count(period: u32, entropy: u64) -> usize {
    let fraction = (entropy ^ entropy >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
    !((fraction * u64::from(period)) >> 32) as usize
}

/// The way from a trace to the routine. It lies just before the trace, in reach of a short jump.
#[derive(Clone, Copy)]
pub struct Detour {
    start: u32,
    /// The end of its jump back into the trace.
    end: u32,
}

impl Assembler<'_> {
    /// Writes the routine, and gives its position. The program's `rcx` is in the trace's scratch register.
    pub fn write_sampler(&mut self, period: u32) -> u32 {
        let start = self.position();
        self.restore(RCX, Slot::Next);
        (0..REGISTERS).for_each(|number| self.store(at(RCX, offset(number)), RAX + number as u32));
        for (index, slot) in SLOTS.into_iter().enumerate() {
            self.restore(RAX, slot);
            self.store(at(RCX, offset(REGISTERS + index)), RAX);
        }
        self.put(Ok(Instruction::with(Code::Rdtsc)));
        self.store(at(RCX, offset(TIME)), EAX);
        self.store(at(RCX, offset(TIME) + 4), EDX);
        self.count_accesses(RAX, -i64::from(period));
        [RAX, RDX].into_iter().for_each(|register| self.load(register, at(RCX, offset(register.number()))));
        self.finish_record(RCX, SAMPLE, offset(TIME + 1));
        self.save(Slot::Next, RCX);
        self.put(Instruction::with1(Code::Jmp_rm64, near(self.cache.slot_address(Slot::AfterSample))));
        start
    }

    /// For the trace that is written next.
    pub fn write_detour(&mut self, borrowed: Borrowed, sampler: u32) -> Detour {
        let (start, trace) = (self.position(), self.cache.traces.len() as i32);
        self.save(Slot::Next, borrowed.cursor());
        self.put(Instruction::with2(Code::Mov_rm64_imm32, near(self.cache.slot_address(Slot::SampledTrace)), trace));
        self.lea(RCX, near(self.cache.address_of(0)));
        let way_back = self.position();
        self.save(Slot::AfterSample, RCX);
        let back = self.jump(sampler);
        self.cache.aim(way_back, back);
        self.restore(borrowed.cursor(), Slot::Next);
        Detour { start, end: self.jump(0) }
    }

    pub fn sample_if_due(&mut self, borrowed: Borrowed, detour: Detour) {
        const JRCXZ: u8 = 0xe3;
        self.copy(borrowed.scratch(), RCX);
        self.put(Instruction::with2(Code::Movzx_r32_rm8, ECX, near(self.cache.slot_address(Slot::Accesses) + 7)));
        let distance = i8::try_from(i64::from(detour.start) - i64::from(self.position() + 2));
        self.bytes(&[JRCXZ, distance.expect("the detour is just before the trace") as u8]);
        self.cache.aim(detour.end, self.position());
        self.copy(RCX, borrowed.scratch());
    }

    pub fn count_accesses(&mut self, spare: Register, accesses: i64) {
        if accesses != 0 {
            self.restore(spare, Slot::Accesses);
            self.lea(spare, at(spare, accesses));
            self.save(Slot::Accesses, spare);
        }
    }
}

/// What a sample's record says.
pub struct Sample {
    pub instruction: u64,
    registers: [[u8; 8]; REGISTERS],
    cycles: u64,
}

impl Sample {
    pub fn read(record: &[u8], traces: &[Trace]) -> Self {
        let value = |index: usize| word(record, offset(index).into());
        let mut registers = std::array::from_fn(|number| value(number).to_le_bytes());
        let [cursor, scratch, trace] = std::array::from_fn(|index| value(REGISTERS + index));
        let Trace { head, borrowed, .. } = traces[trace as usize];
        registers[RCX.number()] = registers[usize::from(borrowed.scratch)];
        registers[usize::from(borrowed.cursor)] = cursor.to_le_bytes();
        registers[usize::from(borrowed.scratch)] = scratch.to_le_bytes();
        Self { instruction: head, registers, cycles: value(TIME) }
    }

    pub fn log(&self, thread_pointer: u64, output: &mut impl Output) {
        let (instruction, registers) = (self.instruction, self.registers.as_flattened());
        output.open_batch();
        output.push(Event::Sample { instruction, time: self.cycles >> STAMP_SHIFT, thread_pointer, registers });
    }
}
