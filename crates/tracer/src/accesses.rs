//! Works out the accesses of a run from its record, and gathers them into batches.

use std::mem::offset_of;

use bytemuck::Zeroable;

use crate::Output;
use crate::callers::Callers;
use crate::extents::resolve;
use crate::shadow::Shadow;
use crate::watch::{Form, Watched};

#[derive(Zeroable)]
pub struct Accesses {
    pub thread_pointer: u64,
    callers: Callers,
    shadow: Shadow,
}

/// Where routines find these.
pub const SHADOW: usize = offset_of!(Accesses, shadow);
pub const CALLERS_HASH: usize = offset_of!(Accesses, callers.current.hash);

/// Which registers an address has is hard to predict, so this does not branch on it.
#[inline(always)]
fn plain_address(access: &Watched, record: &[u8]) -> u64 {
    let times = |offset: u16, factor: u8| {
        let bytes = record.get(offset.into()..).and_then(<[u8]>::first_chunk).copied().unwrap_or_default();
        u64::from_le_bytes(bytes).wrapping_mul(u64::from(factor * u8::from(offset != 0)))
    };
    times(access.base, 1).wrapping_add(times(access.index, access.scale)).wrapping_add(access.displacement)
}

impl Accesses {
    pub fn start_thread(&mut self, thread_pointer: u64) {
        self.thread_pointer = thread_pointer;
        self.callers.clear();
        self.shadow.start_thread();
    }

    /// Native code has returned through the word at `slot`.
    pub fn returned(&mut self, slot: u64) {
        self.callers.unwind(slot);
    }

    /// These three are for routines, and give the callers' new hash.
    pub extern "C" fn on_call(&mut self, slot: u64, instruction: u64) -> u64 {
        self.callers.call(instruction, slot);
        self.callers.current.hash
    }

    pub extern "C" fn on_return(&mut self, slot: u64, _: u64) -> u64 {
        self.callers.ret(slot);
        self.callers.current.hash
    }

    pub extern "C" fn on_jump(&mut self, slot: u64, _: u64) -> u64 {
        self.callers.unwind(slot);
        self.callers.current.hash
    }

    #[inline]
    pub fn close_batch(&mut self, output: &mut impl Output) {
        self.shadow.close_batch(output);
    }

    #[inline(always)]
    pub fn take(&mut self, watched: &[Watched], record: &[u8], output: &mut impl Output) {
        for access in watched {
            let (address, size) = (plain_address(access, record), u64::from(access.size));
            // Most accesses are such.
            if access.form == Form::Read && self.shadow.has_read(address, size) {
                continue;
            }
            let context = &self.callers.current;
            match access.form {
                Form::Read => self.shadow.add::<false>(address, size, access.instruction, context, output),
                Form::Write => self.shadow.add::<true>(address, size, access.instruction, context, output),
                Form::Call => {
                    self.shadow.add::<true>(address, size, access.instruction, context, output);
                    self.callers.call(access.instruction, address);
                }
                Form::Unwind if access.is_return() => self.callers.ret(address),
                Form::Unwind => _ = self.callers.unwind(address),
                _ => self.take_unusual(access, record, output),
            }
        }
    }

    #[inline(never)]
    fn take_unusual(&mut self, access: &Watched, record: &[u8], output: &mut impl Output) {
        let (resolved, context) = (resolve(access, record, self.thread_pointer), &self.callers.current);
        if access.form == Form::Atomic {
            self.shadow.close_batch(output);
            let site = output.site(&crate::shadow::frames(access.instruction, context));
            return output.push(resolved.atomic(site));
        }
        resolved.each_finished_extent(|address, size| {
            if access.reads {
                self.shadow.add::<false>(address, size, access.instruction, context, output);
            }
            if access.writes {
                self.shadow.add::<true>(address, size, access.instruction, context, output);
            }
        });
    }
}
