//! The code between traces: finding the target of an indirect branch, and the ways to and from native code.
//!
//! During a look-up `rax` holds the target, and the program's `rax` and `rcx` are in their slots.

use bytemuck::Zeroable;
use iced_x86::Register::{R11, RAX, RCX, RDI, RDX, RSP};
use iced_x86::{Code, Encoder, Instruction};

use crate::assembler::{Assembler, INT3, at, sum};
use crate::cache::{Cache, HEADER_BYTES, NATIVE_RETURN, Slot, Trace};
use crate::{Arrival, Options, Tracer, callout};

/// The addresses of the code that outlives every trace.
pub struct Stubs {
    /// Follows the breakpoint at which a look-up fails.
    pub missed: usize,
    pub returning: usize,
    pub calling: usize,
    pub callout_return: usize,
    /// The position of the routine that takes a sample, if any are taken.
    pub sampler: Option<u32>,
    /// How many bytes they take.
    pub end: usize,
}

impl Stubs {
    pub fn write(cache: &mut Cache, encoder: &mut Encoder, options: &Options) -> Self {
        let mut code = Assembler::new(cache, encoder);
        let here = |code: &Assembler<'_>| code.cache.address_of(code.position());
        code.save(Slot::Missed, RAX);
        code.restore(RAX, Slot::Rax);
        code.restore(RCX, Slot::Rcx);
        code.bytes(&[INT3]);
        let missed = here(&code);

        let calling = here(&code);
        code.put(Instruction::with1(Code::Push_r64, RDI));
        let returning = here(&code);
        code.save(Slot::Rax, RAX);
        code.save(Slot::Rcx, RCX);
        code.restore(RCX, Slot::Next);
        code.store(at(RCX, HEADER_BYTES), RSP);
        code.finish_record(RCX, NATIVE_RETURN, HEADER_BYTES + 8);
        code.save(Slot::Next, RCX);
        code.put(Instruction::with1(Code::Pop_r64, RAX));
        code.save(Slot::Rdx, RDX);
        code.look_up(RDX);
        code.restore(RDX, Slot::Rdx);
        code.jump_to_rcx();
        let callout_return = options.callouts.map_or(0, |callouts| callout::write_return(&mut code, callouts.state));
        let sampler = (options.sample_period != 0).then(|| code.write_sampler(options.sample_period));
        Self { missed, returning, calling, callout_return, sampler, end: code.position() as usize }
    }
}

impl Tracer {
    /// Lets indirect branches find the trace `index`.
    pub(crate) fn write_look_up(&mut self, index: usize) {
        let Trace { head, entry, .. } = self.cache.traces[index];
        let mut code = self.assembler();
        let start = code.position();
        let rest_of_chain = std::mem::replace(&mut code.cache.look_up[head as u16 as usize], start);
        code.constant(RCX, head.wrapping_neg());
        code.lea(RCX, sum(RCX, RAX, 1));
        code.jump_unless_rcx_is_zero(rest_of_chain);
        code.restore(RAX, Slot::Rax);
        code.restore(RCX, Slot::Rcx);
        code.jump(entry);
    }

    /// Makes an empty trace that leads to the native code at `address`, and gives its index.
    pub(crate) fn write_way_out(&mut self, address: usize) -> usize {
        let (is_return, trampoline) = (self.arrival == Arrival::LookUp { is_return: true }, self.options.trampoline);
        let mut code = self.assembler();
        let entry = code.position();
        if !is_return {
            code.constant(R11, address as u64);
        }
        code.jump_far(if is_return { address } else { trampoline });
        self.cache.add(Trace { head: address as u64, entry, body: entry, stubs: entry, ..Trace::zeroed() })
    }
}
