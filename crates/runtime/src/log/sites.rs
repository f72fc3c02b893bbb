//! Gives call stacks their ids.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use bytemuck::Zeroable;
use inspector_format::SiteId;
use inspector_format::note::{Frames, Note};

use super::notes::note;
use crate::sys::HASH_FACTOR;
use crate::world::world;

const WAYS: usize = 4;
const SET_BITS: u32 = 13;
const ID_BITS: u32 = 24;
const ID_MASK: u64 = (1 << ID_BITS) - 1;

/// A cache, in which each entry is part of a hash above an id. A stack that has been pushed out gets a second id.
#[derive(Zeroable)]
pub struct Sites {
    issued: AtomicU32,
    sets: [[AtomicU64; WAYS]; 1 << SET_BITS],
}

#[inline]
pub fn site(frames: &Frames) -> SiteId {
    let mut hash = world().modules.generation();
    for &address in frames.as_slice() {
        let product = u128::from(hash ^ address) * u128::from(HASH_FACTOR);
        hash = product as u64 ^ (product >> 64) as u64;
    }
    let set = &world().sites.sets[hash as usize % (1 << SET_BITS)];
    let tag = hash & !ID_MASK;
    let known = set.iter().map(|entry| entry.load(Ordering::Acquire)).find(|entry| entry & !ID_MASK == tag);
    known.map_or_else(|| issue(frames, set, tag), |entry| (entry & ID_MASK) as SiteId)
}

/// The site of one instruction.
#[inline]
pub fn site_at(address: usize) -> SiteId {
    site(&Frames::of(address as u64))
}

#[cold]
fn issue(frames: &Frames, set: &[AtomicU64; WAYS], tag: u64) -> SiteId {
    let next = |issued: u32| (u64::from(issued) < ID_MASK).then_some(issued + 1);
    let Ok(issued) = world().sites.issued.fetch_update(Ordering::Relaxed, Ordering::Relaxed, next) else { return 0 };
    let id = issued + 1;
    note(Note::Site { id, frames: *frames });
    let free = set.iter().find(|entry| entry.load(Ordering::Relaxed) == 0);
    free.unwrap_or(&set[id as usize % WAYS]).store(tag | u64::from(id), Ordering::Release);
    id
}
