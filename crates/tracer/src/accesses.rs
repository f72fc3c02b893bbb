//! Works out the accesses of a run from its record, and gathers them into batches.

use bytemuck::Zeroable;
use inspector_format::STAMP_SHIFT;
use inspector_format::event::Event;

use crate::Output;
use crate::cache::word;
use crate::callers::Callers;
use crate::shadow::Shadow;
use crate::watch::{Form, Watched};

#[derive(Zeroable)]
pub struct Accesses {
    pub thread_pointer: u64,
    callers: Callers,
    shadow: Shadow,
}

#[inline(always)]
fn value(record: &[u8], offset: u16) -> u64 {
    if offset == 0 { 0 } else { word(record, offset.into()) }
}

#[inline(always)]
fn plain_address(access: &Watched, record: &[u8]) -> u64 {
    let scaled = value(record, access.index).wrapping_mul(access.scale.into());
    value(record, access.base).wrapping_add(scaled).wrapping_add(access.displacement)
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

    #[inline]
    pub fn close_batch(&mut self, output: &mut impl Output) {
        self.shadow.close_batch(output);
    }

    #[inline(always)]
    pub fn take(&mut self, watched: &[Watched], record: &[u8], output: &mut impl Output) {
        for access in watched {
            let (address, size) = (plain_address(access, record), u64::from(access.size));
            let context = &self.callers.current;
            match access.form {
                Form::Read => self.shadow.add::<false>(address, size, access.instruction, context, output),
                Form::Write => self.shadow.add::<true>(address, size, access.instruction, context, output),
                Form::Call => {
                    self.shadow.add::<true>(address, size, access.instruction, context, output);
                    self.callers.call(access.instruction, address);
                }
                // A return is at its slot, and a jump just below the top of the stack.
                Form::Unwind if access.displacement % 2 == 0 => self.callers.ret(address),
                Form::Unwind => _ = self.callers.unwind(address),
                _ => self.take_unusual(access, record, output),
            }
        }
    }

    #[inline(never)]
    fn take_unusual(&mut self, access: &Watched, record: &[u8], output: &mut impl Output) {
        let thread_pointer = if access.in_thread_block { self.thread_pointer } else { 0 };
        let resolve = |address: u64| {
            thread_pointer.wrapping_add(if access.is_32_bit { u64::from(address as u32) } else { address })
        };
        let (address, size, extra) =
            (resolve(plain_address(access, record)), u64::from(access.size), value(record, access.extra));
        let context = &self.callers.current;
        if access.form == Form::Atomic {
            self.shadow.close_batch(output);
            let site = output.site(&crate::shadow::frames(access.instruction, context));
            let [before, after] = [extra, value(record, access.extra + 8)].map(|cycles| cycles >> STAMP_SHIFT);
            return output.push(Event::Atomic { address, size: size as u32, site, before, after });
        }
        let mut add = |address: u64, size: u64| {
            if access.reads {
                self.shadow.add::<false>(address, size, access.instruction, context, output);
            }
            if access.writes {
                self.shadow.add::<true>(address, size, access.instruction, context, output);
            }
        };
        let mut chosen = extra & u64::MAX.checked_shr(64 - u32::from(access.count).min(64)).unwrap_or(0);
        match access.form {
            Form::Masked => {
                while chosen != 0 {
                    let first = chosen.trailing_zeros();
                    let run = (chosen >> first).trailing_ones();
                    add(address.wrapping_add(u64::from(first) * size), u64::from(run) * size);
                    chosen &= u64::MAX.checked_shl(first + run).unwrap_or(0);
                }
            }
            Form::Packed => add(address, u64::from(chosen.count_ones()) * size),
            Form::Scattered4 | Form::Scattered8 => {
                let base = value(record, access.base).wrapping_add(access.displacement);
                for lane in (0..u16::from(access.count)).filter(|lane| chosen >> lane & 1 != 0) {
                    let index = match access.form {
                        Form::Scattered4 => value(record, access.index + 4 * lane) as i32 as u64,
                        _ => value(record, access.index + 8 * lane),
                    };
                    add(resolve(base.wrapping_add(index.wrapping_mul(access.scale.into()))), size);
                }
            }
            Form::String => match resolve(extra) {
                end if end >= address => add(address, end - address),
                end => add(end + size, address - end),
            },
            Form::Bit => {
                let unused = 64 - 8 * size;
                add(address.wrapping_add_signed((extra as i64) << unused >> unused >> 3), 1);
            }
            _ => add(address, size),
        }
    }
}
