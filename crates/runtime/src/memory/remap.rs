//! Moves contents: from a private file mapping into the store, and from one address to another.

use inspector_format::event::{Event, MapKind};

use super::mapping::{checked_span, is_available};
use super::pages::Record;
use super::regions::{Backing, Region, Tracking, mark};
use super::store;
use crate::log::files;
use crate::sys::{self, EFAULT, EINVAL, ENOMEM, PAGE, Span, SysResult, raw};
use crate::threads::Thread;
use crate::world::{layout, world};

const SMALLEST_MOVE: usize = 16 * PAGE;
const LARGEST_MOVE: usize = 2048 * PAGE;

impl Thread {
    /// For a write to a private file mapping: moves more of it the more has moved next to it.
    pub(super) fn move_written_part(&mut self, address: usize, region: Region) -> SysResult<()> {
        let before = world().regions.read().at(region.span.start - 1).filter(|before| before.has(mark::FROM_FILE));
        let size = before.map_or(0, |before| before.span.len()).clamp(SMALLEST_MOVE, LARGEST_MOVE);
        let start = Span::around(address, SMALLEST_MOVE).start;
        self.move_to_store(Span::at(start, size).clip(region.span))
    }

    /// Gives the store the contents of `span`, which lies in one region, so that all threads can write it.
    pub(super) fn move_to_store(&mut self, span: Span) -> SysResult<()> {
        store::place(span)?;
        let claimed = world().regions.edit(Span::default(), |table| {
            let region = table.at(span.start).filter(|region| region.span.covers(span) && !region.has(mark::BUSY))?;
            matches!(region.backing, Backing::Inherited | Backing::PrivateFile).then(|| {
                table.update(span, |region| region.marks |= mark::BUSY);
                region.clipped(span)
            })
        });
        // Otherwise another thread got there first.
        let Some(mut region) = claimed else { return Ok(()) };
        if region.backing == Backing::Inherited {
            let _ = sys::protect(span, region.protection | libc::PROT_READ);
            super::adopt::copy_in(span);
        } else {
            let file = world().descriptors.file(region.handle);
            let _ = sys::read_at(file, Span::at(store::alias(span.start), span.len()), region.file_offset(span.start));
            region.marks |= mark::FROM_FILE;
        }
        region.backing = Backing::Store;
        if region.tracking == Tracking::Off {
            region.tracking = Tracking::WriteThrough;
        }
        world().regions.edit(span, |table| table.insert(Region { marks: region.marks | mark::BUSY, ..region }));
        self.synchronise_mappings();
        world().regions.edit(Span::default(), |table| table.update(span, |region| region.marks &= !mark::BUSY));
        Ok(())
    }

    pub fn mremap(&mut self, [address, old_length, length, flags, target, _]: [usize; 6]) -> SysResult {
        let flags = flags as i32;
        let (may_move, fixed) = (flags & libc::MREMAP_MAYMOVE != 0, flags & libc::MREMAP_FIXED != 0);
        let keep_old = flags & libc::MREMAP_DONTUNMAP != 0;
        let known = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED | libc::MREMAP_DONTUNMAP;
        let old = checked_span(address, old_length).map_err(|_| EINVAL)?;
        let length = length.checked_next_multiple_of(PAGE).filter(|&length| length != 0).ok_or(EINVAL)?;
        if flags & !known != 0 || (fixed || keep_old) && !may_move || keep_old && length != old.len() {
            return Err(EINVAL);
        }
        let last = self.region_at(old.end.max(address + 1) - 1).ok_or(EFAULT)?;
        if !world().regions.read().is_mapped(old) {
            return Err(EFAULT);
        }
        if matches!(last.backing, Backing::Inherited | Backing::Segment) || old.is_empty() && !last.uses_file() {
            return Err(EINVAL);
        }
        // What follows the old part, for a mapping that starts at `start`.
        let extension = |start: usize| Region {
            span: Span::new(start + old.len(), start + length),
            backing: if last.has(mark::FROM_FILE) { Backing::PrivateFile } else { last.backing },
            marks: last.marks & !mark::FROM_FILE,
            ..shifted(last, start.wrapping_sub(address))
        };

        if !fixed && !keep_old {
            if length <= old.len() {
                return if length == old.len() { Ok(0) } else { self.munmap(address + length, old.len() - length) }
                    .map(|_| address);
            }
            let grown = extension(address);
            if is_available(grown.span) && self.insert_if_free(grown).is_ok() {
                self.log_like(grown);
                return Ok(address);
            }
        }
        if !may_move {
            return Err(ENOMEM);
        }

        let placeholder = |span| Region::new(span, 0, Backing::Store, Tracking::Off);
        let new = if fixed {
            let new = checked_span(target, length).ok().filter(|new| !new.overlaps(old)).ok_or(EINVAL)?;
            store::place(new)?;
            self.replace(new, Some(placeholder(new)))?;
            new
        } else {
            // Leaving as much again free above it lets the next growth stay in place.
            let roomy = length.checked_mul(2).ok_or(ENOMEM)?;
            self.insert_anywhere(layout().mappings, roomy, |span| placeholder(Span::at(span.start, length)))?
        };
        let kept = Span::at(address, old.len().min(length));
        let moved = world().regions.within(kept).map(|region| shifted(region, new.start.wrapping_sub(address)));
        for region in moved.chain(Some(extension(new.start)).filter(|region| !region.span.is_empty())) {
            world().regions.edit(region.span, |table| table.insert(region));
            self.log_like(region);
        }
        self.copy_stored(kept, new.start);
        if keep_old {
            self.madvise(address, old.len(), libc::MADV_DONTNEED)?;
        } else if !old.is_empty() {
            self.munmap(address, old.len())?;
        }
        Ok(new.start)
    }

    fn copy_stored(&mut self, from: Span, to: usize) {
        crate::traps::copied(from, to);
        for page in store::extents(from).flat_map(Span::pages) {
            let target = to + (page - from.start);
            raw::copy(store::alias(page), store::alias(target), PAGE);
            Record::of(target).disturb();
        }
        let site = self.call_site();
        self.log.push(Event::Move { from: from.start as u64, to: to as u64, length: from.len() as u64, site });
    }

    fn log_like(&mut self, region: Region) {
        if !region.uses_file() {
            return self.log_map(region.span, MapKind::Anonymous, 0, 0);
        }
        let kind = if region.backing == Backing::SharedFile { MapKind::SharedFile } else { MapKind::PrivateFile };
        let file = files::describe(world().descriptors.file(region.handle)).id();
        self.log_map(region.span, kind, file, region.file_offset(region.span.start));
    }
}

fn shifted(region: Region, distance: usize) -> Region {
    let span = Span::at(region.span.start.wrapping_add(distance), region.span.len());
    Region { span, origin: if region.uses_file() { region.origin.wrapping_add(distance) } else { 0 }, ..region }
}
