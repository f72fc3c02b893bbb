//! Appends instructions to the cache. None of those that it has methods for changes the flags.

use iced_x86::{Code, Encoder, IcedError, Instruction, MemoryOperand, Register};

use crate::cache::{Cache, Slot};

pub const INT3: u8 = 0xcc;

pub struct Assembler<'a> {
    pub cache: &'a mut Cache,
    encoder: &'a mut Encoder,
}

pub fn at(base: Register, displacement: impl Into<i64>) -> MemoryOperand {
    MemoryOperand::with_base_displ(base, displacement.into())
}

pub fn sum(base: Register, index: Register, scale: u32) -> MemoryOperand {
    MemoryOperand::with_base_index_scale(base, index, scale)
}

/// An address in the tracer's own memory.
pub fn near(address: usize) -> MemoryOperand {
    at(Register::RIP, address as i64)
}

/// Writes an instruction at the start of `code`, where it is to run, and gives its length.
pub fn encode(encoder: &mut Encoder, instruction: Result<Instruction, IcedError>, code: &mut [u8]) -> usize {
    let address = code.as_ptr() as u64;
    let length =
        instruction.and_then(|instruction| encoder.encode(&instruction, address)).expect("a valid instruction");
    let mut encoded = encoder.take_buffer();
    code[..length].copy_from_slice(&encoded);
    encoded.clear();
    encoder.set_buffer(encoded);
    length
}

impl<'a> Assembler<'a> {
    pub fn new(cache: &'a mut Cache, encoder: &'a mut Encoder) -> Self {
        Self { cache, encoder }
    }

    pub fn position(&self) -> u32 {
        self.cache.code_used as u32
    }

    pub fn bytes(&mut self, bytes: &[u8]) {
        self.cache.code[self.cache.code_used..][..bytes.len()].copy_from_slice(bytes);
        self.cache.code_used += bytes.len();
    }

    pub fn put(&mut self, instruction: Result<Instruction, IcedError>) {
        self.cache.code_used += encode(self.encoder, instruction, &mut self.cache.code[self.cache.code_used..]);
    }

    pub fn load(&mut self, register: Register, memory: MemoryOperand) {
        let code = if register.is_gpr32() { Code::Mov_r32_rm32 } else { Code::Mov_r64_rm64 };
        self.put(Instruction::with2(code, register, memory));
    }

    pub fn store(&mut self, memory: MemoryOperand, register: Register) {
        let code = if register.is_gpr32() { Code::Mov_rm32_r32 } else { Code::Mov_rm64_r64 };
        self.put(Instruction::with2(code, memory, register));
    }

    pub fn lea(&mut self, register: Register, memory: MemoryOperand) {
        let code = if register.is_gpr32() { Code::Lea_r32_m } else { Code::Lea_r64_m };
        self.put(Instruction::with2(code, register, memory));
    }

    pub fn copy(&mut self, to: Register, from: Register) {
        self.put(Instruction::with2(Code::Mov_r64_rm64, to, from));
    }

    pub fn constant(&mut self, register: Register, value: u64) {
        self.put(Instruction::with2(Code::Mov_r64_imm64, register, value));
    }

    pub fn save(&mut self, slot: Slot, register: Register) {
        self.store(near(self.cache.slot_address(slot)), register);
    }

    pub fn restore(&mut self, register: Register, slot: Slot) {
        self.load(register, near(self.cache.slot_address(slot)));
    }

    /// Writes a record's header at `cursor`, and steps over the record.
    pub fn finish_record(&mut self, cursor: Register, exit: u32, bytes: u16) {
        self.put(Instruction::with2(Code::Mov_rm32_imm32, at(cursor, 0), crate::cache::header(exit, bytes)));
        self.lea(cursor, at(cursor, bytes));
    }

    /// Returns where it ends, for [`Cache::aim`].
    pub fn jump(&mut self, target: u32) -> u32 {
        self.cache.write_jump(self.position(), target);
        self.cache.code_used += 5;
        self.position()
    }

    pub fn jump_unless_rcx_is_zero(&mut self, target: u32) -> u32 {
        const JRCXZ_OVER_JUMP: [u8; 2] = [0xe3, 5];
        self.bytes(&JRCXZ_OVER_JUMP);
        self.jump(target)
    }

    /// Jumps anywhere.
    pub fn jump_far(&mut self, address: usize) {
        const JMP_THROUGH_NEXT_WORD: [u8; 6] = [0xff, 0x25, 0, 0, 0, 0];
        self.bytes(&JMP_THROUGH_NEXT_WORD);
        self.bytes(&address.to_le_bytes());
    }

    /// With the target of an indirect branch in `rax`, puts the start of its chain of comparisons in `rcx`.
    pub fn look_up(&mut self, spare: Register) {
        let table = self.cache.look_up.as_ptr() as usize;
        let distance = self.cache.address_of(0) - table;
        self.put(Instruction::with2(Code::Movzx_r32_rm16, Register::ECX, Register::AX));
        self.lea(spare, near(table));
        self.load(Register::ECX, sum(spare, Register::RCX, 4));
        self.lea(
            Register::RCX,
            MemoryOperand { displacement: distance as i64, displ_size: 8, ..sum(spare, Register::RCX, 1) },
        );
    }

    pub fn jump_to_rcx(&mut self) {
        self.put(Instruction::with1(Code::Jmp_rm64, Register::RCX));
    }
}
