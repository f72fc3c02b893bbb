//! At start-up, moves every private writable mapping into the store.

use libc::{PROT_EXEC, PROT_READ, PROT_WRITE};

use super::regions::{Backing, Region, Tracking, mark};
use super::store;
use crate::sys::{self, PAGE, Span, SysResult, raw};
use crate::world::{layout, world};

/// How much of an unlimited main stack is mapped.
pub const LARGEST_STACK: usize = 1 << 30;

/// What the kernel keeps free below a stack.
pub const STACK_GAP: usize = 256 * PAGE;

/// One line of `/proc/self/maps`.
pub struct Mapping<'a> {
    pub span: Span,
    pub protection: i32,
    pub shared: bool,
    offset: usize,
    /// The device and the inode.
    pub identity: &'a [u8],
    pub path: &'a [u8],
}

impl<'a> Mapping<'a> {
    pub fn parse(line: &'a [u8]) -> Option<Self> {
        let hex = |digits: &[u8]| usize::from_str_radix(std::str::from_utf8(digits).ok()?, 16).ok();
        let mut fields = line.splitn(4, |&byte| byte == b' ');
        let mut bounds = fields.next()?.split(|&byte| byte == b'-');
        let span = Span::new(hex(bounds.next()?)?, hex(bounds.next()?)?);
        let access = fields.next().filter(|access| access.len() == 4)?;
        let granted = [PROT_READ, PROT_WRITE, PROT_EXEC].into_iter().zip(access).filter(|&(_, &flag)| flag != b'-');
        let protection = granted.map(|(bit, _)| bit).sum();
        let offset = hex(fields.next()?)?;
        let rest = fields.next()?;
        let length = rest.splitn(3, |&byte| byte == b' ').take(2).map(|field| field.len() + 1).sum::<usize>() - 1;
        let (identity, path) = rest.split_at_checked(length)?;
        Some(Self { span, protection, shared: access[3] == b's', offset, identity, path: path.trim_ascii_start() })
    }

    /// Where `address` lies in the mapped file, or 0 if there is none.
    pub fn offset_of(&self, address: usize) -> usize {
        if self.path.starts_with(b"/") { self.offset + (address - self.span.start) } else { 0 }
    }
}

/// Reads this process's mappings into `buffer`.
pub fn read_mappings(buffer: Span) -> SysResult<impl Iterator<Item = Mapping<'static>> + Clone> {
    let length = sys::read_file(c"/proc/thread-self/maps", buffer, 0)?;
    Ok(raw::bytes(Span::at(buffer.start, length)).split(|&byte| byte == b'\n').filter_map(Mapping::parse))
}

/// Copies the pages of `span` that are not all zeros into the store.
pub fn copy_in(span: Span) {
    let is_used = |&page: &usize| raw::bytes(Span::at(page, PAGE)).chunks_exact(64).any(|line| line != [0; 64]);
    touched_pages(span).filter(is_used).for_each(|page| raw::copy(page, store::alias(page), PAGE));
}

/// The pages of `span`, less those of a large anonymous mapping that were never used: a `.bss` may be gigabytes.
fn touched_pages(span: Span) -> impl Iterator<Item = usize> {
    const BATCH: usize = 512;
    const PRESENT_OR_SWAPPED: u64 = 3 << 62;
    let is_anonymous = world().regions.read().at(span.start).is_none_or(|region| region.origin == 0);
    let mut entries = [u64::MAX; BATCH];
    span.pages().enumerate().filter_map(move |(index, page)| {
        if is_anonymous && span.len() > 64 * PAGE && index % BATCH == 0 {
            entries.fill(u64::MAX);
            let _ = sys::read_file(c"/proc/thread-self/pagemap", Span::of(&mut entries), page / PAGE * 8);
        }
        (entries[index % BATCH] & PRESENT_OR_SWAPPED != 0).then_some(page)
    })
}

/// Fills the region table and the store from the process as it is, using `scratch` for its list of mappings. The
/// program's memory stays as it was until each process resets it.
pub fn adopt(scratch: Span) -> SysResult<()> {
    let host = &layout().host;
    let mappings = read_mappings(scratch)?;
    let is_foreign = |span: Span| Span::EVERYTHING.covers(span) && !layout().reservation.covers(span);
    for mapping in mappings.filter(|mapping| is_foreign(mapping.span)) {
        // The kernel may have joined a neighbour to the reservation or to our own variables.
        let cuts = [layout().reservation, host.library, host.libc, host.loader, host.thread_block];
        let mut rest = mapping.span;
        while !rest.is_empty() {
            let next_cut = cuts.iter().flat_map(|cut| [cut.start, cut.end]).filter(|&cut| cut > rest.start).min();
            let part = Span::new(rest.start, next_cut.unwrap_or(rest.end).min(rest.end));
            rest.start = part.end;
            if is_foreign(part) {
                adopt_part(&mapping, part)?;
            }
        }
    }
    Ok(())
}

fn adopt_part(mapping: &Mapping<'_>, span: Span) -> SysResult<()> {
    let host = &layout().host;
    let is_file = mapping.path.starts_with(b"/");
    let origin = if is_file { mapping.span.start.wrapping_sub(mapping.offset) } else { 0 };
    let inherited = Region { origin, ..Region::new(span, mapping.protection, Backing::Inherited, Tracking::Off) };
    world().regions.edit(Span::default(), |table| table.insert(inherited));
    if mapping.protection & PROT_WRITE == 0 || mapping.shared || host.library.covers(span) {
        return Ok(());
    }

    let mut region = Region::new(span, mapping.protection, Backing::Store, Tracking::Model);
    let is_module = world().modules.at(span.start).is_some();
    if mapping.path == b"[stack]" {
        region.marks = mark::MAIN_STACK;
        let below =
            world().regions.read().overlapping(Span::new(0, span.start)).last().map_or(0, |below| below.span.end);
        region.span.start = span.start.min(host.main_stack.start.max(below + STACK_GAP));
    } else if [host.libc, host.loader, host.thread_block].iter().any(|owner| owner.covers(span)) {
        region.tracking = Tracking::Off;
    } else if is_module {
        region.marks = mark::GLOBALS;
    } else {
        // Before the program runs, only glibc has mapped anything. In a forked child it may be anyone's.
        region.tracking = if host.forked { Tracking::WriteThrough } else { Tracking::Off };
    }
    store::place(region.span)?;
    copy_in(span);
    world().regions.edit(Span::default(), |table| table.insert(region));
    Ok(())
}
