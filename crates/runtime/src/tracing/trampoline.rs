//! The frame under which translated code calls a hook, so that the hook's return leads back to translated code.

use std::arch::global_asm;
use std::sync::atomic::{AtomicUsize, Ordering};

/// How much further up the stack the program's own return address is, for a function that the trampoline has called.
const FRAME_BYTES: usize = 16;

/// Does what `ret` does, or is 0 where `ret` itself will do.
static RETURN: AtomicUsize = AtomicUsize::new(0);

// An unwinder that a hook has started asks the frame's personality routine, whose return brings the unwinder itself
// into translated code, and with it the handlers that it goes on to run.
global_asm!(
    ".globl inspector_trampoline, inspector_trampoline_return",
    ".hidden inspector_trampoline, inspector_trampoline_return",
    "inspector_trampoline:",
    "    .cfi_startproc",
    "    .cfi_personality 0x1b, inspector_trampoline_personality",
    "    push rax",
    "    .cfi_adjust_cfa_offset 8",
    "    call r11",
    "inspector_trampoline_return:",
    "    pop rcx",
    "    .cfi_adjust_cfa_offset -8",
    "2:  mov rcx, [rip + {target}]",
    "    jrcxz 3f",
    "    jmp rcx",
    "3:  ret",
    "    .cfi_endproc",
    "inspector_trampoline_personality:",
    "    .cfi_startproc",
    "    mov eax, {continue_unwinding}",
    "    jmp 2b",
    "    .cfi_endproc",
    target = sym RETURN,
    continue_unwinding = const 8,
);

unsafe extern "C" {
    /// Calls the function in `r11`. Only for assembly to jump to.
    pub fn inspector_trampoline();
    fn inspector_trampoline_return();
}

pub(super) fn address() -> usize {
    inspector_trampoline as unsafe extern "C" fn() as usize
}

pub fn return_through(stub: Option<usize>) {
    RETURN.store(stub.unwrap_or(0), Ordering::SeqCst);
}

/// Where the program's return address is, for a hook whose own is at `entry_stack`.
#[inline(always)]
pub fn programs_slot(entry_stack: usize) -> usize {
    let ours = inspector_trampoline_return as unsafe extern "C" fn() as usize;
    if crate::sys::raw::load::<usize>(entry_stack) == ours { entry_stack + FRAME_BYTES } else { entry_stack }
}

/// Declares `$name` as `$body`, except that the program goes on translated when it returns, if the tracer is on by then.
#[macro_export]
macro_rules! starts_tracing {
    ($name:ident = $body:path) => {
        #[unsafe(naked)]
        extern "C" fn $name() {
            std::arch::naked_asm!("lea r11, [rip + {}]", "jmp {}", sym $body, sym $crate::inspector_trampoline)
        }
    };
}
