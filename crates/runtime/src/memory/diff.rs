//! Compares and merges pages, a cache line at a time.

use std::arch::x86_64::*;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering};

use inspector_format::mask::LINE;

use crate::sys::PAGE;

const HAS_AVX2: u8 = 1;
const HAS_AVX512: u8 = 2;
static FEATURES: AtomicU8 = AtomicU8::new(0);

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

/// A page that is readable, and writable if it is written through this.
#[derive(Clone, Copy)]
pub struct Page(usize);

/// One line of a [`Page`].
#[derive(Clone, Copy)]
pub struct Line(usize);

/// A line's bytes, read once.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub struct Snapshot([u64; 8]);

impl Page {
    /// # Safety
    /// `address` is that of a page which stays accessible while the value is used.
    #[inline]
    pub unsafe fn at(address: usize) -> Self {
        Self(address)
    }

    #[inline]
    pub fn line(self, index: usize) -> Line {
        Line(self.0 + index % (PAGE / LINE) * LINE)
    }

    pub fn copy_to(self, other: Self) {
        // SAFETY: both are whole pages.
        unsafe { std::ptr::copy_nonoverlapping(self.0 as *const u8, other.0 as *mut u8, PAGE) }
    }

    /// One bit for each line in which the two differ.
    #[inline]
    pub fn differing_lines(self, other: Self) -> u64 {
        if has(HAS_AVX2) {
            // SAFETY: the processor has the feature.
            return unsafe { self.differing_lines_avx2(other) };
        }
        (0..PAGE / LINE).map(|line| u64::from(self.line(line).differing_bytes(other.line(line)) != 0) << line).sum()
    }

    #[target_feature(enable = "avx2")]
    fn differing_lines_avx2(self, other: Self) -> u64 {
        const GROUP: usize = 8;
        let difference = |line: usize| {
            let (ours, theirs) = (self.line(line).0 as *const __m256i, other.line(line).0 as *const __m256i);
            // SAFETY: a line is two aligned vectors.
            unsafe { _mm256_or_si256(_mm256_xor_si256(*ours, *theirs), _mm256_xor_si256(*ours.add(1), *theirs.add(1))) }
        };
        let mut lines = 0;
        // Most of a page is unchanged, so rule out several lines with one branch.
        for first in (0..PAGE / LINE).step_by(GROUP) {
            let differences: [__m256i; GROUP] = std::array::from_fn(|line| difference(first + line));
            let any = differences.iter().fold(_mm256_setzero_si256(), |any, &next| _mm256_or_si256(any, next));
            if _mm256_testz_si256(any, any) == 0 {
                for (line, &bits) in differences.iter().enumerate() {
                    lines |= u64::from(_mm256_testz_si256(bits, bits) == 0) << (first + line);
                }
            }
        }
        lines
    }
}

impl Line {
    /// Reads the line, each aligned word in one step.
    #[inline]
    pub fn read(self) -> Snapshot {
        // SAFETY: a line is four aligned vectors, and any bits are valid words.
        unsafe { std::mem::transmute([0, 1, 2, 3].map(|part| (self.0 as *const __m128i).add(part).read_volatile())) }
    }

    /// Writes a line that nobody else writes.
    #[inline]
    pub fn write(self, bytes: &Snapshot) {
        // SAFETY: a line has the size and alignment of a snapshot.
        unsafe {
            let parts: [__m128i; 4] = std::mem::transmute(*bytes);
            (0..4).for_each(|part| (self.0 as *mut __m128i).add(part).write_volatile(parts[part]));
        }
    }

    /// One bit for each byte in which the two differ.
    #[inline]
    pub fn differing_bytes(self, other: Self) -> u64 {
        let same = |part: usize| {
            // SAFETY: a line is four aligned vectors.
            let same = unsafe {
                let (ours, theirs) = (self.0 as *const __m128i, other.0 as *const __m128i);
                _mm_movemask_epi8(_mm_cmpeq_epi8(*ours.add(part), *theirs.add(part)))
            };
            (same as u64) << (part * 16)
        };
        !(same(0) | same(1) | same(2) | same(3))
    }

    /// Writes exactly the `chosen` bytes, each aligned word in one step, while others may use the rest.
    #[inline]
    pub fn write_chosen(self, bytes: &Snapshot, chosen: u64) {
        if has(HAS_AVX512) {
            // SAFETY: the processor has the feature.
            return unsafe { self.write_chosen_avx512(bytes, chosen) };
        }
        self.write_chosen_portably(bytes, chosen);
    }

    #[target_feature(enable = "avx512bw")]
    fn write_chosen_avx512(self, bytes: &Snapshot, chosen: u64) {
        // SAFETY: a line and a snapshot are one aligned vector each.
        unsafe { _mm512_mask_storeu_epi8(self.0 as *mut i8, chosen, _mm512_load_si512(bytes.0.as_ptr().cast())) }
    }

    fn write_chosen_portably(self, bytes: &Snapshot, chosen: u64) {
        for (index, (&value, chosen)) in bytes.0.iter().zip(chosen.to_le_bytes()).enumerate() {
            // SAFETY: a line is eight aligned words.
            let word = unsafe { AtomicU64::from_ptr((self.0 as *mut u64).add(index)) };
            let bits = u64::from_le_bytes(std::array::from_fn(|byte| if chosen & (1 << byte) != 0 { 0xff } else { 0 }));
            if bits == u64::MAX {
                word.store(value, Ordering::Release);
            } else if bits != 0 {
                let _ = word.fetch_update(Ordering::Release, Ordering::Relaxed, |old| Some(old & !bits | value & bits));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[repr(align(4096))]
    struct Bytes([u8; PAGE]);

    fn filled(byte: u8) -> (Box<Bytes>, Page) {
        let mut bytes = Box::new(Bytes([byte; PAGE]));
        let page = Page(bytes.0.as_mut_ptr() as usize);
        (bytes, page)
    }

    #[test]
    fn every_single_byte_difference_is_found() {
        let (_zeros, zeros) = filled(0);
        for detect in [false, true] {
            if detect {
                detect_features();
            }
            for offset in 0..PAGE {
                let (mut bytes, page) = filled(0);
                bytes.0[offset] = 1;
                std::hint::black_box(&mut bytes);
                assert_eq!(page.differing_lines(zeros), 1 << (offset / LINE));
                let line = offset / LINE;
                assert_eq!(page.line(line).differing_bytes(zeros.line(line)), 1 << (offset % LINE));
            }
        }
    }

    #[test]
    fn only_chosen_bytes_are_written() {
        detect_features();
        let (_zeros, zeros) = filled(0);
        let (_ones, source) = filled(1);
        for chosen in [1, 1 << 63, 0xff00, 0x8001_7ffe_0f0f_ff10, u64::MAX] {
            for write in [Line::write_chosen, Line::write_chosen_portably] {
                let (_target, target) = filled(0);
                write(target.line(3), &source.line(0).read(), chosen);
                assert_eq!(target.line(3).differing_bytes(zeros.line(0)), chosen);
                assert_eq!(target.differing_lines(zeros), 1 << 3);
            }
        }
    }
}
