//! One hexadecimal address for each instruction.

use std::io::{self, Write};

use inspector_pt::decode::{Batch, Run, Trace, Turn, Visitor};

use super::Gaps;

const BATCH_BYTES: usize = 1 << 20;

#[derive(Default)]
struct Lines {
    text: Vec<u8>,
    gaps: Gaps,
}

/// Eight digits at once.
#[inline(always)]
fn digits(number: u32) -> u64 {
    const EACH: u64 = 0x0101_0101_0101_0101;
    let spread = |word: u64, shift: u32, mask: u64| (word | word << shift) & mask;
    let nibbles = spread(spread(spread(number.into(), 16, 0xffff_0000_ffff), 8, 0x00ff_00ff_00ff_00ff), 4, 0xf * EACH);
    let letters = (nibbles + 6 * EACH) >> 4 & EACH;
    nibbles + u64::from(b'0') * EACH + letters * u64::from(b'a' - b'0' - 10)
}

impl Visitor for Lines {
    #[inline]
    fn run(&mut self, run: Run<'_>) {
        for address in run.addresses() {
            let unused = (address | 1).leading_zeros() / 4;
            let leading = address << (4 * unused);
            let text = u128::from(digits((leading >> 32) as u32)) << 64 | u128::from(digits(leading as u32));
            self.text.extend_from_slice(&text.to_be_bytes());
            self.text.truncate(self.text.len() - unused as usize);
            self.text.push(b'\n');
        }
    }

    fn turn(&mut self, turn: Turn) {
        if let Turn::Gap(gap) = turn {
            self.gaps.note(gap);
        }
    }
}

impl Batch for Lines {
    #[inline]
    fn is_full(&self) -> bool {
        self.text.len() >= BATCH_BYTES - (8 << 10)
    }
}

/// Writes `nodes`, which are numbered as the trace's labels are, one after another.
pub fn write_addresses(output: &mut impl Write, trace: &Trace, nodes: impl Iterator<Item = u32>) -> io::Result<Gaps> {
    let (order, mut gaps) = (trace.in_order(), Gaps::default());
    let pieces: Vec<_> = nodes.flat_map(|node| trace.of_node(&order, node)).copied().collect();
    trace.decode(&pieces, |lines: Lines| {
        gaps.add(lines.gaps);
        output.write_all(&lines.text)
    })?;
    Ok(gaps)
}

#[cfg(test)]
mod tests {
    #[test]
    fn digits_are_hexadecimal() {
        for number in [0, 0x0123_4567, 0x89ab_cdef, u32::MAX] {
            assert_eq!(super::digits(number).to_be_bytes(), *format!("{number:08x}").as_bytes());
        }
    }
}
