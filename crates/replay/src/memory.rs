//! The limited emulation of memory: which value some small places are known to hold.

use crate::region::Value;

const GRANULE: u64 = 4;
const PLACES: usize = 4096;

#[derive(Clone, Copy, Default)]
pub struct Cell {
    pub address: u64,
    pub value: Value,
    pub size: u8,
    /// It has been looked up, so passing traffic does not push it out.
    is_used: bool,
    /// It is vacant unless this is the memory's.
    epoch: u64,
}

/// A cell is kept once for each granule that it covers, and counts only while all are there.
pub struct Memory {
    cells: Box<[Cell; PLACES]>,
    epoch: u64,
    /// The places of the cells that have been looked up.
    used: Vec<u16>,
}

#[inline(always)]
fn places(address: u64, size: u64) -> impl Iterator<Item = usize> {
    let count = (address % GRANULE + size).div_ceil(GRANULE);
    (0..count).map(move |index| (address / GRANULE + index) as usize % PLACES)
}

impl Default for Memory {
    fn default() -> Self {
        Self { cells: Box::new([Cell::default(); PLACES]), epoch: 1, used: Vec::new() }
    }
}

impl Memory {
    #[inline(always)]
    pub fn forget(&mut self) {
        self.epoch += 1;
        self.used.clear();
    }

    #[inline(always)]
    fn holds(&self, Cell { address, size, value, .. }: Cell) -> bool {
        places(address, size.into()).all(|place| {
            let cell = &self.cells[place];
            (cell.address, cell.size, cell.value, cell.epoch) == (address, size, value, self.epoch)
        })
    }

    /// The value whose low bytes are the `size` at `address`.
    #[inline(always)]
    pub fn get(&mut self, address: u64, size: u8) -> Option<Value> {
        let first = (address / GRANULE) as usize % PLACES;
        let cell = self.cells[first];
        if cell.address != address || cell.size < size || !self.holds(cell) {
            return None;
        }
        if !cell.is_used {
            self.mark_used(address, cell.size);
        }
        Some(cell.value)
    }

    fn mark_used(&mut self, address: u64, size: u8) {
        places(address, size.into()).for_each(|place| self.cells[place].is_used = true);
        if self.used.len() < PLACES {
            self.used.extend(places(address, 1).map(|place| place as u16));
        }
    }

    /// Replaces what overlaps the `size` bytes at `address`, by `value` if there is one and it fits.
    #[inline(always)]
    pub fn set(&mut self, address: u64, size: u16, value: Option<Value>) {
        for place in places(address, size.into()) {
            let cell = &mut self.cells[place];
            let overlaps = address.wrapping_sub(cell.address) < cell.size.into()
                || cell.address.wrapping_sub(address) < size.into();
            let is_used = cell.is_used && cell.epoch == self.epoch;
            if overlaps || !is_used {
                *cell = match value.filter(|_| size <= 8) {
                    Some(value) => Cell { address, value, size: size as u8, is_used, epoch: self.epoch },
                    None => Cell::default(),
                };
            }
        }
    }

    /// The cells that have been looked up, and still count.
    pub fn used(&self) -> impl Iterator<Item = Cell> {
        self.used.iter().map(|&place| self.cells[usize::from(place)]).filter(|&it| it.size != 0 && self.holds(it))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_only_found_while_no_byte_of_it_has_been_written() {
        let (mut random, mut memory, mut found) = (fastrand::Rng::with_seed(1), Memory::default(), 0);
        // For each byte, the write that it is from, and where that started.
        let mut bytes = std::collections::HashMap::new();
        for write in 0..100_000 {
            let mut address = || random.u64(..24) + random.u64(..2) * GRANULE * PLACES as u64;
            let (written, read, size) = (address(), address(), 1 << random.u8(..5));
            memory.set(written, size, Some(write).filter(|_| write % 7 != 0));
            bytes.extend((written..written + u64::from(size)).map(|byte| (byte, (write, written))));
            let size = 1 << random.u8(..4);
            if let Some(value) = memory.get(read, size) {
                assert!((read..read + u64::from(size)).all(|byte| bytes[&byte] == (value, read)));
                found += 1;
            }
        }
        assert!(found > 1000, "{found}");
    }
}
