//! What the runtime logs about the process as a whole, in one stream that all threads share.
//!
//! A note is published before any event that refers to it.

use crate::wire::{Field, Malformed, Sink, Source, byte_enum, records};
use crate::{FileId, SiteId, Stamp};

/// No encoded note is longer.
pub const MAX_NOTE_BYTES: usize = 4352;

/// The most frames in a site.
const MAX_FRAMES: usize = 8;

byte_enum! {
    /// How threads see each other's writes.
    MemoryModel {
        /// Isolated until the program synchronises in a way that isolation would break, then shared.
        Auto = 0,
        Isolated = 1,
        Shared = 2,
    }
}

byte_enum! {
    /// Why a run cannot stay isolated.
    SwitchReason {
        Atomic = 1,
        Futex = 2,
        OwnAllocator = 3,
        Spin = 4,
        GeneratedCode = 5,
        /// Code without unwind tables, or too much of it to search for atomics.
        UnsearchableCode = 6,
        /// A `FILE` that calls back into the program under glibc's own lock.
        CustomStream = 7,
        /// A thread that the program did not ask `pthread_create` for, such as glibc's for asynchronous I/O.
        HelperThread = 8,
    }
}

byte_enum! {
    /// Something that let timing into a deterministic run.
    Irregularity {
        Spin = 1,
        LongRun = 2,
        Timeout = 3,
        LongSleep = 4,
        BlockedCall = 5,
        Signal = 6,
        RandomAddresses = 7,
        ChildProcess = 8,
    }
}

impl Irregularity {
    /// What a thread did, to follow its name.
    pub fn deed(self) -> &'static str {
        match self {
            Self::Spin => "spun on a plain variable",
            Self::LongRun => "ran without synchronising for longer than --patience",
            Self::Timeout => "had a time-out fire",
            Self::LongSleep => "overslept by more than --patience while others worked",
            Self::BlockedCall => "waited for something outside the program while others went on",
            Self::Signal => "took a signal whose moment the program did not choose",
            Self::ChildProcess => "started a process, whose threads take turns only under --children",
            Self::RandomAddresses => "started at random addresses, which the system would not switch off",
        }
    }
}

byte_enum! {
    /// Where the branches of a recording come from.
    BranchSource {
        Off = 0,
        /// The software tracer, in each thread's events.
        Soft = 1,
        /// The processor, in chunks of their own.
        Pt = 2,
    }
}

byte_enum! {
    FileKind {
        Regular = 1,
        Pipe = 2,
        Socket = 3,
        Device = 4,
        Other = 5,
    }
}

/// Code addresses, innermost first. Each lies inside its instruction: a return address is stored less one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Frames {
    addresses: [u64; MAX_FRAMES],
    count: usize,
}

impl Frames {
    #[inline]
    pub fn of(address: u64) -> Self {
        let mut frames = Self::default();
        frames.push(address);
        frames
    }

    /// Adds a caller, and says whether there is room for another.
    #[inline]
    pub fn push(&mut self, address: u64) -> bool {
        if let Some(slot) = self.addresses.get_mut(self.count) {
            *slot = address;
            self.count += 1;
        }
        self.count < MAX_FRAMES
    }

    #[inline]
    pub fn as_slice(&self) -> &[u64] {
        &self.addresses[..self.count]
    }
}

impl Field<'_> for Frames {
    fn put(&self, sink: &mut impl Sink) {
        sink.byte(self.count as u8);
        self.as_slice().iter().for_each(|&address| sink.varint(address));
    }
    fn get(source: &mut Source<'_>) -> Result<Self, Malformed> {
        let mut frames = Self::default();
        for _ in 0..source.byte()? {
            frames.push(source.varint()?);
        }
        Ok(frames)
    }
}

records! {
    /// One record of the process's stream.
    Note<'a>,
    /// Encodes or decodes notes, each of which stands alone.
    NoteCodec {};

    /// The first note of a program image. `exec` starts another, with its own threads, sites and files.
    1 Image { pid: u32, program: &'a [u8], memory: MemoryModel, exact: bool, stamp: Stamp }
    /// The ELF file `path` is loaded with its first byte at `base`. It replaces any module that it overlaps.
    2 Module { base: u64, path: &'a [u8], stamp: Stamp }
    /// The addresses are those of the modules loaded at this point of the stream.
    3 Site { id: SiteId, frames: Frames }
    /// Two ids with the same device and inode are one file, or the two ends of one pipe.
    4 File { id: FileId, kind: FileKind, device: u64, inode: u64, path: &'a [u8] }
    /// The run became shared or, unless `applied`, would have but for `--memory isolated`.
    5 Switch { reason: SwitchReason, applied: bool, thread: u32, site: SiteId, stamp: Stamp }
    6 ThreadName { thread: u32, name: &'a [u8] }
    /// Something that the user should know, as a sentence.
    7 Warning { text: &'a [u8] }
    /// What the recording has besides pages and calls. Without this note, nothing. `writes` and `reads` say which
    /// accesses are in `Accessed` events; `Atomic` events come with `reads`.
    8 Tracing { branches: BranchSource, writes: bool, reads: bool }
    /// Code that the kernel provides and no file holds: a part of the vdso.
    9 Code { address: u64, bytes: &'a [u8] }
    /// The registers were sampled once in `period` accesses. With the software tracer's branches that gives `Sample`,
    /// `Flushed` and `Atomic` events; with a processor's, records of the kernel's.
    10 Sampling { period: u32 }
    /// The threads take turns. A `Switch` that is not `applied` then only marks the first atomic instruction or futex,
    /// each of which ran as a turn; one that is marks where threads began to run one at a time.
    20 Deterministic { seed: u64 }
    /// From here on another run may differ. Only the first of each cause is noted.
    21 Irregular { cause: Irregularity, thread: u32, site: SiteId, stamp: Stamp }
    /// In a deterministic run, every thread waits for another, and this one does so at `site`.
    22 Stuck { thread: u32, site: SiteId }
}

impl<'a> Note<'a> {
    pub fn encode(&self, sink: &mut impl Sink) {
        NoteCodec::new().put(self, sink);
    }

    pub fn decode(source: &mut Source<'a>) -> Result<Self, Malformed> {
        let tag = source.byte()?;
        NoteCodec::new().get(tag, source)
    }
}
