//! The registers of a replayed thread, and what each step does to them.

use inspector_format::PAGE_SIZE;

use crate::bits::Bits;
use crate::calls::{Calls, ContextId};
use crate::plan::{Kind, Path, Plan, Sample, Share};
use crate::region::{NOUGHT, Region, Relation, Trust, Value};
use crate::step::{SLOTS, Slot, Step, ZERO};

pub struct Trusted<'a> {
    plan: &'a Plan<'a>,
    path: &'a Path,
    /// A page's number, a stretch, and the answer.
    recent: [(u64, u32, bool); 64],
}

impl Trust for Trusted<'_> {
    #[inline(always)]
    fn trusts(&mut self, address: u64, stretch: u32) -> bool {
        let (Self { plan, path, recent }, page) = (self, address / PAGE_SIZE);
        let answer = &mut recent[page as usize % recent.len()];
        if (answer.0, answer.1) != (page, stretch) {
            let time = path.time(plan.graph, stretch as usize);
            *answer = (page, stretch, plan.users.is_left_alone(address, path.marks[stretch as usize].node, time));
        }
        answer.2
    }
}

#[derive(Clone, Copy)]
pub struct Access {
    pub address: Value,
    pub shape: u32,
    pub context: ContextId,
    pub has_frame_pointer: bool,
}

/// The state of the replayed thread.
pub struct Machine<'a> {
    pub path: &'a Path,
    pub is_hardware: bool,
    pub region: Region<Trusted<'a>>,
    pub slots: [Value; SLOTS],
    pub calls: Calls,
    pub accesses: Vec<Access>,
    /// Of the region's stretches that have ended: the number, where its accesses end, and whether it is blind.
    pub stretches: Vec<(usize, usize, bool)>,
    pub stretch: usize,
    /// Something in the current stretch is unseen that may order threads.
    pub is_blind: bool,
    /// It is unknown which atomic instructions have been passed, so accesses cannot be placed among them.
    pub is_adrift: bool,
}

impl<'a> Machine<'a> {
    /// As it is at the start of `share`.
    pub fn new(plan: &'a Plan<'a>, &Share { path, ref marks }: &Share<'a>) -> Self {
        let mut machine = Self {
            path,
            is_hardware: plan.is_hardware,
            region: Region::new(Trusted { plan, path, recent: [(u64::MAX, 0, false); _] }),
            slots: [NOUGHT; SLOTS],
            calls: Calls::default(),
            accesses: Vec::new(),
            stretches: Vec::new(),
            stretch: marks.start,
            is_blind: false,
            is_adrift: false,
        };
        match path.marks[..marks.start].last().map(|mark| &mark.kind) {
            Some(Kind::Sample(sample)) => machine.set_registers(registers_of(sample)),
            _ => machine.forget_all(),
        }
        machine
    }

    pub fn clobber(&mut self, slots: impl IntoIterator<Item = Slot>) {
        slots.into_iter().for_each(|slot| self.slots[usize::from(slot)] = self.region.add(Bits::UNKNOWN));
        self.region.relate(Relation::Forget);
    }

    pub fn forget_all(&mut self) {
        self.clobber(0..ZERO);
    }

    pub fn end_stretch(&mut self) {
        self.stretches.push((self.stretch, self.accesses.len(), std::mem::take(&mut self.is_blind)));
        self.stretch += 1;
    }

    fn pass_atomic(&mut self, value: Option<Value>) {
        self.region.relate(Relation::Forget);
        match self.path.marks[self.stretch].kind {
            Kind::Atomic { address, .. } if !self.is_adrift => {
                value.into_iter().for_each(|value| self.region.learn(value, Bits::exactly(address)));
                self.end_stretch();
            }
            _ => (self.is_blind, self.is_adrift) = (true, !self.is_hardware),
        }
    }

    #[inline(always)]
    pub fn run(&mut self, steps: &[Step]) {
        for &step in steps {
            let (stretch, slots) = (self.stretch as u32, &self.slots);
            let value = |slot: Slot| slots[usize::from(slot) % SLOTS];
            let (to, result) = match step {
                Step::Copy { to, from } => (to, value(from)),
                Step::Constant { to, value } => (to, self.region.add(Bits::exactly(value))),
                Step::Unknown { to } => (to, self.region.add(Bits::UNKNOWN)),
                Step::Compute { to, a, b, formula } => (to, self.region.compute(formula, value(a), value(b))),
                Step::Load { to, address, size } => {
                    let (address, value) = (value(address), self.region.add(Bits::UNKNOWN.truncated(8 * size)));
                    self.region.relate(Relation::Load { address, value, size, stretch });
                    (to, value)
                }
                Step::Store { from, address, size } => {
                    self.region.relate(Relation::Store {
                        address: value(address),
                        value: from.map(value),
                        size,
                        stretch,
                    });
                    continue;
                }
                Step::Access { address, shape } => {
                    let Calls { current: context, has_frame_pointer, .. } = self.calls;
                    if !self.is_adrift {
                        self.accesses.push(Access { address: value(address), shape, context, has_frame_pointer });
                    }
                    continue;
                }
                Step::Forget => {
                    self.region.relate(Relation::Forget);
                    continue;
                }
                Step::Atomic { address } => {
                    self.pass_atomic(address.map(value));
                    continue;
                }
                Step::Frame(is_frame) => {
                    self.calls.has_frame_pointer = is_frame;
                    continue;
                }
            };
            self.slots[usize::from(to) % SLOTS] = result;
        }
    }

    pub fn set_registers(&mut self, registers: [Bits; ZERO as usize]) {
        registers.into_iter().zip(&mut self.slots).for_each(|(bits, slot)| *slot = self.region.add(bits));
    }
}

pub fn registers_of(sample: &Sample) -> [Bits; ZERO as usize] {
    let value = |slot: usize| sample.registers.get(slot).copied().or(sample.thread_pointer);
    std::array::from_fn(|slot| value(slot).map_or(Bits::UNKNOWN, Bits::exactly))
}
