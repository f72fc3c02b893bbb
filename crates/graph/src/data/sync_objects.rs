//! The bytes in which glibc keeps the state of live synchronisation objects.

use std::ops::Range;

use inspector_format::PAGE_SIZE;

use super::access::{LINE_BYTES, line_bits, page_of};
use crate::range_map::RangeMap;

const RECENT: usize = 8;

/// A hot loop asks about the same few objects and lines again and again, so the last answers are kept.
#[derive(Default)]
pub struct SyncObjects {
    objects: RangeMap<()>,
    recent_objects: [Range<u64>; RECENT],
    /// The address of a line, and the bytes of objects in it.
    recent_lines: [Option<(u64, u64)>; RECENT],
}

impl SyncObjects {
    #[inline]
    pub fn add(&mut self, bytes: Range<u64>) {
        let slot = (bytes.start / 8) as usize % RECENT;
        if self.recent_objects[slot] != bytes {
            if self.objects.get(bytes.start).is_none_or(|(known, ())| known != bytes) {
                self.objects.insert(bytes.clone(), ());
                self.forget();
            }
            self.recent_objects[slot] = bytes;
        }
    }

    pub fn remove(&mut self, bytes: Range<u64>) {
        let mut changed = false;
        self.objects.remove(bytes, |_, ()| changed = true);
        if changed {
            self.forget();
        }
    }

    /// Whether there may be an object in `lines`, which are in one page.
    #[inline]
    pub fn may_be_in(&self, lines: &[(u64, u64)]) -> bool {
        match lines {
            [] => false,
            [_] | [_, _] => true,
            [(line, _), ..] => self.objects.overlapping(page_of(*line)..page_of(*line) + PAGE_SIZE).next().is_some(),
        }
    }

    /// Those of the changed `bits` of a line that are the program's. A contested change inside an object is glibc's. A
    /// certain one shows that the memory holds something else now: objects on a stack are rarely destroyed.
    #[inline]
    pub fn sift(&mut self, line: u64, bits: u64, contested: bool) -> u64 {
        let inside = bits & self.bits_in(line);
        if contested {
            return bits & !inside;
        }
        if inside != 0 {
            let overwritten: Vec<_> = self.in_line(line).filter(|object| bits & line_bits(object, line) != 0).collect();
            overwritten.into_iter().for_each(|object| self.remove(object));
        }
        bits
    }

    #[inline]
    fn bits_in(&mut self, line: u64) -> u64 {
        let slot = (line / LINE_BYTES) as usize % RECENT;
        if let Some((_, bits)) = self.recent_lines[slot].filter(|&(known, _)| known == line) {
            return bits;
        }
        let bits = self.in_line(line).fold(0, |bits, object| bits | line_bits(&object, line));
        self.recent_lines[slot] = Some((line, bits));
        bits
    }

    fn in_line(&self, line: u64) -> impl Iterator<Item = Range<u64>> {
        self.objects.overlapping(line..line + LINE_BYTES).map(|(object, ())| object)
    }

    fn forget(&mut self) {
        (self.recent_objects, self.recent_lines) = Default::default();
    }
}
