//! A thread's own free blocks, and all that the heap does inside the runtime.
//!
//! A block reaches another thread only after the freer has committed its bytes, and the taker then refreshes them.

use std::sync::atomic::{AtomicPtr, Ordering};

use bytemuck::Zeroable;
use inspector_bounded::Bounded;
use inspector_format::event::Event;

use super::classes::{CLASSES, LARGEST_SMALL, class_of, size_of_class};
use super::journal::{Journal, Origin};
use super::pool::{Content, Owner, UNIT, Unit};
use super::small::{self, LIBC_SHELF};
use crate::log::Log;
use crate::memory::pages;
use crate::sys::Span;
use crate::threads::Thread;
use crate::world::layout;

const MOST_CACHED: usize = 128;
/// So many of a thread's allocations and frees get a whole call stack; the rest get the calling instruction.
const DEEP_SITES: u32 = 2000;
/// Zeroing more than this is left to the kernel.
const LARGEST_CLEARED: usize = 256 << 10;

#[derive(Zeroable)]
pub struct Cache {
    deep_sites_given: u32,
    /// Where `operator new` calls `malloc`, and how far above the stack pointer its own frame ends.
    wrapper: [usize; 2],
    bins: [Bounded<usize, MOST_CACHED>; CLASSES],
    journal: Journal,
}

static CACHE: AtomicPtr<Cache> = AtomicPtr::new(std::ptr::null_mut());

pub fn install(cache: &'static mut Cache) {
    CACHE.store(cache, Ordering::Relaxed);
}

/// The fast paths use the cache outside the runtime, where a signal may interrupt them. A handler may only flush the
/// journal, unless it allocates, which is not allowed natively either.
#[inline]
fn cache() -> &'static mut Cache {
    // SAFETY: it is installed before any hook is active, is private to this process, and no borrow is kept across a
    // call into the runtime.
    unsafe { &mut *CACHE.load(Ordering::Relaxed) }
}

#[inline]
fn most_cached(class: usize) -> usize {
    const LIMITS: [u8; CLASSES] = {
        let (mut limits, mut class) = ([0; CLASSES], 0);
        while class < CLASSES {
            let fitting = 2 * UNIT / size_of_class(class);
            limits[class] = if fitting > MOST_CACHED { MOST_CACHED } else { fitting } as u8;
            class += 1;
        }
        limits
    };
    usize::from(LIMITS[class])
}

/// The journal is logged ahead of the accesses that wait with it. A block must not seem to be taken before an atomic
/// instruction that came first, which may be what freed it for this thread.
#[inline]
fn must_flush_first() -> bool {
    cache().journal.is_full() || crate::tracing::has_unlogged_atomics()
}

/// The fast path of `malloc`.
#[inline]
pub fn take_cached(size: usize, mut instruction: usize, stack: usize) -> Option<usize> {
    if size > LARGEST_SMALL || cache().deep_sites_given < DEEP_SITES || must_flush_first() {
        return None;
    }
    let cache = cache();
    let block = cache.bins[class_of(size)].pop()?;
    if instruction == cache.wrapper[0] {
        instruction = crate::sys::raw::load::<usize>(stack + cache.wrapper[1] - 8) - 1;
    }
    cache.journal.allocated(block, size, Origin::instruction(instruction));
    Some(block)
}

/// The fast path of `free`, for the program's pool. It gives whether the block was in use.
#[inline]
pub fn put_cached(block: usize, instruction: usize) -> Option<bool> {
    let cache = cache();
    let Content::Small { class } = Unit::of(block).content() else { return None };
    if cache.bins[class].len() >= most_cached(class) || cache.deep_sites_given < DEEP_SITES || cache.journal.is_full() {
        return None;
    }
    Some(put(class, block, Origin::instruction(instruction)))
}

#[inline]
fn put(class: usize, block: usize, origin: Origin) -> bool {
    let cache = cache();
    let is_fresh = block.is_multiple_of(16) && cache.bins[class].last() != Some(&block);
    is_fresh && cache.journal.freed(block, origin) && cache.bins[class].push(block)
}

/// A block, and whether it may hold anything but zeros.
pub type Taken = Option<(usize, bool)>;

/// The class whose blocks hold `size` bytes at a multiple of `alignment`, if there is one.
fn class_for(size: usize, alignment: usize) -> Option<usize> {
    let size = if alignment > 16 { size.max(alignment).checked_next_power_of_two()? } else { size };
    (size <= LARGEST_SMALL).then(|| class_of(size))
}

/// Takes a block straight from a pool, unlogged.
pub fn take_uncached(owner: Owner, size: usize, alignment: usize) -> Taken {
    if let Some(class) = class_for(size, alignment) {
        let mut taken = None;
        small::take(LIBC_SHELF, class, 1, |units| Owner::Libc.take(units, UNIT), |block| taken = Some((block, true)));
        return taken;
    }
    // The kernel would refuse glibc a mapping larger than all memory.
    let units = Some(size.div_ceil(UNIT).max(1)).filter(|_| size <= layout().host.memory)?;
    let (unit, dirty) = owner.take(units, alignment)?;
    unit.set_content(Content::Large);
    Some((unit.address(), dirty))
}

/// Returns a block straight to its pool, unlogged, and says whether it was in use.
pub fn put_uncached(block: usize) -> bool {
    let unit = Unit::of(block);
    match unit.content() {
        Content::Small { class } => small::put_back(class, &[block]),
        Content::Large if unit.address() == block => {
            unit.set_content(Content::Unused);
            Owner::of(block).give_back(unit, 0);
            true
        }
        _ => false,
    }
}

/// Logs all of the journal that comes before the accesses made meanwhile.
pub fn log_allocations(log: &mut Log) {
    if !cache().journal.is_empty() {
        cache().journal.flush_all_but_last_frees(log);
    }
}

impl Thread {
    /// Logs the allocations, frees, branches and accesses so far.
    #[inline]
    pub fn flush_journals(&mut self) {
        if !self.flush_trace() {
            log_allocations(&mut self.log);
        } else if !cache().journal.is_empty() {
            cache().journal.flush(&mut self.log);
        }
    }

    fn heap_origin(&mut self) -> Origin {
        if must_flush_first() {
            self.flush_journals();
        }
        let instruction = self.position.instruction;
        let in_wrapper = layout().host.operator_new.contains(instruction);
        if in_wrapper && let Some(size) = self.frame_size(instruction) {
            cache().wrapper = [instruction, size];
        }
        if cache().deep_sites_given >= DEEP_SITES && !in_wrapper {
            return Origin::instruction(instruction);
        }
        cache().deep_sites_given = cache().deep_sites_given.saturating_add(1);
        Origin::site(self.call_site())
    }

    /// Orders this thread's heap events against those of the threads that it exchanges blocks with.
    fn mark_heap_time(&mut self) {
        self.flush_journals();
        self.log.mark_time(layout().heap.start);
    }

    pub fn allocate(&mut self, owner: Owner, size: usize, alignment: usize, zeroed: bool) -> Taken {
        if let Some(class) = class_for(size, alignment).filter(|_| owner == Owner::Program) {
            let origin = self.heap_origin();
            let block = cache().bins[class].pop().or_else(|| self.refill(class))?;
            cache().journal.allocated(block, size, origin);
            return Some((block, true));
        }
        let private = self.private_heap().filter(|_| owner == Owner::Program && alignment <= UNIT);
        let private = private.and_then(|heap| heap.take_run(size.div_ceil(UNIT).max(1))).map(|(unit, dirty)| {
            unit.set_content(Content::Large);
            (unit.address(), dirty)
        });
        let from_pool = |_: &mut Self| {
            let (block, dirty) = take_uncached(owner, size, alignment)?;
            let is_cleared = zeroed && dirty && size > LARGEST_CLEARED;
            if is_cleared {
                pages::discard(Unit::of(block).span());
            }
            Some((block, dirty && !is_cleared))
        };
        let (block, dirty) = private.or_else(|| self.with_pools(owner, from_pool))?;
        self.mark_heap_time();
        self.refresh_span(Span::at(block, Unit::of(block).block_size()));
        self.log_allocation(block, size);
        Some((block, dirty))
    }

    fn log_allocation(&mut self, block: usize, size: usize) {
        let (site, by_libc) = (self.call_site(), Owner::of(block) == Owner::Libc);
        self.log.push(Event::Allocate { address: block as u64, size: size as u64, site, by_libc });
    }

    fn refill(&mut self, class: usize) -> Option<usize> {
        let bin = &mut cache().bins[class];
        let (shelf, wanted) = (self.shelf, most_cached(class) / 2);
        if let Some(spare) = self.heap.as_mut().map(|heap| &mut heap.spare[class]).filter(|spare| !spare.is_empty()) {
            std::iter::from_fn(|| spare.pop()).take(wanted).for_each(|block| _ = bin.push(block));
            return bin.pop();
        }
        if let Some(heap) = self.private_heap() {
            small::take(shelf, class, wanted, |units| heap.take_run(units), |block| _ = bin.push(block));
        }
        if bin.is_empty() {
            let supply = |units| Owner::Program.take(units, UNIT);
            self.with_pools(Owner::Program, |_| small::take(shelf, class, wanted, supply, |block| _ = bin.push(block)));
        }
        let span = Span::new(*bin.first()?, bin.last()? + size_of_class(class));
        bin.reverse();
        self.mark_heap_time();
        self.refresh_span(span);
        cache().bins[class].pop()
    }

    /// Says whether the block was in use.
    pub fn free(&mut self, block: usize) -> bool {
        let unit = Unit::of(block);
        if let (Content::Small { class }, Owner::Program) = (unit.content(), Owner::of(block)) {
            let drained = cache().bins[class].len() < most_cached(class) || self.drain(class, most_cached(class) / 2);
            let origin = self.heap_origin();
            return drained && put(class, block, origin);
        }
        let is_run = Owner::of(block) == Owner::Program && unit.content() == Content::Large && unit.address() == block;
        if is_run && self.private_heap().is_some_and(|heap| heap.keep_run(unit)) {
            unit.set_content(Content::Unused);
            self.log_free(block);
            return true;
        }
        self.with_pools(Owner::of(block), |thread| thread.free_to_pool(block))
    }

    fn free_to_pool(&mut self, block: usize) -> bool {
        let span = Span::at(block, Unit::of(block).block_size());
        self.commit_span(span);
        if Owner::of(block) == Owner::Libc {
            self.let_go_of(span);
        }
        self.log_free(block);
        put_uncached(block)
    }

    fn log_free(&mut self, block: usize) {
        self.flush_journals();
        let site = self.call_site();
        self.log.push(Event::Free { address: block as u64, site });
        self.mark_heap_time();
    }

    /// Returns the `count` oldest cached blocks of a class, and says whether they were all in use.
    fn drain(&mut self, class: usize, count: usize) -> bool {
        let mut blocks = [0; MOST_CACHED];
        let blocks = &mut blocks[..count];
        blocks.copy_from_slice(&cache().bins[class][..count]);
        cache().bins[class].splice(0..count, &[]);
        if let Some(heap) = self.private_heap().filter(|heap| heap.spare[class].room() >= count) {
            return blocks.iter().all(|&block| heap.spare[class].push(block));
        }
        self.with_pools(Owner::Program, |thread| thread.return_blocks(class, blocks))
    }

    fn return_blocks(&mut self, class: usize, blocks: &mut [usize]) -> bool {
        blocks.sort_unstable();
        let size = size_of_class(class);
        for run in blocks.chunk_by(|&one, &next| one + size == next) {
            self.commit_span(Span::at(run[0], run.len() * size));
        }
        self.mark_heap_time();
        small::put_back(class, blocks)
    }

    pub fn drain_heap_cache(&mut self) {
        for class in (0..CLASSES).filter(|&class| !cache().bins[class].is_empty()) {
            self.drain(class, cache().bins[class].len());
        }
        self.give_up_private_heap();
    }

    /// Makes the large block at `block` hold `size` bytes where it is, if it can.
    pub fn resize_in_place(&mut self, block: usize, size: usize) -> bool {
        let (unit, units, owner) = (Unit::of(block), size.div_ceil(UNIT), Owner::of(block));
        let old = unit.span();
        if let Some(heap) = self.private_heap() {
            if units > unit.units() && !heap.extend(unit, units) {
                return false;
            }
        } else if units < unit.units() {
            self.commit_span(Span::new(block + units * UNIT, old.end));
            self.mark_heap_time();
            owner.give_back(unit, units);
        } else if units > unit.units() {
            if size > layout().host.memory || !owner.extend(unit, units) {
                return false;
            }
            self.mark_heap_time();
            self.refresh_span(Span::new(old.end, block + size));
        }
        self.log_resize(block, size);
        true
    }

    pub fn log_move(&mut self, from: usize, to: usize, length: usize) {
        self.flush_journals();
        let site = self.call_site();
        self.log.push(Event::Move { from: from as u64, to: to as u64, length: length as u64, site });
    }

    pub fn log_resize(&mut self, block: usize, size: usize) {
        self.flush_journals();
        self.log.push(Event::Resize { address: block as u64, size: size as u64 });
    }
}
