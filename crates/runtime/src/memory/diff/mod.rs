//! Compares and merges pages, a cache line at a time.

mod line;
mod page;

use std::sync::atomic::{AtomicU8, Ordering};

use inspector_format::mask::LINE;

pub use self::page::Page;
use crate::sys::Span;

const HAS_AVX2: u8 = 1;
const HAS_AVX512: u8 = 2;
static FEATURES: AtomicU8 = AtomicU8::new(0);

/// For start-up.
pub fn detect_features() {
    let avx2 = if is_x86_feature_detected!("avx2") { HAS_AVX2 } else { 0 };
    let avx512 = if is_x86_feature_detected!("avx512bw") { HAS_AVX512 } else { 0 };
    FEATURES.store(avx2 | avx512, Ordering::Relaxed);
}

#[inline]
fn has(feature: u8) -> bool {
    FEATURES.load(Ordering::Relaxed) & feature != 0
}

/// The index of each set bit.
#[inline]
pub fn each_line(mut lines: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let line = (lines != 0).then(|| lines.trailing_zeros() as usize)?;
        lines &= lines - 1;
        Some(line)
    })
}

/// The members of `span` among the 64 units of `unit` bytes that start at `start`.
#[inline]
pub fn bits_in(span: Span, start: usize, unit: usize) -> u64 {
    let part = span.clip(Span::at(start, 64 * unit));
    if part.is_empty() {
        return 0;
    }
    let (first, end) = ((part.start - start) / unit, (part.end - start).div_ceil(unit));
    u64::MAX >> (64 - (end - first)) << first
}

/// Each line of the page at `page`, with the bytes of `span` in it.
#[inline]
pub fn lines_in(span: Span, page: usize) -> impl Iterator<Item = (usize, u64)> {
    each_line(bits_in(span, page, LINE)).map(move |line| (line, bits_in(span, page + line * LINE, 1)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::PAGE;

    #[repr(align(4096))]
    struct Bytes([u8; PAGE]);

    fn filled(byte: u8) -> (Box<Bytes>, Page) {
        let mut bytes = Box::new(Bytes([byte; PAGE]));
        // SAFETY: the tests keep the box while they use the page.
        let page = unsafe { Page::at(bytes.0.as_mut_ptr() as usize) };
        (bytes, page)
    }

    /// Runs `check` with each set of features that the processor has.
    fn with_each_feature_set(check: impl Fn()) {
        detect_features();
        let all = FEATURES.load(Ordering::Relaxed);
        for features in [0, all & HAS_AVX2, all] {
            FEATURES.store(features, Ordering::Relaxed);
            check();
        }
    }

    #[test]
    fn changes_are_found_committed_and_merged_byte_by_byte() {
        with_each_feature_set(|| {
            for offset in 0..PAGE {
                let (line, byte, neighbour) = (offset / LINE, 1 << (offset % LINE), offset ^ 1);
                let [(mut ours, page), (_twin, twin), (mut theirs, store)] = [0, 0, 7].map(filled);
                ours.0[offset] = 1;
                std::hint::black_box(&mut ours);
                assert_eq!(page.differing_lines(twin, u64::MAX), 1 << line);
                assert_eq!(page.differing_lines(twin, !(1 << line)), 0);

                assert_eq!(page.line(line).commit(twin.line(line), Some(store.line(line))), byte);
                let stored = &std::hint::black_box(&mut theirs).0;
                assert!((0..PAGE).all(|index| stored[index] == if index == offset { 1 } else { 7 }));
                assert_eq!(page.differing_lines(twin, u64::MAX), 0);

                ours.0[neighbour] = 9;
                std::hint::black_box(&mut ours);
                assert_eq!(store.line(line).merge(twin.line(line), Some(page.line(line))), u64::MAX);
                let merged = &std::hint::black_box(&mut ours).0;
                assert_eq!([merged[offset], merged[neighbour], merged[offset ^ 2]], [1, 9, 7]);
                assert_eq!(page.line(line).differing_bytes(twin.line(line)), 1 << (neighbour % LINE));
            }
            for chosen in (0..=255).map(|set| set * 0x0001_0000_0100_0001).chain([u64::MAX, u64::MAX << 3, 0xff << 56])
            {
                let [(_ours, page), (_twin, twin), (mut theirs, store), (_source, source)] = [0, 0, 7, 1].map(filled);
                source.line(0).copy_chosen(page.line(0), chosen);
                assert_eq!(page.line(0).commit(twin.line(0), Some(store.line(0))), chosen);
                let stored = &std::hint::black_box(&mut theirs).0;
                assert!((0..LINE).all(|index| stored[index] == if chosen >> index & 1 != 0 { 1 } else { 7 }));
                assert_eq!(page.line(0).merge(twin.line(0), None), chosen);
            }
        });
    }
}
