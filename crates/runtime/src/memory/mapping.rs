//! `mmap`, `munmap`, `mprotect`, `madvise` and `brk`, for all threads at once.

use std::sync::atomic::Ordering;

use inspector_format::event::{Event, MapKind};
use inspector_format::note::SwitchReason;
use libc::{MAP_ANONYMOUS, MAP_FIXED, MAP_FIXED_NOREPLACE, PROT_EXEC, PROT_WRITE};

use super::regions::{Backing, Region, Table, Tracking, mark};
use super::{pages, store};
use crate::log::files;
use crate::sys::{self, EINVAL, ENOMEM, Errno, PAGE, READ_WRITE, Span, SysResult, sys};
use crate::threads::Thread;
use crate::world::{layout, world};

const ALL_ACCESS: i32 = READ_WRITE | PROT_EXEC;
const LOW_ADDRESSES: Span = Span::new(0x4000_0000, 0x8000_0000);

/// The pages that the arguments of a system call name.
pub(super) fn checked_span(address: usize, length: usize) -> SysResult<Span> {
    if !address.is_multiple_of(PAGE) {
        return Err(EINVAL);
    }
    Some(Span::at(address, length).paged()).filter(|&span| is_available(span)).ok_or(ENOMEM)
}

/// Whether the program may have memory at `span`.
pub(super) fn is_available(span: Span) -> bool {
    let ours = span.overlaps(layout().reservation) && !layout().arena.covers(span);
    Span::EVERYTHING.covers(span) && !ours
}

impl Thread {
    pub fn mmap(&mut self, [address, length, protection, flags, descriptor, offset]: [usize; 6]) -> SysResult {
        let (protection, flags, descriptor) = (protection as i32, flags as i32, descriptor as i32);
        let fixed = flags & (MAP_FIXED | MAP_FIXED_NOREPLACE) != 0;
        let anonymous = flags & MAP_ANONYMOUS != 0;
        // The kernel judges the arguments, the file's permissions and the limits.
        let incidental = MAP_FIXED | MAP_FIXED_NOREPLACE | libc::MAP_POPULATE | libc::MAP_LOCKED;
        let probe = sys!(SYS_mmap, 0, length, protection, flags & !incidental, descriptor, offset)?;
        sys::unmap(Span::at(probe, length));

        let length = length.next_multiple_of(PAGE);
        let wanted = if fixed { checked_span(address, length)? } else { Span::at(address & !(PAGE - 1), length) };
        let by_loader = layout().host.loader.contains(self.position.instruction);
        let mut region = Region::new(wanted, protection & ALL_ACCESS, Backing::Store, Tracking::Model);
        let kind = match (anonymous, flags & libc::MAP_SHARED != 0) {
            (true, false) => MapKind::Anonymous,
            (true, true) => MapKind::SharedAnonymous,
            (false, false) => MapKind::PrivateFile,
            (false, true) => MapKind::SharedFile,
        };
        let file = match kind {
            MapKind::SharedFile | MapKind::PrivateFile if !is_zero_device(descriptor) => {
                Some(world().descriptors.retain(descriptor).map_err(|_| ENOMEM)?)
            }
            MapKind::SharedAnonymous | MapKind::SharedFile => Some(shared_zeros(length)?),
            _ => None,
        };
        if let Some(file) = &file {
            region.backing = if kind == MapKind::PrivateFile { Backing::PrivateFile } else { Backing::SharedFile };
            region.handle = file.0;
        }
        if by_loader && (fixed || !anonymous) {
            // The loader relocates and initialises a module under its own lock.
            let is_data = protection & PROT_WRITE != 0;
            region.tracking = if is_data { Tracking::WriteThrough } else { Tracking::Off };
            region.marks = if is_data { mark::GLOBALS } else { 0 };
        }

        let offset = if anonymous { 0 } else { offset };
        let located = |span: Span| Region {
            span,
            origin: if region.uses_file() { span.start.wrapping_sub(offset) } else { 0 },
            ..region
        };
        let span = if flags & MAP_FIXED_NOREPLACE != 0 {
            self.insert_if_free(located(wanted))?
        } else if fixed {
            store::place(wanted)?;
            self.replace(wanted, Some(located(wanted)))?;
            wanted
        } else {
            let area = if flags & libc::MAP_32BIT != 0 { LOW_ADDRESSES } else { layout().mappings };
            let hinted = Some(wanted).filter(|span| span.start >= 1 << 16 && is_available(*span));
            match hinted.and_then(|span| self.insert_if_free(located(span)).ok()) {
                Some(span) => span,
                None => self.insert_anywhere(area, length, located)?,
            }
        };

        if by_loader && !anonymous {
            if offset == 0 {
                self.module_loaded(span, descriptor);
            }
        } else if !(by_loader && fixed) {
            let file = if anonymous { 0 } else { files::identify(descriptor).id() };
            self.log_map(span, kind, file, offset);
        }
        Ok(span.start)
    }

    pub(super) fn log_map(&mut self, span: Span, kind: MapKind, file: u32, offset: usize) {
        let (site, stamp) = (self.call_site(), self.log.clock.exchange(layout().mappings.start));
        let (address, length, offset) = (span.start as u64, span.len() as u64, offset as u64);
        self.log.push(Event::Map { address, length, kind, file, offset, site, stamp });
    }

    pub(super) fn insert_if_free(&mut self, region: Region) -> SysResult<Span> {
        store::place(region.span)?;
        // Free parts of the arena are sealed in every process already.
        let stale = if layout().arena.covers(region.span) { Span::default() } else { region.span };
        world().regions.edit(stale, |table| {
            if !table.overlapping(region.span).is_empty() {
                return Err(Errno(libc::EEXIST));
            }
            with_room(table)?.insert(region);
            Ok(region.span)
        })
    }

    pub fn insert_anywhere(&mut self, area: Span, length: usize, at: impl Fn(Span) -> Region) -> SysResult<Span> {
        loop {
            let free = world().regions.read().find_free(area, length).ok_or(ENOMEM)?;
            match self.insert_if_free(at(free)) {
                Err(Errno(libc::EEXIST)) => {}
                result => return result,
            }
        }
    }

    /// Puts `new` in the place of all that is at `span`, once no thread can see the old contents.
    pub(super) fn replace(&mut self, span: Span, new: Option<Region>) -> SysResult<()> {
        let mut files = inspector_bounded::Bounded::<_, 16>::new();
        let occupied = world().regions.edit(span, |table| {
            with_room(table)?.update(span, |region| {
                if region.uses_file() && !files.contains(&region.handle) {
                    files.push(region.handle);
                }
                *region = Region { marks: mark::BUSY, ..Region::new(region.span, 0, Backing::Store, Tracking::Off) };
            });
            Ok(!table.overlapping(span).is_empty())
        })?;
        if occupied {
            self.synchronise_mappings();
            self.forget_breakpoints(span);
            pages::discard(span);
        }
        let stale = if layout().arena.covers(span) { Span::default() } else { span };
        world().regions.edit(stale, |table| match new {
            Some(region) => table.insert(region),
            None => table.remove(span),
        });
        if files.iter().copied().any(super::sleepers::would_show) {
            self.rouse_sleepers();
        }
        files.iter().for_each(|&handle| world().descriptors.release(handle));
        Ok(())
    }

    /// Waits until every running thread has applied the changes so far.
    pub(super) fn synchronise_mappings(&mut self) {
        self.catch_up();
        self.interrupt_all();
    }

    pub fn munmap(&mut self, address: usize, length: usize) -> SysResult {
        let span = checked_span(address, length).ok().filter(|span| !span.is_empty()).ok_or(EINVAL)?;
        // Logged first, because another thread may map the place at once.
        let (site, stamp) = (self.call_site(), self.log.clock.exchange(layout().mappings.start));
        self.log.push(Event::Unmap { address: span.start as u64, length: span.len() as u64, site, stamp });
        world().modules.unloaded(span);
        self.replace(span, None).map(|()| 0)
    }

    pub fn mprotect(&mut self, address: usize, length: usize, protection: i32) -> SysResult {
        let mut span = checked_span(address, length)?;
        if protection & !(ALL_ACCESS | libc::PROT_GROWSDOWN) != 0 {
            return Err(EINVAL);
        }
        if protection & libc::PROT_GROWSDOWN != 0 {
            span.start = self.region_at(address).ok_or(ENOMEM)?.span.start;
        }
        let protection = protection & ALL_ACCESS;
        if !world().regions.read().is_mapped(span) {
            return Err(ENOMEM);
        }
        let mut remap = false;
        for region in world().regions.within(span) {
            let gains_writing = protection & !region.protection & PROT_WRITE != 0;
            if gains_writing && region.backing == Backing::SharedFile && is_read_only(region) {
                return Err(Errno(libc::EACCES));
            }
            if gains_writing && region.allows(PROT_EXEC) && region.backing != Backing::Store {
                self.stop_watching(SwitchReason::GeneratedCode);
            }
            if gains_writing && region.backing == Backing::Inherited {
                self.move_to_store(region.span)?;
            }
            // A gain needs no word to anyone: a trap finds out about it.
            remap |= region.protection & !protection != 0 || region.backing == Backing::Inherited;
        }
        self.change_regions(span, remap, |region| {
            region.protection = protection;
            if region.backing == Backing::Inherited {
                region.marks |= mark::REPROTECTED;
            }
        })
        .map(|()| 0)
    }

    fn change_regions(&mut self, span: Span, remap: bool, change: impl FnMut(&mut Region)) -> SysResult<()> {
        let stale = if remap { span } else { Span::default() };
        world().regions.edit(stale, |table| with_room(table).map(|table| table.update(span, change)))?;
        if remap {
            self.synchronise_mappings();
        }
        Ok(())
    }

    /// Makes the store's pages under `span` shared in both models, and untracked if `tracking` is off.
    pub fn share(&mut self, span: Span, tracking: Tracking) {
        let changes = |region: &Region| {
            region.backing == Backing::Store && region.tracking != tracking && region.tracking != Tracking::Off
        };
        if world().regions.within(span.paged()).any(|region| changes(&region)) {
            self.take_turn();
            let _ = self.change_regions(span.paged(), true, |region| {
                if changes(region) {
                    region.tracking = tracking;
                }
            });
        }
    }

    pub fn madvise(&mut self, address: usize, length: usize, advice: i32) -> SysResult {
        const MADV_GUARD_INSTALL: i32 = 102;
        let span = checked_span(address, length)?;
        // With nothing to apply it to, the kernel only checks that it knows the advice.
        sys!(SYS_madvise, 0, 0, advice)?;
        match advice {
            libc::MADV_DONTFORK => self.change_regions(span, false, |region| region.marks |= mark::DONT_FORK)?,
            libc::MADV_DOFORK => self.change_regions(span, false, |region| region.marks &= !mark::DONT_FORK)?,
            libc::MADV_WIPEONFORK => self.change_regions(span, false, |region| region.marks |= mark::WIPE_ON_FORK)?,
            libc::MADV_KEEPONFORK => self.change_regions(span, false, |region| region.marks &= !mark::WIPE_ON_FORK)?,
            libc::MADV_DONTNEED | libc::MADV_DONTNEED_LOCKED | libc::MADV_FREE | libc::MADV_REMOVE => {
                world().regions.within(span).try_for_each(|region| self.discard(region, advice))?;
            }
            // As on older kernels; callers then use `mprotect`.
            MADV_GUARD_INSTALL.. => return Err(EINVAL),
            _ => {}
        }
        if world().regions.read().is_mapped(span) { Ok(0) } else { Err(ENOMEM) }
    }

    fn discard(&mut self, region: Region, advice: i32) -> SysResult<()> {
        let span = region.span;
        match (region.backing, advice == libc::MADV_REMOVE) {
            (Backing::Store, false) if region.has(mark::FROM_FILE) => {
                let marks = region.marks & !mark::FROM_FILE;
                self.replace(span, Some(Region { backing: Backing::PrivateFile, marks, ..region }))
            }
            (Backing::Store, false) => {
                self.reset(span);
                pages::discard(span);
                Ok(())
            }
            (Backing::SharedFile | Backing::Segment, true) => {
                let reached = self.reach(span, PROT_WRITE).map_err(|_| Errno(libc::EACCES))?;
                sys!(SYS_madvise, reached, span.len(), advice).map(drop)
            }
            (_, true) => Err(EINVAL),
            _ => Ok(()),
        }
    }

    pub fn brk(&mut self, wanted: usize) -> usize {
        let current = world().program_break.load(Ordering::Relaxed);
        if wanted < layout().host.first_break || wanted.saturating_sub(current) > layout().host.memory {
            return current;
        }
        let [old, new] = [current, wanted].map(|end| end.next_multiple_of(PAGE));
        if new > old {
            let span = Span::new(old, new);
            let region = Region::new(span, READ_WRITE, Backing::Store, Tracking::Model);
            if !is_available(span) || self.insert_if_free(region).is_err() {
                return current;
            }
            self.log_map(span, MapKind::Break, 0, 0);
        } else if new < old && self.munmap(new, old - new).is_err() {
            return current;
        }
        world().program_break.store(wanted, Ordering::Relaxed);
        wanted
    }

    /// The main stack is mapped whole, so it has to follow its limit upwards.
    pub fn grow_main_stack(&mut self, limit: usize) {
        let top = layout().host.main_stack.end;
        let wanted = Span::new(top - limit.min(super::adopt::LARGEST_STACK) / PAGE * PAGE, top);
        let mut floor = wanted.start;
        for region in world().regions.within(wanted) {
            if region.has(mark::MAIN_STACK) {
                let grown = Region { span: Span::new(floor, region.span.start), ..region };
                if !grown.span.is_empty() && is_available(grown.span) {
                    let _ = self.insert_if_free(grown);
                }
                return;
            }
            floor = region.span.end + super::adopt::STACK_GAP;
        }
    }
}

fn with_room(table: &mut Table) -> SysResult<&mut Table> {
    if table.has_room() { Ok(table) } else { Err(ENOMEM) }
}

fn is_read_only(region: Region) -> bool {
    sys::file_flags(world().descriptors.file(region.handle))
        .is_ok_and(|flags| flags & libc::O_ACCMODE == libc::O_RDONLY)
}

fn is_zero_device(descriptor: i32) -> bool {
    sys::stat(descriptor).is_ok_and(|file| file.st_mode & libc::S_IFMT == libc::S_IFCHR && file.st_rdev == 0x105)
}

/// A file of zeros, for memory that the program's children share with it.
fn shared_zeros(length: usize) -> SysResult<crate::descriptors::Retained> {
    let file = sys!(SYS_memfd_create, c"zero".as_ptr(), libc::MFD_CLOEXEC).map_err(|_| ENOMEM)? as i32;
    let handle = sys!(SYS_ftruncate, file, length).and_then(|_| world().descriptors.retain(file));
    sys::close(file);
    handle.map_err(|_| ENOMEM)
}
