//! Writes the frame of a routine, and the ways into and out of all of them.
//!
//! From one access to the next, the registers named below keep their values.

mod access;

use std::mem::offset_of;

use bytemuck::Zeroable;
use iced_x86::Code::*;
use iced_x86::Register::{self, EAX, R12, R13, R14, R15, RAX, RBP, RBX, RCX, RDI, RDX, RSI, RSP};
use iced_x86::{Code, Encoder, IcedError, Instruction as Op, MemoryOperand};

use super::{HALF, Routines};
use crate::assembler::{at, encode, near};
use crate::cache::SIZE_BITS;
use crate::watch::Watched;
use crate::{accesses, shadow};

const ACCESSES: Register = RBX;
const FALLBACK: Register = RBP;
const RECORD: Register = R12;
const END: Register = R15;
/// These two are copies of fields of `Accesses`.
const CALLERS_HASH: Register = R13;
const COUNT: Register = R14;
const SAVED: [Register; 6] = [ACCESSES, FALLBACK, RECORD, CALLERS_HASH, COUNT, END];

const USUAL: usize = 0;
const UNUSUAL: usize = 1;

/// The most that a routine with so many accesses takes of either half, with the shared code.
pub const fn longest_routine(accesses: usize) -> usize {
    (accesses + 1) * 1024
}

/// The positions of the code that all routines use.
#[derive(Clone, Copy, Zeroable)]
pub struct Shared {
    pub entry: u32,
    /// Hands back the access whose index is in `edx`.
    hand_back: u32,
    /// For the site in `r9d`, of a line whose owner in `r10d` is nobody or another site. Makes the line the
    /// site's, or mixed.
    claim_line: u32,
}

pub struct Writer<'a> {
    routines: &'a mut Routines,
    encoder: &'a mut Encoder,
    half: usize,
}

fn indexed(base: Register, index: Register, scale: u32, displacement: usize) -> MemoryOperand {
    MemoryOperand::with_base_index_scale_displ_size(base, index, scale, displacement as i64, 8)
}

fn field(offset: usize) -> MemoryOperand {
    at(ACCESSES, offset as i64)
}

impl<'a> Writer<'a> {
    pub fn new(routines: &'a mut Routines, encoder: &'a mut Encoder) -> Self {
        let mut writer = Self { routines, encoder, half: USUAL };
        if writer.position() == 0 {
            writer.write_shared();
        }
        writer
    }

    fn position(&self) -> u32 {
        self.routines.ends[self.half]
    }

    fn address_of(&self, position: u32) -> usize {
        self.routines.code_range().start + position as usize
    }

    fn put(&mut self, instruction: Result<Op, IcedError>) {
        let start = self.position() as usize;
        self.routines.ends[self.half] += encode(self.encoder, instruction, &mut self.routines.code[start..]) as u32;
    }

    fn branch(&mut self, code: Code, position: u32) {
        self.put(Op::with_branch(code, self.address_of(position) as u64));
    }

    /// Skips what `write` writes, if the zero flag is set.
    fn unless_zero(&mut self, write: impl FnOnce(&mut Self)) {
        self.branch(Je_rel32_64, 0);
        let start = self.position();
        write(self);
        let length = self.position() - start;
        self.routines.code[start as usize - 4..start as usize].copy_from_slice(&length.to_le_bytes());
    }

    fn copy(&mut self, to: Register, from: Register) {
        self.put(Op::with2(Mov_r64_rm64, to, from));
    }

    fn constant(&mut self, register: Register, value: u64) {
        self.put(match u32::try_from(value) {
            Ok(value) => Op::with2(Mov_r32_imm32, register.full_register32(), value),
            Err(_) => Op::with2(Mov_r64_imm64, register, value),
        });
    }

    fn load_copies(&mut self) {
        self.put(Op::with2(Mov_r64_rm64, COUNT, field(accesses::SHADOW + shadow::COUNT)));
        self.put(Op::with2(Mov_r64_rm64, CALLERS_HASH, field(accesses::CALLERS_HASH)));
    }

    fn store_count(&mut self) {
        self.put(Op::with2(Mov_rm64_r64, field(accesses::SHADOW + shadow::COUNT), COUNT));
    }

    /// The word that aligns the stack holds the last exit.
    fn write_shared(&mut self) {
        self.routines.ends[UNUSUAL] = HALF as u32;
        self.store_count();
        self.copy(RAX, RECORD);
        [RDX].into_iter().chain(SAVED.into_iter().rev()).for_each(|register| self.put(Op::with1(Pop_r64, register)));
        self.put(Ok(Op::with(Retnq)));

        self.routines.shared.entry = self.position();
        SAVED.into_iter().chain([RAX]).for_each(|register| self.put(Op::with1(Push_r64, register)));
        for (to, from) in [(ACCESSES, RDI), (FALLBACK, RSI), (RECORD, RDX), (END, RCX)] {
            self.copy(to, from);
        }
        self.load_copies();
        self.go_to_next_routine();

        self.routines.shared.hand_back = self.position();
        self.store_count();
        for (to, from) in [(RDI, ACCESSES), (RSI, FALLBACK), (RCX, RECORD)] {
            self.copy(to, from);
        }
        self.put(Op::with1(Push_r64, RAX));
        self.put(Op::with1(Call_rm64, at(FALLBACK, 0)));
        self.put(Op::with1(Pop_r64, RAX));
        self.load_copies();
        self.put(Ok(Op::with(Retnq)));

        self.write_claim_line();
    }

    fn go_to_next_routine(&mut self) {
        self.put(Op::with2(Cmp_r64_rm64, RECORD, END));
        self.branch(Jae_rel32_64, 0);
        self.put(Op::with2(Mov_r32_rm32, EAX, at(RECORD, 0)));
        self.put(Op::with2(Shr_rm32_imm8, EAX, SIZE_BITS));
        self.put(Op::with2(Lea_r64_m, RCX, near(self.address_of(0))));
        self.put(Op::with2(Mov_r32_rm32, EAX, indexed(RCX, RAX, 4, offset_of!(Routines, starts))));
        self.put(Op::with2(Add_r64_rm64, RAX, RCX));
        self.put(Op::with1(Jmp_rm64, RAX));
    }

    /// Gives its position. `first` is the index of the first of its accesses.
    pub fn routine(&mut self, exit: usize, record_bytes: usize, accesses: &[Watched], first: usize) -> u32 {
        self.routines.ends[USUAL] = self.position().next_multiple_of(16);
        let start = self.position();
        for (index, access) in accesses.iter().enumerate() {
            self.take(access, first + index, &accesses[..index]);
        }
        self.put(Op::with2(Mov_rm64_imm32, at(RSP, 0), exit as i32));
        self.put(Op::with2(Add_rm64_imm32, RECORD, record_bytes as i32));
        self.go_to_next_routine();
        start
    }
}
