//! Finds the lines in which two pages differ.

use std::arch::x86_64::*;
use std::sync::atomic::Ordering;

use inspector_format::mask::LINE;

use super::line::Line;
use super::{FEATURES, HAS_AVX2, HAS_AVX512, each_line};
use crate::sys::PAGE;

/// A page that is readable, and writable if it is written through this.
#[derive(Clone, Copy)]
pub struct Page(usize);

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

    /// One bit for each of the `candidates` among the lines in which the two differ.
    #[inline]
    pub fn differing_lines(self, other: Self, candidates: u64) -> u64 {
        let differs = |&line: &usize| self.line(line).differing_bytes(other.line(line)) != 0;
        // SAFETY: the processor has each feature that is used.
        unsafe {
            match FEATURES.load(Ordering::Relaxed) {
                features if features & HAS_AVX512 != 0 => self.differing_lines_avx512(other, candidates),
                features if features & HAS_AVX2 != 0 => self.differing_lines_avx2(other, candidates),
                _ => each_line(candidates).filter(differs).map(|line| 1 << line).sum(),
            }
        }
    }

    #[target_feature(enable = "avx2")]
    fn differing_lines_avx2(self, other: Self, candidates: u64) -> u64 {
        let difference = |line: usize| {
            let (ours, theirs) = (self.line(line).0 as *const __m256i, other.line(line).0 as *const __m256i);
            // SAFETY: a line is two aligned vectors.
            unsafe { _mm256_or_si256(_mm256_xor_si256(*ours, *theirs), _mm256_xor_si256(*ours.add(1), *theirs.add(1))) }
        };
        scan(candidates, difference, |a, b| _mm256_or_si256(a, b), |bits| _mm256_testz_si256(bits, bits) == 0)
    }

    #[target_feature(enable = "avx512bw")]
    fn differing_lines_avx512(self, other: Self, candidates: u64) -> u64 {
        let difference = |line: usize| _mm512_xor_si512(self.line(line).load(), other.line(line).load());
        scan(candidates, difference, |a, b| _mm512_or_si512(a, b), |bits| _mm512_test_epi64_mask(bits, bits) != 0)
    }
}

/// Most of a page is unchanged, so this rules out several lines with one branch.
#[inline(always)]
fn scan<V: Copy>(
    candidates: u64,
    difference: impl Fn(usize) -> V,
    join: impl Fn(V, V) -> V,
    any: impl Fn(V) -> bool,
) -> u64 {
    let mut lines = 0;
    for first in (0..PAGE / LINE).step_by(8) {
        if (candidates >> first) as u8 == 0 {
            continue;
        }
        macro_rules! group {
            ($($name:ident $line:literal),*) => {
                $(let $name = difference(first + $line);)*
                let [a, b, c, d, e, f, g, h] = [$($name),*];
                if any(join(join(join(a, b), join(c, d)), join(join(e, f), join(g, h)))) {
                    $(lines |= u64::from(any($name)) << (first + $line);)*
                }
            };
        }
        group!(l0 0, l1 1, l2 2, l3 3, l4 4, l5 5, l6 6, l7 7);
    }
    lines & candidates
}
