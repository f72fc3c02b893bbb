//! What the library's hooks call. All of it runs as part of the program, on its stack, and may call libc. It reaches the
//! rest of the runtime through [`enter`](crate::entry::enter).

pub mod allocator;
mod once;
mod printing;
mod streams;
mod sync;
mod threads;
mod unwinding;

pub use self::printing::HeldStream;
pub use self::sync::{Operation, Reports};
pub use self::threads::poll_for_cancellation;
use crate::entry::{Phase, Position, phase};
use crate::traps;

/// A function of glibc that takes up to four integers or pointers.
pub type Function = unsafe extern "C" fn(usize, usize, usize, usize) -> usize;

/// A call of a hooked function, with arguments as the program gave them.
#[derive(Clone, Copy)]
pub struct Invocation {
    function: Function,
    arguments: [usize; 4],
    caller: Position,
}

pub fn set_errno(code: i32) {
    // SAFETY: glibc returns the calling thread's own variable.
    unsafe { *libc::__errno_location() = code };
}

#[inline]
fn is_active() -> bool {
    phase() == Phase::Active && !traps::is_inside()
}

impl Invocation {
    /// # Safety
    /// The program is calling `function` with `arguments`, and the hook that is used suits that function.
    #[inline]
    pub unsafe fn new(function: Function, arguments: [usize; 4], caller: Position) -> Self {
        Self { function, arguments, caller }
    }

    #[inline]
    fn call(self, [a, b, c, d]: [usize; 4]) -> usize {
        // SAFETY: see `new`. Where an argument is replaced, it is by another address of the same object.
        unsafe { (self.function)(a, b, c, d) }
    }

    #[inline]
    pub fn pass_on(self) -> usize {
        self.call(self.arguments)
    }

    #[inline]
    pub fn argument(self, index: usize) -> usize {
        self.arguments[index]
    }
}
