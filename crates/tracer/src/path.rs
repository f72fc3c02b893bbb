//! Chooses the instructions of a trace. It follows jumps and calls, falls through branches unless it has a guide, and
//! unrolls a loop to its head, because each exit that is taken costs a record.

use bytemuck::Zeroable;
use iced_x86::{Code, Decoder, DecoderOptions, FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpKind};
use inspector_bounded::Bounded;

use crate::cache::{Borrowed, Way};
use crate::guide::Guide;

pub const MOST_STEPS: usize = 96;
/// Most of a longer guess would never run.
const LONGEST_GUESS: usize = 40;
const MOST_OUTCOMES: u32 = 31;
/// Keeps a record within a page.
const MOST_RECORD_BYTES: usize = 3800;
/// The numbers of the registers that can be borrowed, those that compilers use least first.
const SPARE: [u8; 12] = [11, 10, 15, 14, 13, 12, 9, 8, 3, 7, 6, 2];

/// The program's code around an address.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub start: usize,
    pub bytes: &'a [u8],
    /// It may change with no word to the tracer, and no file holds it.
    pub is_volatile: bool,
    /// Stop before each atomic instruction and fence.
    pub stops_at_atomics: bool,
    /// A `pause` is stopped at as an atomic instruction is.
    pub stops_at_pauses: bool,
}

impl<'a> Source<'a> {
    pub(crate) fn from(self, address: u64) -> &'a [u8] {
        self.bytes.get((address as usize).wrapping_sub(self.start)..).unwrap_or_default()
    }

    pub(crate) fn decode(self, address: u64) -> Instruction {
        Decoder::with_ip(64, self.from(address), address, DecoderOptions::NONE).decode()
    }
}

/// What the trace does with an instruction.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum Role {
    Plain = 0,
    /// A conditional branch, and the way that the trace goes.
    Taken,
    NotTaken,
    Jump,
    Call,
    /// A return from a call in this trace.
    Resume,
    /// An indirect jump or call, or a return. It ends the trace.
    Indirect,
}

#[derive(Clone, Copy, Zeroable)]
pub struct Step {
    pub address: u64,
    /// Where the trace goes next.
    pub next: u64,
    pub role: Role,
    /// How many memory operands it has.
    pub accesses: u16,
}

#[derive(Zeroable)]
pub struct Path {
    pub head: u64,
    pub steps: Bounded<Step, MOST_STEPS>,
    /// The last exit, unless the last step is indirect.
    pub way: Way,
    pub target: u64,
    pub borrowed: Borrowed,
    pub guide: Guide,
    /// For volatile code, where the bytes from the head on end.
    pub end: u64,
}

pub fn orders_memory(instruction: &Instruction) -> bool {
    let exchanges =
        instruction.mnemonic() == Mnemonic::Xchg && instruction.op_kinds().any(|kind| kind == OpKind::Memory);
    instruction.has_lock_prefix() || exchanges || instruction.mnemonic() == Mnemonic::Mfence
}

fn borrow(used: u16) -> Option<Borrowed> {
    let mut free = SPARE.into_iter().filter(|number| used & 1 << number == 0);
    Some(Borrowed { cursor: free.next()?, scratch: free.next()? })
}

/// `None` for an instruction that cannot run from a copy.
fn role_of(instruction: &Instruction) -> Option<Role> {
    Some(match (instruction.code(), instruction.flow_control()) {
        (Code::INVALID, _) => return None,
        (Code::Jmp_rel8_64 | Code::Jmp_rel32_64, _) => Role::Jump,
        (Code::Call_rel32_64, _) => Role::Call,
        (Code::Jmp_rm64 | Code::Call_rm64 | Code::Retnq | Code::Retnq_imm16, _) => Role::Indirect,
        (_, FlowControl::ConditionalBranch) => Role::NotTaken,
        (Code::Syscall, _) | (_, FlowControl::Next | FlowControl::Interrupt | FlowControl::Exception) => Role::Plain,
        _ => return None,
    })
}

impl Path {
    /// Says whether there is anything to translate at `head`.
    pub fn choose(&mut self, head: u64, source: Source<'_>, guide: Guide, info: &mut InstructionInfoFactory) -> bool {
        self.guide = if source.is_volatile { Guide::default() } else { guide };
        self.steps.clear();
        (self.head, self.target, self.end, self.way) = (head, head, head, Way::Direct);
        let (mut used, mut outcomes, mut record_bytes, mut lap) = (0, 0, 0, 0);
        // How many branches have been guided, and the best way back to the head so far: its merit and its length.
        let (mut guided, mut best_loop) = (0, (0, 0));
        let mut calls = Bounded::<u64, 8>::new();
        while self.steps.room() != 0 && outcomes < MOST_OUTCOMES && record_bytes < MOST_RECORD_BYTES {
            let instruction = source.decode(self.target);
            let Some(mut role) = role_of(&instruction) else { break };
            let (after, target) = (instruction.next_ip(), instruction.near_branch_target());
            if instruction.code() == Code::Syscall {
                (self.way, self.target, self.end) = (Way::Syscall, after, self.end.max(after));
                break;
            }
            if source.stops_at_atomics && orders_memory(&instruction)
                || source.stops_at_pauses && instruction.mnemonic() == Mnemonic::Pause
            {
                (self.way, self.end) = (Way::Atomic, self.end.max(after));
                break;
            }
            let usage = info.info(&instruction);
            let registers = usage.used_registers().iter().map(|used| used.register()).filter(|it| it.is_gpr());
            let with_these = registers.fold(used, |used, register| used | 1 << register.full_register().number());
            if borrow(with_these).is_none() {
                break;
            }
            used = with_these;
            let accesses = usage.used_memory().len() as u16;
            record_bytes += usize::from(accesses) * if instruction.is_vsib() { 96 } else { 32 };

            let mut next = after;
            match role {
                Role::NotTaken => {
                    if self.guide.get(guided).unwrap_or(target == head) && instruction.is_jcc_short_or_near() {
                        (role, next) = (Role::Taken, target);
                    }
                    guided += 1;
                }
                Role::Jump => next = target,
                Role::Call => {
                    // Decoders do not expect a return from a call that only fetches its own address.
                    if target != after && !calls.push(after) {
                        break;
                    }
                    next = target;
                }
                Role::Indirect if instruction.code() == Code::Retnq && !calls.is_empty() => {
                    (role, next) = (Role::Resume, calls.pop().unwrap_or_default());
                }
                _ => {}
            }
            outcomes += u32::from(matches!(role, Role::Taken | Role::NotTaken | Role::Resume));
            self.steps.push(Step { address: self.target, next, role, accesses });
            (self.target, self.end) = (next, self.end.max(after));

            let length = self.steps.len();
            let is_done = if role == Role::Indirect {
                true
            } else if self.guide.count != 0 {
                if next == head {
                    best_loop = best_loop.max((self.guide.repeats(guided, MOST_OUTCOMES), length));
                }
                guided >= self.guide.count
            } else if next == head {
                lap = if lap == 0 { length } else { lap };
                let laps = (length / lap) as u32;
                length + lap > MOST_STEPS || outcomes + outcomes / laps > MOST_OUTCOMES || !calls.is_empty()
            } else if source.is_volatile {
                // Only the bytes from the head on are checked.
                next != after
            } else {
                let leaves_loop = role == Role::NotTaken && target <= instruction.ip();
                lap == 0 && (leaves_loop || role != Role::Plain && length >= LONGEST_GUESS)
            };
            if is_done || matches!(instruction.flow_control(), FlowControl::Interrupt | FlowControl::Exception) {
                break;
            }
        }
        if best_loop.1 != 0 {
            self.steps.truncate(best_loop.1);
            (self.way, self.target) = (Way::Direct, head);
        }
        self.borrowed = borrow(used).expect("checked at each step");
        !self.steps.is_empty() || self.way != Way::Direct
    }
}
