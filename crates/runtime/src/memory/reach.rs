//! Lets the runtime and the kernel use the program's memory, which is sealed against both.
//!
//! What lies in the store is used through the alias, so no page has to be opened for it.

use bytemuck::Pod;
use libc::{PROT_READ, PROT_WRITE};

use super::pages::Record;
use super::regions::{Backing, Region, Tracking};
use super::{Kind, store};
use crate::sys::{self, EFAULT, NANOSECONDS, PAGE, Span, SysResult, raw};
use crate::threads::Thread;
use crate::world::{layout, world};

impl Thread {
    /// An address at which the committed bytes of `span` can be used as `need` says, until pages are next sealed. It
    /// fails where the program's own access would, and for a span that is only partly in the store.
    #[inline]
    pub fn reach(&mut self, span: Span, need: i32) -> SysResult {
        let first = self.reach_part(span, need)?;
        let mut done = first.len();
        while done < span.len() {
            let part = self.reach_part(Span::new(span.start + done, span.end), need)?;
            if part.start != first.start + done {
                return Err(EFAULT);
            }
            done += part.len();
        }
        Ok(first.start)
    }

    /// Where the start of `span` can be used, as far as one region goes.
    #[inline]
    fn reach_part(&mut self, span: Span, need: i32) -> SysResult<Span> {
        // glibc works on the aliases of synchronisation objects, and passes those on.
        if layout().alias.covers(span) {
            return Ok(span);
        }
        loop {
            let region = self.region_at(span.start).filter(|region| region.allows(need)).ok_or(EFAULT)?;
            let part = span.clip(region.span);
            match region.backing {
                Backing::Store => return Ok(Span::at(store::alias(part.start), part.len())),
                Backing::Inherited => return Ok(part),
                Backing::PrivateFile if need & PROT_WRITE != 0 => self.move_to_store(part.paged())?,
                _ => return self.open_in_place(part, need, region).map(|()| part),
            }
        }
    }

    fn open_in_place(&mut self, span: Span, need: i32, region: Region) -> SysResult<()> {
        let need = if need & PROT_WRITE != 0 { PROT_WRITE } else { PROT_READ };
        for page in span.pages() {
            let kind = self.memory.state(page).kind();
            if kind == Kind::Sealed || need == PROT_WRITE && kind != Kind::Loose {
                self.open(page, need, region).map_err(|_| EFAULT)?;
            }
        }
        Ok(())
    }

    /// Copies the bytes at `address`, as the program would read them, to `into`.
    pub fn read_bytes(&mut self, address: usize, into: &mut [u8]) -> SysResult<()> {
        let span = Span::at(address, into.len());
        if self.turn.defers() {
            return self.copy_from_program(span, into.as_mut_ptr() as usize);
        }
        self.commit_span(span);
        let mut done = 0;
        while done < into.len() {
            let part = self.reach_part(Span::new(address + done, span.end), PROT_READ)?;
            into[done..done + part.len()].copy_from_slice(raw::bytes(part));
            done += part.len();
        }
        Ok(())
    }

    pub fn read<T: Pod>(&mut self, address: usize) -> SysResult<T> {
        let mut value = T::zeroed();
        self.read_bytes(address, bytemuck::bytes_of_mut(&mut value)).map(|()| value)
    }

    /// The length of the C string at `address`, or `limit` if it is longer. All is committed.
    pub fn string_length(&mut self, address: usize, limit: usize) -> SysResult {
        let mut length = 0;
        while length < limit {
            let next = address.checked_add(length).ok_or(EFAULT)?;
            let part = self.reach_part(Span::new(next, Span::around(next, PAGE).end), PROT_READ)?;
            match raw::bytes(part).iter().position(|&byte| byte == 0) {
                Some(end) => return Ok((length + end).min(limit)),
                None => length += part.len(),
            }
        }
        Ok(limit)
    }

    /// Writes as the kernel would, unlogged.
    pub fn write_bytes(&mut self, address: usize, bytes: &[u8]) -> SysResult<()> {
        if self.turn.defers() {
            return self.write_as_program(address, bytes);
        }
        let span = Span::at(address, bytes.len());
        crate::traps::forget(span);
        self.commit_span(span.paged());
        let mut done = 0;
        while done < bytes.len() {
            let part = self.reach_part(Span::new(address + done, span.end), PROT_WRITE)?;
            self.announce_write(part, true);
            raw::copy(bytes[done..].as_ptr() as usize, part.start, part.len());
            self.announce_write(part, false);
            done += part.len();
        }
        self.refresh_committed_span(span);
        Ok(())
    }

    pub fn write<T: Pod>(&mut self, address: usize, value: T) -> SysResult<()> {
        self.write_bytes(address, bytemuck::bytes_of(&value))
    }

    /// The nanoseconds in the seconds at `address` and the `unit`s that follow them.
    pub fn read_time(&mut self, address: usize, unit: u64) -> SysResult<u64> {
        let [seconds, units] = self.read::<[u64; 2]>(address)?;
        let is_valid = seconds as i64 >= 0 && units < NANOSECONDS / unit;
        is_valid.then(|| seconds.saturating_mul(NANOSECONDS).saturating_add(units * unit)).ok_or(sys::EINVAL)
    }

    pub fn write_time(&mut self, address: usize, unit: u64, nanoseconds: u64) -> SysResult<()> {
        self.write(address, [nanoseconds / NANOSECONDS, nanoseconds % NANOSECONDS / unit])
    }

    /// Copies `span`, as the program would read it, to the runtime's memory at `to`. It commits nothing.
    pub fn copy_from_program(&mut self, span: Span, to: usize) -> SysResult<()> {
        for part in span.pages().map(|page| span.clip(Span::at(page, PAGE))) {
            let reached = self.reach(part, PROT_READ)?;
            let is_hot = self.memory.kind_at(part.start) == Some(Kind::Hot);
            raw::copy(if is_hot { part.start } else { reached }, to + (part.start - span.start), part.len());
        }
        Ok(())
    }

    /// Writes as an instruction of the program would, which may take a turn.
    pub fn write_as_program(&mut self, address: usize, bytes: &[u8]) -> SysResult<()> {
        let span = Span::at(address, bytes.len());
        for part in span.pages().map(|page| span.clip(Span::at(page, PAGE))) {
            let region = self.region_at(part.start).filter(|region| region.allows(PROT_WRITE)).ok_or(EFAULT)?;
            let bytes = &bytes[part.start - address..part.end - address];
            let is_own = self.own_block().covers(part) && region.tracking == Tracking::Off;
            let is_open = matches!(self.memory.kind_at(part.start), Some(Kind::Hot | Kind::Loose));
            if is_own {
                raw::copy(bytes.as_ptr() as usize, store::alias(part.start), part.len());
            } else if !is_open && (region.backing != Backing::Store || self.lacks_room_or_token(part.start, region)) {
                self.take_turn();
                self.write_bytes(part.start, bytes)?;
            } else {
                if !is_open {
                    self.open(part.start, PROT_WRITE, region)?;
                }
                raw::copy(bytes.as_ptr() as usize, part.start, part.len());
            }
        }
        Ok(())
    }

    fn lacks_room_or_token(&self, address: usize, region: Region) -> bool {
        self.memory.has_most_runs() || self.turn.defers() && self.needs_token(address, PROT_WRITE, region)
    }

    /// Tells other threads that a write to `reached`, a result of [`Self::reach`], is starting or has ended.
    #[inline]
    pub fn announce_write(&self, reached: Span, starting: bool) {
        let alias = layout().alias;
        for page in reached.clip(alias).pages() {
            let record = Record::at((page - alias.start) / PAGE);
            let _ = if starting { record.start_writing() } else { record.stop_writing() };
        }
    }

    /// The slow path: runs `work` with all memory mapped as it would be natively. All is committed.
    pub fn exposing_everything<R>(&mut self, work: impl FnOnce(&mut Self) -> R) -> R {
        self.reset_everything();
        for region in world().regions.within(Span::EVERYTHING).filter(|region| region.backing != Backing::Inherited) {
            let _ = region.map(region.protection & !libc::PROT_EXEC);
        }
        let disturb = || world().disturbances.fetch_add(1, std::sync::atomic::Ordering::AcqRel);
        disturb();
        let result = work(self);
        disturb();
        self.reset_everything();
        self.refresh();
        result
    }
}
