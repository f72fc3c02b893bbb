//! The `malloc` family.
//!
//! Each function gives `None` for a request that belongs to the next allocator in line: when the runtime is passive,
//! when the program brought its own, and for blocks that were not ours.

use super::set_errno;
use crate::entry::{Phase, Position, enter, phase};
use crate::heap::cache::{self, Taken};
use crate::heap::classes::LARGEST_SMALL;
use crate::heap::inherited;
use crate::heap::pool::{Content, Owner, Unit};
use crate::sys::{Span, raw};
use crate::traps;
use crate::world::layout;

/// glibc's alignment.
pub const NATURAL: usize = 16;

#[inline]
fn is_serving() -> bool {
    phase() != Phase::Passive && !layout().host.has_own_allocator
}

#[inline]
fn is_ours(block: usize) -> bool {
    phase() != Phase::Passive && layout().heap.contains(block)
}

#[inline]
fn owner_for(caller: Position) -> Owner {
    if layout().host.is_in_glibc(caller.instruction) { Owner::Libc } else { Owner::Program }
}

#[inline]
fn take(owner: Owner, size: usize, alignment: usize, zeroed: bool, caller: Position) -> usize {
    let is_plain = phase() == Phase::Active && owner == Owner::Program && alignment <= NATURAL;
    let cached = if is_plain { cache::take_cached(size, caller.instruction, caller.stack) } else { None };
    let Some((block, dirty)) =
        cached.map(|block| (block, true)).or_else(|| take_slowly(owner, size, alignment, zeroed, caller))
    else {
        set_errno(libc::ENOMEM);
        return 0;
    };
    traps::allocated(block);
    if zeroed && dirty {
        // SAFETY: the block is new, and holds `size` bytes.
        unsafe { std::ptr::write_bytes(block as *mut u8, 0, size) };
    }
    block
}

#[inline(never)]
fn take_slowly(owner: Owner, size: usize, alignment: usize, zeroed: bool, caller: Position) -> Taken {
    match phase() {
        Phase::Active => enter(caller, move |thread| thread.allocate(owner, size, alignment, zeroed)),
        _ => cache::take_uncached(Owner::Libc, size, alignment),
    }
}

/// A block, or 0. `alignment` is a power of two.
#[inline]
pub fn allocate(size: usize, alignment: usize, zeroed: bool, caller: Position) -> Option<usize> {
    is_serving().then(|| take(owner_for(caller), size, alignment, zeroed, caller))
}

#[inline]
pub fn free(block: usize, caller: Position) -> Option<()> {
    if !is_ours(block) {
        return inherited::size(block).map(drop);
    }
    traps::freeing(block, caller.instruction);
    let is_plain = phase() == Phase::Active && Owner::of(block) == Owner::Program;
    let cached = if is_plain { cache::put_cached(block, caller.instruction) } else { None };
    if !cached.unwrap_or_else(|| free_slowly(block, caller)) {
        misuse();
    }
    Some(())
}

#[inline(never)]
fn free_slowly(block: usize, caller: Position) -> bool {
    match phase() {
        Phase::Active => enter(caller, move |thread| thread.free(block)),
        _ => cache::put_uncached(block),
    }
}

/// Ends the program as glibc does.
#[cold]
fn misuse() -> ! {
    crate::sys::text::Text::of(format_args!("free(): double free or invalid pointer\n")).write_to(libc::STDERR_FILENO);
    std::process::abort()
}

pub fn usable_size(block: usize) -> Option<usize> {
    if is_ours(block) { Some(Unit::of(block).block_size()) } else { inherited::size(block) }
}

/// `realloc` of a block that is not null. `next_malloc` serves an inherited one while the runtime is passive.
pub fn reallocate(
    block: usize,
    size: usize,
    caller: Position,
    next_malloc: impl FnOnce(usize) -> usize,
) -> Option<usize> {
    let old_size = usable_size(block)?;
    if size == 0 || old_size == 0 {
        return free(block, caller).map(|()| 0);
    }
    if is_ours(block) && phase() == Phase::Active {
        if Unit::of(block).content() == Content::Large {
            if size > LARGEST_SMALL && enter(caller, move |thread| thread.resize_in_place(block, size)) {
                traps::forget(Span::new(block + old_size, block + size));
                return Some(block);
            }
        } else if size <= old_size && size >= old_size / 2 {
            enter(caller, move |thread| thread.log_resize(block, size));
            return Some(block);
        }
    }
    let new = match is_serving() {
        // What glibc grows for the program, as `getline` does, stays the program's.
        true if is_ours(block) && Owner::of(block) == Owner::Program => {
            take(Owner::Program, size, NATURAL, false, caller)
        }
        true => take(owner_for(caller), size, NATURAL, false, caller),
        false => next_malloc(size),
    };
    if new != 0 {
        raw::copy(block, new, old_size.min(size));
        // The tracer does not see the library's own code.
        if phase() == Phase::Active && layout().settings.writes {
            enter(caller, move |thread| thread.log_move(block, new, old_size.min(size)));
        }
        traps::copied(Span::at(block, old_size.min(size)), new);
        free(block, caller);
    }
    Some(new)
}

/// A hook is about to write `length` bytes at `to`, copied from `from` unless that is 0.
#[inline]
pub fn announce_copy(from: usize, to: usize, length: usize, caller: Position) {
    traps::touching(Span::at(from, if from == 0 { 0 } else { length }), traps::Kind::Read, caller.instruction);
    traps::touching(Span::at(to, length), traps::Kind::Write, caller.instruction);
}

/// `malloc_trim`.
pub fn trim(caller: Position) -> Option<bool> {
    (is_serving() && phase() == Phase::Active).then(|| enter(caller, |thread| thread.trim_heap()))
}

/// The size of the heap, and how much of it is in use.
pub fn statistics() -> Option<[usize; 2]> {
    let measure = |_: &mut _| {
        let pools = [Owner::Program, Owner::Libc];
        [pools.map(|pool| pool.used().len()), pools.map(Owner::bytes_in_use)].map(|parts| parts.iter().sum())
    };
    (is_serving() && phase() == Phase::Active).then(|| enter(Position::default(), measure))
}
