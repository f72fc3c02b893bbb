//! Takes small blocks from runs and puts them back.

use std::sync::atomic::Ordering::Relaxed;

use inspector_channel::SLOTS;

use super::classes::{size_of_class, units_of_class};
use super::pool::{Content, Owner, UNIT, Unit};
use crate::world::world;

pub const LIBC_SHELF: usize = SLOTS;

fn blocks_per_run(class: usize) -> usize {
    units_of_class(class) * UNIT / size_of_class(class)
}

/// Passes up to `wanted` blocks of one run to `taken`, lowest first. It passes none only if the shelf has none, and
/// `supply` gives no run of so many units.
pub fn take(
    shelf: usize,
    class: usize,
    wanted: usize,
    supply: impl FnOnce(usize) -> Option<(Unit, bool)>,
    mut taken: impl FnMut(usize),
) {
    let mut lists = world().pools.shelves[shelf].0.lock();
    if lists[class].iter().next().is_none()
        && let Some((unit, _)) = supply(units_of_class(class))
    {
        lay_out(unit, shelf, class);
        lists[class].push(unit);
    }
    let Some(unit) = lists[class].iter().next() else { return };
    let count = wanted.min(unit.run().free_blocks.load(Relaxed) as usize);
    let mut left = count;
    for (index, word) in unit.free_bits().iter().enumerate() {
        let mut bits = word.load(Relaxed);
        while bits != 0 && left != 0 {
            taken(unit.address() + (index * 64 + bits.trailing_zeros() as usize) * size_of_class(class));
            (bits, left) = (bits & (bits - 1), left - 1);
        }
        word.store(bits, Relaxed);
        if left == 0 {
            break;
        }
    }
    if unit.run().free_blocks.fetch_sub(count as u32, Relaxed) == count as u32 {
        lists[class].remove(unit);
    }
}

fn lay_out(unit: Unit, shelf: usize, class: usize) {
    for part in (0..units_of_class(class)).map(|index| unit.plus(index)) {
        part.set_content(Content::Small { class });
        part.run().first.store(unit.0, Relaxed);
    }
    let blocks = blocks_per_run(class);
    for (index, word) in unit.free_bits().iter().enumerate() {
        let present = blocks.saturating_sub(index * 64).min(64) as u32;
        word.store(u64::MAX.checked_shr(64 - present).unwrap_or(0), Relaxed);
    }
    unit.run().holder.store(shelf as u32, Relaxed);
    unit.run().free_blocks.store(blocks as u32, Relaxed);
}

fn run_of(block: usize) -> Unit {
    Unit(Unit::of(block).run().first.load(Relaxed))
}

/// Returns blocks of one class to their runs, and says whether each was a block in use.
pub fn put_back(class: usize, blocks: &[usize]) -> bool {
    let (size, mut all_valid) = (size_of_class(class) as u32, true);
    for group in blocks.chunk_by(|&one, &other| Unit::of(one) == Unit::of(other)) {
        let unit = run_of(group[0]);
        let mut lists = world().pools.shelves[unit.run().holder.load(Relaxed) as usize].0.lock();
        let before = unit.run().free_blocks.load(Relaxed);
        let mut free = before;
        for offset in group.iter().map(|block| (block - unit.address()) as u32) {
            let (word, bit) = (&unit.free_bits()[(offset / size / 64) as usize % 64], 1 << (offset / size % 64));
            let is_valid = offset % size == 0 && word.load(Relaxed) & bit == 0;
            if is_valid {
                word.store(word.load(Relaxed) | bit, Relaxed);
                free += 1;
            }
            all_valid &= is_valid;
        }
        unit.run().free_blocks.store(free, Relaxed);
        if before == 0 && free != 0 {
            lists[class].push(unit);
        }
        // The last run of a class stays, so that one block taken and freed again and again costs no run.
        if free as usize == blocks_per_run(class) && lists[class].iter().nth(1).is_some() {
            lists[class].remove(unit);
            (0..units_of_class(class)).for_each(|index| unit.plus(index).set_content(Content::Unused));
            Owner::of(unit.address()).give_back(unit, 0);
        }
    }
    all_valid
}
