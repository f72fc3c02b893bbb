//! Takes what the tracer logs.

use inspector_format::SiteId;
use inspector_format::event::Event;
use inspector_format::note::Frames;
use inspector_tracer::Output;

use crate::heap;
use crate::log::{Log, sites};
use crate::world::{layout, world};

pub struct Logger<'a>(pub &'a mut Log);

impl Output for Logger<'_> {
    #[inline(always)]
    fn push(&mut self, event: Event<'_>) {
        self.0.push(event);
    }

    fn site(&mut self, frames: &Frames) -> SiteId {
        sites::site(frames)
    }

    fn wants(&mut self, address: usize, writes: bool) -> bool {
        if layout().heap.contains(address) {
            return true;
        }
        // A signal handler that returns into a hook leaves glibc running translated, on the aliases of its objects.
        let is_ours = layout().reservation.contains(address) && !layout().arena.contains(address);
        // Reading what nobody can write is no news.
        !is_ours && (writes || world().regions.read().at(address).is_none_or(|region| region.allows(libc::PROT_WRITE)))
    }

    fn open_batch(&mut self) {
        heap::cache::log_allocations(self.0);
    }

    fn close_batch(&mut self) {
        let stamp = self.0.clock.now();
        self.0.push(Event::Time { stamp });
    }
}
