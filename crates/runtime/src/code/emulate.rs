//! Works out what an atomic read-modify-write does, for a thread that has memory to itself.

use iced_x86::{Instruction, Mnemonic, OpKind, Register as Named};

use crate::sys::Span;
use crate::sys::context::{Context, Register};

const CARRY: usize = 1;
const PARITY: usize = 1 << 2;
const ADJUST: usize = 1 << 4;
const ZERO: usize = 1 << 6;
const SIGN: usize = 1 << 7;
const OVERFLOW: usize = 1 << 11;
const ARITHMETIC: usize = CARRY | PARITY | ADJUST | ZERO | SIGN | OVERFLOW;

/// Where a context has each register, in the order of their encodings.
const PLACES: [usize; 16] = [13, 14, 12, 11, 15, 10, 9, 8, 0, 1, 2, 3, 4, 5, 6, 7];

fn mask(bytes: usize) -> u128 {
    u128::MAX >> (128 - 8 * bytes)
}

fn locate(register: Named) -> (usize, u32) {
    let is_high = matches!(register, Named::AH | Named::BH | Named::CH | Named::DH);
    (PLACES[register.full_register().number() % 16], if is_high { 8 } else { 0 })
}

fn get(context: &Context, register: Named) -> u128 {
    let (place, shift) = locate(register);
    (context.registers[place] >> shift) as u128 & mask(register.size())
}

fn set(context: &mut Context, register: Named, value: u128) {
    let ((place, shift), bits) = (locate(register), mask(register.size()) as usize);
    let kept = if register.size() < 4 { context.registers[place] & !(bits << shift) } else { 0 };
    context.registers[place] = kept | (value as usize & bits) << shift;
}

fn is_bit_change(instruction: &Instruction) -> bool {
    matches!(instruction.mnemonic(), Mnemonic::Bts | Mnemonic::Btr | Mnemonic::Btc)
}

/// The bytes that `instruction` updates.
pub fn target(instruction: &Instruction, context: &Context, thread_pointer: usize) -> Option<Span> {
    let mut address = instruction.virtual_address(0, 0, |register, _, _| match register {
        Named::FS => Some(thread_pointer as u64),
        Named::GS => None,
        _ if register.is_segment_register() => Some(0),
        _ => Some(get(context, register) as u64),
    })?;
    let size = instruction.memory_size().size();
    if is_bit_change(instruction) && instruction.op1_kind() == OpKind::Register {
        let unused = 64 - 8 * size as u32;
        let bit = (get(context, instruction.op1_register()) as i64) << unused >> unused;
        address = address.wrapping_add_signed(bit.div_euclid(8 * size as i64) * size as i64);
    }
    let is_valid = instruction.op0_kind() == OpKind::Memory && (size < 16 || address.is_multiple_of(16));
    (is_valid && size != 0).then(|| Span::at(address as usize, size))
}

/// A result, and the flags that go with it.
fn flagged(size: usize, result: u128, others: usize) -> (u128, usize) {
    let result = result & mask(size);
    let flags = [
        (ZERO, result == 0),
        (SIGN, result >> (8 * size - 1) != 0),
        (PARITY, (result as u8).count_ones().is_multiple_of(2)),
    ];
    (result, flags.iter().filter(|(_, is_set)| *is_set).fold(others, |all, (flag, _)| all | flag))
}

fn sum(size: usize, left: u128, right: u128, carry: u128, subtracts: bool) -> (u128, usize) {
    let result = if subtracts { left.wrapping_sub(right + carry) } else { left + right + carry };
    let carries = left ^ right ^ result;
    let (into_sign, out) = (carries >> (8 * size - 1) & 1, result >> (8 * size) & 1);
    flagged(size, result, (out as usize * CARRY) | ((into_sign ^ out) as usize * OVERFLOW) | carries as usize & ADJUST)
}

/// Updates the registers, and gives the new value of memory and whether the instruction got what it wanted: an exchange
/// that changes nothing has not.
pub fn apply(instruction: &Instruction, context: &mut Context, old: u128) -> Option<(u128, bool)> {
    use Mnemonic::*;
    let (size, register, before) =
        (instruction.memory_size().size(), instruction.op1_register(), context[Register::Flags]);
    let operand = match instruction.try_immediate(1) {
        _ if instruction.op_count() < 2 => 1,
        Ok(immediate) => u128::from(immediate) & mask(size),
        Err(_) => get(context, register),
    };
    let (carry, bit) = ((before & CARRY) as u128, 1 << (operand % (8 * size as u128)));
    let mut progressed = true;
    let ((new, flags), changed) = match instruction.mnemonic() {
        Add => (sum(size, old, operand, 0, false), ARITHMETIC),
        Adc => (sum(size, old, operand, carry, false), ARITHMETIC),
        Inc => (sum(size, old, 1, 0, false), ARITHMETIC & !CARRY),
        Sub => (sum(size, old, operand, 0, true), ARITHMETIC),
        Sbb => (sum(size, old, operand, carry, true), ARITHMETIC),
        Dec => (sum(size, old, 1, 0, true), ARITHMETIC & !CARRY),
        Neg => (sum(size, 0, old, 0, true), ARITHMETIC),
        And => (flagged(size, old & operand, 0), ARITHMETIC),
        Or => (flagged(size, old | operand, 0), ARITHMETIC),
        Xor => (flagged(size, old ^ operand, 0), ARITHMETIC),
        Not => ((!old & mask(size), 0), 0),
        Bts => ((old | bit, usize::from(old & bit != 0)), CARRY),
        Btr => ((old & !bit, usize::from(old & bit != 0)), CARRY),
        Btc => ((old ^ bit, usize::from(old & bit != 0)), CARRY),
        Xadd => {
            set(context, register, old);
            (sum(size, old, operand, 0, false), ARITHMETIC)
        }
        Xchg => {
            set(context, register, old);
            progressed = old != operand;
            ((operand, 0), 0)
        }
        Cmpxchg => {
            let accumulator = *[Named::AL, Named::AX, Named::EAX, Named::RAX].get(size.ilog2() as usize)?;
            let (_, flags) = sum(size, get(context, accumulator), old, 0, true);
            progressed = flags & ZERO != 0;
            if !progressed {
                set(context, accumulator, old);
            }
            ((if progressed { operand } else { old }, flags), ARITHMETIC)
        }
        Cmpxchg8b | Cmpxchg16b => {
            let first = if size == 8 { Named::EAX } else { Named::RAX };
            let [a, c, d, b] = [0u32, 1, 2, 3].map(|offset| first + offset);
            let pair = |high, low| get(context, high) << (4 * size) | get(context, low);
            let (expected, wanted) = (pair(d, a), pair(c, b));
            progressed = expected == old;
            if !progressed {
                set(context, a, old);
                set(context, d, old >> (4 * size));
            }
            (if progressed { (wanted, ZERO) } else { (old, 0) }, ZERO)
        }
        _ => return None,
    };
    context[Register::Flags] = before & !changed | flags & changed;
    Some((new, progressed))
}
