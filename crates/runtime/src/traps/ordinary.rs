//! Runs ordinary code, which may call libc, between any two instructions of the program.

use std::arch::asm;
use std::cell::UnsafeCell;
use std::ffi::c_int;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, compiler_fence};

use bytemuck::Zeroable;

use super::Local;
use crate::entry::{ATTENTION, Position, enter};
use crate::sys::{self, text};

/// The x87, SSE, AVX and AVX-512 registers.
const COMPONENTS: u32 = 0xe7;
const CANCEL_DISABLE: c_int = 1;
static DEFAULT_MXCSR: u32 = 0x1f80;

unsafe extern "C" {
    fn pthread_setcancelstate(state: c_int, old: *mut c_int) -> c_int;
}

#[derive(Zeroable)]
#[repr(C, align(64))]
pub struct Vectors {
    saved: UnsafeCell<[u8; 4096]>,
    are_saved: AtomicBool,
}

/// A call-out saves only the SSE registers for itself, and leaves the rest to `xsave`.
pub fn check_processor() {
    if cfg!(target_feature = "avx") || !std::arch::is_x86_feature_detected!("xsave") {
        text::complain(format_args!("`--traps` needs a processor with xsave, and a build of Inspector without AVX"));
        sys::exit_process(125);
    }
}

impl Local {
    /// Keeps the registers and `errno` from `work`, and signals and cancellation from the thread meanwhile.
    #[inline(never)]
    pub(super) fn as_ordinary_code<R>(&self, work: impl FnOnce() -> R) -> R {
        let was_inside = self.is_inside();
        self.state.is_inside.store(1, Relaxed);
        compiler_fence(SeqCst);
        if self.is_in_plugin() {
            return work();
        }
        self.vectors.are_saved.store(true, Relaxed);
        let (saved, mut cancellation) = (self.vectors.saved.get(), 0);
        // SAFETY: the area is aligned, large enough, and this thread's alone. The compiler is told that no vector register
        // survives either block. glibc gives the thread's own `errno`.
        let result = unsafe {
            asm!("xsave64 [rdi]", "fninit", "ldmxcsr [rsi]", in("rdi") saved, in("rsi") &raw const DEFAULT_MXCSR,
                in("eax") COMPONENTS, in("edx") 0, clobber_abi("C"));
            let errno = *libc::__errno_location();
            pthread_setcancelstate(CANCEL_DISABLE, &raw mut cancellation);
            let result = work();
            // An asynchronous cancellation that has come meanwhile unwinds from here.
            pthread_setcancelstate(cancellation, &raw mut cancellation);
            *libc::__errno_location() = errno;
            asm!("xrstor64 [rdi]", in("rdi") saved, in("eax") COMPONENTS, in("edx") 0, clobber_abi("C"));
            result
        };
        self.vectors.are_saved.store(false, Relaxed);
        if !was_inside {
            self.return_to_program();
        }
        result
    }

    /// Lets in the signals that have been held back.
    pub(super) fn return_to_program(&self) {
        self.vectors.are_saved.store(false, Relaxed);
        compiler_fence(SeqCst);
        self.state.is_inside.store(0, Relaxed);
        if self.state.must_stop.swap(0, SeqCst) != 0 {
            enter(Position::default(), |_| ATTENTION.store(1, Relaxed));
        }
    }

    pub(super) fn is_in_plugin(&self) -> bool {
        self.vectors.are_saved.load(Relaxed)
    }
}
