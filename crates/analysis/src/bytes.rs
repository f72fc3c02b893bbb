//! Ranges of addresses, cut into pages and cache lines.

use std::ops::Range;

use inspector_format::PAGE_SIZE;
use inspector_format::mask::LINE;

pub const LINE_BYTES: u64 = LINE as u64;

/// The address of a cache line, and one bit for each of some of its bytes.
pub type Line = (u64, u64);

/// No address reaches this, so sums of them cannot overflow.
pub const SPACE_END: u64 = 1 << 62;

pub fn extent(address: u64, length: u64) -> Range<u64> {
    address.min(SPACE_END)..address.saturating_add(length).min(SPACE_END)
}

pub fn common(left: &Range<u64>, right: &Range<u64>) -> Range<u64> {
    left.start.max(right.start)..left.end.min(right.end)
}

pub fn page_of(address: u64) -> u64 {
    address - address % PAGE_SIZE
}

/// The address of each page that holds a part of `bytes`.
pub fn pages_of(bytes: &Range<u64>) -> impl Iterator<Item = u64> + use<> {
    (page_of(bytes.start)..if bytes.is_empty() { 0 } else { bytes.end }).step_by(PAGE_SIZE as usize)
}

pub fn line_index(line: u64) -> usize {
    (line % PAGE_SIZE / LINE_BYTES) as usize
}

/// One bit for each of `bytes` that is in the line at `line`.
pub fn line_bits(bytes: &Range<u64>, line: u64) -> u64 {
    let below =
        |address: u64| u64::MAX.unbounded_shr((LINE_BYTES - address.saturating_sub(line).min(LINE_BYTES)) as u32);
    below(bytes.end) & !below(bytes.start)
}

/// The part of `bytes` that is in the page at `page`.
pub fn lines_in(bytes: &Range<u64>, page: u64) -> impl Iterator<Item = Line> + Clone + use<> {
    let part = common(bytes, &(page..page + PAGE_SIZE));
    let lines = part.start - part.start % LINE_BYTES..if part.is_empty() { 0 } else { part.end };
    lines.step_by(LINE).map(move |line| (line, line_bits(&part, line)))
}
