//! The few steps that must be written in assembly: changing stacks, blocking without losing a signal, and leaving a
//! signal handler.

use std::arch::{asm, global_asm};
use std::sync::atomic::AtomicU32;

use super::context::{AlternateStack, Context, Register};
use super::{SysResult, decode};

const NOT_STARTED: usize = -512isize as usize;
const RESTARTABLE: usize = -513isize as usize;

global_asm!(
    ".macro inspector_label name",
    ".globl \\name",
    ".hidden \\name",
    "\\name:",
    ".endm",
    // (flag, number, arguments). `syscall` leaves its return address in rcx, which tells a call that the kernel wound
    // back from one that never began.
    "inspector_label inspector_blocking_call",
    "    mov r11, rdi",
    "    mov rax, rsi",
    "    mov rdi, [rdx]",
    "    mov rsi, [rdx + 8]",
    "    mov r10, [rdx + 24]",
    "    mov r8, [rdx + 32]",
    "    mov r9, [rdx + 40]",
    "    mov rdx, [rdx + 16]",
    "    xor ecx, ecx",
    "inspector_label inspector_blocking_check",
    "    cmp dword ptr [r11], 0",
    "    jne 2f",
    "    syscall",
    "inspector_label inspector_blocking_done",
    "    ret",
    "2:  mov rax, {not_started}",
    "    ret",
    // (context, flag, attend): returns to the context once the flag is clear.
    "inspector_label inspector_resume",
    "    mov rsp, rdi",
    "    mov rbx, rsi",
    "    mov rbp, rdx",
    "inspector_label inspector_resume_check",
    "    cmp dword ptr [rbx], 0",
    "    jne 3f",
    "    mov eax, {sigreturn}",
    "    syscall",
    "inspector_label inspector_resume_done",
    "3:  mov rdi, rsp",
    "    call rbp",
    "    jmp inspector_resume_check",
    "inspector_label inspector_restorer",
    "    mov eax, {sigreturn}",
    "    syscall",
    "    ud2",
    not_started = const NOT_STARTED as isize,
    sigreturn = const libc::SYS_rt_sigreturn,
);

unsafe extern "C" {
    fn inspector_blocking_call(flag: *const u32, number: i64, arguments: *const usize) -> usize;
    fn inspector_blocking_check();
    fn inspector_blocking_done();
    fn inspector_resume(context: *mut Context, flag: *const u32, attend: extern "C" fn(&mut Context)) -> !;
    fn inspector_resume_check();
    fn inspector_resume_done();
    fn inspector_restorer();
}

fn label(label: unsafe extern "C" fn()) -> usize {
    label as usize
}

/// The address that our own signal handlers return to.
pub fn restorer() -> usize {
    label(inspector_restorer)
}

/// How a call that may block came out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Done(SysResult),
    /// A signal came first.
    NotStarted,
    /// A signal interrupted it, and the kernel would start it again under `SA_RESTART`.
    Restartable,
}

impl Outcome {
    pub fn was_interrupted(self) -> bool {
        matches!(self, Self::NotStarted | Self::Restartable | Self::Done(Err(super::EINTR)))
    }
}

/// Makes a system call unless `flag` is set, or is set by a handler that calls [`divert`].
pub fn blocking_call(flag: &AtomicU32, number: i64, arguments: [usize; 6]) -> Outcome {
    // SAFETY: the routine follows the C convention and makes one system call, as `sys::call` does.
    match unsafe { inspector_blocking_call(flag.as_ptr(), number, arguments.as_ptr()) } {
        NOT_STARTED => Outcome::NotStarted,
        RESTARTABLE => Outcome::Restartable,
        raw => Outcome::Done(decode(raw)),
    }
}

/// For a handler that has set the flag: makes interrupted runtime code notice it, if it had already looked.
pub fn divert(interrupted: &mut Context) {
    let position = interrupted[Register::Rip];
    let done = label(inspector_blocking_done);
    if (label(inspector_blocking_check)..done).contains(&position) {
        interrupted[Register::Rax] = if interrupted[Register::Rcx] == done { RESTARTABLE } else { NOT_STARTED };
        interrupted[Register::Rip] = done;
    } else if (label(inspector_resume_check)..label(inspector_resume_done)).contains(&position) {
        interrupted[Register::Rip] = label(inspector_resume_check);
    }
}

/// Continues at `context`, which lies on the current stack, calling `attend` first for as long as `flag` is set.
pub fn resume(context: &mut Context, flag: &'static AtomicU32, attend: extern "C" fn(&mut Context)) -> ! {
    // SAFETY: the frames given up own nothing, and the kernel checks the context.
    unsafe { inspector_resume(context, flag.as_ptr(), attend) }
}

/// Continues at `context`.
pub fn resume_now(context: &mut Context) -> ! {
    static NEVER_SET: AtomicU32 = AtomicU32::new(0);
    extern "C" fn never_called(_: &mut Context) {}
    resume(context, &NEVER_SET, never_called)
}

/// Runs `work` on the stack that ends at `top`. The closure is read before it starts, and the result is written after
/// it ends; in between the old stack is not touched, unless the closure holds references into it.
///
/// # Safety
/// The stack is mapped, aligned and not in use.
#[inline(always)]
pub unsafe fn on_stack<R, F: FnOnce() -> R>(top: usize, work: F) -> R {
    use std::mem::{ManuallyDrop, MaybeUninit};
    use std::sync::atomic::{Ordering, compiler_fence};

    unsafe extern "C" fn run<R, F: FnOnce() -> R>(work: *const F, result: *mut R) {
        // SAFETY: `on_stack` gives up the closure, and provides the place for the result.
        unsafe {
            let work = work.read();
            compiler_fence(Ordering::SeqCst);
            let value = work();
            compiler_fence(Ordering::SeqCst);
            result.write(value);
        }
    }

    let work = ManuallyDrop::new(work);
    let mut result = MaybeUninit::<R>::uninit();
    // SAFETY: the caller vouches for the stack, r12 survives the call, and `run` fills in the result.
    unsafe {
        asm!(
            "mov r12, rsp",
            "mov rsp, {top}",
            "call {run}",
            "mov rsp, r12",
            top = in(reg) top,
            run = sym run::<R, F>,
            in("rdi") &raw const *work,
            in("rsi") result.as_mut_ptr(),
            out("r12") _,
            clobber_abi("C"),
        );
        result.assume_init()
    }
}

/// Starts a kernel task that runs `entry(argument)` on the stack that ends at `top`, and returns its id.
///
/// # Safety
/// The stack is the new task's alone, and the two words stay valid for as long as `flags` has the kernel use them.
pub unsafe fn clone_onto(
    flags: i32,
    top: usize,
    [parent_word, child_word]: [usize; 2],
    entry: extern "C" fn(usize) -> !,
    argument: usize,
) -> SysResult {
    let result: usize;
    // SAFETY: the child never leaves the assembly block, so it uses nothing of this frame.
    unsafe {
        asm!(
            "syscall",
            "test rax, rax",
            "jnz 2f",
            "xor ebp, ebp",
            "mov rdi, r13",
            "call r12",
            "2:",
            inlateout("rax") libc::SYS_clone => result,
            in("rdi") flags as u32 as usize, in("rsi") top, in("rdx") parent_word, in("r10") child_word,
            in("r12") entry, in("r13") argument,
            lateout("rcx") _, lateout("r11") _,
        );
    }
    decode(result)
}

/// `sigaltstack`, for a task that is on the stack which it replaces. All signals are blocked.
pub fn set_alternate_stack_from_elsewhere(stack: &AlternateStack) {
    // SAFETY: nothing uses the stack pointer while it is null.
    unsafe {
        asm!(
            "mov r12, rsp",
            "xor esp, esp",
            "syscall",
            "mov rsp, r12",
            inlateout("rax") libc::SYS_sigaltstack => _,
            in("rdi") stack, in("rsi") 0,
            out("r12") _, lateout("rcx") _, lateout("r11") _,
        );
    }
}
