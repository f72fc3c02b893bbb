//! What decoding yields.

use std::fmt;

use super::blocks::Exit;

/// Instructions that ran one after another. Only the last can be a branch.
#[derive(Debug, Clone, Copy)]
pub struct Run<'a> {
    pub start: u64,
    pub instructions: u8,
    pub bytes: u8,
    pub exit: Exit,
    pub(super) all_lengths: &'a [u8],
    pub(super) lengths: u32,
}

impl Run<'_> {
    /// The address after its last instruction.
    #[inline]
    pub fn end(&self) -> u64 {
        self.start.wrapping_add(self.bytes.into())
    }

    #[inline]
    pub fn addresses(&self) -> impl Iterator<Item = u64> {
        let lengths = &self.all_lengths[self.lengths as usize..][..self.instructions.into()];
        lengths.iter().scan(self.start, |next, &length| Some(std::mem::replace(next, next.wrapping_add(length.into()))))
    }

    /// Whether the trace had to say where it went on.
    #[inline]
    pub fn ends_in_decision(&self) -> bool {
        matches!(self.exit, Exit::Conditional | Exit::Return | Exit::IndirectJump | Exit::IndirectCall)
    }
}

/// What happens between two runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    /// The flow starts, or is found again, at this address.
    Start(u64),
    /// The last instruction left traced code, for this address if that is known.
    Leave(Option<u64>),
    /// A signal, a fault or an interrupt came before the instruction at this address.
    Interrupt(u64),
    /// The flow is unknown from here to the next `Start`.
    Gap(Gap),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Gap {
    /// The processor could not write packets as fast as it made them.
    Overflow,
    /// A buffer was full, or was overwritten.
    Lost,
    Garbage,
    NoCode(u64),
    /// The packets contradict the code at this address.
    Mismatch(u64),
    Not64Bit,
}

impl fmt::Display for Gap {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Overflow => formatter.write_str("the processor dropped packets"),
            Self::Lost => formatter.write_str("a part of the trace was lost"),
            Self::Garbage => formatter.write_str("the trace has bytes that are no packets"),
            Self::NoCode(address) => write!(formatter, "the code at {address:#x} is unknown"),
            Self::Mismatch(address) => write!(formatter, "the trace does not fit the code at {address:#x}"),
            Self::Not64Bit => formatter.write_str("the code is not 64-bit"),
        }
    }
}

impl std::error::Error for Gap {}

/// Is told the flow of one thread, in order.
pub trait Visitor {
    fn run(&mut self, run: Run<'_>);
    fn turn(&mut self, turn: Turn);
}

/// Listens to nothing.
impl Visitor for () {
    #[inline(always)]
    fn run(&mut self, _: Run<'_>) {}
    fn turn(&mut self, _: Turn) {}
}
