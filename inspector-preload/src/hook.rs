//! Declares hooks.

use std::ffi::CStr;
use std::sync::atomic::{AtomicUsize, Ordering};

use inspector_runtime::hooks::Function;

/// The definition that a hook hides.
pub struct Next {
    pub name: &'static CStr,
    address: AtomicUsize,
}

impl Next {
    pub const fn named(name: &'static str) -> Self {
        let Ok(name) = CStr::from_bytes_with_nul(name.as_bytes()) else { panic!("the name must end with a NUL") };
        Self { name, address: AtomicUsize::new(0) }
    }

    #[inline]
    pub fn address(&self) -> usize {
        match self.address.load(Ordering::Relaxed) {
            0 => self.look_up(),
            address => address,
        }
    }

    #[cold]
    fn look_up(&self) -> usize {
        // Before version 2.36, glibc finds the oldest version of a symbol, which for conditions is another type.
        // SAFETY: both names are C strings.
        let current =
            self.name.to_bytes().starts_with(b"pthread_cond_").then(|| unsafe {
                libc::dlvsym(libc::RTLD_NEXT, self.name.as_ptr(), c"GLIBC_2.3.2".as_ptr()) as usize
            });
        let address =
            current.filter(|&address| address != 0).unwrap_or_else(|| inspector_runtime::next_symbol(self.name));
        self.address.store(address, Ordering::Relaxed);
        address
    }

    #[inline]
    pub fn function(&self) -> Function {
        // SAFETY: a program can only be calling a function that its libc has.
        unsafe { std::mem::transmute::<usize, Function>(self.address()) }
    }
}

/// A hook that is not exported, with the definition that it is to stand in for.
pub type StandIn = (&'static Next, extern "C" fn());

/// Exports each name as a function of up to four integers. Its body sees an `Invocation` of the hidden definition, and
/// the caller's position. `NEXT` lists the hidden definitions.
macro_rules! hooks {
    (|$call:ident, $caller:ident| $($($name:ident)|+ => $body:expr,)*) => {
        pub static NEXT: &[&$crate::hook::Next] = &[$($(&$name::NEXT,)+)*];

        $($(
            mod $name {
                #[allow(unused_imports, reason = "for the body")]
                use super::*;

                pub static NEXT: $crate::hook::Next = $crate::hook::Next::named(concat!(stringify!($name), "\0"));

                /// Adds the two registers from which the caller's stack can be unwound.
                #[unsafe(naked)]
                #[unsafe(no_mangle)]
                extern "C" fn $name() {
                    std::arch::naked_asm!(".cfi_startproc", "mov r8, rsp", "mov r9, rbp", "jmp {}", ".cfi_endproc", sym body)
                }

                extern "C" fn body(a: usize, b: usize, c: usize, d: usize, stack: usize, frame: usize) -> usize {
                    let $caller = inspector_runtime::Position::of_caller(stack, frame);
                    // SAFETY: the program is making this call, and the table pairs each function with its hook.
                    let $call = unsafe { inspector_runtime::hooks::Invocation::new(NEXT.function(), [a, b, c, d], $caller) };
                    $body
                }
            }
        )+)*
    };
}
pub(crate) use hooks;
