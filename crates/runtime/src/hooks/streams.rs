//! Streams that work on the program's own memory, under a lock of glibc's that the runtime does not see.

use inspector_format::event::Event;
use inspector_format::note::SwitchReason;

use super::{Invocation, is_active};
use crate::entry::enter;
use crate::memory::regions::Tracking;
use crate::sys::{Span, raw};

impl Invocation {
    /// A call that gives a `FILE` the program's own memory: `length` bytes at the argument `address`.
    pub fn lend_to_stream(self, address: usize, length: usize) -> usize {
        let span = Span::at(self.arguments[address], length);
        if is_active() && span.start != 0 {
            self.lend(span);
        }
        self.pass_on()
    }

    fn lend(self, span: Span) {
        enter(self.caller, move |thread| {
            thread.share(span, Tracking::WriteThrough);
            thread.log.push(Event::Lent { address: span.start as u64, length: span.len() as u64 });
        });
    }

    /// `open_memstream`, which updates two of the program's variables at each flush.
    pub fn open_growing_stream(self) -> usize {
        for variable in self.arguments.into_iter().take(if is_active() { 2 } else { 0 }) {
            self.lend(Span::at(variable, 8));
        }
        self.pass_on()
    }

    /// `fopencookie`, whose functions may touch any memory under the stream's lock.
    pub fn open_custom_stream(self) -> usize {
        /// `cookie_io_functions_t`, which is passed on the stack.
        #[repr(C)]
        struct Functions([usize; 4]);
        if is_active() {
            enter(self.caller, |thread| thread.switch_model(SwitchReason::CustomStream));
        }
        // SAFETY: this is the hidden function's signature.
        let open: extern "C" fn(usize, usize, Functions) -> usize = unsafe { std::mem::transmute(self.function) };
        open(self.arguments[0], self.arguments[1], Functions(raw::load(self.caller.stack)))
    }
}
