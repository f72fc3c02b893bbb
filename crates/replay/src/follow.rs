//! Takes the machine along one share of a thread's path, and solves a region at each sample.

use inspector_pt::decode::{Decoder, Run, Turn, Visitor};

use crate::bits::{Bits, Formula, Operator};
use crate::calls::Calls;
use crate::code::Code;
use crate::machine::{Access, Machine, registers_of};
use crate::plan::{Kind, Plan, Sample, Share};
use crate::region::{NOUGHT, Relation};
use crate::step::{Base, COMPARED, Ending, STACK, Shape, Slot, Step, THREAD_POINTER, ZERO};
use crate::work::{Found, Outcome, Sink};

/// A longer region is solved in parts, with nothing known at their ends.
const LARGEST_REGION: usize = 1 << 20;
/// The registers that a function may change, and those that a system call may.
const CALLER_SAVED: &[Slot] = &[0, 1, 2, 6, 7, 8, 9, 10, 11];
const SYSCALL_CHANGES: &[Slot] = &[0, 1, 11, THREAD_POINTER];

/// Why the path is not being traced.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Absence {
    /// In a function that the runtime stands in for, since the stretch with this number.
    Hook(usize),
    Syscall {
        next: u64,
    },
    Interrupt {
        next: u64,
    },
    Unknown,
}

struct Follower<'a, 'b, S> {
    machine: Machine<'a>,
    code: &'b mut Code<'a>,
    /// Of the last block, until it is known where the path goes on.
    ending: Ending,
    absence: Option<Absence>,
    /// The path has not been found again since a gap.
    is_lost: bool,
    /// How many pieces have been started.
    pieces: usize,
    outcome: Outcome<S>,
}

impl<S: Sink> Follower<'_, '_, S> {
    /// The path goes on at `address`.
    #[inline(always)]
    fn arrive(&mut self, address: u64) {
        let machine = &mut self.machine;
        match std::mem::take(&mut self.ending) {
            Ending::Equal { next, width } if next == address => {
                let [a, b] = COMPARED.map(|slot| machine.slots[usize::from(slot)]);
                let formula = Formula { operator: Operator::Xor, width, constant: 0 };
                machine.region.relate(Relation::Formula { formula, result: NOUGHT, a, b });
            }
            Ending::Call { instruction, returns_to } => machine.calls.call(instruction, returns_to),
            Ending::Return => machine.calls.ret(address),
            Ending::Unwind => machine.calls.lose(),
            _ => {}
        }
    }

    #[inline(always)]
    fn run_block(&mut self, start: u64, bytes: u8) {
        self.arrive(start);
        self.is_lost = false;
        if self.machine.region.size() + self.machine.accesses.len() > LARGEST_REGION {
            self.machine.end_stretch();
            self.machine.stretch -= 1;
            self.finish_region(None);
        }
        let block = self.code.block(start, bytes);
        self.machine.run(&block.steps);
        self.ending = block.ending;
    }

    /// Solves the region, hands its accesses over, and starts the next. Its last stretch has been ended.
    fn finish_region(&mut self, sample: Option<&Sample>) {
        let Machine { region, slots, accesses, stretches, .. } = &mut self.machine;
        let sampled = sample.map(registers_of);
        slots.iter().zip(sampled.into_iter().flatten()).for_each(|(&value, bits)| region.learn(value, bits));
        region.solve(accesses.iter().map(|access| access.address));
        let is_sound = !region.is_contradictory;
        self.outcome.counts.contradictions += u64::from(!is_sound);

        let (mut start, mut last, counts) = (0, 0, &mut self.outcome.counts);
        for (stretch, end, is_blind) in stretches.drain(..) {
            let found = accesses[start..end].iter().map(|&Access { address, shape, context, has_frame_pointer }| {
                let shape @ &Shape { base, displacement, .. } = &self.code.shapes[shape as usize];
                let constant = (base == Base::Constant).then_some(displacement);
                let address = constant.or(region.bits(address).get().filter(|_| is_sound));
                counts.rebuilt += u64::from(address.is_some());
                counts.constant += u64::from(constant.is_some());
                let is_own = base == Base::Own || base == Base::Frame && has_frame_pointer;
                Found { shape, address, context, is_own }
            });
            self.outcome.sink.take(stretch, is_blind, found);
            (start, last) = (end, stretch);
        }
        counts.accesses += accesses.drain(..).len() as u64;
        let left = std::array::from_fn(|slot| if is_sound { region.bits(slots[slot]) } else { Bits::UNKNOWN });
        region.restart(last as u32);
        self.machine.set_registers(sampled.unwrap_or(left));
    }

    /// Passes the marks up to the one with the number `index`.
    fn pass(&mut self, index: usize) {
        let machine = &mut self.machine;
        while machine.stretch < index {
            // These atomic instructions are not on the path, so it has a gap.
            machine.forget_all();
            machine.is_blind = true;
            machine.end_stretch();
        }
        machine.is_blind |= std::mem::take(&mut machine.is_adrift) || self.is_lost;
        match &machine.path.marks[index].kind {
            Kind::Sample(sample) => {
                self.arrive(sample.instruction);
                if self.code.may_be_endless(sample.instruction) {
                    self.machine.forget_all();
                }
                self.take_sample(sample);
            }
            Kind::Pebs(sample) => {
                // Its operands belong to the region that ends here.
                self.ending = Some(self.ending).filter(|it| !matches!(it, Ending::Equal { .. })).unwrap_or_default();
                self.take_sample(sample);
            }
            &Kind::Stray { instruction, address } => {
                if let Some(shape) = self.code.only_access(instruction) {
                    let address = machine.region.add(Bits::exactly(address));
                    machine.accesses.push(Access { address, shape, context: 0, has_frame_pointer: false });
                }
                self.outcome.counts.samples += 1;
                machine.end_stretch();
            }
            Kind::Atomic { .. } | Kind::Flush => {
                machine.region.relate(Relation::Forget);
                machine.end_stretch();
            }
        }
    }

    fn take_sample(&mut self, sample: &Sample) {
        self.outcome.counts.samples += 1;
        self.machine.end_stretch();
        self.finish_region(Some(sample));
    }

    /// A processor's sample that lies in the current piece and has not been passed, with its number.
    fn awaited(&self, address: u64) -> Option<usize> {
        let Machine { path, stretch, .. } = self.machine;
        let mut marks = path.marks[stretch..].iter().take_while(|mark| mark.pieces == self.pieces);
        let is_here = |kind: &Kind| matches!(kind, Kind::Pebs(sample) if sample.instruction == address);
        marks.position(|mark| is_here(&mark.kind)).map(|skipped| stretch + skipped)
    }

    fn resume(&mut self, address: u64) {
        let machine = &mut self.machine;
        match self.absence.take() {
            Some(Absence::Hook(since)) if machine.calls.expects(address) => {
                // Only the software tracer places allocations among the accesses.
                machine.is_blind |= machine.is_hardware && since == machine.stretch;
                machine.calls.ret(address);
                machine.clobber(CALLER_SAVED.iter().copied());
                let formula = Formula { operator: Operator::Sum { shift: 0 }, width: 64, constant: 8 };
                machine.run(&[Step::Compute { to: STACK, a: STACK, b: ZERO, formula }]);
            }
            Some(Absence::Syscall { next }) if next == address => machine.clobber(SYSCALL_CHANGES.iter().copied()),
            // A processor traces all that runs in between. The software tracer may have let go of the thread.
            Some(Absence::Interrupt { next }) if next == address && machine.is_hardware => machine.clobber([]),
            Some(Absence::Interrupt { next }) if next == address => machine.forget_all(),
            absence => {
                // What interrupted the thread may have run atomic instructions untraced.
                machine.is_blind |= matches!(absence, Some(Absence::Interrupt { .. }));
                machine.forget_all();
                match absence {
                    Some(Absence::Hook(_)) => machine.calls.ret(address),
                    _ => machine.calls.lose(),
                }
            }
        }
    }
}

impl<S: Sink> Visitor for Follower<'_, '_, S> {
    #[inline]
    fn run(&mut self, run: Run<'_>) {
        let mut start = run.start;
        if self.machine.is_hardware {
            for (address, next) in run.addresses().zip(run.addresses().skip(1).chain([run.end()])) {
                if let Some(index) = self.awaited(address) {
                    self.run_block(start, next.wrapping_sub(start) as u8);
                    self.pass(index);
                    start = next;
                }
            }
        }
        if start != run.end() {
            self.run_block(start, run.end().wrapping_sub(start) as u8);
        }
    }

    fn turn(&mut self, turn: Turn) {
        let absence = match (turn, self.ending) {
            (Turn::Start(address), _) => return self.resume(address),
            (Turn::Gap(_), _) => {
                let machine = &mut self.machine;
                machine.forget_all();
                machine.is_blind = true;
                machine.is_adrift |= matches!(machine.path.marks[machine.stretch].kind, Kind::Atomic { .. });
                self.outcome.counts.gaps += 1;
                self.is_lost = true;
                Absence::Unknown
            }
            _ if self.absence.is_some() => Absence::Unknown,
            (Turn::Leave(None), Ending::Syscall { next }) => Absence::Syscall { next },
            (Turn::Leave(None), _) | (Turn::Leave(_), Ending::Return | Ending::Unwind) => Absence::Unknown,
            (Turn::Leave(Some(target)), _) => {
                self.arrive(target);
                Absence::Hook(self.machine.stretch)
            }
            (Turn::Interrupt(next), _) => {
                self.arrive(next);
                Absence::Interrupt { next }
            }
        };
        (self.absence, self.ending) = (Some(absence), Ending::Plain);
    }
}

pub fn follow<'a, S: Sink>(
    plan: &'a Plan<'a>,
    share @ &Share { path, ref marks }: &Share<'a>,
    (decoder, code): (&mut Decoder<'a>, &mut Code<'a>),
    sink: S,
) -> (Outcome<S>, Calls) {
    let before = marks.start.checked_sub(1).map(|index| &path.marks[index]);
    let machine = Machine::new(plan, share);
    code.tidy();
    let (pieces, outcome) = (before.map_or(0, |mark| mark.pieces), Outcome { sink, counts: Default::default() });
    let mut follower =
        Follower { machine, code, ending: Ending::Plain, absence: None, is_lost: false, pieces, outcome };
    for index in marks.clone().filter(|&index| !matches!(path.marks[index].kind, Kind::Atomic { .. })) {
        while follower.pieces < path.marks[index].pieces {
            let piece = path.pieces[follower.pieces];
            follower.pieces += 1;
            follower.code.show(plan.trace.pieces[piece].label);
            decoder.decode(piece, &mut follower);
        }
        if follower.machine.stretch <= index {
            if let Kind::Pebs(_) = path.marks[index].kind {
                follower.machine.forget_all();
            }
            follower.pass(index);
        }
    }
    follower.finish_region(None);
    (follower.outcome, follower.machine.calls)
}
