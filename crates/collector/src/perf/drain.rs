//! Takes records and packets out of the kernel's circular buffers.

use std::collections::BTreeSet;
use std::ops::Range;

use inspector_format::PAGE_SIZE;
use inspector_format::perf::{Aux, RecordKind, aux_flags};

/// A circular buffer that the kernel writes. Positions only grow, and are taken modulo its size.
pub trait Buffer {
    fn size(&self) -> usize;
    /// From the tail to the head.
    fn unread(&self) -> Range<u64>;
    /// Lets the kernel reuse all before `tail`.
    fn release(&self, tail: u64);
    fn copy(&self, bytes: Range<usize>, into: &mut Vec<u8>);
}

/// Appends the bytes at `positions`, and releases them.
pub fn take(buffer: &impl Buffer, positions: Range<u64>, into: &mut Vec<u8>) {
    let size = buffer.size();
    let (start, count) =
        (positions.start as usize % size, size.min(positions.end.wrapping_sub(positions.start) as usize));
    let first = count.min(size - start);
    buffer.copy(start..start + first, into);
    buffer.copy(0..count - first, into);
    buffer.release(positions.end);
}

/// Packets on their way to the file.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Stretch {
    offset: u64,
    after_gap: bool,
    packets: Vec<u8>,
}

impl Stretch {
    /// All that a buffer which the kernel overwrites holds, oldest first. Its event must be disabled.
    pub fn newest(buffer: &impl Buffer) -> Self {
        let (head, mut packets) = (buffer.unread().end as usize % buffer.size(), Vec::new());
        buffer.copy(head..buffer.size(), &mut packets);
        // Nothing says whether the head has wrapped, but a new buffer holds zeros, which as packets are only padding.
        let after_gap = packets.iter().any(|&byte| byte != 0);
        if !after_gap {
            packets.clear();
        }
        buffer.copy(0..head, &mut packets);
        Self { offset: 0, after_gap, packets }
    }

    /// In pieces that each fit a chunk. A gap with nothing after it is one empty piece.
    pub fn pieces(&self) -> impl Iterator<Item = Aux<'_>> {
        let count = self.packets.len().div_ceil(Aux::MAX_BYTES).max(self.after_gap.into());
        (0..count).map(|index| index * Aux::MAX_BYTES).map(|start| Aux {
            offset: self.offset + start as u64,
            after_gap: self.after_gap && start == 0,
            packets: &self.packets[start..self.packets.len().min(start + Aux::MAX_BYTES)],
        })
    }
}

/// Follows a buffer in which the kernel stops rather than overwrite.
#[derive(Default)]
pub struct AuxReader {
    /// Positions after which packets are missing.
    gaps: BTreeSet<u64>,
    /// The last one is still growing.
    stretches: Vec<Stretch>,
    /// The next drains that must enable the event.
    restarts: u8,
    records_lost: bool,
    pub gap_count: u64,
}

impl AuxReader {
    /// The kernel disables the event a moment after it says so, which could undo a single restart.
    const RESTARTS: u8 = 2;

    /// To be shown the processor's records before each drain.
    pub fn note(&mut self, record: RecordKind<'_>) {
        match record {
            RecordKind::Aux { offset, size, flags } if flags & (aux_flags::TRUNCATED | aux_flags::PARTIAL) != 0 => {
                self.gaps.insert(offset.wrapping_add(size));
                self.restarts = if flags & aux_flags::TRUNCATED != 0 { Self::RESTARTS } else { self.restarts };
            }
            RecordKind::Lost { .. } => self.records_lost = true,
            _ => {}
        }
    }

    /// Says whether the event must now be enabled again.
    pub fn drain(&mut self, buffer: &impl Buffer) -> bool {
        let Range { start: mut tail, end: head } = buffer.unread();
        // The word of a truncation may be among lost records, and a buffer that is full from the start gives none.
        if std::mem::take(&mut self.records_lost) || head.wrapping_sub(tail) + PAGE_SIZE > buffer.size() as u64 {
            self.gaps.insert(head);
            self.restarts = Self::RESTARTS;
        }
        let later = self.gaps.split_off(&(head + 1));
        for gap in std::mem::replace(&mut self.gaps, later) {
            let gap = gap.max(tail);
            let stretch = self.growing(tail);
            take(buffer, tail..gap, &mut stretch.packets);
            if !(stretch.after_gap && stretch.packets.is_empty()) {
                self.stretches.push(Stretch { offset: gap, after_gap: true, packets: Vec::new() });
                self.gap_count += 1;
            }
            tail = gap;
        }
        take(buffer, tail..head, &mut self.growing(tail).packets);
        let restarts = self.restarts;
        self.restarts = restarts.saturating_sub(1);
        restarts > 0
    }

    fn growing(&mut self, offset: u64) -> &mut Stretch {
        let stretch = self.stretches.pop().unwrap_or(Stretch { offset, ..Stretch::default() });
        self.stretches.push(stretch);
        self.stretches.last_mut().expect("one was just pushed")
    }

    pub fn held_bytes(&self) -> usize {
        self.stretches.iter().map(|stretch| stretch.packets.len()).sum()
    }

    /// Gives up what it holds. Unless this is the `last` time, a gap waits for the packets that follow it.
    pub fn hand_over(&mut self, last: bool) -> Vec<Stretch> {
        let waiting = self.stretches.pop_if(|stretch| !last && stretch.packets.is_empty());
        std::mem::replace(&mut self.stretches, waiting.into_iter().collect())
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    const SIZE: usize = 4 * PAGE_SIZE as usize;

    /// Plays the kernel. The processor's packets are numbered bytes, so that any loss or repeat shows.
    struct Simulated {
        bytes: Vec<u8>,
        head: u64,
        tail: Cell<u64>,
        produced: usize,
        enabled: bool,
    }

    fn packet(number: usize) -> u8 {
        (number % 251) as u8 + 1
    }

    impl Simulated {
        fn new() -> Self {
            Self { bytes: vec![0; SIZE], head: 0, tail: Cell::new(0), produced: 0, enabled: true }
        }

        fn write(&mut self) {
            self.bytes[self.head as usize % SIZE] = packet(self.produced);
            (self.head, self.produced) = (self.head + 1, self.produced + 1);
        }

        /// Returns the packets that fitted, and the record.
        fn run(&mut self, count: usize) -> (Range<usize>, RecordKind<'static>) {
            let (offset, first) = (self.head, self.produced);
            let room = if self.enabled { SIZE - 1 - (self.head - self.tail.get()) as usize } else { 0 };
            (0..count.min(room)).for_each(|_| self.write());
            let flags = if self.enabled && count > room { aux_flags::TRUNCATED } else { 0 };
            (self.enabled, self.produced) = (self.enabled && flags == 0, first + count);
            (first..first + count.min(room), RecordKind::Aux { offset, size: self.head - offset, flags })
        }

        fn overwrite(&mut self, count: usize) {
            (0..count).for_each(|_| self.write());
            self.head %= SIZE as u64;
        }
    }

    impl Buffer for Simulated {
        fn size(&self) -> usize {
            SIZE
        }
        fn unread(&self) -> Range<u64> {
            self.tail.get()..self.head
        }
        fn release(&self, tail: u64) {
            self.tail.set(tail);
        }
        fn copy(&self, bytes: Range<usize>, into: &mut Vec<u8>) {
            into.extend(&self.bytes[bytes]);
        }
    }

    /// The packets between gaps, as a reader of the file would join them.
    fn joined(stretches: &[Stretch]) -> Vec<Vec<u8>> {
        let (mut runs, mut offset) = (vec![Vec::new()], 0);
        for aux in stretches.iter().flat_map(Stretch::pieces) {
            assert_eq!(aux.offset, offset);
            offset += aux.packets.len() as u64;
            runs.extend(aux.after_gap.then(Vec::new));
            runs.last_mut().unwrap().extend(aux.packets);
        }
        runs
    }

    #[test]
    fn wrapping_loses_nothing_and_each_truncation_is_one_gap_and_a_restart() {
        for with_records in [true, false] {
            let (mut kernel, mut reader) = (Simulated::new(), AuxReader::default());
            let (mut expected, mut written) = (vec![Vec::new()], Vec::new());
            for round in 0..200 {
                let count = if round % 23 == 15 { SIZE + round } else { round * 7919 % (SIZE / 2) };
                let (fitted, record) = kernel.run(count);
                expected.last_mut().unwrap().extend(fitted.clone().map(packet));
                expected.extend((fitted.len() < count).then(Vec::new));
                reader.note(if with_records { record } else { RecordKind::Other });
                kernel.enabled |= reader.drain(&kernel);
                assert!(kernel.enabled, "left disabled in round {round}");
                if round % 4 == 3 && round != 199 {
                    written.extend(reader.hand_over(false));
                }
            }
            written.extend(reader.hand_over(true));
            assert!(joined(&written) == expected);
            assert_eq!((reader.gap_count, expected.len()), (9, 10));
        }
    }

    #[test]
    fn a_partial_record_and_lost_records_are_gaps() {
        let (mut kernel, mut reader) = (Simulated::new(), AuxReader::default());
        kernel.run(100);
        reader.note(RecordKind::Aux { offset: 0, size: 40, flags: aux_flags::PARTIAL });
        assert!(!reader.drain(&kernel));
        reader.note(RecordKind::Lost { count: 1 });
        assert!(reader.drain(&kernel));
        assert_eq!(joined(&reader.hand_over(true)).iter().map(Vec::len).collect::<Vec<_>>(), [40, 60, 0]);
    }

    #[test]
    fn an_overwritten_buffer_gives_its_newest_packets_in_order() {
        for count in [0, 100, SIZE - 1, SIZE, SIZE + 1, 5 * SIZE + 77] {
            let mut kernel = Simulated::new();
            kernel.overwrite(count);
            let packets = (count.saturating_sub(SIZE)..count).map(packet).collect();
            assert!(Stretch::newest(&kernel) == Stretch { offset: 0, after_gap: count >= SIZE, packets }, "{count}");
        }
    }
}
