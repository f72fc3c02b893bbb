//! `pthread_testcancel`. Only deterministic mode stands in for it.

use inspector_runtime::Position;
use inspector_runtime::hooks::poll_for_cancellation;

use crate::hook::{Next, StandIn};

static NEXT: Next = Next::named("pthread_testcancel\0");
pub static HOOKS: &[StandIn] = &[(&NEXT, hook)];

/// Passes the two registers from which the caller's stack can be unwound.
#[unsafe(naked)]
extern "C" fn hook() {
    std::arch::naked_asm!(".cfi_startproc", "mov rdi, rsp", "mov rsi, rbp", "jmp {}", ".cfi_endproc", sym body)
}

extern "C" fn body(stack: usize, frame: usize) {
    poll_for_cancellation(Position::of_caller(stack, frame));
    // SAFETY: it takes no arguments, and no frame of ours has anything to drop.
    unsafe { NEXT.function()(0, 0, 0, 0) };
}
