//! Writes the checks for communication traps, and the exits by which they call out.
//!
//! A check and its instruction share a mark, so the thread cannot leave between them.

use std::mem::offset_of;

use bytemuck::Zeroable;
use iced_x86::Register::{AL, CX, ECX, RAX, RCX, RSP};
use iced_x86::{Code, Instruction, InstructionInfo, InstructionInfoFactory, MemoryOperand, Register, UsedMemory};
use inspector_bounded::Bounded;

use super::{NOP5, Progress, Translation};
use crate::Options;
use crate::assembler::{at, sum};
use crate::cache::{PAGE, Slot, Way};
use crate::callout::{CODE_BITS, Callouts, Checks, Page, Policy, RECENT_PAGES, State, place_of, special};
use crate::path::MOST_STEPS;
use crate::watch::{Form, Watched, Watcher};

const BELOW: u8 = 0x82;
const UNEQUAL: u8 = 0x85;
const ABOVE: u8 = 0x87;
const WIDEST_ACCESS: u16 = 64;
/// The last writers of so many bytes are stored without a loop.
const UNROLLED: u16 = 8;

/// A check, and the ends of its branches that call out.
#[derive(Clone, Copy, Zeroable)]
struct Check {
    address: u64,
    progress: Progress,
    is_for_caller: bool,
    branches: [u32; 4],
}

pub struct Checker<'a> {
    callouts: Callouts,
    /// For a watcher that describes every access.
    options: Options,
    policy: Policy<'a>,
    checks: Bounded<Check, { MOST_STEPS + 1 }>,
}

impl<'a> Checker<'a> {
    pub fn new(options: &Options, policy: Policy<'a>) -> Option<Self> {
        let options = Options { reads: true, writes: true, ..options.clone() };
        Some(Self { callouts: options.callouts?, options, policy, checks: Bounded::new() })
    }
}

/// The address of an access that can be checked without calling out, less its segment's.
fn simple_address(access: &Watched, memory: &UsedMemory) -> Option<MemoryOperand> {
    let (base, index, displacement) = (memory.base(), memory.index(), memory.displacement() as i64);
    let is_simple = matches!(access.form, Form::Plain | Form::Call)
        && !access.is_32_bit
        && (access.size <= UNROLLED || access.size <= WIDEST_ACCESS && access.size.is_multiple_of(UNROLLED))
        && (i32::try_from(displacement).is_ok() || (base, index) == (Register::None, Register::None));
    is_simple.then(|| MemoryOperand { displacement, displ_size: 8, ..sum(base, index, memory.scale()) })
}

impl Translation<'_> {
    /// Writes the code that records the values behind the instruction's accesses, and describes those.
    fn describe(&mut self, instruction: &Instruction, usage: &InstructionInfo) -> [Option<(Watched, UsedMemory)>; 2] {
        let Some(checker) = &self.checker else { return [None; 2] };
        let mut watcher = Watcher::new(&checker.options, self.trace.borrowed);
        // The first word stays 0, and stands for no register.
        watcher.record_bytes = 8;
        let mut accesses = usage.used_memory().iter().filter_map(|memory| {
            Some((watcher.describe(&mut self.code, instruction, memory, Watched::zeroed())?, *memory))
        });
        [accesses.next(), accesses.next()]
    }

    /// Writes the check that comes before the instruction at `address`, which has just been marked, if it needs one.
    pub(super) fn write_check(&mut self, address: u64, info: &mut InstructionInfoFactory) {
        let Some(state) = self.checker.as_ref().map(|checker| checker.callouts.state) else { return };
        let (instruction, start) = (self.source.decode(address), self.code.cache.code_used);
        let accesses = self.describe(&instruction, info.info(&instruction));
        self.code.cache.code_used = start;
        let is_syscall = instruction.code() == Code::Syscall;
        let checker = self.checker.as_mut().filter(|_| is_syscall || accesses[0].is_some());
        let frame = match checker.map_or(Checks::Off, |checker| (checker.policy)(address as usize)) {
            Checks::Off => return,
            Checks::On => None,
            Checks::ForCaller(frame) => Some(frame).filter(|&frame| frame == 8 || is_syscall),
        };
        let scratch = self.trace.borrowed.scratch();
        if let Some(frame) = frame {
            self.code.load(scratch, at(RSP, frame as i64 - 8));
            self.code.store(place_of(&state.caller), scratch);
        }

        let mut check = Check { address, progress: self.progress(), is_for_caller: frame.is_some(), branches: [0; 4] };
        let addresses =
            accesses.map(|access| access.map(|(access, memory)| (access, simple_address(&access, &memory))));
        let is_simple = !is_syscall && addresses.iter().flatten().all(|(_, address)| address.is_some());
        let mut simple = addresses.into_iter().flatten().filter_map(|(access, address)| Some((access, address?)));
        let first = simple.next().filter(|_| is_simple);
        first.inspect(|&(_, address)| self.load_address(address));
        self.save_flags(state);
        let is_head = self.trace.marks == 1 + u32::from(self.source.is_volatile);
        let passed = is_head.then(|| {
            self.code.put(Instruction::with2(Code::Shr_rm64_imm8, place_of(&state.is_passed), 1));
            self.branch(BELOW)
        });
        match first {
            Some((access, _)) => [check.branches[0], check.branches[1]] = self.check_access(&access, &check, state),
            None => check.branches[0] = self.code.jump(0),
        }
        if let Some((access, address)) = first.and(simple.next()) {
            self.restore_registers();
            self.load_address(address);
            [check.branches[2], check.branches[3]] = self.check_access(&access, &check, state);
        }
        passed.inspect(|&end| self.code.cache.aim(end, self.code.position()));
        self.restore_flags(state);
        self.checker.iter_mut().for_each(|checker| _ = checker.checks.push(check));

        // A string instruction may take long, so the thread can leave in the middle of it.
        self.is_checked = accesses[0].is_none_or(|(access, _)| access.form != Form::String);
        if !self.is_checked {
            self.code.set(&state.is_repeating, 1);
            self.mark(address);
        }
    }

    /// Writes the code that follows an instruction.
    pub(super) fn end_check(&mut self, instruction: &Instruction) {
        if let Some(checker) = self.checker.as_ref().filter(|_| instruction.is_string_instruction()) {
            self.code.set(&checker.callouts.state.is_repeating, 0);
        }
        self.is_checked = false;
    }

    fn load_address(&mut self, address: MemoryOperand) {
        match (address.base, address.index) {
            (Register::None, Register::None) => {
                self.code.constant(self.trace.borrowed.scratch(), address.displacement as u64);
            }
            _ => self.code.lea(self.trace.borrowed.scratch(), address),
        }
    }

    /// Frees the flags, `rax` and `rcx`.
    fn save_flags(&mut self, state: &State) {
        self.code.save(Slot::Rax, RAX);
        self.code.save(Slot::Rcx, RCX);
        self.code.put(Ok(Instruction::with(Code::Lahf)));
        self.code.put(Instruction::with1(Code::Seto_rm8, AL));
        self.code.store(place_of(&state.flags), RAX);
    }

    fn restore_flags(&mut self, state: &State) {
        self.code.load(RAX, place_of(&state.flags));
        // This overflows if `al` is 1.
        self.code.put(Instruction::with2(Code::Add_AL_imm8, AL, 0x7f));
        self.code.put(Ok(Instruction::with(Code::Sahf)));
        self.restore_registers();
    }

    fn restore_registers(&mut self) {
        self.code.restore(RAX, Slot::Rax);
        self.code.restore(RCX, Slot::Rcx);
    }

    /// Returns where it ends, to be aimed later.
    fn branch(&mut self, condition: u8) -> u32 {
        self.code.bytes(&[0x0f, condition, 0, 0, 0, 0]);
        self.code.position()
    }

    /// Checks an access to the address in the scratch register. Gives the branches that call out.
    fn check_access(&mut self, access: &Watched, check: &Check, state: &State) -> [u32; 2] {
        const _: () = assert!(RECENT_PAGES == 1 << u16::BITS);
        let (scratch, code) = (self.trace.borrowed.scratch(), &mut self.code);
        if access.in_thread_block {
            code.put(Instruction::with2(Code::Add_r64_rm64, scratch, place_of(&state.thread_pointer)));
        }
        code.copy(RCX, scratch);
        code.put(Instruction::with2(Code::Shr_rm64_imm8, RCX, PAGE.ilog2()));
        code.put(Instruction::with2(Code::Movzx_r32_rm16, ECX, CX));
        code.put(Instruction::with2(Code::Add_r32_rm32, ECX, ECX));
        code.lea(RAX, place_of(&state.recent));
        // One comparison finds both another page and an access that leaves this one.
        code.put(Instruction::with2(Code::Sub_r64_rm64, scratch, sum(RAX, RCX, 8)));
        code.put(Instruction::with2(Code::Cmp_rm64_imm32, scratch, PAGE as i32 - i32::from(access.size)));
        let elsewhere = self.branch(ABOVE);

        let code = &mut self.code;
        code.load(RAX, MemoryOperand { displacement: 8, displ_size: 1, ..sum(RAX, RCX, 8) });
        code.load(RCX, at(RAX, offset_of!(Page, owner) as i64));
        if !access.writes {
            const JRCXZ_OVER_COMPARISON_AND_BRANCH: [u8; 2] = [0xe3, 7 + 6];
            code.bytes(&JRCXZ_OVER_COMPARISON_AND_BRANCH);
        }
        code.put(Instruction::with2(Code::Cmp_r64_rm64, RCX, place_of(&state.tag)));
        let foreign = self.branch(UNEQUAL);
        if access.writes {
            self.enter_writer(access.size, check, state);
        }
        [elsewhere, foreign]
    }

    /// The page is in `rax`, the thread's tag in `rcx`, and the offset in the scratch register.
    fn enter_writer(&mut self, size: u16, check: &Check, state: &State) {
        let (scratch, code) = (self.trace.borrowed.scratch(), &mut self.code);
        code.load(RAX, at(RAX, offset_of!(Page, writers) as i64));
        code.lea(RAX, sum(RAX, scratch, 8));
        if check.is_for_caller {
            code.load(scratch, place_of(&state.caller));
            code.lea(scratch, at(scratch, -1));
            code.put(Instruction::with2(Code::Shl_rm64_imm8, scratch, u64::BITS - CODE_BITS));
            code.put(Instruction::with2(Code::Shr_rm64_imm8, scratch, u64::BITS - CODE_BITS));
        } else {
            code.constant(scratch, check.address);
        }
        code.put(Instruction::with2(Code::Or_r64_rm64, RCX, scratch));
        if size > UNROLLED {
            code.lea(scratch, at(RAX, size * 8));
        }
        let again = code.position();
        (0..size.min(UNROLLED)).for_each(|byte| code.store(at(RAX, byte * 8), RCX));
        if size > UNROLLED {
            code.lea(RAX, at(RAX, UNROLLED * 8));
            code.put(Instruction::with2(Code::Cmp_r64_rm64, RAX, scratch));
            let end = self.branch(UNEQUAL);
            self.code.cache.aim(end, again);
        }
    }

    pub(super) fn write_callouts(&mut self, info: &mut InstructionInfoFactory) {
        while let Some((check, callouts)) = self.checker.as_mut().and_then(|it| Some((it.checks.pop()?, it.callouts))) {
            self.write_callout(check, callouts, info);
        }
    }

    fn write_callout(
        &mut self,
        check: Check,
        Callouts { state, routine }: Callouts,
        info: &mut InstructionInfoFactory,
    ) {
        let (cursor, scratch) = (self.trace.borrowed.cursor(), self.trace.borrowed.scratch());
        let (instruction, start) = (self.source.decode(check.address), self.code.position());
        check.branches.into_iter().filter(|&end| end != 0).for_each(|end| self.code.cache.aim(end, start));
        self.restore_flags(state);
        self.code.save(Slot::Rdx, cursor);
        self.code.lea(cursor, place_of(&state.record));
        let accesses = self.describe(&instruction, info.info(&instruction));
        self.code.restore(cursor, Slot::Rdx);

        // These name no instruction, so they are never taken for the trace's own.
        let watched = &mut self.code.cache.watched;
        accesses.iter().for_each(|access| _ = watched.push(access.map_or(Watched::zeroed(), |(access, _)| access)));
        let operands = watched[watched.len() - accesses.len()..].as_ptr() as u64;
        for (word, value) in [(&state.operands, operands), (&state.instruction, check.address)] {
            self.code.constant(scratch, value);
            self.code.store(place_of(word), scratch);
        }
        if !check.is_for_caller {
            self.code.set(&state.caller, 0);
        }
        let compares = instruction.is_string_instruction() && instruction.rflags_modified() != 0;
        let special = match instruction.code() {
            Code::Syscall => special::SYSCALL,
            _ if compares && instruction.has_repe_prefix() => special::WHILE_EQUAL,
            _ if compares && instruction.has_repne_prefix() => special::WHILE_UNEQUAL,
            _ => 0,
        };
        self.code.set(&state.special, special);

        // The jump takes the place of the exit's breakpoint, and a link would go where nothing runs.
        self.write_exit(Way::Direct, check.address, check.progress);
        let number = self.code.cache.exits.len() - 1;
        self.code.cache.code_used = self.code.cache.exits[number].links[1] as usize;
        self.code.set(&state.is_inside, 1);
        self.code.jump_far(routine);
        self.code.cache.exits[number].links = [self.code.position(); 2];
        self.code.bytes(&NOP5);
    }
}
