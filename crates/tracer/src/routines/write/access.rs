//! Writes a routine's code for one access. It mirrors `Shadow::add_in_line`.
//!
//! `rsi` holds the address. Once its page is found, `rdi` stands for the page, `rcx` is the offset in it and `rdx` the line.

use std::mem::offset_of;

use iced_x86::Code::*;
use iced_x86::Register::{self, CL, EAX, ECX, EDX, R8, R8D, R8W, R9D, R9W, R10D, RAX, RCX, RDI, RDX, RSI, XMM0};
use iced_x86::{Instruction as Op, MemoryOperand};
use inspector_format::mask::LINE;

use super::{ACCESSES, CALLERS_HASH, COUNT, RECORD, UNUSUAL, USUAL, Writer, field, indexed};
use crate::accesses::{self, Accesses};
use crate::assembler::at;
use crate::cache::PAGE;
use crate::shadow::{self, Entry, Line, MIXED, NEAR, Page, RECENT, Recent};
use crate::watch::{Form, Watched};

const HAND_BACK_BYTES: u32 = 15;

fn present(lines_on: usize) -> MemoryOperand {
    indexed(RDI, RDX, 8, accesses::SHADOW + shadow::PAGES + offset_of!(Page, present) + 8 * lines_on)
}

fn owner() -> MemoryOperand {
    indexed(RDI, RDX, 2, accesses::SHADOW + shadow::PAGES + offset_of!(Page, owners))
}

fn sites(index: Register, scale: u32, offset: usize) -> MemoryOperand {
    indexed(RDI, index, scale, accesses::SHADOW + shadow::PAGES + offset_of!(Page, sites) + offset)
}

fn is_plain(access: &Watched) -> bool {
    matches!(access.form, Form::Read | Form::Write | Form::Plain | Form::Call)
        && !access.is_32_bit
        && access.size.is_power_of_two()
        && usize::from(access.size) <= LINE
}

/// Whether one of the `earlier` accesses of the same record has read the same bytes, in the same batch.
fn is_read_again(access: &Watched, earlier: &[Watched]) -> bool {
    let bytes = |it: &Watched| (it.base, it.index, it.scale, it.displacement, it.size, it.in_thread_block);
    let mut in_batch = earlier.iter().rev().take_while(|other| other.form != Form::Atomic);
    in_batch.any(|other| other.reads && is_plain(other) && bytes(other) == bytes(access))
}

impl Writer<'_> {
    /// `index` is its place in the table, and `earlier` are the accesses before it in its record.
    pub(super) fn take(&mut self, access: &Watched, index: usize, earlier: &[Watched]) {
        if is_plain(access) {
            self.take_plain(access, index, access.reads && !is_read_again(access, earlier));
        } else if (access.form, access.size, access.writes, access.is_32_bit) == (Form::Masked, 1, false, false) {
            self.take_masked_bytes(access, index);
        } else if access.form == Form::Unwind {
            self.work_out_address(access);
            self.change_callers(if access.is_return() { Accesses::on_return } else { Accesses::on_jump });
        } else {
            self.hand_back(index);
        }
    }

    pub(super) fn write_claim_line(&mut self) {
        self.routines.shared.claim_line = self.position();
        self.put(Op::with2(Mov_rm16_r16, owner(), R9W));
        self.put(Op::with2(Test_rm32_r32, R10D, R10D));
        self.unless_zero(|writer| {
            writer.put(Op::with2(Mov_rm16_imm16, owner(), u32::from(MIXED)));
            writer.put(Op::with2(Movd_xmm_rm32, XMM0, R10D));
            writer.put(Op::with2(Punpcklwd_xmm_xmmm128, XMM0, XMM0));
            writer.put(Op::with3(Pshufd_xmm_xmmm128_imm8, XMM0, XMM0, 0));
            writer.put(Op::with3(Imul_r32_rm32_imm32, R8D, EDX, size_of::<Line>() as i32));
            for offset in (0..size_of::<Line>()).step_by(16) {
                writer.put(Op::with2(Movups_xmmm128_xmm, sites(R8, 1, offset), XMM0));
            }
        });
        self.put(Ok(Op::with(Retnq)));
    }

    fn hand_back(&mut self, index: usize) {
        self.constant(RDX, index as u64);
        self.branch(Call_rel32_64, self.routines.shared.hand_back);
    }

    /// The function's second and third arguments are in place.
    fn change_callers(&mut self, function: extern "C" fn(&mut Accesses, u64, u64) -> u64) {
        self.copy(RDI, ACCESSES);
        self.constant(RAX, function as usize as u64);
        self.put(Op::with1(Call_rm64, RAX));
        self.copy(CALLERS_HASH, RAX);
    }

    /// An access that is handed back is taken again from its start, which changes nothing that has been done.
    fn take_plain(&mut self, access: &Watched, index: usize, reads: bool) {
        if !reads && !access.writes {
            return;
        }
        let hand_back = self.routines.ends[UNUSUAL];
        self.work_out_address(access);
        if reads {
            self.find_page(shadow::NEAR_READS, hand_back);
            self.load_present(access.size);
            self.branch_if_any_zero(access.size, hand_back + HAND_BACK_BYTES);
        }
        let after_read = self.position();
        if access.writes {
            self.find_page(shadow::NEAR_WRITES, hand_back);
            self.list(access, hand_back);
        }
        if access.form == Form::Call {
            self.constant(RDX, access.instruction);
            self.change_callers(Accesses::on_call);
        }
        let next = self.position();

        self.half = UNUSUAL;
        self.hand_back(index);
        self.branch(Jmp_rel32_64, next);
        assert_eq!(self.position(), hand_back + HAND_BACK_BYTES);
        if reads {
            // Only a read whose bytes are all new is listed here.
            self.branch_if_any_zero(access.size, hand_back);
            self.list(access, hand_back);
            self.branch(Jmp_rel32_64, after_read);
        }
        self.half = USUAL;
    }

    /// String functions compare under a mask. This only skips the reads that are no news.
    fn take_masked_bytes(&mut self, access: &Watched, index: usize) {
        let hand_back = self.routines.ends[UNUSUAL];
        self.work_out_address(access);
        self.find_page(shadow::NEAR_READS, hand_back);
        self.load_present(access.count.into());
        self.put(Op::with1(Not_rm64, RAX));
        self.constant(R8, access.all_lanes());
        self.put(Op::with2(And_r64_rm64, R8, at(RECORD, access.extra)));
        self.put(Op::with2(Test_rm64_r64, RAX, R8));
        self.branch(Jne_rel32_64, hand_back);
        let next = self.position();

        self.half = UNUSUAL;
        self.hand_back(index);
        self.branch(Jmp_rel32_64, next);
        self.half = USUAL;
    }

    fn work_out_address(&mut self, access: &Watched) {
        let short = i32::try_from(access.displacement as i64).ok().filter(|_| access.base != 0);
        if short.is_some() {
            self.put(Op::with2(Mov_r64_rm64, RSI, at(RECORD, access.base)));
        } else {
            self.constant(RSI, access.displacement);
            if access.base != 0 {
                self.put(Op::with2(Add_r64_rm64, RSI, at(RECORD, access.base)));
            }
        }
        let displacement = short.unwrap_or(0);
        if access.index != 0 {
            self.put(Op::with2(Mov_r64_rm64, RAX, at(RECORD, access.index)));
            self.put(Op::with2(Lea_r64_m, RSI, indexed(RSI, RAX, access.scale.into(), displacement as usize)));
        } else if displacement != 0 {
            self.put(Op::with2(Lea_r64_m, RSI, at(RSI, displacement)));
        }
        if access.in_thread_block {
            self.put(Op::with2(Add_r64_rm64, RSI, field(offset_of!(Accesses, thread_pointer))));
        }
    }

    fn find_page(&mut self, table: usize, otherwise: u32) {
        let entry = |offset| indexed(ACCESSES, RDX, 1, accesses::SHADOW + table + offset);
        self.copy(RDX, RSI);
        self.put(Op::with2(Shr_rm32_imm8, EDX, (PAGE / size_of::<Entry>()).ilog2()));
        self.put(Op::with2(And_rm32_imm32, EDX, ((NEAR - 1) * size_of::<Entry>()) as u32));
        self.copy(RCX, RSI);
        self.put(Op::with2(Xor_r64_rm64, RCX, entry(offset_of!(Entry, key))));
        self.put(Op::with2(Cmp_rm64_imm32, RCX, PAGE as i32));
        self.branch(Jae_rel32_64, otherwise);
        self.put(Op::with3(Imul_r64_rm64_imm32, RDI, entry(offset_of!(Entry, page)), size_of::<Page>() as i32));
        self.put(Op::with2(Add_r64_rm64, RDI, ACCESSES));
        self.put(Op::with2(Mov_r32_rm32, EDX, ECX));
        self.put(Op::with2(Shr_rm32_imm8, EDX, LINE.ilog2()));
    }

    /// Puts in `rax` which bytes have been accessed, from the address on. Those beyond the line may seem absent.
    fn load_present(&mut self, size: u16) {
        self.put(Op::with2(Mov_r64_rm64, RAX, present(0)));
        // Vectors often straddle two lines.
        if size > 8 {
            self.put(Op::with2(Mov_r64_rm64, R8, present(1)));
            self.put(Op::with3(Shrd_rm64_r64_CL, RAX, R8, CL));
        } else {
            self.put(Op::with2(Shr_rm64_CL, RAX, CL));
        }
    }

    /// Looks at so many of the low bits of `rax`, which it inverts.
    fn branch_if_any_zero(&mut self, bits: u16, position: u32) {
        self.put(Op::with1(Not_rm64, RAX));
        self.put(match bits {
            64 => Op::with2(Test_rm64_r64, RAX, RAX),
            _ => Op::with2(Test_EAX_imm32, EAX, u32::MAX >> (32 - bits)),
        });
        self.branch(Jne_rel32_64, position);
    }

    /// Gives all the bytes to the access's site, if they lie in one line and the site is a recent one.
    fn list(&mut self, access: &Watched, otherwise: u32) {
        let size = usize::from(access.size);
        if size > 1 {
            self.put(Op::with2(Mov_r32_rm32, EAX, ECX));
            self.put(Op::with2(And_rm32_imm8, EAX, LINE as i32 - 1));
            self.put(Op::with2(Cmp_rm32_imm8, EAX, (LINE - size) as i32));
            self.branch(Ja_rel32_64, otherwise);
        }
        let recent = |offset| indexed(ACCESSES, RAX, 1, accesses::SHADOW + shadow::RECENT_SITES + offset);
        self.constant(R8, Recent::key(access.instruction, 0));
        self.put(Op::with2(Xor_r64_rm64, R8, CALLERS_HASH));
        self.put(Op::with2(Mov_r32_rm32, EAX, R8D));
        self.put(Op::with2(And_EAX_imm32, EAX, ((RECENT - 1) * size_of::<Recent>()) as u32));
        self.put(Op::with2(Cmp_r64_rm64, R8, recent(offset_of!(Recent, key))));
        self.branch(Jne_rel32_64, otherwise);
        self.put(Op::with1(Inc_rm64, COUNT));
        self.put(Op::with2(Mov_rm64_r64, recent(offset_of!(Recent, last)), COUNT));

        let copies = recent(offset_of!(Recent, site));
        self.put(Op::with2(Movzx_r32_rm16, R9D, copies));
        self.put(Op::with2(Movzx_r32_rm16, R10D, owner()));
        self.put(Op::with2(Cmp_r32_rm32, R10D, R9D));
        self.unless_zero(|writer| {
            writer.put(Op::with2(Cmp_rm32_imm32, R10D, u32::from(MIXED)));
            writer.unless_zero(|writer| writer.branch(Call_rel32_64, writer.routines.shared.claim_line));
            writer.put(Op::with2(Test_rm32_r32, R10D, R10D));
            writer.unless_zero(|writer| writer.store_sites(size, copies));
        });
        self.constant(RAX, u64::MAX >> (LINE - size));
        self.put(Op::with2(Shl_rm64_CL, RAX, CL));
        self.put(Op::with2(Or_rm64_r64, present(0), RAX));
    }

    fn store_sites(&mut self, size: usize, copies: MemoryOperand) {
        let load =
            if size < 8 { Op::with2(Mov_r64_rm64, R8, copies) } else { Op::with2(Movups_xmm_xmmm128, XMM0, copies) };
        self.put(load);
        match size {
            1 => self.put(Op::with2(Mov_rm16_r16, sites(RCX, 2, 0), R8W)),
            2 => self.put(Op::with2(Mov_rm32_r32, sites(RCX, 2, 0), R8D)),
            4 => self.put(Op::with2(Mov_rm64_r64, sites(RCX, 2, 0), R8)),
            _ => (0..size / 8).for_each(|part| self.put(Op::with2(Movups_xmmm128_xmm, sites(RCX, 2, 16 * part), XMM0))),
        }
    }
}
