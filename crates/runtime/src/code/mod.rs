//! The program's machine code: its modules, its call stacks, and the instructions that isolation would break.

pub mod atomics;
pub mod emulate;
mod frames;
pub mod instruction;
pub mod modules;
pub mod spin;
pub mod unwind;
