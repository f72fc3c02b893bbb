//! What a thread logs about itself.
//!
//! A stream holds one thread after another, each from its `ThreadStart`. `Call` and `Return` alternate strictly. A
//! `Call` ends a node and its `Return` starts the next. The events between the two only set up the pages that the next
//! node starts with: a page closed there was not open in it.
//!
//! An event without a stamp happened between the stamps before and after it.

use crate::mask::ByteMask;
use crate::sync_op::{ObjectKind, SyncOp};
use crate::wire::{Malformed, Sink, Source, byte_enum, records};
use crate::{FileId, SiteId, Stamp};

/// The `error` of a `Return` that a signal handler forced: the call has not finished, and acquired nothing. If it goes
/// on afterwards, a `Call` with `resumed` follows.
pub const INTERRUPTED: u8 = 255;

/// No encoded event is longer.
pub const MAX_EVENT_BYTES: usize = 640;

/// The most packets or code in one event.
pub const MAX_EVENT_PAYLOAD: usize = 608;

/// The packet of a `Branches` from which a decoder can start.
pub const PSB: [u8; 16] = [2, 0x82, 2, 0x82, 2, 0x82, 2, 0x82, 2, 0x82, 2, 0x82, 2, 0x82, 2, 0x82];

const THREAD_START: u8 = 1;

byte_enum! {
    /// What an access did.
    Access {
        Read = 1,
        Write = 2,
        /// Read, then wrote.
        Update = 3,
    }
}

byte_enum! {
    /// What a thread can do to an open page without our seeing it.
    Opening {
        /// Read it.
        Read = 1,
        /// Read it and write it. Every change is reported by a `Changed` in the node that made it.
        Diffed = 2,
        /// Read it and write it, and no change is reported: any byte may have been written in any of the nodes.
        Loose = 3,
    }
}

byte_enum! {
    /// What a range of addresses holds.
    MapKind {
        Anonymous = 1,
        /// A private mapping of `file`: reading a byte that the program has not written reads the file.
        PrivateFile = 2,
        /// A shared mapping of `file`: a write goes to the file.
        SharedFile = 3,
        /// Memory that other processes may share.
        SharedAnonymous = 4,
        /// The `brk` heap.
        Break = 5,
    }
}

byte_enum! {
    /// How a thread ended.
    Ending {
        /// It returned, called `pthread_exit` or was cancelled.
        Exited = 1,
        /// It ended the process; `code` is the status.
        ExitedProcess = 2,
        /// It took the fatal signal `code`.
        Signalled = 3,
        /// It called `exec`.
        Replaced = 4,
        /// Another thread ended the process.
        Stopped = 5,
    }
}

byte_enum! {
    /// Where the runtime spends a thread's time.
    Cost {
        /// Page traps.
        Traps = 1,
        /// Diffs, commits, refreshes and sealing.
        Commits = 2,
        /// Dispatching system calls, without the calls themselves.
        Syscalls = 3,
        /// Starting threads.
        Threads = 4,
        /// Waiting for the collector to make room in the log.
        LogWaits = 5,
        /// Finding and making the software tracer's translations.
        Translation = 6,
    }
}

records! {
    /// One record of a thread's stream.
    Event<'a>,
    /// Encodes or decodes one stream. Most addresses are stored relative to earlier ones.
    EventCodec { time, object, second, page, heap, buffer, order, turn };

    /// Starts node 0. `thread` counts up from 0 in creation order, `handle` is its `pthread_t`, and `routine` is its
    /// start routine. A `Create` that fails leaves a number unused.
    1 ThreadStart {
        thread: u32, tid: u32, handle: u64, stack: u64, stack_size: u64, routine: SiteId, stamp: Stamp | time,
    }
    /// The last event of a thread. It may follow a `Call` that never returned. `site` is where the thread was, and
    /// `syscall` the system call that it was blocked in.
    2 ThreadEnd { how: Ending, code: u32, site: SiteId, syscall: Option<u64>, stamp: Stamp | time }
    /// A `resumed` call releases nothing: it did when it was first logged.
    3 Call { op: SyncOp, object: u64 | object, second: u64 | second, site: SiteId, resumed: bool, stamp: Stamp | time }
    /// `error` is 0, an `errno` value or [`INTERRUPTED`].
    4 Return { error: u8, stamp: Stamp | time }
    /// Orders the events around it against other threads, without ending the node.
    5 Time { stamp: Stamp | time }
    /// A trap: this node certainly made this access, of at least one byte. An `Open` that covers it comes first.
    6 Touch { address: u64 | page, access: Access, site: SiteId }
    /// From here until they are closed or opened anew, these pages may be used with no further event.
    7 Open { address: u64 | page, pages: u64, opening: Opening }
    8 Close { address: u64 | page, pages: u64 }
    9 CloseAll {}
    /// These bytes of the page at `address` changed during this node. Unless `contested`, this thread changed them;
    /// otherwise another thread that had the page writable may have, or glibc inside a synchronisation object.
    10 Changed { address: u64 | page, contested: bool, bytes: ByteMask<'a> }
    /// A system call of this node read or wrote exactly these bytes.
    11 Kernel { address: u64 | buffer, length: u64, access: Access, site: SiteId }
    /// `length` bytes came from `file` and were written at `address`, which is 0 if they never were in memory.
    12 Input { file: FileId, offset: Option<u64>, address: u64 | buffer, length: u64, site: SiteId, stamp: Stamp | time }
    /// `length` bytes were read at `address`, which is 0 if they never were in memory, and went to `file`.
    13 Output {
        file: FileId, offset: Option<u64>, address: u64 | buffer, length: u64, site: SiteId, stamp: Stamp | time,
    }
    /// A system call whose buffers are unknown: it may have read or written any memory.
    14 Opaque { syscall: u32, site: SiteId }
    /// A new heap block, which ends any older one that it overlaps. Of the blocks that one node gets at one address,
    /// only the last need be logged. A block `by_libc` is glibc's (a `FILE`, its buffer), guarded by locks we do not see.
    15 Allocate { address: u64 | heap, size: u64, site: SiteId, by_libc: bool }
    16 Free { address: u64 | heap, site: SiteId }
    /// A new mapping, which replaces all that was there.
    17 Map { address: u64, length: u64, kind: MapKind, file: FileId, offset: u64, site: SiteId, stamp: Stamp | time }
    18 Unmap { address: u64, length: u64, site: SiteId, stamp: Stamp | time }
    /// The bytes at `from` were copied to `to`, unseen by page tracking, by `realloc` or `mremap`.
    19 Move { from: u64, to: u64, length: u64, site: SiteId }
    /// `value` is a barrier's count or a semaphore's value.
    20 ObjectInit { kind: ObjectKind, address: u64 | object, value: u32, site: SiteId }
    21 ObjectDestroy { kind: ObjectKind, address: u64 | object, site: SiteId }
    /// Adds to the thread's account: `count` operations took `time`, in the units of a stamp.
    22 Spent { cost: Cost, count: u64, time: u64 }
    /// `realloc` changed the size of the block at `address` in place. It is the same object, with the same contents.
    23 Resize { address: u64 | heap, size: u64 }
    /// Whole Intel PT packets from the software tracer. Those of one thread make one stream, which starts with a PSB.
    /// Tracing is off at every `Call` and at the `ThreadEnd`, so the packets of a node hold all its branches.
    24 Branches { packets: &'a [u8] }
    /// For the packets of this thread from here on, `address` holds this code, which is not that of any module's file.
    25 Code { address: u64, bytes: &'a [u8] }
    /// The instruction `site` read or wrote these bytes of the page at `address`, since the thread's last `Accessed`
    /// batch. A batch is closed by a `Time`, and holds all accesses up to it. Within a batch a byte is listed once as
    /// written, with its last writer, and once as read, with its first reader. `first` and `last` number the site's
    /// first and last listed access in the batch among the thread's accesses.
    26 Accessed {
        address: u64 | page, access: Access, site: SiteId, first: u64 | order, last: u64 | order, bytes: ByteMask<'a>,
    }
    /// An atomic read-modify-write, or with `size` 0 a fence, which took effect between the two readings of the time
    /// stamp counter, in the units of a stamp. It follows the accesses before it. The next batch lists it as a write,
    /// with the same site, and not as a read.
    27 Atomic { address: u64 | object, size: u32, site: SiteId, before: u64 | time, after: u64 | time }
    /// Follows `ThreadStart`: the kernel's id of the task that runs the thread, which may run another after it.
    28 Worker { tid: u32 }
    /// All that the thread changed before its last stamp has been logged, so later changes were made after that stamp.
    29 Committed {}
    /// The program enters a system call through which it may hand data over, at this reading of the time stamp counter,
    /// in the units of a stamp. All its accesses so far have been logged.
    30 SystemCall { number: u32, time: u64 | time }
    /// That call is over.
    31 SystemReturn { time: u64 | time }
    /// A signal handler starts. All accesses so far have been logged.
    32 Handler { time: u64 | time }
    /// The program has given these bytes to a `FILE`. glibc uses them under a lock that we do not see.
    33 Lent { address: u64, length: u64 }
    /// The sixteen general registers before `instruction` ran, little-endian and in the order of their numbers. The
    /// packets so far end with a PSB at that instruction. `time` is the time stamp counter, in the units of a stamp.
    34 Sample { instruction: u64 | order, time: u64 | time, thread_pointer: u64 | second, registers: &'a [u8] }
    /// With samples, this stands where a batch would: after all packets and allocations so far, and before the frees.
    35 Flushed {}
    /// One access, in the order of the thread's. It `is_regular` if its instruction always uses `size` bytes there.
    36 Unfiltered { instruction: u64 | order, address: u64 | buffer, size: u64, access: Access, is_regular: bool }
    /// In a deterministic run: the thread has taken the token, which had been taken `number` times before. Others see
    /// its changes only once it has the token, whenever they were logged, and it sees theirs only from its next turn
    /// or `Return`.
    40 Turn { number: u64 | turn }
}

impl Event<'_> {
    #[inline(always)]
    pub fn stamp(&self) -> Option<Stamp> {
        match *self {
            Self::ThreadStart { stamp, .. }
            | Self::ThreadEnd { stamp, .. }
            | Self::Call { stamp, .. }
            | Self::Return { stamp, .. }
            | Self::Time { stamp }
            | Self::Input { stamp, .. }
            | Self::Output { stamp, .. }
            | Self::Map { stamp, .. }
            | Self::Unmap { stamp, .. } => Some(stamp),
            _ => None,
        }
    }
}

impl EventCodec {
    #[inline(always)]
    pub fn encode(&mut self, event: &Event<'_>, sink: &mut impl Sink) {
        if matches!(event, Event::ThreadStart { .. }) {
            *self = Self::new();
        }
        self.put(event, sink);
    }

    #[inline(always)]
    pub fn decode<'a>(&mut self, source: &mut Source<'a>) -> Result<Event<'a>, Malformed> {
        let tag = source.byte()?;
        if tag == THREAD_START {
            *self = Self::new();
        }
        self.get(tag, source)
    }
}
