//! Commits and merges the bytes of one cache line, with SSE2, AVX2 or AVX-512.

use std::arch::x86_64::*;
use std::sync::atomic::{AtomicU64, Ordering};

use super::{HAS_AVX2, HAS_AVX512, has};

/// One line of a [`super::Page`].
#[derive(Clone, Copy)]
pub struct Line(pub(super) usize);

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
    pub(super) fn load(self) -> __m512i {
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
