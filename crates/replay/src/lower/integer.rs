//! What the integer instructions that addresses are made with do.

use iced_x86::{Code, ConditionCode, Mnemonic, OpKind, Register};

use super::{Flags, Lowering, slot_of};
use crate::bits::{Operator, mask};
use crate::step::{COMPARED, FRAME, STACK, Slot, Step, ZERO};

const RAX: Slot = 0;
const RDX: Slot = 2;

fn is_high_byte(register: Register) -> bool {
    matches!(register, Register::AH | Register::CH | Register::DH | Register::BH)
}

fn operator_of(mnemonic: Mnemonic) -> Option<Operator> {
    use Mnemonic::*;
    Some(match mnemonic {
        Add => Operator::Sum { shift: 0 },
        Sub => Operator::Subtract,
        Imul => Operator::Multiply,
        And | Test => Operator::And,
        Or => Operator::Or,
        Xor => Operator::Xor,
        Shl | Sal | Shlx => Operator::ShiftLeft,
        Shr | Shrx => Operator::ShiftRight,
        Sar | Sarx => Operator::ShiftSigned,
        Rol => Operator::RotateLeft,
        Ror | Rorx => Operator::RotateRight,
        _ => return None,
    })
}

impl Lowering<'_> {
    /// `None` unless the operand is a general register or at most a word of memory.
    fn width(&self, operand: u32) -> Option<u8> {
        let bytes = match self.instruction.op_kind(operand) {
            OpKind::Register => Some(self.instruction.op_register(operand)).filter(|it| it.is_gpr())?.size(),
            OpKind::Memory => self.instruction.memory_size().size(),
            _ => return None,
        };
        (1..=8).contains(&bytes).then(|| 8 * bytes as u8)
    }

    fn load(&mut self) -> Option<Slot> {
        let ((address, size), to) = (self.source.filter(|&(_, size)| size <= 8)?, self.temporary());
        self.steps.push(Step::Load { to, address, size: size as u8 });
        Some(to)
    }

    /// The bits beyond the operand's width can be anything.
    fn read(&mut self, operand: u32) -> Option<Slot> {
        let register = self.instruction.op_register(operand);
        match self.instruction.op_kind(operand) {
            OpKind::Memory => self.load(),
            OpKind::Register if is_high_byte(register) => {
                let eight = self.constant(8);
                Some(self.compute(Operator::ShiftRight, 16, slot_of(register), eight))
            }
            OpKind::Register => register.is_gpr().then(|| slot_of(register)),
            _ => self.instruction.try_immediate(operand).ok().map(|value| self.constant(value)),
        }
    }

    fn truncate(&mut self, value: Slot, width: u8) -> Slot {
        if width == 64 { value } else { self.compute(Operator::Or, width, value, ZERO) }
    }

    fn set(&mut self, to: Slot, from: Slot) {
        self.steps.push(Step::Copy { to, from });
    }

    /// The bits of `value` beyond the operand's width are 0.
    fn write(&mut self, operand: u32, mut value: Slot) -> Option<()> {
        let (register, width) = (self.instruction.op_register(operand), self.width(operand)?);
        if self.instruction.op_kind(operand) == OpKind::Memory {
            self.store(Some(value));
            return Some(());
        }
        if width < 32 {
            let shift = if is_high_byte(register) { 8 } else { 0 };
            let others = self.constant(!(mask(width) << shift));
            let kept = self.compute(Operator::And, 64, slot_of(register), others);
            let placed = self.sum(64, ZERO, (value, 1 << shift), 0);
            value = self.compute(Operator::Or, 64, kept, placed);
        }
        self.set(slot_of(register), value);
        Some(())
    }

    fn compare(&mut self, [a, b]: [Slot; 2], width: u8, are_all_known: bool) {
        self.set(COMPARED[0], a);
        self.set(COMPARED[1], b);
        self.flags = Some(Flags { width, are_all_known });
    }

    /// All ones if the instruction's condition holds, or else 0.
    fn condition(&mut self) -> Option<Slot> {
        use ConditionCode as Is;
        let (Flags { width, are_all_known }, condition) = (self.flags?, self.instruction.condition_code());
        (are_all_known || matches!(condition, Is::e | Is::ne | Is::s | Is::ns))
            .then(|| self.compute(Operator::Holds { condition, compared: width }, 64, COMPARED[0], COMPARED[1]))
    }

    fn move_stack(&mut self, from: Slot, bytes: i32) {
        let moved = self.plus(64, from, bytes.into());
        self.set(STACK, moved);
    }

    /// Gives `None` for an instruction that is not modelled, whose steps must then be dropped.
    pub(super) fn model(&mut self) -> Option<()> {
        let (instruction, step) = (self.instruction, self.instruction.stack_pointer_increment());
        match (instruction.code(), instruction.mnemonic()) {
            (Code::Call_rel32_64 | Code::Call_rm64 | Code::Retnq | Code::Retnq_imm16, _) => {
                self.store(None);
                self.move_stack(STACK, step);
            }
            (_, Mnemonic::Push) => {
                let value = self.read(0);
                self.store(value);
                self.move_stack(STACK, step);
            }
            (Code::Pop_r64, _) => {
                let value = self.load()?;
                self.move_stack(STACK, step);
                self.write(0, value)?;
            }
            (Code::Leaveq, _) => {
                let saved = self.load()?;
                self.move_stack(FRAME, 8);
                self.set(FRAME, saved);
            }
            (Code::Cdqe, _) => {
                let extended = self.compute(Operator::Extend { from: 32 }, 64, RAX, ZERO);
                self.set(RAX, extended);
            }
            (Code::Mul_rm32 | Code::Mul_rm64, _) => {
                let (width, factor) = (self.width(0)?, self.read(0)?);
                let halves =
                    [Operator::Multiply, Operator::MultiplyHigh].map(|it| self.compute(it, width, RAX, factor));
                [RAX, RDX].into_iter().zip(halves).for_each(|(to, half)| self.set(to, half));
            }
            _ if instruction.op_count() == 0 => return None,
            (_, Mnemonic::Cmp) => {
                let (width, operands) = (self.width(0)?, [self.read(0)?, self.read(1)?]);
                self.compare(operands, width, true);
            }
            (_, Mnemonic::Xchg) if self.width(0)? >= 32 => {
                let (width, operands) = (self.width(0)?, [self.read(0)?, self.read(1)?]);
                let [first, second] = operands.map(|value| self.compute(Operator::Or, width, value, ZERO));
                self.write(0, second).and(self.write(1, first))?;
            }
            (_, mnemonic) => {
                let result = self.result(mnemonic, self.width(0)?)?;
                if mnemonic != Mnemonic::Test {
                    self.write(0, result)?;
                }
            }
        }
        Some(())
    }

    /// Of an instruction that changes at most its first operand and the flags.
    fn result(&mut self, mnemonic: Mnemonic, width: u8) -> Option<Slot> {
        use Mnemonic::*;
        let (instruction, operands) = (self.instruction, self.instruction.op_count());
        let is_with_itself = operands == 2
            && instruction.op_kinds().all(|kind| kind == OpKind::Register)
            && instruction.op0_register() == instruction.op1_register();
        let result = match mnemonic {
            Mov | Movzx if instruction.op1_kind() == OpKind::Memory => self.load()?,
            Mov | Movzx => {
                let value = self.read(1)?;
                self.truncate(value, self.width(1).unwrap_or(width))
            }
            Movsx | Movsxd => {
                let (from, value) = (self.width(1)?, self.read(1)?);
                self.compute(Operator::Extend { from }, width, value, ZERO)
            }
            Lea => {
                let (base, index) = (instruction.memory_base(), instruction.memory_index());
                let width = if base.is_gpr32() || index.is_gpr32() { width.min(32) } else { width };
                let scaled = (slot_of(index), instruction.memory_index_scale());
                self.sum(width, slot_of(base), scaled, instruction.memory_displacement64())
            }
            Xor | Sub if is_with_itself => ZERO,
            Test if is_with_itself => self.read(0)?,
            Inc | Dec | Neg | Not => {
                let value = self.read(0)?;
                match mnemonic {
                    Inc | Dec => self.plus(width, value, if mnemonic == Inc { 1 } else { -1 }),
                    Neg => self.compute(Operator::Subtract, width, ZERO, value),
                    _ => self.invert(value, width),
                }
            }
            Add | Sub if instruction.try_immediate(1).is_ok() => {
                let (value, immediate) = (self.read(0)?, instruction.immediate(1) as i64);
                self.plus(width, value, if mnemonic == Add { immediate } else { immediate.wrapping_neg() })
            }
            Add if is_with_itself => {
                let value = self.read(0)?;
                self.sum(width, ZERO, (value, 2), 0)
            }
            Cmove | Cmovne | Cmovb | Cmovae | Cmovbe | Cmova | Cmovl | Cmovge | Cmovle | Cmovg | Cmovs | Cmovns => {
                let (holds, old, new) = (self.condition()?, self.read(0)?, self.read(1)?);
                let fails = self.invert(holds, width);
                let [new, old] = [(new, holds), (old, fails)].map(|(a, b)| self.compute(Operator::And, width, a, b));
                self.compute(Operator::Or, width, new, old)
            }
            Sete | Setne | Setb | Setae | Setbe | Seta | Setl | Setge | Setle | Setg | Sets | Setns => {
                let (holds, one) = (self.condition()?, self.constant(1));
                self.compute(Operator::And, width, holds, one)
            }
            _ => {
                let (operator, first) = (operator_of(mnemonic)?, operands.checked_sub(2)?);
                let (a, b) = (self.read(first)?, self.read(first + 1)?);
                self.compute(operator, width, a, b)
            }
        };
        match mnemonic {
            And | Test | Or | Xor => self.compare([result, ZERO], width, true),
            Add | Sub | Inc | Dec | Neg => self.compare([result, ZERO], width, false),
            _ => {}
        }
        Some(result)
    }

    fn invert(&mut self, value: Slot, width: u8) -> Slot {
        let ones = self.constant(u64::MAX);
        self.compute(Operator::Xor, width, value, ones)
    }
}
