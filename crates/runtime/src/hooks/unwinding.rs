//! Calls a function so that the runtime hears of a cancellation or an exception that unwinds out of it.

use std::arch::global_asm;

use super::once::finish_initialiser;
use super::{Function, is_active};
use crate::entry::{Position, enter};

// Calls the fifth argument with the first four, in a frame whose personality routine learns of any unwinding through it.
global_asm!(
    ".macro inspector_guarded name, personality",
    ".globl \\name",
    ".hidden \\name",
    "\\name:",
    "    .cfi_startproc",
    "    .cfi_personality 0x1b, \\personality",
    "    push rax",
    "    .cfi_adjust_cfa_offset 8",
    "    call r8",
    "    pop rcx",
    "    .cfi_adjust_cfa_offset -8",
    "    ret",
    "    .cfi_endproc",
    ".endm",
    "inspector_guarded inspector_cancellable, {cancelled}",
    "inspector_guarded inspector_initialising, {initialiser_threw}",
    cancelled = sym cancelled,
    initialiser_threw = sym initialiser_threw,
);

unsafe extern "C" {
    pub fn inspector_cancellable(a: usize, b: usize, c: usize, d: usize, function: Function) -> usize;
    pub fn inspector_initialising(a: usize, b: usize, c: usize, d: usize, routine: usize);
}

fn when_unwinding(actions: i32, cleanup: impl FnOnce()) -> i32 {
    const CLEANUP_PHASE: i32 = 2;
    const CONTINUE_UNWINDING: i32 = 8;
    if actions & CLEANUP_PHASE != 0 && is_active() {
        cleanup();
    }
    CONTINUE_UNWINDING
}

/// By now glibc has taken a condition's mutex back, and the program's cleanup handlers have yet to run.
extern "C" fn cancelled(_: i32, actions: i32) -> i32 {
    when_unwinding(actions, || enter(Position::default(), |thread| thread.abandon_call()))
}

extern "C" fn initialiser_threw(_: i32, actions: i32) -> i32 {
    when_unwinding(actions, || {
        finish_initialiser();
        enter(Position::default(), |thread| _ = thread.sync.onces.pop());
    })
}
