//! Values of which only some bits are known, and what an operation says about them in each direction.

use iced_x86::ConditionCode;

/// The unknown bits of `value` are 0.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Bits {
    pub value: u64,
    pub known: u64,
}

/// The low `width` bits, of which there is at least one.
#[inline(always)]
pub fn mask(width: u8) -> u64 {
    u64::MAX >> (64 - width)
}

#[inline(always)]
fn extend(value: u64, width: u8) -> i64 {
    (value as i64) << (64 - width) >> (64 - width)
}

impl Bits {
    pub const UNKNOWN: Self = Self { value: 0, known: 0 };

    #[inline(always)]
    pub fn new(value: u64, known: u64) -> Self {
        Self { value: value & known, known }
    }

    #[inline(always)]
    pub fn exactly(value: u64) -> Self {
        Self { value, known: u64::MAX }
    }

    /// A carry makes all that lies above the first unknown bit unknown.
    #[inline(always)]
    fn carried(value: u64, known: u64) -> Self {
        Self::new(value, known & !known.wrapping_add(1))
    }

    #[inline(always)]
    pub fn get(self) -> Option<u64> {
        (self.known == u64::MAX).then_some(self.value)
    }

    /// Forgets all but the low `width` bits.
    #[inline(always)]
    pub fn low(self, width: u8) -> Self {
        Self::new(self.value, self.known & mask(width))
    }

    /// Clears all but the low `width` bits.
    #[inline(always)]
    pub fn truncated(self, width: u8) -> Self {
        Self { value: self.value & mask(width), known: self.known | !mask(width) }
    }

    #[inline(always)]
    fn zeros(self) -> u64 {
        self.known & !self.value
    }

    #[inline(always)]
    fn shifted_left(self, count: u32) -> Self {
        Self { value: self.value << count, known: !(!self.known << count) }
    }

    #[inline(always)]
    fn map(self, change: impl Fn(u64) -> u64) -> Self {
        Self { value: change(self.value), known: change(self.known) }
    }
}

/// Of two operands `a` and `b`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Operator {
    /// `a + (b << shift) + constant`.
    Sum {
        shift: u8,
    },
    Subtract,
    Multiply,
    /// The upper half of the unsigned product.
    MultiplyHigh,
    And,
    Or,
    Xor,
    ShiftLeft,
    ShiftRight,
    ShiftSigned,
    RotateLeft,
    RotateRight,
    /// Extends the sign of so many bits of `a`.
    Extend {
        from: u8,
    },
    /// All ones if the condition holds after a comparison of so many bits, or else 0.
    Holds {
        condition: ConditionCode,
        compared: u8,
    },
}

/// An operation on the low `width` bits of its operands. The other bits of its result are 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Formula {
    pub operator: Operator,
    pub width: u8,
    pub constant: i32,
}

fn holds(condition: ConditionCode, a: i64, b: i64, width: u8) -> Option<bool> {
    use ConditionCode as Is;
    let (unsigned, signed) = ((a as u64).cmp(&(b as u64)), a.cmp(&b));
    let is_negative = extend(a.wrapping_sub(b) as u64, width) < 0;
    Some(match condition {
        Is::e => signed.is_eq(),
        Is::ne => signed.is_ne(),
        Is::b => unsigned.is_lt(),
        Is::ae => unsigned.is_ge(),
        Is::be => unsigned.is_le(),
        Is::a => unsigned.is_gt(),
        Is::l => signed.is_lt(),
        Is::ge => signed.is_ge(),
        Is::le => signed.is_le(),
        Is::g => signed.is_gt(),
        Is::s => is_negative,
        Is::ns => !is_negative,
        _ => return None,
    })
}

impl Formula {
    /// The count of a shift or rotation.
    #[inline(always)]
    fn count(self, b: Bits) -> Option<u32> {
        b.truncated(if self.width == 64 { 6 } else { 5 }).get().map(|count| count as u32)
    }

    /// What the operands say about the result.
    #[inline(always)]
    pub fn forward(self, a: Bits, b: Bits) -> Bits {
        let result = match self.operator {
            Operator::Sum { shift } => {
                let b = b.shifted_left(shift.into());
                Bits::carried(a.value.wrapping_add(b.value).wrapping_add(self.constant as u64), a.known & b.known)
            }
            Operator::Subtract => Bits::carried(a.value.wrapping_sub(b.value), a.known & b.known),
            Operator::Multiply => Bits::carried(a.value.wrapping_mul(b.value), a.known & b.known),
            Operator::And => Bits::new(a.value & b.value, a.known & b.known | a.zeros() | b.zeros()),
            Operator::Or => Bits::new(a.value | b.value, a.known & b.known | a.value | b.value),
            Operator::Xor => Bits::new(a.value ^ b.value, a.known & b.known),
            Operator::Extend { from } => a.map(|bits| extend(bits, from) as u64),
            _ => self.forward_rarer(a, b).unwrap_or_default(),
        };
        result.truncated(self.width)
    }

    #[inline]
    fn forward_rarer(self, a: Bits, b: Bits) -> Option<Bits> {
        let (width, narrow) = (self.width, a.truncated(self.width));
        Some(match self.operator {
            Operator::MultiplyHigh => {
                Bits::exactly(((u128::from(narrow.get()?) * u128::from(b.truncated(width).get()?)) >> width) as u64)
            }
            Operator::Holds { condition, compared } => {
                let [a, b] = [a, b].map(|bits| bits.truncated(compared).get().map(|value| extend(value, compared)));
                Bits::exactly(u64::from(holds(condition, a?, b?, compared)?).wrapping_neg())
            }
            operator => {
                let count = self.count(b)?;
                match operator {
                    Operator::ShiftLeft => a.shifted_left(count),
                    Operator::ShiftRight => Bits { value: narrow.value >> count, known: !(!narrow.known >> count) },
                    Operator::ShiftSigned => a.map(|bits| (extend(bits, width) >> count) as u64),
                    _ => self.rotated(a, count, operator == Operator::RotateLeft),
                }
            }
        })
    }

    fn rotated(self, bits: Bits, count: u32, is_leftward: bool) -> Bits {
        let width = u32::from(self.width);
        let left = if is_leftward { count % width } else { width - count % width };
        bits.low(self.width).map(|bits| bits.unbounded_shl(left) | bits.unbounded_shr(width - left))
    }

    /// What the result and each operand say about the other operand.
    #[inline(always)]
    pub fn backward(self, result: Bits, a: Bits, b: Bits) -> [Bits; 2] {
        let Bits { value, known } = result.low(self.width);
        let operands = match self.operator {
            Operator::Sum { shift } => {
                let (sum, b) = (value.wrapping_sub(self.constant as u64), b.shifted_left(shift.into()));
                let scaled = Bits::carried(sum.wrapping_sub(a.value), known & a.known);
                [Bits::carried(sum.wrapping_sub(b.value), known & b.known), scaled.map(|bits| bits >> shift)]
            }
            Operator::Subtract => [
                Bits::carried(value.wrapping_add(b.value), known & b.known),
                Bits::carried(a.value.wrapping_sub(value), known & a.known),
            ],
            Operator::And => [b, a].map(|other| Bits::new(value, value | known & other.value)),
            Operator::Or => [b, a].map(|other| Bits::new(value, known & (!value | other.zeros()))),
            Operator::Xor => [b, a].map(|other| Bits::new(value ^ other.value, known & other.known)),
            Operator::Extend { from } => [Bits { value, known }.low(from), Bits::UNKNOWN],
            Operator::Multiply | Operator::MultiplyHigh | Operator::Holds { .. } => [Bits::UNKNOWN; 2],
            operator => {
                let (result, count) = (Bits { value, known }, self.count(b));
                let undone = count.map(|count| match operator {
                    Operator::ShiftLeft => result.map(|bits| bits >> count),
                    Operator::ShiftRight | Operator::ShiftSigned => result.map(|bits| bits << count),
                    _ => self.rotated(result, count, operator == Operator::RotateRight),
                });
                [undone.unwrap_or_default(), Bits::UNKNOWN]
            }
        };
        operands.map(|bits| bits.low(self.width))
    }
}

#[cfg(test)]
mod tests {
    use super::Operator::*;
    use super::*;

    #[test]
    fn what_is_inferred_from_some_bits_is_true_of_all() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut inferred = 0;
        for _ in 0..200_000 {
            let (width, from) = (8 << random.u8(..4), 8 << random.u8(..3));
            let condition = ConditionCode::try_from(random.usize(3..=10)).unwrap();
            let rarer = [Sum { shift: random.u8(..4) }, Extend { from }, Holds { condition, compared: from }];
            let plain = [Subtract, Multiply, MultiplyHigh, And, Or, Xor];
            let all = [&rarer[..], &plain, &[ShiftLeft, ShiftRight, ShiftSigned, RotateLeft, RotateRight]].concat();
            let formula = Formula { operator: all[random.usize(..all.len())], width, constant: random.i32(..) };
            let [a, b] = [random.u64(..), random.u64(..)];
            let Some(result) = formula.forward(Bits::exactly(a), Bits::exactly(b)).get() else {
                panic!("{formula:?} of known operands is unknown")
            };
            let [some_result, some_a, some_b] = [result, a, b].map(|value| {
                Bits::new(value, [0, u64::MAX, random.u64(..), mask(random.u8(1..=64))][random.usize(..4)])
            });
            let [new_a, new_b] = formula.backward(some_result, some_a, some_b);
            for (bits, truth) in [(formula.forward(some_a, some_b), result), (new_a, a), (new_b, b)] {
                assert_eq!(bits.value, truth & bits.known, "{formula:?} of {a:#x} and {b:#x}");
            }
            inferred += usize::from(new_a.known & !some_a.known != 0);
        }
        assert!(inferred > 40_000, "{inferred}");
    }

    #[test]
    fn shifts_and_comparisons_are_the_processors() {
        let run = |operator, width, a: u64, b| {
            Formula { operator, width, constant: 0 }.forward(Bits::exactly(a), Bits::exactly(b)).value
        };
        assert_eq!(run(ShiftLeft, 32, 0x8000_0001, 33), 2);
        assert_eq!(run(ShiftRight, 8, 0xff80, 9), 0);
        assert_eq!(run(ShiftSigned, 16, 0x8000, 20), 0xffff);
        assert_eq!(run(RotateRight, 32, 0xff_0000_0001, 1), 0x8000_0000);
        assert_eq!(run(RotateLeft, 8, 0x81, 9), 3);
        assert_eq!(run(Holds { condition: ConditionCode::l, compared: 32 }, 64, 0xffff_ffff, 0), u64::MAX);
        assert_eq!(run(Holds { condition: ConditionCode::b, compared: 32 }, 64, 0xffff_ffff, 0), 0);
    }
}
