//! Tells whether a thread is in a loop that only waits for memory to change.

use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, Mnemonic, OpKind, Register};

use super::instruction::LONGEST_INSTRUCTION;
use crate::threads::Thread;

const LONGEST_LOOP: usize = 24;
const MOST_DECODED: usize = 200;

/// What the instructions on a path do.
#[derive(Clone, Copy, Default)]
struct Path {
    length: usize,
    pauses: bool,
    /// It reads something that is not on the stack.
    polls: bool,
    /// Registers that it steps, and those that it reads memory through: a loop that does both is a scan.
    stepped: u32,
    pointers: u32,
}

fn bit(register: Register) -> u32 {
    if register.is_gpr() { 1 << register.full_register().number() } else { 0 }
}

impl Path {
    /// Adds `instruction`, unless a waiting loop would not have it.
    fn with(mut self, instruction: &Instruction) -> Option<Self> {
        use Mnemonic::*;
        self.length += 1;
        let mnemonic = instruction.mnemonic();
        let steps = matches!(mnemonic, Add | Sub | Inc | Dec | Lea);
        let compares = matches!(mnemonic, Cmp | Test | Bt | Nop);
        let copies = matches!(mnemonic, Mov | Movzx | Movsx | Movsxd | Cdqe | And | Or | Xor | Sete | Setne | Pause);
        let branches =
            matches!(instruction.flow_control(), FlowControl::ConditionalBranch | FlowControl::UnconditionalBranch);
        if !(steps || compares || copies || branches) || self.length > LONGEST_LOOP {
            return None;
        }
        self.pauses |= mnemonic == Pause;
        if steps && instruction.op0_kind() == OpKind::Register {
            self.stepped |= bit(instruction.op0_register());
        }
        let has_memory = instruction.op_kinds().any(|kind| kind == OpKind::Memory) && !matches!(mnemonic, Lea | Nop);
        let is_local = matches!(instruction.memory_base(), Register::RSP | Register::RBP)
            && instruction.memory_index() == Register::None;
        if has_memory && !is_local {
            if instruction.op0_kind() == OpKind::Memory && !compares {
                return None;
            }
            self.polls = true;
            self.pointers |= bit(instruction.memory_base()) | bit(instruction.memory_index());
        }
        Some(self)
    }

    fn waits(&self) -> bool {
        self.pauses || self.polls && self.stepped & self.pointers == 0
    }
}

/// `stands_still` says that the registers are as they were at the last tick, which no loop that computes leaves them.
pub fn is_waiting(thread: &mut Thread, stands_still: bool) -> bool {
    let (start, mut budget) = (thread.position.instruction, MOST_DECODED);
    stands_still || loops_back(thread, start, start, Path::default(), &mut budget)
}

fn loops_back(thread: &mut Thread, start: usize, address: usize, path: Path, budget: &mut usize) -> bool {
    if address == start && path.length != 0 {
        return path.waits();
    }
    let mut bytes = [0; LONGEST_INSTRUCTION];
    if *budget == 0 || thread.read_bytes(address, &mut bytes).is_err() {
        return false;
    }
    *budget -= 1;
    let instruction = Decoder::with_ip(64, &bytes, address as u64, DecoderOptions::NONE).decode();
    let Some(path) = path.with(&instruction) else { return false };
    let taken = Some(instruction.near_branch_target()).filter(|&target| target != 0);
    let next = Some(instruction.next_ip()).filter(|_| instruction.flow_control() != FlowControl::UnconditionalBranch);
    taken.into_iter().chain(next).any(|address| loops_back(thread, start, address as usize, path, budget))
}
