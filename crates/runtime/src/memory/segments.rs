//! System V shared memory.
//!
//! A segment that is marked for removal lasts only while it is attached somewhere, and a worker's attachment comes and
//! goes. So the leader keeps one more, its anchor, for as long as the program has the segment.

use bytemuck::Zeroable;
use inspector_bounded::Bounded;
use inspector_format::event::MapKind;

use super::mapping::checked_span;
use super::regions::{Backing, Region, Tracking};
use crate::sys::lock::Lock;
use crate::sys::{EINVAL, PAGE, READ_WRITE, SysResult, sys};
use crate::threads::Thread;
use crate::world::{layout, world};

/// The program's address of each segment, and that of its anchor.
#[derive(Zeroable)]
pub struct Anchors(Lock<Bounded<[usize; 2], 4096>>);

impl Thread {
    pub fn shmat(&mut self, id: usize, address: usize, flags: i32) -> SysResult {
        let anchor = self.in_leader(move || sys!(SYS_shmat, id, 0, flags & libc::SHM_RDONLY))?;
        let mut status = [0usize; size_of::<libc::shmid_ds>() / 8];
        let _ = sys!(SYS_shmctl, id, libc::IPC_STAT, &raw mut status);
        let length = status[std::mem::offset_of!(libc::shmid_ds, shm_segsz) / 8].next_multiple_of(PAGE);
        let protection = if flags & libc::SHM_RDONLY != 0 { libc::PROT_READ } else { READ_WRITE };
        let at = |span| Region { origin: id, ..Region::new(span, protection, Backing::Segment, Tracking::Off) };
        let placed = match if flags & libc::SHM_RND != 0 { address & !(PAGE - 1) } else { address } {
            0 => self.insert_anywhere(layout().mappings, length, at),
            address => checked_span(address, length).and_then(|span| self.insert_if_free(at(span))).map_err(|_| EINVAL),
        };
        let span = placed.inspect_err(|_| _ = self.in_leader(move || sys!(SYS_shmdt, anchor)))?;
        world().anchors.0.lock().push([span.start, anchor]);
        self.log_map(span, MapKind::SharedAnonymous, 0, 0);
        Ok(span.start)
    }

    pub fn shmdt(&mut self, address: usize) -> SysResult {
        let is_segment = |region: &Region| region.backing == Backing::Segment && region.span.start == address;
        let region = self.region_at(address).filter(is_segment).ok_or(EINVAL)?;
        let mut anchor = 0;
        world().anchors.0.lock().retain(|&[start, found]| {
            anchor = if start == address { found } else { anchor };
            start != address
        });
        let _ = self.in_leader(move || sys!(SYS_shmdt, anchor));
        self.munmap(address, region.span.len())
    }
}
