//! The values of the path from one sample to the next, and the relations between them.
//!
//! Each write of a register makes a new value, so a sample's register is also what it was since its last write: that is
//! backward propagation. Relations are applied forwards as they are added, and then in both directions in turn until
//! nothing more is learnt.

use crate::bits::{Bits, Formula};
use crate::memory::Memory;

/// An index among a region's values.
pub type Value = u32;

pub const NOUGHT: Value = 0;

/// A bound on the work for one region. Real code needs a few.
const MOST_ROUNDS: usize = 32;
/// The most places in memory whose values the next region starts with.
const MOST_CARRIED: usize = 48;

/// Says whether only the thread itself can have changed the page of an address, in the stretch with a given number.
pub trait Trust {
    fn trusts(&mut self, address: u64, stretch: u32) -> bool;
}

#[derive(Clone, Copy)]
pub enum Relation {
    Formula {
        formula: Formula,
        result: Value,
        a: Value,
        b: Value,
    },
    Load {
        address: Value,
        value: Value,
        size: u8,
        stretch: u32,
    },
    Store {
        address: Value,
        value: Option<Value>,
        size: u16,
        stretch: u32,
    },
    /// Any memory may have changed.
    Forget,
}

pub struct Region<T> {
    values: Vec<Bits>,
    relations: Vec<Relation>,
    memory: Memory,
    pub trust: T,
    has_learnt: bool,
    /// Two relations disagree, so one of them is wrong.
    pub is_contradictory: bool,
}

impl<T: Trust> Region<T> {
    pub fn new(trust: T) -> Self {
        let (values, memory) = (vec![Bits::exactly(0)], Memory::default());
        Self { values, relations: Vec::new(), memory, trust, has_learnt: false, is_contradictory: false }
    }

    pub fn size(&self) -> usize {
        self.values.len() + self.relations.len()
    }

    #[inline(always)]
    pub fn bits(&self, value: Value) -> Bits {
        self.values[value as usize]
    }

    #[inline(always)]
    pub fn add(&mut self, bits: Bits) -> Value {
        self.values.push(bits);
        self.values.len() as Value - 1
    }

    #[inline(always)]
    pub fn learn(&mut self, value: Value, new: Bits) {
        let old = &mut self.values[value as usize];
        self.is_contradictory |= (old.value ^ new.value) & old.known & new.known != 0;
        self.has_learnt |= new.known & !old.known != 0;
        *old = Bits { value: old.value | new.value & !old.known, known: old.known | new.known };
    }

    #[inline(always)]
    pub fn compute(&mut self, formula: Formula, a: Value, b: Value) -> Value {
        let bits = formula.forward(self.bits(a), self.bits(b));
        let result = self.add(bits);
        if bits.get().is_none() {
            self.relations.push(Relation::Formula { formula, result, a, b });
        }
        result
    }

    #[inline(always)]
    pub fn relate(&mut self, relation: Relation) {
        self.apply::<true>(relation);
        if let Relation::Formula { .. } = relation {
            self.apply::<false>(relation);
        }
        self.relations.push(relation);
    }

    /// Makes `value` what memory holds at `address`, if that is known. Says whether it is.
    #[inline(always)]
    fn meet(&mut self, address: u64, size: u8, value: Value, stretch: u32) -> bool {
        let Some(held) = self.memory.get(address, size) else { return false };
        let last = address.wrapping_add(u64::from(size) - 1);
        if self.trust.trusts(address, stretch) && self.trust.trusts(last, stretch) {
            self.learn(value, self.bits(held).low(8 * size));
            self.learn(held, self.bits(value).low(8 * size));
        }
        true
    }

    /// Going backwards, memory holds what later loads found.
    #[inline(always)]
    fn apply<const FORWARDS: bool>(&mut self, relation: Relation) {
        match relation {
            Relation::Formula { formula, result, a, b } if FORWARDS => {
                self.learn(result, formula.forward(self.bits(a), self.bits(b)))
            }
            Relation::Formula { formula, result, a, b } => {
                let [new_a, new_b] = formula.backward(self.bits(result), self.bits(a), self.bits(b));
                self.learn(a, new_a);
                self.learn(b, new_b);
            }
            Relation::Load { address, value, size, stretch } => {
                if let Some(address) = self.bits(address).get().filter(|&it| !self.meet(it, size, value, stretch)) {
                    self.memory.set(address, size.into(), Some(value));
                }
            }
            Relation::Store { address, value, size, stretch } => match self.bits(address).get() {
                Some(address) => {
                    if let Some(value) = value.filter(|_| !FORWARDS && size <= 8) {
                        self.meet(address, size as u8, value, stretch);
                    }
                    self.memory.set(address, size, value.filter(|_| FORWARDS));
                }
                None => self.memory.forget(),
            },
            Relation::Forget => self.memory.forget(),
        }
    }

    /// Learns all that it can about the `wanted` values.
    pub fn solve(&mut self, wanted: impl Iterator<Item = Value>) {
        let mut unknown: Vec<_> = wanted.filter(|&value| self.bits(value).get().is_none()).collect();
        let mut relations = std::mem::take(&mut self.relations);
        for _ in 0..MOST_ROUNDS {
            if unknown.is_empty() || self.is_contradictory {
                break;
            }
            self.has_learnt = false;
            self.memory.forget();
            relations.iter().rev().for_each(|&relation| self.apply::<false>(relation));
            self.memory.forget();
            relations.retain(|&relation| {
                self.apply::<true>(relation);
                let Relation::Formula { result, a, b, .. } = relation else { return true };
                [result, a, b].iter().any(|&value| self.bits(value).get().is_none())
            });
            if !self.has_learnt {
                break;
            }
            unknown.retain(|&value| self.bits(value).get().is_none());
        }
        self.relations = relations;
    }

    /// Starts the next region, with what is known of the memory that this one used up to the end of `stretch`.
    pub fn restart(&mut self, stretch: u32) {
        let mut carried = Vec::new();
        for cell in self.memory.used().take(if self.is_contradictory { 0 } else { usize::MAX }) {
            let (bits, last) = (self.values[cell.value as usize], cell.address.wrapping_add(u64::from(cell.size) - 1));
            if bits.truncated(8 * cell.size).get().is_some()
                && carried.len() < MOST_CARRIED
                && [cell.address, last].iter().all(|&address| self.trust.trusts(address, stretch))
            {
                carried.push((cell.address, cell.size, bits));
            }
        }
        self.values.truncate(1);
        self.relations.clear();
        self.memory.forget();
        self.is_contradictory = false;
        for (address, size, bits) in carried {
            let (address, value) = (self.add(Bits::exactly(address)), Some(self.add(bits)));
            self.relate(Relation::Store { address, value, size: size.into(), stretch });
        }
    }
}
