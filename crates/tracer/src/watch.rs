//! Makes a trace record the values that its addresses are made from. A register is recorded once until it changes, and
//! all that is fixed goes into a table.

use bytemuck::Zeroable;
use iced_x86::Register::{EAX, EDX, RAX, RDI, RDX, RSI, RSP};
use iced_x86::{
    Code, CodeSize, FlowControl, Instruction, InstructionInfo, Mnemonic, OpAccess, OpKind, Register, UsedMemory,
};

use crate::Options;
use crate::assembler::{Assembler, at};
use crate::cache::{Borrowed, HEADER_BYTES, Slot};
use crate::locate::{Registers, place};
use crate::path::orders_memory;

/// The part of an `xsave` area that is always used.
pub const SMALLEST_SAVE_AREA: u16 = 576;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum Form {
    /// `size` bytes, which are only read, or only written. Nothing else needs a look.
    Read = 0,
    Write,
    /// As those, with any of the flags.
    Plain,
    /// The push of a return address.
    Call,
    /// No access: the frames up to this address are gone.
    Unwind,
    /// Those of `count` elements whose bit is set at `extra`; or as many as there are such bits.
    Masked,
    Packed,
    /// As `Masked`, with a vector of indices of 4 or of 8 bytes.
    Scattered4,
    Scattered8,
    /// A repeated string instruction, whose pointer ends as the value at `extra`. `count` is that register's place.
    String,
    /// The byte with the bit whose signed number is at `extra`, in a register of `size` bytes.
    Bit,
    /// No access: the next is atomic, or this is a fence if `size` is 0. The counter before and after is at `extra`.
    Atomic,
}

/// One access of an instruction. `base`, `index` and `extra` are offsets in the record, or 0 for none.
#[derive(Clone, Copy, Zeroable)]
pub struct Watched {
    pub instruction: u64,
    pub displacement: u64,
    pub base: u16,
    pub index: u16,
    pub extra: u16,
    /// Of an element.
    pub size: u16,
    pub scale: u8,
    pub count: u8,
    pub form: Form,
    pub reads: bool,
    pub writes: bool,
    pub in_thread_block: bool,
    pub is_32_bit: bool,
}

impl Watched {
    /// The mask that lets all `count` elements through.
    #[inline]
    pub fn all_lanes(&self) -> u64 {
        !u64::MAX.unbounded_shl(self.count.into())
    }

    /// Of an `Unwind`: a return is at its slot, and a jump just below the top of the stack.
    #[inline]
    pub fn is_return(&self) -> bool {
        self.displacement.is_multiple_of(2)
    }

    /// If this is a string instruction, which has been interrupted, completes its record and says so.
    pub fn cut_short(&self, record: &mut [u8], registers: &Registers) -> bool {
        if self.form == Form::String {
            record[usize::from(self.extra)..][..8].copy_from_slice(&registers[usize::from(self.count)].to_le_bytes());
        }
        self.form == Form::String
    }
}

pub struct Watcher {
    reads: bool,
    writes: bool,
    atomics: bool,
    ran_atomic: u64,
    borrowed: Borrowed,
    pub record_bytes: u16,
    /// For each register, where a value of it is in the record and what has been added to it since.
    recorded: [Option<(u16, i64)>; 16],
    /// The pointers of a string instruction, and where their last values go.
    ends: [Option<(Register, u16)>; 2],
}

fn is_repeated(instruction: &Instruction) -> bool {
    instruction.is_string_instruction() && (instruction.has_rep_prefix() || instruction.has_repne_prefix())
}

impl Watcher {
    pub fn new(options: &Options, borrowed: Borrowed) -> Self {
        let (reads, writes) = (options.reads || options.unfiltered, options.writes || options.unfiltered);
        let atomics = options.reads || options.sample_period != 0;
        let ran_atomic = options.ran_atomic.as_ptr() as u64;
        Self {
            reads,
            writes,
            atomics,
            ran_atomic,
            borrowed,
            record_bytes: HEADER_BYTES,
            recorded: [None; 16],
            ends: [None; 2],
        }
    }

    pub fn watches(&mut self, instruction: &Instruction) -> bool {
        if !self.writes {
            // The instructions in between are not followed.
            self.recorded = [None; 16];
        }
        self.writes || self.atomics && orders_memory(instruction)
    }

    fn reserve(&mut self, bytes: usize) -> u16 {
        self.record_bytes += bytes as u16;
        self.record_bytes - bytes as u16
    }

    fn record(&mut self, code: &mut Assembler<'_>, register: Register) -> (u16, i64) {
        if !register.is_gpr() {
            return (0, 0);
        }
        let register = register.full_register();
        let known = self.recorded[register.number()].unwrap_or_else(|| {
            let offset = self.reserve(8);
            code.store(at(self.borrowed.cursor(), offset), register);
            (offset, 0)
        });
        *self.recorded[register.number()].insert(known)
    }

    /// Writes the code that comes before `instruction`. For an atomic one, gives where the counter's readings go.
    pub fn before(
        &mut self,
        code: &mut Assembler<'_>,
        instruction: &Instruction,
        usage: &InstructionInfo,
    ) -> Option<u16> {
        let times = (self.atomics && orders_memory(instruction)).then(|| self.reserve(16));
        let blank = Watched { instruction: instruction.ip(), ..Watched::zeroed() };
        let flow = instruction.flow_control();
        if matches!(flow, FlowControl::Return | FlowControl::IndirectBranch) {
            let (base, added) = self.record(code, RSP);
            let displacement = (added - i64::from(flow != FlowControl::Return)) as u64;
            code.cache.watched.push(Watched { form: Form::Unwind, base, displacement, ..blank });
        }
        if let Some(extra) = times.filter(|_| usage.used_memory().is_empty()) {
            code.cache.watched.push(Watched { form: Form::Atomic, extra, ..blank });
        }
        for memory in usage.used_memory() {
            let Some(mut access) = self.describe(code, instruction, memory, blank) else { continue };
            if let Some(extra) = times {
                code.cache.watched.push(Watched { form: Form::Atomic, extra, ..access });
                access.reads = false;
            }
            if access.form == Form::Plain
                && !(access.in_thread_block || access.is_32_bit)
                && access.reads != access.writes
            {
                access.form = if access.reads { Form::Read } else { Form::Write };
            }
            code.cache.watched.push(access);
        }
        times.inspect(|&offset| self.record_time(code, offset))
    }

    pub fn describe(
        &mut self,
        code: &mut Assembler<'_>,
        instruction: &Instruction,
        memory: &UsedMemory,
        blank: Watched,
    ) -> Option<Watched> {
        use OpAccess::*;
        // What is popped was pushed by the same thread.
        let is_pop = instruction.stack_pointer_increment() > 0 || instruction.mnemonic() == Mnemonic::Leave;
        let reads = self.reads && !is_pop && matches!(memory.access(), Read | CondRead | ReadWrite | ReadCondWrite);
        let writes = matches!(memory.access(), Write | CondWrite | ReadWrite | ReadCondWrite);
        if !(reads || writes) || memory.segment() == Register::GS || memory.index().is_gpr8() {
            return Option::None;
        }
        let ((base, added_to_base), (index, _)) = (self.record(code, memory.base()), self.record(code, memory.index()));
        let mut access = Watched {
            displacement: memory.displacement().wrapping_add_signed(added_to_base),
            base,
            index,
            size: memory.memory_size().size() as u16,
            scale: memory.scale() as u8,
            form: Form::Plain,
            reads,
            writes,
            in_thread_block: memory.segment() == Register::FS,
            is_32_bit: memory.address_size() == CodeSize::Code32,
            ..blank
        };
        if is_repeated(instruction) {
            let pointer = memory.base().full_register();
            (access.form, access.extra, access.count) = (Form::String, self.reserve(8), place(pointer) as u8);
            access.size = instruction.memory_size().size() as u16;
            self.ends[usize::from(pointer == RDI)] = Some((if pointer == RDI { RDI } else { RSI }, access.extra));
        } else if writes && matches!(instruction.code(), Code::Call_rel32_64 | Code::Call_rm64) {
            access.form = Form::Call;
        } else if matches!(instruction.mnemonic(), Mnemonic::Bt | Mnemonic::Bts | Mnemonic::Btr | Mnemonic::Btc)
            && instruction.op1_kind() == OpKind::Register
        {
            (access.form, access.extra) = (Form::Bit, self.record(code, instruction.op1_register()).0);
        } else if access.size == 0 {
            access.size = SMALLEST_SAVE_AREA;
        } else {
            self.describe_vector(code, instruction, memory, &mut access);
        }
        Some(access)
    }

    /// Narrows `access` to the elements that a mask lets through.
    fn describe_vector(
        &mut self,
        code: &mut Assembler<'_>,
        instruction: &Instruction,
        memory: &UsedMemory,
        access: &mut Watched,
    ) {
        use Mnemonic::*;
        let (cursor, scratch) = (self.borrowed.cursor(), self.borrowed.scratch());
        let (mut element, mut count) = (memory.memory_size().element_size(), memory.memory_size().element_count());
        let sign_mask = match instruction.mnemonic() {
            Maskmovdqu | Vmaskmovdqu => {
                (element, count) = (1, 16);
                Some(instruction.op2_register())
            }
            Vmaskmovps | Vmaskmovpd | Vpmaskmovd | Vpmaskmovq => Some(instruction.op1_register()),
            _ if instruction.is_vsib() && !instruction.has_op_mask() => Some(instruction.op2_register()),
            _ => None,
        };
        if sign_mask.is_none() && (!instruction.has_op_mask() || instruction.is_broadcast()) {
            return;
        }
        access.form = match instruction.mnemonic() {
            Vcompressps | Vcompresspd | Vpcompressb | Vpcompressw | Vpcompressd | Vpcompressq => Form::Packed,
            Vexpandps | Vexpandpd | Vpexpandb | Vpexpandw | Vpexpandd | Vpexpandq => Form::Packed,
            _ => Form::Masked,
        };
        if instruction.is_vsib() {
            let (indices, width) = (memory.index(), memory.vsib_size() as usize);
            let data = instruction.op_register(u32::from(instruction.op0_kind() == OpKind::Memory));
            count = (indices.size() / width).min(data.size() / element);
            access.form = if width == 4 { Form::Scattered4 } else { Form::Scattered8 };
            access.index = self.reserve(indices.size());
            let store = match (instruction.has_op_mask(), indices.size()) {
                (false, 16) => Code::VEX_Vmovdqu_xmmm128_xmm,
                (false, _) => Code::VEX_Vmovdqu_ymmm256_ymm,
                (true, 16) => Code::EVEX_Vmovdqu32_xmmm128_k1z_xmm,
                (true, 32) => Code::EVEX_Vmovdqu32_ymmm256_k1z_ymm,
                (true, _) => Code::EVEX_Vmovdqu32_zmmm512_k1z_zmm,
            };
            code.put(Instruction::with2(store, at(cursor, access.index), indices));
        }
        let bits = scratch.full_register32();
        code.put(match sign_mask.map(|mask| (mask, element, mask.is_ymm())) {
            Some((mask, 1, _)) => Instruction::with2(Code::Pmovmskb_r32_xmm, bits, mask),
            Some((mask, 4, false)) => Instruction::with2(Code::VEX_Vmovmskps_r32_xmm, bits, mask),
            Some((mask, 4, true)) => Instruction::with2(Code::VEX_Vmovmskps_r32_ymm, bits, mask),
            Some((mask, _, false)) => Instruction::with2(Code::VEX_Vmovmskpd_r32_xmm, bits, mask),
            Some((mask, _, true)) => Instruction::with2(Code::VEX_Vmovmskpd_r32_ymm, bits, mask),
            None if count <= 16 => Instruction::with2(Code::VEX_Kmovw_r32_kr, bits, instruction.op_mask()),
            None => Instruction::with2(Code::VEX_Kmovq_r64_kr, scratch, instruction.op_mask()),
        });
        (access.extra, access.size, access.count) = (self.reserve(8), element as u16, count as u8);
        code.store(at(cursor, access.extra), scratch);
    }

    fn record_time(&mut self, code: &mut Assembler<'_>, offset: u16) {
        code.save(Slot::Rax, RAX);
        code.save(Slot::Rdx, RDX);
        code.put(Ok(Instruction::with(Code::Rdtsc)));
        code.store(at(self.borrowed.cursor(), offset), EAX);
        code.store(at(self.borrowed.cursor(), offset + 4), EDX);
        code.constant(RAX, self.ran_atomic);
        code.store(at(RAX, 0), RAX);
        code.restore(RAX, Slot::Rax);
        code.restore(RDX, Slot::Rdx);
    }

    /// Writes the code that follows `instruction`.
    pub fn after(
        &mut self,
        code: &mut Assembler<'_>,
        instruction: &Instruction,
        usage: &InstructionInfo,
        times: Option<u16>,
    ) {
        if let Some(offset) = times {
            code.put(Ok(Instruction::with(Code::Lfence)));
            self.record_time(code, offset + 8);
        }
        for (pointer, offset) in std::mem::take(&mut self.ends).into_iter().flatten() {
            code.store(at(self.borrowed.cursor(), offset), pointer);
        }
        let (stack, step) = (self.recorded[RSP.number()], i64::from(instruction.stack_pointer_increment()));
        for used in usage.used_registers().iter().filter(|used| used.register().is_gpr()) {
            if !matches!(used.access(), OpAccess::Read | OpAccess::CondRead) {
                self.recorded[used.register().full_register().number()] = None;
            }
        }
        let pops_itself = instruction.op0_kind() == OpKind::Register && instruction.op0_register() == RSP;
        if step != 0 && !pops_itself {
            self.recorded[RSP.number()] = stack.map(|(offset, added)| (offset, added + step));
        }
    }
}
