//! Keeps this process's mappings in step with the table of regions, which any thread may change.

use libc::{MAP_SHARED, PROT_NONE};

use super::regions::{Backing, Region, mark};
use super::{Kind, store};
use crate::sys::{self, Span};
use crate::threads::Thread;
use crate::world::{layout, world};

impl Thread {
    /// Applies the changes that any thread has made to the address space.
    #[inline]
    pub fn catch_up(&mut self) {
        while self.memory.changes_applied != world().regions.changes() {
            self.apply_next_change();
        }
    }

    #[cold]
    fn apply_next_change(&mut self) {
        let Some(span) = world().regions.change(self.memory.changes_applied) else { return self.reset_everything() };
        self.memory.changes_applied += 1;
        self.check_translations();
        self.reset(span);
    }

    pub fn reset_everything(&mut self) {
        self.memory.changes_applied = world().regions.changes();
        self.check_translations();
        self.reset(Span::EVERYTHING);
    }

    /// Seals a block of whole pages that is being freed, such as a stream's buffer. Left open, it would show what its
    /// next owner writes as perhaps this thread's.
    pub fn let_go_of(&mut self, span: Span) {
        if span == span.paged()
            && !span.is_empty()
            && world().threads.live() > 1
            && self.memory.state(span.start).kind() != Kind::Sealed
        {
            self.reset(span);
        }
    }

    /// Commits `span` and maps it sealed, so that its next use finds out what is there now.
    pub fn reset(&mut self, span: Span) {
        self.commit_span(span);
        self.forget_hot_in(span);
        for index in 0..self.memory.runs.len() {
            let open = self.memory.runs[index].clip(span);
            if !open.is_empty() {
                self.forget_open_in(open);
                self.log_closing(open);
            }
        }
        for index in 0..self.memory.pinned.len() {
            self.forget_open_in(self.memory.pinned[index].clip(span));
        }
        self.memory.runs.retain(|&run| !span.covers(run));
        self.memory.pinned.retain(|&run| !span.covers(run));

        let (arena, reserved) = (layout().arena, layout().reservation);
        if span.overlaps(arena) {
            store::map(span.clip(arena), PROT_NONE, MAP_SHARED).expect("resetting the arena");
        }
        for outside in [Span::new(0, reserved.start), Span::new(reserved.end, Span::EVERYTHING.end)] {
            reset_outside_arena(span.clip(outside), span != Span::EVERYTHING);
        }
    }

    /// The region that holds `address`, with this process's mappings no older than it.
    #[inline]
    pub fn region_at(&mut self, address: usize) -> Option<Region> {
        let memory = &self.memory;
        let recent = memory.recent_regions.iter().find(|region| region.span.contains(address));
        match recent {
            Some(&region) if memory.recent_version == world().regions.version() => Some(region),
            _ => self.look_up_region(address),
        }
    }

    fn look_up_region(&mut self, address: usize) -> Option<Region> {
        loop {
            let version = world().regions.version();
            let found = world().regions.read().at(address);
            self.catch_up();
            if version != world().regions.version() {
                continue;
            }
            let region = found?;
            if region.has(mark::BUSY) {
                self.answer_handshake();
                sys::yield_now();
                continue;
            }
            if std::mem::replace(&mut self.memory.recent_version, version) != version {
                self.memory.recent_regions = bytemuck::Zeroable::zeroed();
            }
            self.memory.recent_regions.rotate_right(1);
            self.memory.recent_regions[0] = region;
            return Some(region);
        }
    }
}

fn reset_outside_arena(span: Span, unmap_gaps: bool) {
    let mut done = span.start;
    let close_gap = |gap: Span| {
        if unmap_gaps && !gap.is_empty() {
            sys::unmap(gap);
        }
    };
    for region in world().regions.within(span) {
        close_gap(Span::new(done, region.span.start));
        done = region.span.end;
        let _ = match region.backing {
            Backing::Inherited if region.has(mark::REPROTECTED) => sys::protect(region.span, region.protection),
            Backing::Inherited => Ok(()),
            Backing::Store if !region.has(mark::BUSY) || store::pieces(region.span).next() == Some(region.span) => {
                store::map(region.span, PROT_NONE, MAP_SHARED)
            }
            _ => sys::map_zeros(region.span, PROT_NONE),
        };
    }
    close_gap(Span::new(done, span.end));
}
