//! Rows of numbers, stored by column as the differences between neighbours, which compress well.

use inspector_export::units::grouped;
use inspector_format::wire::Sink;

/// Keeps a page within what a browser opens in a few seconds.
pub const MOST_ROWS: usize = 4_000_000;
/// In a column of indices.
pub const NONE: i64 = -1;

pub struct Column {
    pub name: &'static str,
    /// Each difference as a zigzag LEB128 number.
    pub bytes: Vec<u8>,
    last: i64,
}

pub struct Table {
    pub name: &'static str,
    pub columns: Vec<Column>,
    pub rows: usize,
    /// What users would call the rows.
    noun: &'static str,
    refused: u64,
}

impl Table {
    pub fn new(name: &'static str, noun: &'static str, columns: &[&'static str]) -> Self {
        let columns = columns.iter().map(|name| Column { name, bytes: Vec::new(), last: 0 }).collect();
        Self { name, columns, rows: 0, noun, refused: 0 }
    }

    /// Each value must be below 2⁵², which JavaScript's numbers can hold twice over.
    #[inline]
    pub fn push(&mut self, row: &[i64]) {
        if self.rows == MOST_ROWS {
            self.refused += 1;
            return;
        }
        self.rows += 1;
        for (column, &value) in self.columns.iter_mut().zip(row) {
            let difference = value - std::mem::replace(&mut column.last, value);
            column.bytes.varint((difference << 1 ^ difference >> 63) as u64);
        }
    }

    pub fn omission(&self) -> Option<String> {
        (self.refused > 0).then(|| format!("{} {} are left out for size.", grouped(self.refused), self.noun))
    }
}
