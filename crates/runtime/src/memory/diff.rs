//! Compares and merges pages, a cache line at a time.

use std::arch::x86_64::*;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering};

use inspector_format::mask::LINE;

use crate::sys::{PAGE, Span};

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

impl Snapshot {
    /// For reading, while the snapshot lives.
    fn line(&self) -> Line {
        Line(std::hint::black_box(self.0.as_ptr()) as usize)
    }
}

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

type Halves = [__m256i; 2];

#[inline]
#[target_feature(enable = "avx2")]
fn equal_bytes(a: Halves, b: Halves) -> Halves {
    [_mm256_cmpeq_epi8(a[0], b[0]), _mm256_cmpeq_epi8(a[1], b[1])]
}

#[inline]
#[target_feature(enable = "avx2")]
fn set_bytes([low, high]: Halves) -> u64 {
    u64::from(_mm256_movemask_epi8(low) as u32) | u64::from(_mm256_movemask_epi8(high) as u32) << 32
}

/// For each set of a word's bytes, their bits.
static BITS_OF_BYTES: [u64; 256] = {
    let (mut table, mut set) = ([0; 256], 1_usize);
    while set < table.len() {
        table[set] = table[set & (set - 1)] | 0xff << (8 * set.trailing_zeros());
        set += 1;
    }
    table
};

impl Line {
    /// Brings `twin` up to date with this line, writes the bytes in which they differed to `store`, and returns those.
    #[inline]
    pub fn commit(self, twin: Self, store: Option<Self>) -> u64 {
        if has(HAS_AVX512) {
            // SAFETY: the processor has the feature.
            return unsafe { self.commit_avx512(twin, store) };
        } else if has(HAS_AVX2) {
            // SAFETY: as above.
            return unsafe { self.commit_avx2(twin, store) };
        }
        let bytes = self.read();
        let changes = bytes.line().differing_bytes(twin);
        twin.write(&bytes);
        store.inspect(|store| store.write_chosen(twin, changes));
        changes
    }

    #[target_feature(enable = "avx512bw")]
    fn commit_avx512(self, twin: Self, store: Option<Self>) -> u64 {
        let bytes = self.load();
        let changes = _mm512_cmpneq_epi8_mask(bytes, twin.load());
        store.inspect(|store| store.store(bytes, changes));
        twin.store(bytes, u64::MAX);
        changes
    }

    #[target_feature(enable = "avx2")]
    fn commit_avx2(self, twin: Self, store: Option<Self>) -> u64 {
        let bytes = self.load_halves();
        let changes = !set_bytes(equal_bytes(bytes, twin.load_halves()));
        twin.store_halves(bytes);
        store.inspect(|store| store.write_chosen(twin, changes));
        changes
    }

    /// Writes the `chosen` bytes to `other`.
    #[inline]
    pub fn copy_chosen(self, other: Self, chosen: u64) {
        if has(HAS_AVX512) {
            // SAFETY: the processor has the feature.
            return unsafe { self.copy_chosen_avx512(other, chosen) };
        }
        other.write_chosen(self, chosen);
    }

    #[target_feature(enable = "avx512bw")]
    fn copy_chosen_avx512(self, other: Self, chosen: u64) {
        other.store(self.load(), chosen);
    }

    /// Copies this line to `twin`, and to the bytes of `copy` that equalled the twin's. It returns the nonzero bytes.
    #[inline]
    pub fn merge(self, twin: Self, copy: Option<Self>) -> u64 {
        if has(HAS_AVX512) {
            // SAFETY: the processor has the feature.
            return unsafe { self.merge_avx512(twin, copy) };
        } else if has(HAS_AVX2) {
            // SAFETY: as above.
            return unsafe { self.merge_avx2(twin, copy) };
        }
        let fresh = self.read();
        copy.inspect(|copy| match copy.differing_bytes(twin) {
            0 => copy.write(&fresh),
            ours => copy.write_chosen(fresh.line(), !ours),
        });
        twin.write(&fresh);
        fresh.line().differing_bytes(Snapshot([0; 8]).line())
    }

    #[target_feature(enable = "avx512bw")]
    fn merge_avx512(self, twin: Self, copy: Option<Self>) -> u64 {
        let fresh = self.load();
        if let Some(copy) = copy {
            let ours = copy.load();
            copy.store(_mm512_mask_mov_epi8(ours, _mm512_cmpeq_epi8_mask(ours, twin.load()), fresh), u64::MAX);
        }
        twin.store(fresh, u64::MAX);
        _mm512_test_epi8_mask(fresh, fresh)
    }

    #[target_feature(enable = "avx2")]
    fn merge_avx2(self, twin: Self, copy: Option<Self>) -> u64 {
        let fresh = self.load_halves();
        if let Some(copy) = copy {
            let ours = copy.load_halves();
            let kept = equal_bytes(ours, twin.load_halves());
            copy.store_halves([0, 1].map(|half| _mm256_blendv_epi8(ours[half], fresh[half], kept[half])));
        }
        twin.store_halves(fresh);
        !set_bytes(equal_bytes(fresh, [_mm256_setzero_si256(); 2]))
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn load_halves(self) -> Halves {
        let first = self.0 as *const __m256i;
        // SAFETY: a line is two aligned vectors.
        unsafe { [first.read_volatile(), first.add(1).read_volatile()] }
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn store_halves(self, [low, high]: Halves) {
        let first = self.0 as *mut __m256i;
        // SAFETY: a line is two aligned vectors.
        unsafe {
            first.write_volatile(low);
            first.add(1).write_volatile(high);
        }
    }

    #[inline]
    #[target_feature(enable = "avx512bw")]
    fn load(self) -> __m512i {
        // SAFETY: a line is one aligned vector.
        unsafe { (self.0 as *const __m512i).read_volatile() }
    }

    #[inline]
    #[target_feature(enable = "avx512bw")]
    fn store(self, bytes: __m512i, chosen: u64) {
        // SAFETY: a line is one aligned vector.
        unsafe { _mm512_mask_storeu_epi8(self.0 as *mut i8, chosen, bytes) }
    }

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

    /// Takes exactly the `chosen` bytes of `source`, each aligned word in one step, while others may use the rest.
    #[inline]
    fn write_chosen(self, source: Self, mut chosen: u64) {
        while chosen != 0 {
            let offset = chosen.trailing_zeros() as usize & !7;
            let bits = BITS_OF_BYTES[usize::from((chosen >> offset) as u8)];
            chosen &= !(0xff << offset);
            // SAFETY: a line is eight aligned words.
            let [word, value] =
                [self, source].map(|line| unsafe { AtomicU64::from_ptr((line.0 + offset) as *mut u64) });
            let value = value.load(Ordering::Relaxed);
            if bits == u64::MAX {
                word.store(value, Ordering::Release);
            } else {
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
