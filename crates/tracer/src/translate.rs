//! Writes the code of a trace.
//!
//! An instruction that can fault finds all registers as the program has them, but for the borrowed ones. The program's
//! stack holds its own return addresses, and nothing is stored below its stack pointer.

mod checks;

use bytemuck::Zeroable;
use iced_x86::Register::{ECX, RAX, RCX, RSP};
use iced_x86::{Code, Instruction, InstructionInfoFactory, MemoryOperand, OpKind, Register};
use inspector_bounded::Bounded;

use crate::Tracer;
use crate::assembler::{Assembler, INT3, at, near, sum};
use crate::cache::{Exit, HEADER_BYTES, Mark, Outcomes, Slot, Trace, Way};
use crate::callout::Policy;
use crate::path::{MOST_STEPS, Path, Role, Source, Step};
use crate::sampling::Detour;
use crate::watch::Watcher;

/// Room for a jump.
const NOP5: [u8; 5] = [0x0f, 0x1f, 0x44, 0, 0];

/// What a trace has done by some point.
#[derive(Clone, Copy, Zeroable)]
struct Progress {
    outcomes: Outcomes,
    watched: u16,
    record_bytes: u16,
    accesses: u16,
}

/// An exit out of line, and the end of the branch that leads to it.
#[derive(Clone, Copy, Zeroable)]
struct SideExit {
    branch: u32,
    way: Way,
    target: u64,
    progress: Progress,
}

struct Translation<'a> {
    code: Assembler<'a>,
    source: Source<'a>,
    trace: Trace,
    watcher: Watcher,
    native: std::ops::Range<usize>,
    side_exits: Bounded<SideExit, MOST_STEPS>,
    /// The end of each `push` of a return address, and that address.
    pushes: Bounded<(u32, u64), MOST_STEPS>,
    /// The ends of the jumps that find volatile code changed.
    mismatches: Bounded<u32, 128>,
    checker: Option<checks::Checker<'a>>,
    /// The current instruction has been checked, so the thread must go on to run it.
    is_checked: bool,
    /// These two are for sampling, without which the accesses are not counted.
    detour: Option<Detour>,
    accesses: u16,
}

impl Tracer {
    /// Translates the path that has been chosen.
    pub(crate) fn write_trace(&mut self, source: Source<'_>, policy: Policy<'_>) {
        let (first_exit, borrowed) = (self.cache.exits.len(), self.path.borrowed);
        let detour = self.stubs.sampler.map(|sampler| self.assembler().write_detour(borrowed, sampler));
        let path = &*self.path;
        self.cache.code_used = self.cache.code_used.next_multiple_of(16);
        let trace = Trace {
            head: path.head,
            entry: self.cache.code_used as u32,
            first_mark: self.cache.marks.len() as u32,
            first_watched: self.cache.watched.len() as u32,
            borrowed: path.borrowed,
            guide: path.guide,
            ..Trace::zeroed()
        };
        let translation = Translation {
            code: Assembler::new(self.cache, &mut self.encoder),
            source,
            trace,
            watcher: Watcher::new(&self.options, path.borrowed),
            native: self.options.native.clone(),
            side_exits: Bounded::new(),
            pushes: Bounded::new(),
            mismatches: Bounded::new(),
            checker: checks::Checker::new(&self.options, policy),
            is_checked: false,
            detour,
            accesses: 0,
        };
        let trace = translation.write(path, &mut self.info);
        if source.is_volatile {
            self.reader.packets.code_changed(path.head..path.end);
        }
        self.cache.add(trace);
        for index in first_exit..self.cache.exits.len() {
            let exit = self.cache.exits[index];
            if let Some(trace) = self.cache.find(exit.target).filter(|_| exit.way == Way::Direct) {
                self.cache.link(index as u32, trace);
            }
        }
    }
}

impl Translation<'_> {
    fn write(mut self, path: &Path, info: &mut InstructionInfoFactory) -> Trace {
        let (cursor, scratch) = (path.borrowed.cursor(), path.borrowed.scratch());
        self.code.save(Slot::Cursor, cursor);
        self.code.save(Slot::Scratch, scratch);
        self.code.restore(cursor, Slot::Next);
        self.trace.body = self.code.position();
        self.code.bytes(&NOP5);
        self.detour.into_iter().for_each(|detour| self.code.sample_if_due(path.borrowed, detour));
        let (start, own_bytes) = (self.progress(), (path.end - path.head) as usize);
        if self.source.is_volatile {
            self.mark(path.head);
            self.check_code(&self.source.from(path.head)[..own_bytes]);
        }
        path.steps.iter().for_each(|&step| self.write_step(step, info));
        if path.steps.last().is_none_or(|step| step.role != Role::Indirect) {
            self.mark(if path.way == Way::Syscall { path.target - 2 } else { path.target });
            if path.way == Way::Syscall {
                self.write_check(path.target - 2, info);
            }
            self.write_exit(path.way, path.target, self.progress());
        }

        self.trace.stubs = self.code.position();
        if self.source.is_volatile {
            // A retired trace jumps here with `rcx` as it was.
            self.code.save(Slot::Rcx, RCX);
            let position = self.code.position();
            self.mismatches.iter().for_each(|&end| self.code.cache.aim(end, position));
            self.code.restore(RCX, Slot::Rcx);
        }
        self.write_exit(Way::Changed, path.head, start);
        while let Some(SideExit { branch, way, target, progress }) = self.side_exits.pop() {
            self.code.cache.aim(branch, self.code.position());
            if way == Way::Return {
                self.code.restore(RCX, Slot::Rcx);
                self.code.load(scratch, at(RSP, 0));
                self.code.lea(RSP, at(RSP, 8));
            }
            self.write_exit(way, target, progress);
        }
        self.write_callouts(info);
        while let Some((end, address)) = self.pushes.pop() {
            self.code.cache.aim(end, self.code.position());
            self.code.bytes(&address.to_le_bytes());
        }
        if self.source.is_volatile {
            (self.trace.copy, self.trace.copy_bytes) = (self.code.position(), own_bytes as u32);
            self.code.bytes(&self.source.from(path.head)[..own_bytes]);
        }
        self.trace
    }

    fn progress(&self) -> Progress {
        let watched = (self.code.cache.watched.len() - self.trace.first_watched as usize) as u16;
        Progress {
            outcomes: self.trace.outcomes,
            watched,
            record_bytes: self.watcher.record_bytes,
            accesses: self.accesses,
        }
    }

    fn mark(&mut self, address: u64) {
        let (start, Progress { outcomes, watched, .. }) = (self.code.position(), self.progress());
        self.code.cache.marks.push(Mark { address, start, effect: start, outcomes: outcomes.count as u16, watched });
        self.trace.marks += 1;
    }

    /// The next instruction is the first that does something to the program's state.
    fn mark_effect(&mut self) {
        if !self.is_checked {
            let position = self.code.position();
            self.code.cache.marks.last_mut().expect("each step has a mark").effect = position;
        }
    }

    /// Compares the program's code with what was translated.
    fn check_code(&mut self, bytes: &[u8]) {
        let scratch = self.trace.borrowed.scratch();
        self.code.constant(scratch, self.trace.head);
        self.code.save(Slot::Rcx, RCX);
        let width = if bytes.len() < 4 { 1 } else { 4 };
        for offset in (0..bytes.len()).step_by(width).map(|offset| offset.min(bytes.len() - width)) {
            let expected = bytes[offset..][..width].iter().rfold(0u32, |word, &byte| word << 8 | u32::from(byte));
            let load = if width == 1 { Code::Movzx_r32_rm8 } else { Code::Mov_r32_rm32 };
            self.code.put(Instruction::with2(load, ECX, at(scratch, offset as i64)));
            self.code.lea(ECX, at(RCX, expected.wrapping_neg() as i32));
            let end = self.code.jump_unless_rcx_is_zero(0);
            assert!(self.mismatches.push(end), "too much volatile code in one trace");
        }
        self.code.restore(RCX, Slot::Rcx);
    }

    fn write_step(&mut self, Step { address, next, role, accesses }: Step, info: &mut InstructionInfoFactory) {
        let instruction = self.source.decode(address);
        self.mark(address);
        self.write_check(address, info);
        self.accesses += self.detour.map_or(0, |_| accesses);
        let usage = self.watcher.watches(&instruction).then(|| info.info(&instruction));
        let times = usage.and_then(|usage| self.watcher.before(&mut self.code, &instruction, usage));
        match role {
            Role::Plain => self.write_plain(instruction, times.is_none()),
            Role::Taken | Role::NotTaken => self.write_branch(instruction, role == Role::Taken),
            Role::Jump => {}
            Role::Call => {
                self.mark_effect();
                self.push_return_address(&instruction);
            }
            Role::Resume => self.write_resume(next),
            Role::Indirect => self.write_indirect(&instruction),
        }
        if let Some(usage) = usage.filter(|_| role != Role::Indirect) {
            self.watcher.after(&mut self.code, &instruction, usage, times);
        }
        self.end_check(&instruction);
    }

    fn write_plain(&mut self, mut instruction: Instruction, can_be_abandoned: bool) {
        let is_relative = instruction.is_ip_rel_memory_operand();
        let address = instruction.ip_rel_memory_address();
        if is_relative && instruction.code() == Code::Lea_r64_m {
            return self.code.constant(instruction.op0_register(), address);
        }
        if is_relative {
            self.code.constant(self.trace.borrowed.scratch(), address);
        }
        if can_be_abandoned {
            self.mark_effect();
        }
        if !is_relative {
            return self.code.bytes(&self.source.from(instruction.ip())[..instruction.len()]);
        }
        instruction.set_memory_base(self.trace.borrowed.scratch());
        instruction.set_memory_displacement64(0);
        instruction.set_memory_displ_size(0);
        self.code.put(Ok(instruction));
    }

    fn write_branch(&mut self, mut instruction: Instruction, is_taken: bool) {
        let target = if is_taken { instruction.next_ip() } else { instruction.near_branch_target() };
        if instruction.is_jcc_short_or_near() {
            if is_taken {
                instruction.negate_condition_code();
            }
            instruction.as_near_branch();
            instruction.set_near_branch64(self.code.cache.address_of(0) as u64);
            self.code.put(Ok(instruction));
        } else {
            // `loop` and `jrcxz` only have a short form, so they hop onto a jump that is otherwise skipped.
            const JMP_SHORT: u8 = 0xeb;
            self.code.bytes(&self.source.from(instruction.ip())[..instruction.len() - 1]);
            self.code.bytes(&[2, JMP_SHORT, 5]);
            self.code.jump(0);
        }
        let progress = Progress { outcomes: self.trace.outcomes.and(!is_taken), ..self.progress() };
        self.side_exits.push(SideExit { branch: self.code.position(), way: Way::Direct, target, progress });
        self.trace.outcomes = self.trace.outcomes.and(is_taken);
    }

    fn push_return_address(&mut self, call: &Instruction) {
        self.code.put(Instruction::with1(Code::Push_rm64, near(self.code.cache.address_of(0))));
        self.pushes.push((self.code.position(), call.next_ip()));
    }

    /// A return that is expected to go to `expected`, and is then logged as a taken branch.
    fn write_resume(&mut self, expected: u64) {
        let scratch = self.trace.borrowed.scratch();
        self.code.constant(scratch, expected.wrapping_neg());
        self.code.save(Slot::Rcx, RCX);
        self.mark_effect();
        self.code.load(RCX, at(RSP, 0));
        self.code.lea(RCX, sum(RCX, scratch, 1));
        let branch = self.code.jump_unless_rcx_is_zero(0);
        self.side_exits.push(SideExit { branch, way: Way::Return, target: 0, progress: self.progress() });
        self.code.restore(RCX, Slot::Rcx);
        self.code.lea(RSP, at(RSP, 8));
        self.trace.returns |= 1 << self.trace.outcomes.count;
        self.trace.outcomes = self.trace.outcomes.and(true);
    }

    fn write_indirect(&mut self, instruction: &Instruction) {
        let scratch = self.trace.borrowed.scratch();
        let is_return = matches!(instruction.code(), Code::Retnq | Code::Retnq_imm16);
        if is_return {
            self.code.load(scratch, at(RSP, 0));
        } else if instruction.op0_kind() == OpKind::Register {
            self.code.copy(scratch, instruction.op0_register());
        } else {
            let operand = self.memory_operand(instruction);
            self.code.load(scratch, operand);
        }
        self.mark_effect();
        if is_return {
            self.code.lea(RSP, at(RSP, instruction.stack_pointer_increment()));
        } else if instruction.code() == Code::Call_rm64 {
            self.push_return_address(instruction);
        }
        self.write_exit(if is_return { Way::Return } else { Way::Indirect }, 0, self.progress());
    }

    /// The operand of `instruction`, in a form that can be used from here.
    fn memory_operand(&mut self, instruction: &Instruction) -> MemoryOperand {
        let (scratch, segment_prefix) = (self.trace.borrowed.scratch(), instruction.segment_prefix());
        if instruction.is_ip_rel_memory_operand() {
            self.code.constant(scratch, instruction.ip_rel_memory_address());
            return MemoryOperand { segment_prefix, ..at(scratch, 0) };
        }
        let segment_prefix =
            if matches!(segment_prefix, Register::FS | Register::GS) { segment_prefix } else { Register::None };
        MemoryOperand {
            segment_prefix,
            base: instruction.memory_base(),
            index: instruction.memory_index(),
            scale: instruction.memory_index_scale(),
            displacement: instruction.memory_displacement64() as i64,
            displ_size: instruction.memory_displ_size(),
            is_broadcast: false,
        }
    }

    /// The target of an indirect exit is in the scratch register.
    fn write_exit(&mut self, way: Way, target: u64, progress: Progress) {
        let Progress { outcomes, watched, mut record_bytes, accesses } = progress;
        let is_bare = !self.source.is_volatile && record_bytes == HEADER_BYTES && watched == 0;
        let (cursor, scratch) = (self.trace.borrowed.cursor(), self.trace.borrowed.scratch());
        let (code, is_indirect) = (&mut self.code, matches!(way, Way::Indirect | Way::Return));
        let number = code.cache.exits.len() as u32;
        if is_indirect {
            code.store(at(cursor, record_bytes), scratch);
            record_bytes += 8;
        }
        if way != Way::Changed {
            code.finish_record(cursor, number, record_bytes);
        }
        if !is_indirect {
            code.count_accesses(scratch, accesses.into());
        }
        let mut links = [code.position(); 2];
        if is_indirect {
            code.save(Slot::Rax, RAX);
            code.save(Slot::Rcx, RCX);
            code.count_accesses(RCX, accesses.into());
            code.copy(RAX, scratch);
            code.look_up(scratch);
        } else {
            code.bytes(&NOP5);
        }
        code.save(Slot::Next, cursor);
        code.restore(cursor, Slot::Cursor);
        code.restore(scratch, Slot::Scratch);
        if is_indirect {
            code.jump_to_rcx();
        } else {
            // The number tells the runtime which exit this is, until a jump takes the place of both.
            links[1] = code.position();
            code.bytes(&[INT3]);
            code.bytes(&number.to_le_bytes());
        }
        let Trace { head, first_watched, .. } = self.trace;
        let trace = code.cache.traces.len() as u32;
        let is_plain = way == Way::Direct && is_bare && !self.native.contains(&(target as usize));
        let is_plain_jump = is_indirect && is_bare;
        code.cache.exits.push(Exit {
            head,
            target,
            outcomes,
            trace,
            first_watched,
            links,
            watched,
            way,
            is_plain,
            is_plain_jump,
        });
    }
}
