//! What translated code shares with the runtime for communication traps.
//!
//! Before each access, a trace looks up who has written the page. If that is this thread alone, it enters a write in the
//! table of last writers and goes on. Otherwise it *calls out*: it takes a complete exit and jumps to a routine of the
//! runtime, with all registers as the program has them. The routine jumps back to a stub, which goes on at the same
//! instruction, in a trace whose first check is then passed over.

use std::sync::atomic::{AtomicU64, Ordering};

use bytemuck::Zeroable;
use iced_x86::Register::{RAX, RCX, RDX};
use iced_x86::{Code, Instruction, MemoryOperand};

use crate::Tracer;
use crate::assembler::{Assembler, INT3, near};
use crate::cache::Slot;
use crate::extents::Resolved;
use crate::watch::{Form, Watched};

/// A last writer is a thread's tag above this many bits of a code point.
pub const CODE_BITS: u32 = 47;
pub(crate) const RECENT_PAGES: usize = 1 << 16;

/// Who has written a page.
#[derive(Zeroable)]
#[repr(C)]
pub struct Page {
    /// 0 if no thread has, the tag of the only one, or any other value.
    pub owner: AtomicU64,
    /// The address of a word for each byte. It is set before the page has an owner.
    pub writers: AtomicU64,
}

/// What is special about the instruction that calls out.
pub mod special {
    pub const SYSCALL: u64 = 1;
    /// A repeated comparison, which may end before its count does.
    pub const WHILE_EQUAL: u64 = 2;
    pub const WHILE_UNEQUAL: u64 = 3;
}

/// One thread's own. It lies within reach of translated code.
#[derive(Zeroable)]
#[repr(C)]
pub struct State {
    /// The thread's tag, or one that owns no page, so that each write calls out.
    pub tag: AtomicU64,
    pub thread_pointer: AtomicU64,
    /// Set during a call-out.
    pub is_inside: AtomicU64,
    /// The call-out is to end with a breakpoint.
    pub must_stop: AtomicU64,
    /// Set from the end of a call-out to the check that it stands for. The thread cannot leave meanwhile.
    pub is_passed: AtomicU64,
    /// Set from the check of a repeated string instruction to its end.
    pub is_repeating: AtomicU64,
    pub(crate) flags: AtomicU64,
    /// The instruction that calls out, the return address of its function or 0, and a [`special`] value or 0.
    pub instruction: AtomicU64,
    pub caller: AtomicU64,
    pub special: AtomicU64,
    /// The address of its [`Operands`], which stay there until code is next translated.
    pub operands: AtomicU64,
    pub(crate) record: [AtomicU64; 16],
    /// By the low bits of a page's number, its address and that of its [`Page`].
    pub(crate) recent: [[AtomicU64; 2]; RECENT_PAGES],
}

/// How the accesses of some code are checked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Checks {
    Off,
    On,
    /// Its function's frame has this size. Where that is one word, and for a system call, its caller is responsible.
    ForCaller(usize),
}

/// Decides that for the instruction at an address.
pub type Policy<'a> = &'a mut dyn FnMut(usize) -> Checks;

#[derive(Clone, Copy)]
pub struct Callouts {
    pub state: &'static State,
    /// It keeps all registers, and ends with a jump to [`Tracer::callout_return`].
    pub routine: usize,
}

impl std::fmt::Debug for Callouts {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "Callouts({:#x})", self.routine)
    }
}

#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Operand(Watched);

/// One that is unused neither reads nor writes.
pub type Operands = [Operand; 2];

/// The bytes that an operand stands for.
pub enum Extent {
    Bytes {
        address: u64,
        size: u64,
    },
    /// The first element of a repeated string instruction.
    String {
        address: u64,
        size: u64,
    },
}

impl State {
    /// Lets translated code find `page`, which is the one at `address`.
    #[inline]
    pub fn remember(&self, address: usize, page: &Page) {
        let [start, place] = &self.recent[address / crate::cache::PAGE % RECENT_PAGES];
        place.store(std::ptr::from_ref(page) as u64, Ordering::Relaxed);
        start.store(address as u64, Ordering::Relaxed);
    }

    #[inline]
    fn recorded(&self, offset: u16) -> u64 {
        self.record[usize::from(offset) / 8 % self.record.len()].load(Ordering::Relaxed) >> (offset % 8 * 8)
    }
}

impl Operand {
    pub fn reads(&self) -> bool {
        self.0.reads
    }

    pub fn writes(&self) -> bool {
        self.0.writes
    }

    /// Visits the memory that it is about to use.
    #[inline]
    pub fn each_extent(&self, state: &State, mut visit: impl FnMut(Extent)) {
        let thread_pointer = state.thread_pointer.load(Ordering::Relaxed);
        let resolved = Resolved { access: &self.0, value: |offset| state.recorded(offset), thread_pointer };
        resolved.each_extent(|address, size| match self.0.form {
            Form::String => visit(Extent::String { address, size }),
            _ => visit(Extent::Bytes { address, size }),
        });
    }
}

pub(crate) fn place_of<T>(field: &T) -> MemoryOperand {
    near(std::ptr::from_ref(field) as usize)
}

impl Assembler<'_> {
    pub(crate) fn set(&mut self, word: &AtomicU64, value: u64) {
        self.put(Instruction::with2(Code::Mov_rm64_imm32, place_of(word), value as i32));
    }
}

/// Writes the code that ends a call-out, and gives its address. That also follows the breakpoint at which it may stop.
pub(crate) fn write_return(code: &mut Assembler<'_>, state: &State) -> usize {
    let stop = code.position();
    code.restore(RCX, Slot::Rcx);
    code.set(&state.must_stop, 0);
    code.bytes(&[INT3]);
    let start = code.cache.address_of(code.position());
    code.set(&state.is_passed, 1);
    code.set(&state.is_inside, 0);
    code.save(Slot::Rcx, RCX);
    code.load(RCX, place_of(&state.must_stop));
    code.jump_unless_rcx_is_zero(stop);
    code.save(Slot::Rax, RAX);
    code.load(RAX, place_of(&state.instruction));
    code.save(Slot::Rdx, RDX);
    code.look_up(RDX);
    code.restore(RDX, Slot::Rdx);
    code.jump_to_rcx();
    start
}

impl Tracer {
    /// Where a call-out goes when it is done. It stays valid for good.
    pub fn callout_return(&self) -> usize {
        self.stubs.callout_return
    }

    /// The instruction that has called out, if the call-out has ended with the breakpoint before `address`.
    pub(crate) fn stopped_callout(&self, address: usize) -> Option<usize> {
        let callouts = self.options.callouts.filter(|_| address == self.stubs.callout_return)?;
        Some(callouts.state.instruction.load(Ordering::Relaxed) as usize)
    }

    /// Whether an instruction has been checked and is yet to run.
    pub(crate) fn is_passed(&self) -> bool {
        self.options.callouts.is_some_and(|callouts| callouts.state.is_passed.load(Ordering::Relaxed) != 0)
    }
}
