//! The heap behind [the `malloc` hooks](crate::hooks::allocator).
//!
//! The heap is made of runs of 64 KB units. A run is one large block, or small blocks of one size that belong to one
//! thread. Each thread keeps a few free blocks of each size to itself. All bookkeeping lies outside the program's
//! pages, so none of it shows as data flow. glibc's own blocks come from a second pool, which is never isolated.

pub mod cache;
pub mod classes;
pub mod inherited;
mod journal;
pub mod pool;
pub mod reserve;
mod small;

use self::pool::{Owner, UNIT};
use crate::memory::regions::{Backing, Region, Tracking};
use crate::sys::{READ_WRITE, Span};
use crate::world::{layout, world};

/// The heap starts at a multiple of this.
pub const LARGE_ALIGNMENT: usize = 2 << 20;

/// Enters both pools in the table of regions.
pub fn create() {
    for (owner, tracking) in [(Owner::Program, Tracking::Model), (Owner::Libc, Tracking::WriteThrough)] {
        // The unused first unit also keeps a mapping from joining the heap's region.
        let span = Span::new(owner.span().start + UNIT, owner.span().end);
        world()
            .regions
            .edit(Span::default(), |table| table.insert(Region::new(span, READ_WRITE, Backing::Store, tracking)));
    }
}

/// `span`, without the parts of the heap that have never been handed out.
pub fn used_parts(span: Span) -> impl Iterator<Item = Span> {
    let heap = layout().heap;
    let parts = [Span::new(0, heap.start), Owner::Program.used(), Owner::Libc.used(), Span::new(heap.end, usize::MAX)];
    parts.into_iter().map(move |part| part.clip(span)).filter(|part| !part.is_empty())
}
