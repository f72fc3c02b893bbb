//! The few kinds of step that instructions are lowered to.

use crate::bits::Formula;

/// Holds a value while a block runs. The first sixteen are the general registers, by their numbers.
pub type Slot = u8;

pub const STACK: Slot = 4;
pub const FRAME: Slot = 5;
pub const THREAD_POINTER: Slot = 16;
/// Those before this one outlive a block.
pub const ZERO: Slot = 17;
/// The flags are those of a comparison of these two.
pub const COMPARED: [Slot; 2] = [18, 19];
pub const FIRST_TEMPORARY: Slot = 20;
pub const SLOTS: usize = 64;

#[derive(Debug, Clone, Copy)]
pub enum Step {
    Copy {
        to: Slot,
        from: Slot,
    },
    Constant {
        to: Slot,
        value: u64,
    },
    Unknown {
        to: Slot,
    },
    Compute {
        to: Slot,
        a: Slot,
        b: Slot,
        formula: Formula,
    },
    Load {
        to: Slot,
        address: Slot,
        size: u8,
    },
    Store {
        from: Option<Slot>,
        address: Slot,
        size: u16,
    },
    /// Any memory may have changed.
    Forget,
    /// An access to report. `shape` is an index among the code's.
    Access {
        address: Slot,
        shape: u32,
    },
    /// Comes before the access of an atomic instruction. A fence has no address.
    Atomic {
        address: Option<Slot>,
    },
    /// Whether `rbp` now points into the stack.
    Frame(bool),
}

/// What an address is made from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Base {
    /// Nothing but the instruction.
    Constant,
    /// The stack pointer or the thread pointer.
    Own,
    Frame,
    Other,
}

/// What is the same each time that an instruction makes an access.
#[derive(Debug, Clone, Copy)]
pub struct Shape {
    pub instruction: u64,
    pub size: u16,
    pub reads: bool,
    pub writes: bool,
    pub is_atomic: bool,
    /// It is atomic, or a compiler might have made it of a release store or an acquire load. It is not glibc's.
    pub may_hand_over: bool,
    /// The address, where the base is constant.
    pub displacement: u64,
    pub base: Base,
}

/// What the last instruction of a block does.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Ending {
    #[default]
    Plain,
    /// If the path goes on at `next`, so many bits of the [`COMPARED`] are equal.
    Equal {
        next: u64,
        width: u8,
    },
    Call {
        instruction: u64,
        returns_to: u64,
    },
    Return,
    Syscall {
        next: u64,
    },
    /// A jump to another frame, as at the end of `longjmp`.
    Unwind,
}

impl Step {
    /// The slot that it sets, and those that it uses.
    fn slots(self) -> (Option<Slot>, [Slot; 2]) {
        match self {
            Self::Copy { to, from } | Self::Load { to, address: from, .. } => (Some(to), [from, ZERO]),
            Self::Constant { to, .. } | Self::Unknown { to } => (Some(to), [ZERO; 2]),
            Self::Compute { to, a, b, .. } => (Some(to), [a, b]),
            Self::Store { from, address, .. } => (None, [from.unwrap_or(ZERO), address]),
            Self::Access { address, .. } | Self::Atomic { address: Some(address) } => (None, [address, ZERO]),
            Self::Forget | Self::Atomic { address: None } | Self::Frame(_) => (None, [ZERO; 2]),
        }
    }
}

/// Drops the steps whose results nothing uses.
pub fn prune(steps: &mut Vec<Step>, ending: Ending) {
    let mut live = (1u64 << if matches!(ending, Ending::Equal { .. }) { FIRST_TEMPORARY } else { ZERO }) - 1;
    steps.reverse();
    steps.retain(|step| {
        let (set, [a, b]) = step.slots();
        let is_needed = set.is_none_or(|slot| live >> slot & 1 != 0);
        if is_needed {
            live = live & !set.map_or(0, |slot| 1 << slot) | 1 << a | 1 << b;
        }
        is_needed
    });
    steps.reverse();
}
