//! Works out which bytes an access uses, from the values that were recorded for it.

use inspector_format::event::Event;
use inspector_format::{STAMP_SHIFT, SiteId};

use crate::cache::word;
use crate::watch::{Form, Watched};

/// An access, with what gives the value at each of its offsets.
pub struct Resolved<'a, V> {
    pub access: &'a Watched,
    pub value: V,
    pub thread_pointer: u64,
}

#[inline]
pub fn resolve<'a>(access: &'a Watched, record: &[u8], thread_pointer: u64) -> Resolved<'a, impl Fn(u16) -> u64> {
    Resolved { access, value: |offset: u16| if offset == 0 { 0 } else { word(record, offset.into()) }, thread_pointer }
}

impl<V: Fn(u16) -> u64> Resolved<'_, V> {
    /// The event for an access of the form `Atomic`.
    pub fn atomic(&self, site: SiteId) -> Event<'static> {
        let [before, after] = [0, 8].map(|offset| (self.value)(self.access.extra + offset) >> STAMP_SHIFT);
        Event::Atomic { address: self.address(), size: self.access.size.into(), site, before, after }
    }

    /// As `each_extent`, for an instruction that has run, so that all of a string is known.
    #[inline]
    pub fn each_finished_extent(&self, mut visit: impl FnMut(u64, u64)) {
        match (self.access.form, self.address(), self.in_segment((self.value)(self.access.extra))) {
            (Form::String, start, end) if end >= start => visit(start, end - start),
            (Form::String, start, end) => visit(end + u64::from(self.access.size), start - end),
            _ => self.each_extent(visit),
        }
    }

    /// The address that `offset` stands for in the access's segment.
    #[inline]
    fn in_segment(&self, offset: u64) -> u64 {
        let segment = if self.access.in_thread_block { self.thread_pointer } else { 0 };
        segment.wrapping_add(if self.access.is_32_bit { u64::from(offset as u32) } else { offset })
    }

    #[inline]
    fn indexed(&self, index: u64) -> u64 {
        let Watched { base, displacement, scale, .. } = *self.access;
        self.in_segment((self.value)(base).wrapping_add(displacement).wrapping_add(index.wrapping_mul(scale.into())))
    }

    #[inline]
    pub fn address(&self) -> u64 {
        self.indexed((self.value)(self.access.index))
    }

    /// Visits the address and size of each run of bytes. Of a string instruction it knows only the first element.
    #[inline]
    pub fn each_extent(&self, mut visit: impl FnMut(u64, u64)) {
        let Watched { form, index, extra, count, .. } = *self.access;
        let (address, size, extra) = (self.address(), u64::from(self.access.size), (self.value)(extra));
        let mut mask = extra & self.access.all_lanes();
        let lanes = (0..u16::from(count)).filter(move |lane| mask >> lane & 1 != 0);
        match form {
            Form::Masked => {
                while mask != 0 {
                    let first = mask.trailing_zeros();
                    let run = (mask >> first).trailing_ones();
                    visit(address.wrapping_add(u64::from(first) * size), u64::from(run) * size);
                    mask &= mask.wrapping_add(1 << first);
                }
            }
            Form::Packed => visit(address, u64::from(mask.count_ones()) * size),
            Form::Scattered4 => {
                lanes.for_each(|lane| visit(self.indexed((self.value)(index + 4 * lane) as i32 as u64), size))
            }
            Form::Scattered8 => lanes.for_each(|lane| visit(self.indexed((self.value)(index + 8 * lane)), size)),
            Form::Bit => {
                let unused = 64 - 8 * size;
                visit(address.wrapping_add_signed((extra as i64) << unused >> unused >> 3), 1);
            }
            _ => visit(address, size),
        }
    }
}
