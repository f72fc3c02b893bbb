//! Replaces the pointers in a system call's arguments, nested ones too, with addresses that the kernel can use.

use std::mem::offset_of;

use bytemuck::{Pod, Zeroable};
use inspector_bounded::Bounded;
use libc::{PROT_READ, PROT_WRITE};

use super::Scope;
use crate::schedule;
use crate::sys::gate::Outcome;
use crate::sys::{EFAULT, PAGE, READ_WRITE, Span, SysResult, raw};
use crate::threads::Thread;
use crate::world::layout;

const MOST_VECTORS: usize = 1024;
const LONGEST_PATH: usize = 4096;
/// No call moves more at once.
const LONGEST_TRANSFER: usize = 0x7fff_f000;

/// A buffer's size. The numbers are those of arguments.
#[derive(Clone, Copy)]
pub enum Length {
    Bytes(usize),
    /// So many items of this size.
    Each(u8, usize),
    /// So many bits, in whole words.
    Bits(u8),
    /// The `int` that the argument points to.
    Pointed(u8),
    /// A System V message: a type, then so many bytes.
    Typed(u8),
    /// A byte for each page of so many bytes.
    Pages(u8),
}

/// An argument that points to memory, unless it is null.
#[derive(Clone, Copy)]
pub enum Buffer {
    In(u8, Length),
    Out(u8, Length),
    Both(u8, Length),
    /// Written only if the result is not 0.
    Found(u8, Length),
    /// An array of `pollfd` and its length.
    Polled(u8, u8),
    /// The time left, written only if the call fails.
    Unslept(u8),
    Path(u8),
    /// Room for as many items of this size as the second argument says. The result is how many were written.
    Filled(u8, u8, usize),
    /// As many bytes as the second argument says. The result is how many were read.
    Drained(u8, u8),
    /// An array of `iovec` and its length.
    Scatter(u8, u8),
    Gather(u8, u8),
    /// A `msghdr`, or an array of `mmsghdr` and its length.
    Received(u8, Option<u8>),
    Sent(u8, Option<u8>),
    /// Pages that the call is about, and does not read.
    Range(u8, u8),
}

/// How much of its room a call that succeeds has written.
#[derive(Clone, Copy, Zeroable)]
#[repr(u8)]
enum Written {
    All = 0,
    Nothing,
    AllUnlessZero,
    /// As much as the `int` at this address then says.
    Pointed(usize),
    TypeAndResult,
    /// The last field of each `pollfd`.
    PollResults,
}

/// One stretch of the program's memory that the current call uses.
#[derive(Clone, Copy, Zeroable)]
pub struct Use {
    pub span: Span,
    reached: usize,
    pub need: i32,
    /// For the data that the call moves: how many bytes each unit of its result stands for. Otherwise 0.
    pub unit: usize,
    /// For part of one of several messages: where that message's own result is. Otherwise 0.
    pub counted_at: usize,
    /// `reached` is a copy in the scratch area.
    copied: bool,
    written: Written,
}

#[derive(Zeroable)]
pub struct Buffers {
    pub uses: Bounded<Use, { 8 * MOST_VECTORS }>,
    /// When the call began, in cycles.
    pub started: u64,
    /// What is free of the scratch area.
    scratch: Span,
    /// The leader may not have mapped what this process has.
    for_leader: bool,
}

impl Buffers {
    pub fn clear(&mut self) {
        self.uses.clear();
    }

    /// An empty buffer has no use at its `index`.
    fn expect(&mut self, index: usize, written: Written) {
        if let Some(used) = self.uses.get_mut(index) {
            used.written = written;
        }
    }

    /// Leaves the array as read and its results as written, if there is room to list those.
    fn split_poll_results(&mut self, index: usize) {
        const ENTRY: usize = size_of::<libc::pollfd>();
        let all = self.uses[index];
        if all.span.len() / ENTRY <= self.uses.room() {
            self.uses[index].need = PROT_READ;
            for entry in (all.span.start..all.span.end).step_by(ENTRY) {
                let span = Span::new(entry + offset_of!(libc::pollfd, revents), entry + ENTRY);
                self.uses.push(Use { span, need: PROT_WRITE, ..all });
            }
        }
    }

    fn scratch(&mut self, length: usize) -> SysResult {
        let start = self.scratch.start;
        self.scratch.start += length.next_multiple_of(16);
        if self.scratch.start <= self.scratch.end { Ok(start) } else { Err(EFAULT) }
    }
}

/// `mmsghdr`, which starts with a `msghdr`.
#[derive(Clone, Copy, Zeroable, Pod)]
#[repr(C)]
struct Message {
    name: usize,
    name_length: u32,
    padding: u32,
    vectors: usize,
    vector_count: usize,
    control: usize,
    control_length: usize,
    flags: [u32; 2],
    length: [u32; 2],
}

impl Thread {
    /// May move the call to the leader, for a path whose meaning depends on the process.
    pub(super) fn translate(
        &mut self,
        given: [usize; 6],
        buffers: &[Buffer],
        scope: &mut Scope,
    ) -> SysResult<[usize; 6]> {
        self.buffers.clear();
        self.buffers.scratch = self.desk.scratch();
        self.buffers.for_leader = *scope != Scope::Here && !self.is_main();
        let mut translated = given;
        let at = |index: u8| given[usize::from(index)];
        for &buffer in buffers {
            use Buffer::*;
            let (In(index, _)
            | Out(index, _)
            | Both(index, _)
            | Found(index, _)
            | Polled(index, _)
            | Unslept(index)
            | Path(index)
            | Filled(index, ..)
            | Drained(index, _)
            | Scatter(index, _)
            | Gather(index, _)
            | Received(index, _)
            | Sent(index, _)
            | Range(index, _)) = buffer;
            let address = at(index);
            if address == 0 {
                continue;
            }
            translated[usize::from(index)] = match buffer {
                In(_, length) => self.sized(address, length, given, PROT_READ)?,
                Out(_, length @ Length::Pointed(size)) => {
                    self.room(address, length, given, Written::Pointed(at(size)))?
                }
                Out(_, length @ Length::Typed(_)) => self.room(address, length, given, Written::TypeAndResult)?,
                Out(_, length) => self.sized(address, length, given, PROT_WRITE)?,
                Found(_, length) => self.room(address, length, given, Written::AllUnlessZero)?,
                Unslept(_) => {
                    self.room(address, Length::Bytes(size_of::<libc::timespec>()), given, Written::Nothing)?
                }
                Both(_, length) => self.sized(address, length, given, READ_WRITE)?,
                Polled(_, count) => {
                    let (index, length) = (self.buffers.uses.len(), Length::Each(count, size_of::<libc::pollfd>()));
                    self.sized(address, length, given, READ_WRITE)
                        .inspect(|_| self.buffers.expect(index, Written::PollResults))?
                }
                Path(_) => self.path(address, scope)?,
                Filled(_, count, unit) => {
                    let count = if unit == 1 { at(count) } else { at(count) as u32 as usize };
                    self.add(Span::at(address, count.saturating_mul(unit).min(LONGEST_TRANSFER)), PROT_WRITE, unit, 0)?
                }
                Drained(_, count) => self.add(Span::at(address, at(count).min(LONGEST_TRANSFER)), PROT_READ, 1, 0)?,
                Scatter(_, count) => self.vectors(address, at(count) as u32 as usize, PROT_WRITE, 0)?,
                Gather(_, count) => self.vectors(address, at(count) as u32 as usize, PROT_READ, 0)?,
                Received(_, count) => self.messages(address, count.map(at), PROT_WRITE)?,
                Sent(_, count) => self.messages(address, count.map(at), PROT_READ)?,
                Range(_, length) => self.reach(Span::at(address, at(length)), 0)?,
            };
        }
        Ok(translated)
    }

    fn sized(&mut self, address: usize, length: Length, given: [usize; 6], need: i32) -> SysResult {
        let at = |index: u8| given[usize::from(index)];
        let count = |index: u8| at(index) as u32 as usize;
        let length = match length {
            Length::Bytes(bytes) => bytes,
            Length::Each(index, size) => count(index) * size,
            Length::Bits(index) => count(index).div_ceil(64) * 8,
            Length::Pointed(index) => self.read::<u32>(at(index))? as usize,
            Length::Typed(index) => at(index).saturating_add(8),
            Length::Pages(index) => at(index).div_ceil(PAGE),
        };
        self.add(Span::at(address, length), need, 0, 0)
    }

    fn room(&mut self, address: usize, length: Length, given: [usize; 6], written: Written) -> SysResult {
        let index = self.buffers.uses.len();
        self.sized(address, length, given, PROT_WRITE).inspect(|_| self.buffers.expect(index, written))
    }

    fn path(&mut self, address: usize, scope: &mut Scope) -> SysResult {
        let length = (self.string_length(address, LONGEST_PATH)? + 1).min(LONGEST_PATH);
        let mut start = [0; 64];
        let start = &mut start[..length.min(64)];
        self.read_bytes(address, start)?;
        if *scope == Scope::Here && (start.starts_with(b"/proc/self") || start.starts_with(b"/proc/thread-self")) {
            (*scope, self.buffers.for_leader) = (Scope::Leader, !self.is_main());
        }
        if let Some(mut path) =
            start.strip_suffix(b"\0").filter(|_| schedule::is_on()).and_then(schedule::ids::kernel_path)
        {
            let path = path.as_c_str().to_bytes_with_nul();
            return self
                .buffers
                .scratch(path.len())
                .inspect(|&copy| raw::copy(path.as_ptr() as usize, copy, path.len()));
        }
        self.add(Span::at(address, length), PROT_READ, 0, 0)
    }

    #[inline]
    fn add(&mut self, span: Span, need: i32, unit: usize, counted_at: usize) -> SysResult {
        if span.is_empty() {
            return Ok(span.start);
        }
        if self.sync.in_call() {
            self.commit_span(span.paged());
        }
        let mut reached = self.reach(span, need)?;
        let copied = self.buffers.for_leader && !layout().alias.contains(reached);
        if copied {
            let copy = self.buffers.scratch(span.len())?;
            raw::copy(std::mem::replace(&mut reached, copy), copy, span.len());
        }
        self.record(Use { span, reached, need, unit, counted_at, copied, written: Written::All }).map(|()| reached)
    }

    fn record(&mut self, used: Use) -> SysResult<()> {
        if self.buffers.uses.push(used) { Ok(()) } else { Err(EFAULT) }
    }

    fn vectors(&mut self, address: usize, count: usize, need: i32, counted_at: usize) -> SysResult {
        let copy = self.buffers.scratch(count.min(MOST_VECTORS) * 16)?;
        // The kernel refuses a longer array without looking at it.
        for offset in (0..if count > MOST_VECTORS { 0 } else { count }).map(|index| index * 16) {
            let [start, length] = self.read::<[usize; 2]>(address + offset)?;
            raw::store(copy + offset, [self.add(Span::at(start, length), need, 1, counted_at)?, length]);
        }
        Ok(copy)
    }

    fn messages(&mut self, address: usize, count: Option<usize>, need: i32) -> SysResult {
        let size = if count.is_some() { size_of::<Message>() } else { offset_of!(Message, length) };
        let is_batch = count.is_some();
        let count = count.map_or(1, |count| (count as u32 as usize).min(MOST_VECTORS));
        let copies = self.buffers.scratch(count * size_of::<Message>())?;
        for (original, copy) in (0..count).map(|index| (address + index * size, copies + index * size)) {
            let mut message = Message::zeroed();
            self.read_bytes(original, &mut bytemuck::bytes_of_mut(&mut message)[..size])?;
            let counted_at = if is_batch { copy + offset_of!(Message, length) } else { 0 };
            for (part, length, length_at) in [
                (&mut message.name, message.name_length as usize, offset_of!(Message, name_length)),
                (&mut message.control, message.control_length, offset_of!(Message, control_length)),
            ] {
                let index = self.buffers.uses.len();
                *part = self.add(Span::at(*part, if *part == 0 { 0 } else { length }), need, 0, 0)?;
                if need == PROT_WRITE {
                    self.buffers.expect(index, Written::Pointed(original + length_at));
                }
            }
            message.vectors = self.vectors(message.vectors, message.vector_count, need, counted_at)?;
            raw::store(copy, message);

            let results = [
                offset_of!(Message, name_length)..offset_of!(Message, padding),
                offset_of!(Message, control_length)..size,
            ];
            let sent_length = offset_of!(Message, length)..size;
            for part in if need == PROT_WRITE { &results[..] } else { std::slice::from_ref(&sent_length) } {
                let span = Span::at(original + part.start, part.len());
                self.record(Use {
                    span,
                    reached: copy + part.start,
                    need: PROT_WRITE,
                    unit: 0,
                    counted_at: 0,
                    copied: true,
                    written: Written::All,
                })?;
            }
        }
        Ok(copies)
    }

    #[inline]
    pub(super) fn announce_buffers(&mut self, starting: bool) {
        for used in self.buffers.uses.iter().filter(|used| used.need & PROT_WRITE != 0) {
            self.announce_write(Span::at(used.reached, used.span.len()), starting);
        }
    }

    /// Cuts each use down to what the call wrote, so that the kernel is not taken for the writer of the rest.
    #[inline]
    pub(super) fn trim_buffers(&mut self, result: usize) {
        for index in 0..self.buffers.uses.len() {
            let Use { span, written, .. } = self.buffers.uses[index];
            let length = match written {
                Written::All => continue,
                Written::AllUnlessZero if result != 0 => continue,
                Written::Nothing | Written::AllUnlessZero => 0,
                Written::Pointed(size) => self.read::<u32>(size).map_or(span.len(), |size| size as usize),
                Written::TypeAndResult => result + size_of::<libc::c_long>(),
                Written::PollResults => {
                    self.buffers.split_poll_results(index);
                    continue;
                }
            };
            self.buffers.uses[index].span = Span::at(span.start, length.min(span.len()));
        }
    }

    /// Copies back what the kernel wrote to the scratch area.
    #[inline]
    pub(super) fn finish_buffers(&mut self, outcome: Outcome) {
        let is_due = |used: &Use| used.copied && used.need & PROT_WRITE != 0;
        if outcome == Outcome::NotStarted || !self.buffers.uses.iter().any(is_due) {
            return;
        }
        self.refresh();
        for index in 0..self.buffers.uses.len() {
            let used = self.buffers.uses[index];
            if is_due(&used) {
                let _ = self.write_bytes(used.span.start, raw::bytes(Span::at(used.reached, used.span.len())));
            }
        }
    }
}
