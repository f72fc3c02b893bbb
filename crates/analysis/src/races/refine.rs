//! Turns a segment's pieces, as logged, into what the program can be held to.

use inspector_format::mask::LINE;

use super::segment::{ANYWHERE, Operation, Piece, Segment};
use super::sites::{Owner, Reach, Sites};

/// In code without lines, a load and a store this close together are taken for one statement.
const STATEMENT_BYTES: u64 = 12;
/// A string function that starts in this many last lines of a page may load from before its start.
const LAST_LINES: usize = 2;
/// Keeps positions from overflowing, whatever the file says.
const LONGEST_SEGMENT: u64 = 1 << 36;

#[derive(Default)]
pub struct Refiner {
    /// For each site, the last segment in which it had a piece, and the last in which it had several.
    seen: Vec<(u64, u64)>,
    serial: u64,
}

impl Refiner {
    /// Sorts the pieces by page, and gives them positions from `position` on.
    pub fn refine(&mut self, segment: &mut Segment, sites: &Sites<'_>, position: u64) {
        segment.positions = position..position + 1;
        if segment.pieces.is_empty() {
            return;
        }
        self.place(segment);
        let Segment { pieces, lines, .. } = segment;
        pieces.sort_unstable_by_key(|piece| (piece.page, sites[piece.site].statement, piece.writes));
        for page in pieces.chunk_by_mut(|one, next| one.page == next.page) {
            find_updates(page, lines, sites);
            if page.iter().any(|piece| overreads(piece, sites)) {
                trim_reads(page, lines, sites);
            }
        }
        pieces.retain(|piece| {
            let site = &sites[piece.site];
            site.owner != Owner::Libc && !(site.fills_stream && piece.writes)
        });
    }

    fn place(&mut self, segment: &mut Segment) {
        self.serial += 1;
        let (mut lowest, mut highest) = (u64::MAX, 0);
        for piece in segment.pieces.iter().filter(|piece| (piece.first, piece.last) != ANYWHERE) {
            (lowest, highest) = (lowest.min(piece.first), highest.max(piece.last));
            if self.seen.len() <= piece.site as usize {
                self.seen.resize(piece.site as usize + 1, (0, 0));
            }
            let (once, twice) = &mut self.seen[piece.site as usize];
            *(if *once == self.serial { twice } else { once }) = self.serial;
        }
        let start = segment.positions.start;
        let place = |order: u64| start + 1 + order.saturating_sub(lowest).min(LONGEST_SEGMENT);
        let end = place(highest) + 1;
        segment.positions.end = end + 1;
        for piece in &mut segment.pieces {
            if (piece.first, piece.last) == ANYWHERE {
                (piece.first, piece.last) = (start, end);
                continue;
            }
            (piece.first, piece.last) = (place(piece.first), place(piece.last));
            // The last write of a site that wrote one variable is the write that is listed.
            let lines = &segment.lines[piece.lines.start as usize..piece.lines.end as usize];
            let is_alone = self.seen[piece.site as usize].1 != self.serial;
            if piece.writes && is_alone && matches!(lines, &[(_, bits)] if is_word(bits, bits)) {
                piece.first = piece.last;
            }
        }
    }
}

/// Whether the run of `bits` that holds the lowest of `part` could be one atomic object.
#[inline]
pub fn is_word(bits: u64, part: u64) -> bool {
    let byte = part.trailing_zeros() % 64;
    let (below, above) = ((bits << (63 - byte)).leading_ones(), (bits >> byte).trailing_ones());
    let (start, length) = (byte + 1 - below, (below + above).saturating_sub(1));
    start % 8 + length <= 8 && (part != bits || length == bits.count_ones())
}

fn of<'a>(lines: &'a [(u8, u64)], piece: &Piece) -> &'a [(u8, u64)] {
    &lines[piece.lines.start as usize..piece.lines.end as usize]
}

fn overlap(one: &[(u8, u64)], other: &[(u8, u64)]) -> bool {
    let mut rest = other.iter().peekable();
    one.iter().any(|&(line, bits)| {
        while rest.next_if(|(theirs, _)| *theirs < line).is_some() {}
        rest.peek().is_some_and(|&&(theirs, their_bits)| theirs == line && bits & their_bits != 0)
    })
}

fn find_updates(page: &mut [Piece], lines: &[(u8, u64)], sites: &Sites<'_>) {
    const MOST_NEIGHBOURS: usize = 16;
    for write in 1..page.len() {
        let site = &sites[page[write].site];
        if !page[write].writes || site.in_libc {
            continue;
        }
        for read in (0..write).rev().take(MOST_NEIGHBOURS) {
            if site.statement - sites[page[read].site].statement > STATEMENT_BYTES {
                break;
            }
            if !page[read].writes && overlap(of(lines, &page[read]), of(lines, &page[write])) {
                (page[read].updates, page[write].updates) = (true, true);
            }
        }
    }
}

fn overreads(piece: &Piece, sites: &Sites<'_>) -> bool {
    let site = &sites[piece.site];
    !piece.writes && site.reach != Reach::All && piece.operation == Operation::Instruction && site.owner != Owner::Libc
}

/// Of what string functions loaded, keeps the bytes at which they began: those that follow no byte that was read.
fn trim_reads(page: &[Piece], lines: &mut [(u8, u64)], sites: &Sites<'_>) {
    let mut read = [0; LINE];
    let reads = page.iter().filter(|piece| !piece.writes);
    reads.flat_map(|piece| of(lines, piece)).for_each(|&(line, bits)| read[usize::from(line)] |= bits);
    for piece in page.iter().filter(|piece| overreads(piece, sites)) {
        for (line, bits) in &mut lines[piece.lines.start as usize..piece.lines.end as usize] {
            let line = usize::from(*line);
            let follows = read[line] << 1 | line.checked_sub(1).map_or(1, |before| read[before] >> 63);
            *bits &= if line < LINE - LAST_LINES { !follows } else { 0 };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::is_word;

    #[test]
    fn words_are_short_runs_that_do_not_straddle() {
        assert!(is_word(0xff00, 0xff00) && is_word(0xf0, 0x20) && is_word(1 << 63, 1 << 63));
        assert!(is_word(0xff_000f, 0x0f) && !is_word(0xff_000f, 0xff_000f));
        assert!(!is_word(0xffff, 0x100) && !is_word(0x0ff0, 0x10) && !is_word(u64::MAX, 1));
    }
}
