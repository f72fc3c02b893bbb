//! The way into the routines, and the functions that they call.

#![allow(unsafe_code)]

use super::Routines;
use crate::Output;
use crate::accesses::Accesses;
use crate::watch::Watched;

/// What a routine needs to hand an access back.
#[repr(C)]
struct Fallback<'a, O> {
    /// First, where the routines look for it.
    take: extern "C" fn(&mut Accesses, &mut Self, usize, usize),
    records: &'a [u8],
    watched: &'a [Watched],
    output: &'a mut O,
}

#[repr(C)]
struct Stopped {
    /// The address of the first record that has no routine, or of the end.
    next: usize,
    last_exit: usize,
}

extern "C" fn take<O: Output>(accesses: &mut Accesses, fallback: &mut Fallback<'_, O>, index: usize, record: usize) {
    let record = &fallback.records[record - fallback.records.as_ptr() as usize..];
    accesses.take(&fallback.watched[index..=index], record, fallback.output);
}

impl Routines {
    /// Takes records for as long as their exits have routines, which the first has. Gives how many bytes that was, and
    /// the last one's exit.
    #[inline]
    pub fn run<O: Output>(
        &self,
        accesses: &mut Accesses,
        records: &[u8],
        watched: &[Watched],
        output: &mut O,
    ) -> (usize, usize) {
        type Entry<O> = extern "C" fn(&mut Accesses, &mut Fallback<'_, O>, *const u8, *const u8) -> Stopped;
        assert!(self.ends[0] != 0, "no routine has been written");
        // SAFETY: `Writer` has put a function of this type there. It reads whole records, and changes `accesses` only
        // at masked indices or those that `accesses` itself holds.
        let entry = unsafe { std::mem::transmute::<*const u8, Entry<O>>(&self.code[self.shared.entry as usize]) };
        let range = records.as_ptr_range();
        let stopped =
            entry(accesses, &mut Fallback { take: take::<O>, records, watched, output }, range.start, range.end);
        (stopped.next - range.start as usize, stopped.last_exit)
    }
}
