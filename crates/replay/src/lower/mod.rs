//! Lowers instructions to steps. One that is not modelled makes all that it writes unknown.

mod integer;

use iced_x86::{
    Code, CodeSize, ConditionCode, FlowControl, Instruction, InstructionInfo, Mnemonic, OpAccess, OpKind, Register,
    UsedMemory,
};

use crate::bits::{Formula, Operator};
use crate::step::{Base, Ending, FIRST_TEMPORARY, FRAME, STACK, Shape, Slot, Step, THREAD_POINTER, ZERO};

/// How the flags relate to the compared slots.
#[derive(Clone, Copy)]
struct Flags {
    width: u8,
    /// If not, only the zero flag and the sign do.
    are_all_known: bool,
}

/// Lowers one block.
pub struct Lowering<'a> {
    pub steps: Vec<Step>,
    pub ending: Ending,
    shapes: &'a mut Vec<Shape>,
    is_glibc: bool,
    flags: Option<Flags>,
    has_left_frame: bool,
    /// The rest is of the current instruction.
    instruction: Instruction,
    temporary: Slot,
    /// The address and size of what it reads, and of what it writes.
    source: Option<(Slot, u16)>,
    target: Option<(Slot, u16)>,
}

fn slot_of(register: Register) -> Slot {
    if register.is_gpr() { register.full_register().number() as Slot } else { ZERO }
}

fn is_written(access: OpAccess) -> bool {
    matches!(access, OpAccess::Write | OpAccess::CondWrite | OpAccess::ReadWrite | OpAccess::ReadCondWrite)
}

/// Whether the operand's address and size say exactly which bytes are used.
fn is_regular(instruction: &Instruction, memory: &UsedMemory) -> bool {
    use Mnemonic::*;
    let is_odd = match instruction.mnemonic() {
        Maskmovdqu | Vmaskmovdqu | Vmaskmovps | Vmaskmovpd | Vpmaskmovd | Vpmaskmovq => true,
        Bt | Bts | Btr | Btc => instruction.op1_kind() == OpKind::Register,
        _ => instruction.is_string_instruction() && (instruction.has_rep_prefix() || instruction.has_repne_prefix()),
    };
    let is_masked = instruction.is_vsib() || instruction.has_op_mask() && !instruction.is_broadcast();
    let is_unlogged = memory.segment() == Register::GS || memory.index().is_gpr8();
    !(is_odd || is_masked || is_unlogged || memory.memory_size().size() == 0)
}

impl<'a> Lowering<'a> {
    pub fn new(shapes: &'a mut Vec<Shape>, is_glibc: bool) -> Self {
        Self {
            steps: Vec::new(),
            ending: Ending::Plain,
            shapes,
            is_glibc,
            flags: None,
            has_left_frame: false,
            instruction: Instruction::default(),
            temporary: FIRST_TEMPORARY,
            source: None,
            target: None,
        }
    }

    fn temporary(&mut self) -> Slot {
        self.temporary += 1;
        self.temporary - 1
    }

    fn constant(&mut self, value: u64) -> Slot {
        let to = self.temporary();
        self.steps.push(Step::Constant { to, value });
        to
    }

    fn apply(&mut self, formula: Formula, a: Slot, b: Slot) -> Slot {
        let to = self.temporary();
        self.steps.push(Step::Compute { to, a, b, formula });
        to
    }

    fn compute(&mut self, operator: Operator, width: u8, a: Slot, b: Slot) -> Slot {
        self.apply(Formula { operator, width, constant: 0 }, a, b)
    }

    /// `a + b * scale + constant`.
    fn sum(&mut self, width: u8, a: Slot, (b, scale): (Slot, u32), constant: u64) -> Slot {
        let operator = Operator::Sum { shift: scale.max(1).ilog2() as u8 };
        match (width, b, constant) {
            (64, ZERO, 0) => a,
            (64, ..) if i32::try_from(constant as i64).is_err() => {
                let (rest, constant) = (self.sum(width, a, (b, scale), 0), self.constant(constant));
                if rest == ZERO { constant } else { self.sum(width, rest, (constant, 1), 0) }
            }
            _ => self.apply(Formula { operator, width, constant: constant as i32 }, a, b),
        }
    }

    fn plus(&mut self, width: u8, a: Slot, constant: i64) -> Slot {
        self.sum(width, a, (ZERO, 1), constant as u64)
    }

    fn address(&mut self, memory: &UsedMemory) -> Slot {
        let width = if memory.address_size() == CodeSize::Code32 { 32 } else { 64 };
        let index = (slot_of(memory.index()), memory.scale());
        let offset = self.sum(width, slot_of(memory.base()), index, memory.displacement());
        if memory.segment() == Register::FS { self.sum(64, offset, (THREAD_POINTER, 1), 0) } else { offset }
    }

    pub fn add(&mut self, instruction: Instruction, usage: &InstructionInfo) {
        (self.instruction, self.temporary, self.source, self.target) = (instruction, FIRST_TEMPORARY, None, None);
        let (mnemonic, memory) = (instruction.mnemonic(), usage.used_memory());
        let exchanges = mnemonic == Mnemonic::Xchg && !memory.is_empty();
        let is_atomic = instruction.has_lock_prefix() || exchanges || mnemonic == Mnemonic::Mfence;
        if is_atomic && memory.is_empty() {
            self.steps.push(Step::Atomic { address: None });
        }
        memory.iter().for_each(|operand| self.add_operand(operand, is_atomic, memory.len() > 2));
        if instruction.rflags_modified() != 0 {
            self.flags = None;
        }

        let (is_plain, length) = (!is_atomic && memory.iter().all(|it| is_regular(&instruction, it)), self.steps.len());
        let written = usage.used_registers().iter().filter(|used| is_written(used.access())).map(|it| it.register());
        if is_plain.then(|| self.model()).flatten().is_none() {
            self.steps.truncate(length);
            self.store(None);
            let general = written.clone().filter(|register| register.is_gpr());
            self.steps.extend(general.map(|register| Step::Unknown { to: slot_of(register) }));
            if mnemonic == Mnemonic::Wrfsbase || written.clone().any(|register| register == Register::FS) {
                self.steps.push(Step::Unknown { to: THREAD_POINTER });
            }
        }
        let [to, from] = [instruction.op0_register(), instruction.op1_register()].map(slot_of);
        if written.map(slot_of).any(|slot| slot == FRAME) {
            self.steps.push(Step::Frame(mnemonic == Mnemonic::Mov && from == STACK));
        }
        // A function that moves its own stack pointer back takes it from `rbp` or `rbx`.
        self.has_left_frame |= mnemonic == Mnemonic::Mov && to == STACK && !matches!(from, FRAME | 3);
        self.ending = self.ending_of(&instruction);
    }

    fn add_operand(&mut self, memory: &UsedMemory, is_atomic: bool, is_one_of_many: bool) {
        let (instruction, size) = (self.instruction, memory.memory_size().size() as u16);
        let writes = is_written(memory.access());
        let reads = !matches!(memory.access(), OpAccess::Write | OpAccess::CondWrite);
        if is_one_of_many {
            self.temporary = FIRST_TEMPORARY;
        }
        let address = self.address(memory);
        if is_atomic && memory.segment() != Register::GS {
            self.steps.push(Step::Atomic { address: Some(address) });
        }
        let is_regular = is_regular(&instruction, memory);
        if is_regular && !is_one_of_many {
            self.source = self.source.or(reads.then_some((address, size)));
            self.target = self.target.or(writes.then_some((address, size)));
        }
        if writes && self.target != Some((address, size)) {
            self.steps.push(Step::Forget);
        }
        // What is popped was pushed by the same thread.
        let moves_stack = instruction.stack_pointer_increment() != 0 || instruction.mnemonic() == Mnemonic::Leave;
        let reads = reads && !(moves_stack && instruction.stack_pointer_increment() >= 0);
        if !is_regular || !(reads || writes) {
            return;
        }
        let base = match (slot_of(memory.base()), slot_of(memory.index())) {
            _ if memory.segment() == Register::FS => Base::Own,
            (ZERO, ZERO) => Base::Constant,
            (STACK, _) => Base::Own,
            (FRAME, _) => Base::Frame,
            _ => Base::Other,
        };
        let is_release = matches!(instruction.mnemonic(), Mnemonic::Mov | Mnemonic::Movd | Mnemonic::Movq);
        let may_hand_over = size <= 8 && !self.is_glibc && (!writes || is_release || is_atomic);
        self.steps.push(Step::Access { address, shape: self.shapes.len() as u32 });
        let (instruction, displacement) = (instruction.ip(), memory.displacement());
        self.shapes.push(Shape { instruction, size, reads, writes, is_atomic, may_hand_over, displacement, base });
    }

    fn store(&mut self, from: Option<Slot>) {
        self.steps.extend(self.target.map(|(address, size)| Step::Store { from, address, size }));
    }

    fn ending_of(&self, instruction: &Instruction) -> Ending {
        let (next, target) = (instruction.next_ip(), instruction.near_branch_target());
        match (instruction.flow_control(), self.flags) {
            _ if instruction.code() == Code::Syscall => Ending::Syscall { next },
            (FlowControl::ConditionalBranch, Some(Flags { width, .. }))
                if instruction.is_jcc_short_or_near() && target != next =>
            {
                match instruction.condition_code() {
                    ConditionCode::e => Ending::Equal { next: target, width },
                    ConditionCode::ne => Ending::Equal { next, width },
                    _ => Ending::Plain,
                }
            }
            (FlowControl::Call | FlowControl::IndirectCall, _) if target != next => {
                Ending::Call { instruction: instruction.ip(), returns_to: next }
            }
            (FlowControl::Return | FlowControl::IndirectBranch, _) if self.has_left_frame => Ending::Unwind,
            (FlowControl::Return, _) => Ending::Return,
            _ => Ending::Plain,
        }
    }
}
