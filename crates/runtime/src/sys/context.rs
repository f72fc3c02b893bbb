//! The registers of interrupted code, as the kernel lays them out.

use std::ops::{Index, IndexMut};

use bytemuck::{Pod, Zeroable};

use super::{Span, raw};

/// Enough for every state component that `xsave` has today.
const LARGEST_VECTOR_STATE: usize = 12 << 10;
const LEGACY_VECTOR_STATE: usize = 512;

#[derive(Clone, Copy)]
pub enum Register {
    R8 = 0,
    R9 = 1,
    R10 = 2,
    R11 = 3,
    Rdi = 8,
    Rsi = 9,
    Rbp = 10,
    Rdx = 12,
    Rax = 13,
    Rcx = 14,
    Rsp = 15,
    Rip = 16,
    Flags = 17,
    FaultCode = 19,
}

/// `stack_t`.
#[derive(Debug, Clone, Copy, Default, Zeroable, Pod)]
#[repr(C)]
pub struct AlternateStack {
    pub start: usize,
    pub flags: i32,
    pub padding: i32,
    pub size: usize,
}

impl AlternateStack {
    pub fn of(span: Span) -> Self {
        let flags = if span.is_empty() { libc::SS_DISABLE } else { 0 };
        Self { start: span.start, flags, padding: 0, size: span.len() }
    }

    /// Whether a stack pointer is on it.
    pub fn holds(&self, pointer: usize) -> bool {
        pointer > self.start && pointer - self.start <= self.size
    }
}

/// The kernel's `ucontext`.
#[derive(Clone, Copy, Zeroable, Pod)]
#[repr(C)]
pub struct Context {
    flags: usize,
    link: usize,
    pub stack: AlternateStack,
    pub registers: [usize; 23],
    pub vector_state: usize,
    reserved: [usize; 8],
    pub mask: u64,
}

impl Index<Register> for Context {
    type Output = usize;

    #[inline]
    fn index(&self, register: Register) -> &usize {
        &self.registers[register as usize]
    }
}

impl IndexMut<Register> for Context {
    #[inline]
    fn index_mut(&mut self, register: Register) -> &mut usize {
        &mut self.registers[register as usize]
    }
}

impl Context {
    pub fn general_registers(&self) -> [usize; 16] {
        std::array::from_fn(|index| self.registers[index])
    }

    pub fn traced_registers(&mut self) -> &mut inspector_tracer::Registers {
        self.registers.first_chunk_mut().expect("they come first")
    }

    pub fn syscall_arguments(&self) -> [usize; 6] {
        use Register::*;
        [Rdi, Rsi, Rdx, R10, R8, R9].map(|register| self[register])
    }

    /// Where the floating-point and vector registers are saved.
    pub fn vector_span(&self) -> Span {
        const SOFTWARE_BYTES: usize = 464;
        const EXTENDED: u32 = 0x4650_5853;
        let [magic, size] = raw::load::<[u32; 2]>(self.vector_state + SOFTWARE_BYTES);
        Span::at(self.vector_state, if magic == EXTENDED { size as usize } else { LEGACY_VECTOR_STATE })
    }

    /// The sixteen `xmm` registers.
    pub fn vector_registers(&self) -> &[u8] {
        raw::bytes(Span::at(self.vector_state + 160, 256))
    }

    /// Sets the state that a signal handler starts with: default rounding, an empty x87 stack, no stepping.
    pub fn reset_for_handler(&mut self) {
        const TRAP_DIRECTION_AND_RESUME: usize = 0x1_0500;
        self[Register::Flags] &= !TRAP_DIRECTION_AND_RESUME;
        raw::store(self.vector_state, [0x37fu16, 0, 0]);
        raw::store(self.vector_state + 24, 0x1f80u32);
    }
}

/// A context together with its vector registers.
#[derive(Zeroable)]
#[repr(C, align(64))]
pub struct SavedContext {
    /// A signal that arrives while this is being resumed builds its frame below `context`, so that comes first.
    pub context: Context,
    vectors: Vectors,
}

#[derive(Zeroable)]
#[repr(align(64))]
struct Vectors([u8; LARGEST_VECTOR_STATE]);

impl SavedContext {
    pub fn save(&mut self, context: &Context) {
        let vectors = raw::bytes(context.vector_span());
        self.vectors.0[..vectors.len()].copy_from_slice(vectors);
        self.context = *context;
    }

    pub fn restore(&mut self) -> &mut Context {
        self.context.vector_state = self.vectors.0.as_mut_ptr() as usize;
        &mut self.context
    }
}
