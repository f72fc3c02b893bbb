//! Basic blocks, decoded once and linked to their successors.

use iced_x86::{Code, Decoder, DecoderOptions, FlowControl, Instruction, Mnemonic};
use rustc_hash::FxHashMap;

use super::space::View;

/// A longer run of code is several blocks.
const BLOCK_BYTES: usize = 255;

/// How a run of instructions ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    Conditional,
    Return,
    IndirectJump,
    IndirectCall,
    /// A system call, a software interrupt or a far branch.
    Far,
    Jump,
    Call,
    /// With no branch.
    Plain,
}

#[derive(Debug, Clone, Copy)]
pub struct Block {
    pub start: u64,
    /// The block that follows it in memory, and its target. For an indirect branch, that is its last target.
    pub links: [u32; 2],
    /// Where the lengths of its instructions start.
    pub lengths: u32,
    /// 0 until it has been decoded.
    pub instructions: u8,
    pub bytes: u8,
    pub exit: Exit,
}

#[derive(Debug, Default)]
pub struct Blocks {
    pub all: Vec<Block>,
    pub lengths: Vec<u8>,
    by_start: FxHashMap<u64, u32>,
}

impl Blocks {
    /// The block at `start`, which need not hold any code.
    #[inline(never)]
    pub fn find(&mut self, start: u64) -> u32 {
        *self.by_start.entry(start).or_insert_with(|| {
            self.all.push(Block { start, links: [0; 2], lengths: 0, instructions: 0, bytes: 0, exit: Exit::Plain });
            self.all.len() as u32 - 1
        })
    }

    /// As [`Self::find`], and free if `guess` is right.
    #[inline(always)]
    pub fn find_with(&mut self, start: u64, guess: u32) -> u32 {
        if self.all.get(guess as usize).is_some_and(|block| block.start == start) { guess } else { self.find(start) }
    }

    /// Says whether the block has an instruction. One that has none is tried again, since code may come later.
    #[cold]
    pub fn decode(&mut self, id: u32, view: &View<'_>) -> bool {
        let (start, lengths) = (self.all[id as usize].start, self.lengths.len());
        let mut buffer = [0; BLOCK_BYTES];
        let mut decoder = Decoder::with_ip(64, view.read(start, &mut buffer), start, DecoderOptions::NONE);
        let (mut end, mut exit, mut target) = (start, Exit::Plain, None);
        while exit == Exit::Plain
            && let instruction = decoder.decode()
            && !instruction.is_invalid()
        {
            self.lengths.push(instruction.len() as u8);
            (end, exit) = (instruction.next_ip(), exit_of(&instruction));
            target =
                matches!(exit, Exit::Conditional | Exit::Jump | Exit::Call).then(|| instruction.near_branch_target());
        }
        let (instructions, bytes) = ((self.lengths.len() - lengths) as u8, end.wrapping_sub(start) as u8);
        let links = [end, target.unwrap_or(end)].map(|address| self.find(address));
        self.all[id as usize] = Block { start, links, lengths: lengths as u32, instructions, bytes, exit };
        instructions != 0
    }
}

fn exit_of(instruction: &Instruction) -> Exit {
    match instruction.flow_control() {
        FlowControl::ConditionalBranch => Exit::Conditional,
        FlowControl::UnconditionalBranch => Exit::Jump,
        // A call to the next instruction only reads its own address, and the processor expects no return from it.
        FlowControl::Call
            if instruction.is_call_near() && instruction.near_branch_target() == instruction.next_ip() =>
        {
            Exit::Jump
        }
        FlowControl::Call if instruction.is_call_near() => Exit::Call,
        FlowControl::IndirectCall if instruction.is_call_near_indirect() => Exit::IndirectCall,
        FlowControl::IndirectBranch if instruction.is_jmp_near_indirect() => Exit::IndirectJump,
        FlowControl::Return if instruction.mnemonic() == Mnemonic::Ret => Exit::Return,
        // A hypervisor handles these, and the trace shows an interruption or nothing.
        _ if matches!(instruction.code(), Code::Vmcall | Code::Vmmcall) => Exit::Plain,
        FlowControl::Next | FlowControl::XbeginXabortXend | FlowControl::Exception => Exit::Plain,
        _ => Exit::Far,
    }
}
