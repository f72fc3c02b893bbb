//! Where each address lies in the store.
//!
//! The arena is the start of the store. Any other address lies in a window, which gets its place when first used.

use std::sync::atomic::{AtomicU16, Ordering};

use bytemuck::Zeroable;
use inspector_bounded::Bounded;

use crate::descriptors::Own;
use crate::sys::lock::Lock;
use crate::sys::{self, ENOMEM, PAGE, Span, SysResult, sys};
use crate::world::{layout, world};

const WINDOW: usize = 128 << 20;

#[derive(Zeroable)]
pub struct Windows {
    /// The address of the window at each place.
    placed: Lock<Bounded<usize, 4096>>,
    /// One more than each window's place, or 0.
    places: [AtomicU16; Span::EVERYTHING.end / WINDOW],
}

#[inline]
pub fn descriptor() -> i32 {
    world().descriptors.own(Own::Store)
}

#[inline]
pub fn try_offset(address: usize) -> Option<usize> {
    let arena = layout().arena;
    if arena.contains(address) {
        return Some(address - arena.start);
    }
    let place = world().windows.places.get(address / WINDOW)?.load(Ordering::Relaxed).checked_sub(1)?;
    Some(arena.len() + usize::from(place) * WINDOW + address % WINDOW)
}

/// For an address that has a place.
#[inline]
pub fn offset(address: usize) -> usize {
    try_offset(address).expect("the address has a place in the store")
}

#[inline]
pub fn page_index(address: usize) -> usize {
    offset(address) / PAGE
}

/// Where the committed value of `address` can always be read and written.
#[inline]
pub fn alias(address: usize) -> usize {
    layout().alias.start + offset(address)
}

/// The program's address for one that may be in the alias.
pub fn address_of(reached: usize) -> usize {
    let (alias, arena) = (layout().alias, layout().arena);
    if !alias.contains(reached) {
        return reached;
    }
    let Some(beyond) = (reached - alias.start).checked_sub(arena.len()) else {
        return arena.start + (reached - alias.start);
    };
    world().windows.placed.lock().get(beyond / WINDOW).map_or(reached, |window| window + beyond % WINDOW)
}

/// Gives all of `span` a place.
pub fn place(span: Span) -> SysResult<()> {
    if layout().arena.covers(span) {
        return Ok(());
    }
    let windows = &world().windows;
    let wanted = windows.places.get(span.start / WINDOW..span.end.div_ceil(WINDOW)).ok_or(ENOMEM)?;
    let mut placed = windows.placed.lock();
    let missing = || (span.start / WINDOW..).zip(wanted).filter(|(_, place)| place.load(Ordering::Relaxed) == 0);
    if placed.len() + missing().count() > (layout().alias.len() - layout().arena.len()) / WINDOW {
        return Err(ENOMEM);
    }
    for (window, place) in missing() {
        placed.push(window * WINDOW);
        place.store(placed.len() as u16, Ordering::Relaxed);
    }
    Ok(())
}

/// The parts of `span` that have a place, each of them contiguous in the store.
pub fn pieces(span: Span) -> impl Iterator<Item = Span> {
    let arena = layout().arena;
    let step = move |address: usize| match address {
        _ if arena.contains(address) => arena.end,
        _ if address < arena.start => Span::around(address, WINDOW).end.min(arena.start),
        _ => Span::around(address, WINDOW).end,
    };
    let mut rest = span.clip(Span::EVERYTHING);
    std::iter::from_fn(move || {
        while !rest.is_empty() && try_offset(rest.start).is_none() {
            rest.start = step(rest.start);
        }
        let start = rest.start;
        let first = try_offset(start).filter(|_| !rest.is_empty())?;
        while !rest.is_empty() && try_offset(rest.start) == Some(first + (rest.start - start)) {
            rest.start = step(rest.start);
        }
        Some(Span::new(start, rest.start.min(span.end)))
    })
}

/// Maps a contiguous `span` of the store at its own address.
pub fn map(span: Span, protection: i32, flags: i32) -> SysResult<()> {
    sys::map_at(span, protection, flags, descriptor(), offset(span.start))
}

/// Makes the part of the store that is mapped at `mapped`, in the alias or the control area, zero again.
pub fn punch(mapped: Span) {
    let mode = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
    let _ = sys!(SYS_fallocate, descriptor(), mode, mapped.start - layout().alias.start, mapped.len());
}

/// The parts of `span` that may hold anything but zeros.
pub fn extents(span: Span) -> impl Iterator<Item = Span> {
    pieces(span).flat_map(|piece| {
        let first = offset(piece.start);
        let address = move |offset: usize| (piece.start + (offset - first)).min(piece.end);
        let mut next = piece.start;
        std::iter::from_fn(move || {
            let data = sys!(SYS_lseek, descriptor(), first + (next - piece.start), libc::SEEK_DATA).ok()?;
            if address(data) >= piece.end {
                return None;
            }
            next = address(sys!(SYS_lseek, descriptor(), data, libc::SEEK_HOLE).ok()?);
            Some(Span::new(address(data), next))
        })
    })
}
