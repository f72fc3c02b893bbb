//! Turns the registers of a thread that has stopped in translated code into the program's own.

use iced_x86::Register;

use crate::cache::{Exit, Mark, PAGE, Slot, Trace, Way};
use crate::drain::Run;
use crate::{Arrival, Output, Tracer};

/// The general registers and then the instruction pointer, in the order in which the kernel saves them.
pub type Registers = [usize; 17];

const RIP: usize = 16;

/// The place in [`Registers`] of a 64-bit register.
pub(crate) fn place(register: Register) -> usize {
    [13, 14, 12, 11, 15, 10, 9, 8, 0, 1, 2, 3, 4, 5, 6, 7][register.number()]
}

/// Why translated code ran a breakpoint. The registers are the program's.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    /// It has no link to the next instruction.
    Unlinked,
    /// The last instruction was a `syscall`, which has not been carried out.
    Syscall,
    /// The next instruction is atomic.
    Atomic,
}

impl Tracer {
    fn position(&self, address: usize) -> u32 {
        (address - self.cache.address_of(0)) as u32
    }

    /// The trace and the instruction whose translation holds `address`.
    fn mark_at(&self, address: usize) -> Option<(usize, Mark)> {
        let position = self.position(address);
        let index = self.cache.trace_at(position).filter(|&index| position < self.cache.traces[index].stubs)?;
        let Trace { first_mark, marks, .. } = self.cache.traces[index];
        let marks = &self.cache.marks[first_mark as usize..][..marks as usize];
        marks.iter().rfind(|mark| mark.start <= position).map(|&mark| (index, mark))
    }

    /// The program's instruction that the translated code at `address` stands for, if any.
    pub fn original(&self, address: usize) -> Option<usize> {
        self.mark_at(address).map(|(_, mark)| mark.address as usize)
    }

    /// The trace that is about to be entered at `address`.
    fn entered_at(&self, address: usize) -> Option<Trace> {
        let position = self.position(address);
        let trace = self.cache.traces[self.cache.trace_at(position)?];
        Some(trace).filter(|trace| trace.entry == position && trace.marks != 0)
    }

    /// Whether a thread that was interrupted at `address` can [`Self::leave`]. If not, it can a few instructions on.
    pub fn can_leave(&self, address: usize) -> bool {
        let is_before_effect = |(_, mark): (usize, Mark)| self.position(address) <= mark.effect;
        !self.is_passed() && (self.entered_at(address).is_some() || self.mark_at(address).is_some_and(is_before_effect))
    }

    /// Takes the thread out of translated code, where it can leave or where the program's own instruction has faulted.
    /// Says whether that was possible.
    pub fn leave(&mut self, registers: &mut Registers, output: &mut impl Output) -> bool {
        if let Some(trace) = self.entered_at(registers[RIP]) {
            registers[RIP] = trace.head as usize;
            return true;
        }
        let Some((index, mark)) = self.mark_at(registers[RIP]) else { return false };
        let trace = self.cache.traces[index];
        let [cursor, scratch] = [trace.borrowed.cursor(), trace.borrowed.scratch()].map(place);
        let mut record = self.drain_up_to(registers[cursor], output);
        let watched = &self.cache.watched[trace.first_watched as usize..];
        let has_begun = self.position(registers[RIP]) >= mark.effect;
        let unfinished = watched[usize::from(mark.watched)..]
            .iter()
            .take_while(|access| has_begun && access.instruction == mark.address)
            .take(2)
            .take_while(|access| access.cut_short(&mut record, registers))
            .count();
        let exit = Exit {
            head: trace.head,
            target: mark.address,
            outcomes: trace.outcomes.first(mark.outcomes.into()),
            trace: index as u32,
            first_watched: trace.first_watched,
            links: [0; 2],
            watched: mark.watched + unfinished as u16,
            way: Way::Direct,
            is_plain: false,
            is_plain_jump: false,
        };
        self.reader.take(Run { exit: &exit, record: &record }, &mut self.cache.parts(), &self.options, output);
        registers[cursor] = self.cache.slot(Slot::Cursor);
        registers[scratch] = self.cache.slot(Slot::Scratch);
        registers[RIP] = mark.address as usize;
        true
    }

    /// Drains the records before `cursor`, and gives what there is of the one at it.
    fn drain_up_to(&mut self, cursor: usize, output: &mut impl Output) -> [u8; PAGE] {
        let (mut record, rest) = ([0; PAGE], &self.cache.buffer[cursor - self.cache.buffer_start()..]);
        record[..rest.len().min(PAGE)].copy_from_slice(&rest[..rest.len().min(PAGE)]);
        self.cache.set_slot(Slot::Next, cursor);
        self.drain(output);
        record
    }

    /// The thread has faulted on the guard page. Afterwards it goes on where it was.
    pub fn make_room(&mut self, registers: &mut Registers, output: &mut impl Output) {
        let trace = self.cache.trace_at(self.position(registers[RIP]));
        let cursor = place(trace.map_or(Register::RCX, |index| self.cache.traces[index].borrowed.cursor()));
        let record = self.drain_up_to(registers[cursor], output);
        self.cache.buffer[..PAGE].copy_from_slice(&record);
        registers[cursor] = self.cache.buffer_start();
    }

    /// The thread has run a breakpoint in translated code. Gives `None` if that was the program's own.
    pub fn stop(&mut self, registers: &mut Registers, output: &mut impl Output) -> Option<Stop> {
        if let Some(instruction) = self.stopped_callout(registers[RIP]) {
            registers[RIP] = instruction;
            return Some(Stop::Unlinked);
        }
        if registers[RIP] == self.stubs.missed {
            self.drain(output);
            registers[RIP] = self.cache.slot(Slot::Missed);
            self.arrival = Arrival::LookUp { is_return: self.reader.has_returned };
            return Some(Stop::Unlinked);
        }
        let position = self.position(registers[RIP]);
        let number = u32::from_le_bytes(*self.cache.code[position as usize..].first_chunk()?);
        let exit = *self.cache.exits.get(number as usize).filter(|exit| exit.links[1] + 1 == position)?;
        registers[RIP] = exit.target as usize;
        Some(match exit.way {
            Way::Syscall => Stop::Syscall,
            Way::Atomic => Stop::Atomic,
            way => {
                if way == Way::Changed {
                    self.cache.retire(exit.trace as usize);
                }
                self.arrival = Arrival::Exit(number);
                Stop::Unlinked
            }
        })
    }
}
