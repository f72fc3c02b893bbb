//! Turns runs of traces into PT packets.

use std::ops::Range;

use bytemuck::Zeroable;
use inspector_format::event::{Event, MAX_EVENT_PAYLOAD};
use inspector_format::wire::Sink;
use inspector_pt::{Encoder, LONGEST_STEP};

use crate::Output;
use crate::cache::{Exit, PAGE, Way, parse_header, word};
use crate::drain::{Run, Tables};

/// Decoding can start at each of these points, and runs in parallel between them.
const BYTES_BETWEEN_SYNCS: usize = 32 << 10;
/// Leaves room for what one run can add: an interruption, a start, outcomes and a jump, or a sync.
const FULL: usize = MAX_EVENT_PAYLOAD - 2 * LONGEST_STEP;
/// The value of `next` while tracing is off.
const OFF: u64 = 0;

#[derive(Zeroable)]
struct Staged {
    length: usize,
    bytes: [u8; 1024 + 16],
}

/// Appends to the staged bytes, with their length in a register.
struct Stager<'a> {
    length: usize,
    bytes: &'a mut [u8; 1024 + 16],
}

impl Sink for Stager<'_> {
    #[inline(always)]
    fn byte(&mut self, byte: u8) {
        self.bytes(&[byte]);
    }

    #[inline(always)]
    fn bytes(&mut self, bytes: &[u8]) {
        self.bytes[self.length % 1024..][..bytes.len()].copy_from_slice(bytes);
        self.length += bytes.len();
    }
}

impl Sink for Staged {
    #[inline(always)]
    fn byte(&mut self, byte: u8) {
        self.bytes(&[byte]);
    }

    #[inline(always)]
    fn bytes(&mut self, bytes: &[u8]) {
        Stager { length: self.length, bytes: &mut self.bytes }.bytes(bytes);
        self.length += bytes.len();
    }
}

#[derive(Zeroable)]
pub struct Packets {
    encoder: Encoder,
    /// Where the packets so far leave the thread.
    next: u64,
    bytes_until_sync: usize,
    staged: Staged,
    /// Threads so far, and how often volatile code has been translated on the pages with each hash. Their sum tells
    /// whether the log may hold other code at a trace's place than the trace was made from.
    threads: u32,
    translations: [u32; 1024],
}

impl Packets {
    pub fn start_thread(&mut self) {
        (self.encoder, self.next, self.bytes_until_sync, self.staged.length) = (Encoder::default(), OFF, 0, 0);
        self.threads += 1;
    }

    fn counters(code: Range<u64>) -> [usize; 2] {
        [code.start, code.end - 1].map(|address| address as usize / PAGE % 1024)
    }

    pub fn code_changed(&mut self, code: Range<u64>) {
        Self::counters(code).into_iter().for_each(|index| self.translations[index] += 1);
    }

    #[inline(always)]
    pub fn take(&mut self, run: Run<'_>, tables: &mut Tables<'_>, native: &Range<usize>, output: &mut impl Output) {
        let exit = run.exit;
        if !exit.is_plain && tables.traces[exit.trace as usize].copy_bytes != 0 {
            self.log_code(exit.trace, tables, output);
        }
        if self.next != exit.head {
            self.resume(exit.head);
        }
        self.encoder.outcomes(exit.outcomes.bits, exit.outcomes.count, &mut self.staged);
        self.next = exit.target;
        if !exit.is_plain {
            let is_indirect = matches!(exit.way, Way::Indirect | Way::Return);
            if is_indirect {
                self.next = word(run.record, run.record.len() - 8);
            }
            // A call through a null pointer leaves traced code too.
            if exit.way == Way::Syscall || native.contains(&(self.next as usize)) || self.next == OFF {
                let target = std::mem::replace(&mut self.next, OFF);
                self.encoder.disable((exit.way != Way::Syscall).then_some(target), &mut self.staged);
            } else if is_indirect {
                self.encoder.jump(self.next, &mut self.staged);
            }
        }
        if self.staged.length > FULL - LONGEST_STEP {
            self.publish(output);
            if self.bytes_until_sync == 0 && self.next != OFF {
                self.synchronise();
            }
        }
    }

    /// As [`Self::take`] for as many of `records` as need nothing unusual, which is nearly all. Gives the rest.
    #[inline(never)]
    pub fn take_usual<'a>(&mut self, mut records: &'a [u8], exits: &[Exit], native: &Range<usize>) -> &'a [u8] {
        let (mut encoder, mut next) = (self.encoder, self.next);
        let mut sink = Stager { length: self.staged.length, bytes: &mut self.staged.bytes };
        while let Some((&header, after_header)) = records.split_first_chunk()
            && let Some(exit) = exits.get(parse_header(u32::from_le_bytes(header)).0)
            && exit.head == next
            && sink.length <= FULL - LONGEST_STEP
        {
            if exit.is_plain {
                encoder.outcomes(exit.outcomes.bits, exit.outcomes.count, &mut sink);
                (records, next) = (after_header, exit.target);
            } else if let Some((&target, rest)) = after_header.split_first_chunk().filter(|_| exit.is_plain_jump)
                && let target = u64::from_le_bytes(target)
                && !native.contains(&(target as usize))
                && target != OFF
            {
                encoder.outcomes(exit.outcomes.bits, exit.outcomes.count, &mut sink);
                encoder.jump(target, &mut sink);
                (records, next) = (rest, target);
            } else {
                break;
            }
        }
        (self.staged.length, self.encoder, self.next) = (sink.length, encoder, next);
        records
    }

    /// Logs the packets up to the instruction at `address`, which is next, and a point there to start decoding from.
    pub fn stop_for_sample(&mut self, address: u64, output: &mut impl Output) {
        if self.next != address {
            self.resume(address);
            self.next = address;
        }
        self.synchronise();
        self.publish(output);
    }

    fn synchronise(&mut self) {
        self.encoder.synchronise(Some(self.next).filter(|&next| next != OFF), &mut self.staged);
        self.bytes_until_sync = BYTES_BETWEEN_SYNCS;
    }

    /// The thread did not get to `address` by itself.
    #[inline(never)]
    fn resume(&mut self, address: u64) {
        self.interrupt();
        if self.bytes_until_sync == 0 {
            self.synchronise();
        }
        self.encoder.enable(address, &mut self.staged);
    }

    #[inline]
    fn interrupt(&mut self) {
        if self.next != OFF {
            self.encoder.interrupt(std::mem::replace(&mut self.next, OFF), &mut self.staged);
        }
    }

    #[inline(never)]
    fn publish(&mut self, output: &mut impl Output) {
        let length = std::mem::take(&mut self.staged.length);
        output.push(Event::Branches { packets: &self.staged.bytes[..length] });
        self.bytes_until_sync = self.bytes_until_sync.saturating_sub(length);
    }

    /// Turns tracing off, and logs all packets.
    #[inline]
    pub fn pause(&mut self, output: &mut impl Output) {
        self.interrupt();
        if self.staged.length != 0 {
            self.publish(output);
        }
    }

    #[inline(never)]
    fn log_code(&mut self, index: u32, tables: &mut Tables<'_>, output: &mut impl Output) {
        let trace = &mut tables.traces[index as usize];
        let counters = Self::counters(trace.head..trace.head + u64::from(trace.copy_bytes));
        let version = counters.into_iter().fold(self.threads, |sum, index| sum.wrapping_add(self.translations[index]));
        if std::mem::replace(&mut trace.logged, version) != version {
            self.pause(output);
            let bytes = &tables.code[trace.copy as usize..][..trace.copy_bytes as usize];
            output.push(Event::Code { address: trace.head, bytes });
        }
    }
}
