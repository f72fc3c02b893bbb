//! The blocks that a forked child has from its parent. They stay where they are for good, so only their sizes matter.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::pool::{Owner, UNIT, Unit};
use crate::sys::{self, READ_WRITE, Span, raw};

/// For each inherited pool: its start, its end, and the address of each unit's block size.
static POOLS: [[AtomicUsize; 3]; 64] = [const { [const { AtomicUsize::new(0) }; 3] }; 64];
static COUNT: AtomicUsize = AtomicUsize::new(0);

/// In a new child, while the parent's heap stands still.
pub fn capture() {
    for used in [Owner::Program.used(), Owner::Libc.used()].into_iter().filter(|used| !used.is_empty()) {
        let Ok(Span { start: sizes, .. }) = sys::map_anywhere(used.len() / UNIT * 8, READ_WRITE) else { continue };
        for (index, address) in (used.start..used.end).step_by(UNIT).enumerate() {
            raw::store(sizes + index * 8, Unit::of(address).block_size());
        }
        if let Some(pool) = POOLS.get(COUNT.load(Relaxed)) {
            pool.iter().zip([used.start, used.end, sizes]).for_each(|(word, value)| word.store(value, Relaxed));
            COUNT.fetch_add(1, Relaxed);
        }
    }
}

/// The size of `block`, if it is inherited.
#[inline]
pub fn size(block: usize) -> Option<usize> {
    POOLS[..COUNT.load(Relaxed)].iter().find_map(|pool| {
        let [start, end, sizes] = pool.each_ref().map(|word| word.load(Relaxed));
        Span::new(start, end).contains(block).then(|| raw::load(sizes + (block - start) / UNIT * 8))
    })
}
