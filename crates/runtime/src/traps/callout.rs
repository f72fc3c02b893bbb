//! The routine that translated code calls out to, and what it makes of the instruction that is about to run.

use std::arch::global_asm;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytemuck::Zeroable;
use inspector_tracer::Registers;
use inspector_tracer::callout::{Extent, Operands, State, special};

use super::access::{Access, Kind};
use super::{STACK_BYTES, local};
use crate::entry::{Position, enter};
use crate::sys::context::Register::{self, Flags, Rax, Rcx, Rdi, Rdx, Rip, Rsi};
use crate::sys::{PAGE, Span};
use crate::threads::Thread;

/// Up to this length, it is not worth asking whether an access will run off its mapping.
const LONGEST_UNCHECKED: usize = 16 * PAGE;

static STACK_TOP: AtomicUsize = AtomicUsize::new(0);
static PROGRAMS_STACK: AtomicUsize = AtomicUsize::new(0);
static WAY_BACK: AtomicUsize = AtomicUsize::new(0);

// The frame holds 16 vector registers, and above them the general ones in the kernel's order. It unwinds as a signal's
// frame does, so a plug-in can take a backtrace of the program.
global_asm!(
    ".macro inspector_saved_at column, offset",
    "    .cfi_escape 0x10, \\column, 3, 0x77, (\\offset) & 0x7f | 0x80, (\\offset) >> 7",
    ".endm",
    ".globl inspector_callout",
    ".hidden inspector_callout",
    "inspector_callout:",
    "    mov [rip + {programs_stack}], rsp",
    "    mov rsp, [rip + {stack_top}]",
    "    pushfq",
    "    push 0",
    "    push qword ptr [rip + {programs_stack}]",
    ".irp register, rcx, rax, rdx, rbx, rbp, rsi, rdi, r15, r14, r13, r12, r11, r10, r9, r8",
    "    push \\register",
    ".endr",
    "    mov rdi, rsp",
    "    sub rsp, 256",
    ".irp number, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15",
    "    movaps [rsp + 16 * \\number], xmm\\number",
    ".endr",
    "    cld",
    "    .cfi_startproc simple",
    "    .cfi_signal_frame",
    "    .cfi_personality 0x1b, inspector_callout_personality",
    "    .cfi_escape 0x0f, 4, 0x77, (376 & 0x7f) | 0x80, 376 >> 7, 0x06",
    ".set .Lsaved, 256",
    ".irp column, 8, 9, 10, 11, 12, 13, 14, 15, 5, 4, 6, 3, 1, 0, 2, 7, 16",
    "    inspector_saved_at \\column, .Lsaved",
    ".set .Lsaved, .Lsaved + 8",
    ".endr",
    "    call {called_out}",
    "    nop",
    "    .cfi_endproc",
    ".irp number, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15",
    "    movaps xmm\\number, [rsp + 16 * \\number]",
    ".endr",
    "    add rsp, 256",
    // `popfq` is slow, so the direction, overflow and other flags are restored in turn.
    "    mov eax, [rsp + 136]",
    "    test ah, 4",
    "    jz 2f",
    "    std",
    "2:  xchg al, ah",
    "    and al, 8",
    "    add al, 0x7f",
    "    sahf",
    ".irp register, r8, r9, r10, r11, r12, r13, r14, r15, rdi, rsi, rbp, rbx, rdx, rax, rcx, rsp",
    "    pop \\register",
    ".endr",
    "    jmp [rip + {way_back}]",
    "inspector_callout_personality:",
    "    lea r11, [rip + {unwinding}]",
    "    jmp {trampoline}",
    programs_stack = sym PROGRAMS_STACK,
    stack_top = sym STACK_TOP,
    way_back = sym WAY_BACK,
    called_out = sym called_out,
    unwinding = sym unwinding,
    trampoline = sym crate::inspector_trampoline,
);

unsafe extern "C" {
    fn inspector_callout();
}

pub fn address() -> usize {
    inspector_callout as unsafe extern "C" fn() as usize
}

#[derive(Zeroable)]
pub struct Local {
    stack_middle: AtomicUsize,
    /// The last `syscall` instruction, and its code point.
    syscall: [AtomicUsize; 2],
    /// Where a string instruction had got to when the thread was taken out of it.
    interrupted: [AtomicUsize; 4],
}

/// The program's registers, and then its flags.
struct Frame([usize; 18]);

impl Frame {
    #[inline]
    fn get(&self, register: Register) -> usize {
        self.0[register as usize]
    }
}

fn progress(registers: &[usize]) -> [usize; 4] {
    [Rip, Rcx, Rsi, Rdi].map(|register| registers[register as usize])
}

impl Local {
    pub fn code_of_syscall(&self, instruction: usize) -> usize {
        if self.syscall[0].load(Relaxed) == instruction { self.syscall[1].load(Relaxed) } else { instruction }
    }

    /// The rest of a string instruction has had its traps. Checking it again could take longer than the next signal.
    pub fn note_interruption(&self, state: &State, registers: &Registers) {
        if state.is_repeating.swap(0, Relaxed) != 0 {
            self.interrupted.iter().zip(progress(registers)).for_each(|(word, value)| word.store(value, Relaxed));
        }
    }

    #[inline]
    fn is_resumed(&self, frame: &Frame) -> bool {
        let is_same = self.interrupted.iter().zip(progress(&frame.0)).all(|(word, value)| word.load(Relaxed) == value);
        is_same && self.interrupted[0].swap(0, Relaxed) != 0
    }
}

pub(super) fn start_thread(local: &super::Local, stack: Span, way_back: usize) {
    local.callout.stack_middle.store(stack.end - STACK_BYTES / 2, Relaxed);
    local.callout.interrupted[0].store(0, Relaxed);
    STACK_TOP.store(stack.end, Relaxed);
    WAY_BACK.store(way_back, Relaxed);
}

/// The thread has been cancelled. The unwinder goes on translated, and its own call-outs must spare its frames.
extern "C" fn unwinding() -> i32 {
    const CONTINUE_UNWINDING: i32 = 8;
    if let Some(local) = local() {
        STACK_TOP.store(local.callout.stack_middle.load(Relaxed), Relaxed);
        local.return_to_program();
    }
    CONTINUE_UNWINDING
}

extern "C" fn called_out(frame: *mut [usize; 18]) {
    let Some(local) = local() else { return };
    let state = &local.state;
    let [instruction, caller] = [&state.instruction, &state.caller].map(|word| word.load(Relaxed) as usize);
    // SAFETY: the routine passes its frame, and translated code has just pointed at the operands.
    let (frame, mut operands) = unsafe {
        (&raw mut (*frame)[Rip as usize]).write_volatile(instruction);
        (Frame(*frame), *(state.operands.load(Relaxed) as *const Operands))
    };
    let code = if caller == 0 { instruction } else { caller - 1 };
    local.follow_start(instruction);
    if state.special.load(Relaxed) == special::SYSCALL {
        return local.before_syscall(&frame, code);
    }
    if local.callout.is_resumed(&frame) {
        return;
    }
    if operands[0].writes() {
        operands.reverse();
    }
    let mut elements = None;
    for operand in &operands {
        let kind = match (operand.reads(), operand.writes()) {
            (false, false) => continue,
            (true, false) => Kind::Read,
            (false, true) => Kind::Write,
            (true, true) => Kind::Update,
        };
        operand.each_extent(state, |extent| {
            let span = match extent {
                Extent::Bytes { address, size } => Span::at(address as usize, size as usize),
                Extent::String { address, size } => {
                    let string = Walk::of(&frame, address as usize, size as usize);
                    let count = *elements.get_or_insert_with(|| local.repetitions(&frame, &operands, string.size));
                    local.mapped_part(string, count)
                }
            };
            local.access(Access { span, kind, instruction, code });
            if let Some(page) = local.shared().table.page(span.start) {
                state.remember(span.start & !(PAGE - 1), page);
            }
        });
    }
}

/// The elements of a string, in the order of their use.
#[derive(Clone, Copy)]
struct Walk {
    first: usize,
    size: usize,
    is_backward: bool,
}

impl Walk {
    fn of(frame: &Frame, first: usize, size: usize) -> Self {
        const DIRECTION: usize = 1 << 10;
        Self { first, size, is_backward: frame.get(Flags) & DIRECTION != 0 }
    }

    fn span(self, count: usize) -> Span {
        let (bytes, top) = (count.saturating_mul(self.size), self.first.saturating_add(self.size));
        if self.is_backward { Span::new(top.saturating_sub(bytes), top) } else { Span::at(self.first, bytes) }
    }

    /// The element `index`, if it can be read.
    fn read(self, index: usize, thread: &mut Thread) -> Option<usize> {
        let (mut bytes, offset) = ([0; 8], index * self.size);
        let address = if self.is_backward { self.first.checked_sub(offset) } else { self.first.checked_add(offset) };
        thread.read_bytes(address?, &mut bytes[..self.size]).ok().map(|()| usize::from_le_bytes(bytes))
    }
}

impl super::Local {
    fn in_runtime<R>(&self, work: impl FnOnce(&mut Thread) -> R + Copy + 'static) -> R {
        self.as_ordinary_code(|| enter(Position::default(), work))
    }

    /// How many elements a repeated string instruction is going to use.
    fn repetitions(&self, frame: &Frame, operands: &Operands, size: usize) -> usize {
        let (count, special) = (frame.get(Rcx), self.state.special.load(Relaxed));
        if special == 0 {
            return count;
        }
        let [source, target] = [Rsi, Rdi].map(|pointer| Walk::of(frame, frame.get(pointer), size));
        // A scan has only one string, and compares that with `rax`.
        let scanned = operands.iter().any(|it| !it.reads()).then(|| frame.get(Rax) & usize::MAX >> (64 - 8 * size));
        self.in_runtime(move |thread| {
            let is_last = |&index: &usize| {
                let pair = scanned.or_else(|| source.read(index, thread)).zip(target.read(index, thread));
                pair.is_none_or(|(one, other)| (one == other) != (special == special::WHILE_EQUAL))
            };
            (0..count).find(is_last).map_or(count, |last| last + 1)
        })
    }

    /// The bytes of `count` elements, up to where the instruction would fault. A wrong count can be enormous.
    fn mapped_part(&self, string: Walk, count: usize) -> Span {
        let span = string.span(count);
        if span.len() <= LONGEST_UNCHECKED {
            return span;
        }
        self.in_runtime(move |thread| {
            let mut reached = Span::at(string.first, 0);
            while !reached.covers(span) {
                let next =
                    if string.is_backward && !reached.is_empty() { reached.start.wrapping_sub(1) } else { reached.end };
                let Some(region) = thread.region_at(next).filter(|region| region.protection != 0) else { break };
                let Some(used) = crate::heap::used_parts(region.span).find(|part| part.contains(next)) else { break };
                reached = reached.hull(used);
            }
            span.clip(reached)
        })
    }

    fn before_syscall(&self, frame: &Frame, code: usize) {
        let instruction = frame.get(Rip);
        self.callout.syscall.iter().zip([instruction, code]).for_each(|(word, value)| word.store(value, Relaxed));
        match frame.get(Rax) as i64 {
            libc::SYS_exit => self.end_thread(),
            libc::SYS_exit_group => self.end_process(),
            libc::SYS_write | libc::SYS_pwrite64 | libc::SYS_sendto => {
                let buffer = Walk { first: frame.get(Rsi), size: 1, is_backward: false };
                self.access(Access {
                    span: self.mapped_part(buffer, frame.get(Rdx)),
                    kind: Kind::Read,
                    instruction,
                    code,
                });
            }
            _ => {}
        }
    }
}
