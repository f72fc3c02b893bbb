//! Turns this process's memory into an ordinary private copy of the program's, for a forked child or a core dump.

use libc::{MAP_PRIVATE, MAP_SHARED};

use super::regions::{Backing, Region, mark};
use super::store;
use crate::sys::{self, READ_WRITE, Span};
use crate::world::{layout, world};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Fork,
    CoreDump,
    /// A child that borrows the program's memory until it calls `exec`: nothing is copied.
    Borrow,
}

/// Maps every region as it would be natively. No other thread is running the program, or the purpose is to borrow.
pub fn map_natively(purpose: Purpose) {
    sys::unmap(layout().arena);
    for region in world().regions.within(Span::EVERYTHING) {
        let (span, protection) = (region.span, region.protection);
        if region.has(mark::BUSY) && protection == 0 || region.has(mark::DONT_FORK) && purpose == Purpose::Fork {
            sys::unmap(span);
            continue;
        }
        let _ = match region.backing {
            Backing::Inherited if region.has(mark::REPROTECTED) => sys::protect(span, protection),
            Backing::Inherited => Ok(()),
            Backing::Store if purpose == Purpose::Borrow => store::map(span, protection, MAP_SHARED),
            Backing::Store => {
                copy_out(region, purpose);
                Ok(())
            }
            Backing::PrivateFile => region.map_file(protection, MAP_PRIVATE),
            Backing::SharedFile | Backing::Segment => region.map(protection),
        };
    }
}

fn copy_out(region: Region, purpose: Purpose) {
    sys::unmap(region.span);
    for mut span in crate::heap::used_parts(region.span) {
        if region.has(mark::MAIN_STACK) && purpose == Purpose::CoreDump {
            span.start = store::extents(span).next().map_or(span.end, |extent| extent.start);
        }
        if span.is_empty() || sys::map_zeros(span, READ_WRITE).is_err() {
            continue;
        }
        if !(region.has(mark::WIPE_ON_FORK) && purpose == Purpose::Fork) {
            for extent in store::extents(span) {
                sys::advise(extent, libc::MADV_POPULATE_WRITE);
                let _ = sys::read_at(store::descriptor(), extent, store::offset(extent.start));
            }
        }
        if region.protection != READ_WRITE {
            let _ = sys::protect(span, region.protection);
        }
    }
}
