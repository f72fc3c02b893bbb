//! Translated code, the data that it uses, and the tables that describe it.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};
use iced_x86::Register;
use inspector_bounded::Bounded;

use crate::guide::Guide;
use crate::watch::Watched;

pub const PAGE: usize = 4096;
const BUFFER_BYTES: usize = 256 << 10;
const CODE_BYTES: usize = 256 << 20;
const MOST_TRACES: usize = 1 << 19;
/// Rewritten code leaves a chain of dead traces, each of which costs a jump.
const MOST_RETIRED: u32 = 1024;
/// More than one trace takes of any table.
const MARGIN: usize = 1 << 10;
const CODE_MARGIN: usize = 64 << 10;

/// A record starts with the number of its exit, above its own size in words of four bytes.
pub const HEADER_BYTES: u16 = 4;
pub const SIZE_BITS: u32 = 10;
pub const MOST_EXITS: usize = 1 << (32 - SIZE_BITS);
/// The exit of a return from native code. Its record holds the stack pointer.
pub const NATIVE_RETURN: u32 = 0;
/// The exit of a record that holds a sample.
pub const SAMPLE: u32 = 1;

pub const fn header(exit: u32, bytes: u16) -> u32 {
    exit << SIZE_BITS | (bytes as u32 / 4)
}

/// The exit and the size of a record.
#[inline(always)]
pub const fn parse_header(header: u32) -> (usize, usize) {
    ((header >> SIZE_BITS) as usize, (header % (1 << SIZE_BITS)) as usize * 4)
}

/// The eight bytes at `offset` in a record.
#[inline(always)]
pub fn word(record: &[u8], offset: usize) -> u64 {
    record.get(offset..offset + 8).map_or(0, |bytes| u64::from_le_bytes(bytes.try_into().unwrap_or_default()))
}

/// The words that translated code keeps for itself.
#[derive(Clone, Copy)]
pub enum Slot {
    /// Where the next record goes, while no trace is running.
    Next,
    /// The program's values of the two borrowed registers.
    Cursor,
    Scratch,
    /// Its values of those that are needed for a moment.
    Rax,
    Rcx,
    Rdx,
    /// The target of an indirect branch that has no translation.
    Missed,
    /// The accesses so far, less those up to the next sample.
    Accesses,
    /// The index of the trace that takes a sample, and where it goes on.
    SampledTrace,
    AfterSample,
}

/// The registers that a trace borrows, by their numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Zeroable)]
pub struct Borrowed {
    pub cursor: u8,
    pub scratch: u8,
}

impl Borrowed {
    pub fn cursor(self) -> Register {
        Register::RAX + u32::from(self.cursor)
    }

    pub fn scratch(self) -> Register {
        Register::RAX + u32::from(self.scratch)
    }
}

/// Positions in the code are offsets from its start.
#[derive(Clone, Copy, Zeroable)]
pub struct Trace {
    pub head: u64,
    /// Borrows the registers. A trace that holds the same ones jumps to `body` instead.
    pub entry: u32,
    pub body: u32,
    /// The exits that lie out of line start here.
    pub stubs: u32,
    pub first_mark: u32,
    pub marks: u32,
    pub first_watched: u32,
    /// Of the branches along the whole path.
    pub outcomes: Outcomes,
    /// Which of those are returns, the first in the lowest bit.
    pub returns: u32,
    /// What it was made by, or what its successor is to be made by.
    pub guide: Guide,
    /// For code that can change: where its bytes are kept, how many, and when they were last logged.
    pub copy: u32,
    pub copy_bytes: u32,
    pub logged: u32,
    pub borrowed: Borrowed,
    pub is_retired: bool,
}

/// Which way branches went, the oldest in the highest bit.
#[derive(Clone, Copy, Default, Zeroable)]
pub struct Outcomes {
    pub bits: u32,
    pub count: u32,
}

impl Outcomes {
    pub fn and(self, taken: bool) -> Self {
        Self { bits: self.bits << 1 | u32::from(taken), count: self.count + 1 }
    }

    pub fn first(self, count: u32) -> Self {
        Self { bits: self.bits.checked_shr(self.count - count).unwrap_or(0), count }
    }
}

/// The translation of one instruction, and what the trace has done before it.
#[derive(Clone, Copy, Zeroable)]
pub struct Mark {
    pub address: u64,
    pub start: u32,
    /// Up to and at this position nothing has happened, but to the borrowed registers.
    pub effect: u32,
    pub outcomes: u16,
    pub watched: u16,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum Way {
    /// To `target`, which is known beforehand.
    Direct = 0,
    /// To the address at the end of the record.
    Indirect,
    Return,
    /// `target` follows a `syscall`, which is the runtime's to carry out.
    Syscall,
    /// `target` is an atomic instruction, which the runtime wants to hear of first.
    Atomic,
    /// The trace is to be made anew.
    Changed,
}

#[derive(Clone, Copy, Zeroable)]
pub struct Exit {
    pub head: u64,
    pub target: u64,
    pub outcomes: Outcomes,
    pub trace: u32,
    pub first_watched: u32,
    /// Two places for a jump: before the borrowed registers are given back, and after.
    pub links: [u32; 2],
    pub watched: u16,
    pub way: Way,
    /// It is a direct exit, to translated code, from code that cannot change, with no values in its record.
    pub is_plain: bool,
    /// It is an indirect exit from code that cannot change, with only the target in its record.
    pub is_plain_jump: bool,
}

impl Exit {
    /// The indices of the accesses on the way to it.
    #[inline]
    pub fn accesses(&self) -> Range<usize> {
        self.first_watched as usize..self.first_watched as usize + usize::from(self.watched)
    }
}

#[derive(Clone, Copy, Zeroable, Pod)]
#[repr(transparent)]
struct Page([u8; PAGE]);

#[derive(Zeroable)]
#[repr(C, align(4096))]
pub struct Cache {
    slots: [u64; PAGE / 8],
    pub buffer: [u8; BUFFER_BYTES],
    /// Translated code never checks for room: it faults here.
    guard: Page,
    /// By the low bits of an address, the position of a chain of comparisons that ends at position 0.
    pub look_up: [u32; 1 << 16],
    pub code: [u8; CODE_BYTES],
    pub code_used: usize,
    pub traces: Bounded<Trace, MOST_TRACES>,
    pub marks: Bounded<Mark, { 1 << 23 }>,
    pub exits: Bounded<Exit, MOST_EXITS>,
    pub watched: Bounded<Watched, { 1 << 22 }>,
    /// One more than the index of a trace, by the hash of its head.
    heads: [u32; 2 * MOST_TRACES],
    retired: u32,
}

pub fn range_of<T>(value: &T) -> Range<usize> {
    let start = std::ptr::from_ref(value) as usize;
    start..start + size_of::<T>()
}

impl Cache {
    #[inline]
    pub fn code_range(&self) -> Range<usize> {
        range_of(&self.code)
    }

    pub fn guard_range(&self) -> Range<usize> {
        range_of(&self.guard)
    }

    pub fn address_of(&self, position: u32) -> usize {
        self.code_range().start + position as usize
    }

    pub fn slot_address(&self, slot: Slot) -> usize {
        range_of(&self.slots[slot as usize]).start
    }

    #[inline]
    pub fn slot(&self, slot: Slot) -> usize {
        self.slots[slot as usize] as usize
    }

    pub fn set_slot(&mut self, slot: Slot, value: usize) {
        self.slots[slot as usize] = value as u64;
    }

    #[inline]
    pub fn buffer_start(&self) -> usize {
        self.buffer.as_ptr() as usize
    }

    /// Empties the buffer.
    #[inline]
    pub fn rewind(&mut self) {
        self.set_slot(Slot::Next, self.buffer_start());
    }

    /// Drops all but the first `kept` bytes of code.
    pub fn reset(&mut self, kept: usize) {
        for index in 0..self.traces.len() {
            let head = self.traces[index].head;
            self.look_up[head as u16 as usize] = 0;
            let mut place = self.first_place(head);
            while std::mem::take(&mut self.heads[place]) != 0 {
                place = (place + 1) % self.heads.len();
            }
        }
        self.traces.clear();
        self.marks.clear();
        self.watched.clear();
        self.exits.clear();
        (NATIVE_RETURN..=SAMPLE).for_each(|_| _ = self.exits.push(Exit { way: Way::Return, ..Exit::zeroed() }));
        (self.code_used, self.retired) = (kept, 0);
        self.rewind();
    }

    pub fn is_full(&self) -> bool {
        let rooms = [self.traces.room(), self.marks.room(), self.exits.room(), self.watched.room()];
        rooms.iter().any(|&room| room < MARGIN)
            || CODE_BYTES - self.code_used < CODE_MARGIN
            || self.retired >= MOST_RETIRED
    }

    /// Neighbours hash near each other, so that a small program touches little of the table.
    fn first_place(&self, head: u64) -> usize {
        let block = (head >> 12).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40;
        (block as usize + head as usize % PAGE / 4) % self.heads.len()
    }

    /// The place that holds `head`, or where it would go.
    fn place(&self, head: u64) -> usize {
        let mut place = self.first_place(head);
        while self.heads[place] != 0 && self.traces[self.heads[place] as usize - 1].head != head {
            place = (place + 1) % self.heads.len();
        }
        place
    }

    pub fn find(&self, head: u64) -> Option<usize> {
        (self.heads[self.place(head)] as usize).checked_sub(1).filter(|&index| !self.traces[index].is_retired)
    }

    pub fn guide(&self, head: u64) -> Guide {
        (self.heads[self.place(head)] as usize).checked_sub(1).map(|index| self.traces[index].guide).unwrap_or_default()
    }

    pub fn add(&mut self, trace: Trace) -> usize {
        let place = self.place(trace.head);
        self.traces.push(trace);
        self.heads[place] = self.traces.len() as u32;
        self.traces.len() - 1
    }

    /// The trace whose code holds `position`, or precedes it.
    pub fn trace_at(&self, position: u32) -> Option<usize> {
        self.traces.partition_point(|trace| trace.entry <= position).checked_sub(1)
    }

    pub fn write_jump(&mut self, position: u32, target: u32) {
        const JMP: u8 = 0xe9;
        self.code[position as usize] = JMP;
        self.aim(position + 5, target);
    }

    /// Sets the target of the near branch that ends at `end`.
    pub fn aim(&mut self, end: u32, target: u32) {
        self.code[end as usize - 4..end as usize].copy_from_slice(&target.wrapping_sub(end).to_le_bytes());
    }

    /// Makes `exit` go straight to the trace `index`.
    pub fn link(&mut self, exit: u32, index: usize) {
        let (exit, trace) = (self.exits[exit as usize], self.traces[index]);
        match self.traces[exit.trace as usize].borrowed == trace.borrowed {
            true => self.write_jump(exit.links[0], trace.body),
            false => self.write_jump(exit.links[1], trace.entry),
        }
    }

    /// From now on the trace `index` only leaves, by its first stub. A thread that is in it can go on.
    pub fn retire(&mut self, index: usize) {
        let trace = &mut self.traces[index];
        if !std::mem::replace(&mut trace.is_retired, true) {
            let (body, stubs) = (trace.body, trace.stubs);
            self.retired += u32::from(trace.copy_bytes != 0);
            self.write_jump(body, stubs);
        }
    }
}
