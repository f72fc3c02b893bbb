//! What a plug-in can ask for: a count in the report, and the name of a code point. The collector has the symbols.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use bytemuck::Zeroable;
use inspector_channel::traps::{LABEL_BYTES, MOST_ROWS, Row};

use super::local;
use crate::entry::{Position, enter};
use crate::log::await_collector;
use crate::log::notes::warn;
use crate::log::sites::site_at;
use crate::sys::lock::Lock;
use crate::sys::raw;
use crate::sys::text::Text;
use crate::world::{layout, world};

const ROW_MASK: u64 = 2 * MOST_ROWS as u64 - 1;

/// `struct inspector_host`.
#[repr(C)]
pub struct Host {
    count: extern "C" fn(label: usize, from: usize, to: usize),
    name: extern "C" fn(code: usize, buffer: usize, size: usize) -> usize,
}

pub static HOST: Host = Host { count, name };

#[derive(Zeroable)]
pub struct Shared {
    /// Held to add a row, or to ask for a name.
    lock: Lock<()>,
    is_full: AtomicBool,
    /// A hash table. An entry is 0, or a hash above one more than the number of a row.
    rows: [AtomicU64; 2 * MOST_ROWS],
}

impl Shared {
    /// The row with these two hashes, or the entry where it would go.
    fn find(&self, [place, hash]: [u64; 2]) -> Result<&'static Row, &AtomicU64> {
        let mut place = place as usize;
        loop {
            let entry = &self.rows[place % self.rows.len()];
            match entry.load(Acquire) {
                0 => return Err(entry),
                found if found & !ROW_MASK == hash => {
                    return Ok(&layout().channel.traps.rows[(found & ROW_MASK) as usize - 1]);
                }
                _ => place = place.wrapping_add(1),
            }
        }
    }

    fn add(&self, hashes: [u64; 2], label: &[u8], codes: [usize; 2]) -> Option<&'static Row> {
        let (_held, traps) = (self.lock.lock(), &layout().channel.traps);
        let Err(entry) = self.find(hashes) else { return self.find(hashes).ok() };
        let used = traps.rows_used.load(Relaxed);
        let Some(row) = traps.rows.get(used as usize) else {
            self.is_full.store(true, Relaxed);
            warn(format_args!("the traps' report has only the first {MOST_ROWS} rows"));
            return None;
        };
        row.label.set(label);
        row.sites
            .iter()
            .zip(codes)
            .for_each(|(site, code)| site.store(if code == 0 { 0 } else { site_at(code) }, Relaxed));
        traps.rows_used.store(used + 1, Release);
        entry.store(hashes[1] | u64::from(used + 1), Release);
        Some(row)
    }
}

extern "C" fn count(label: usize, from: usize, to: usize) {
    let Some(shared) = local().map(|local| &local.shared().services) else { return };
    let (mut kept, given) = ([0; LABEL_BYTES], if label == 0 { &[] } else { raw::string_at(label) });
    let length = given.len().min(LABEL_BYTES - 1);
    kept[..length].copy_from_slice(&given[..length]);
    let words = bytemuck::cast::<_, [u64; LABEL_BYTES / 8]>(kept).into_iter().take(length / 8 + 1);
    let mixed = words.chain([from as u64, to as u64]).fold(u128::from(world().modules.generation()), |hash, word| {
        (hash.rotate_left(64) ^ u128::from(word))
            .wrapping_add(1)
            .wrapping_mul(0x2360_ed05_1fc6_5da4_4385_df64_9fcc_f645)
    });
    let hashes = [(mixed >> 104) as u64, (mixed >> 40) as u64 & !ROW_MASK];
    let add = || enter(Position::default(), move |_| shared.add(hashes, &kept[..length], [from, to]));
    if let Some(row) = shared.find(hashes).ok().or_else(|| (!shared.is_full.load(Relaxed)).then(add)?) {
        row.count.fetch_add(1, Relaxed);
    }
}

extern "C" fn name(code: usize, buffer: usize, size: usize) -> usize {
    let ask = |shared: &'static Shared| {
        enter(Position::default(), move |_| {
            let (_held, traps, site) = (shared.lock.lock(), &layout().channel.traps, site_at(code));
            traps.asked.store(site, Release);
            await_collector(&traps.answered, site);
            let name: Text = traps.name.bytes().collect();
            (site != 0 && traps.answered.load(Acquire) == site).then_some(name)
        })
    };
    let name = local().and_then(|local| ask(&local.shared().services));
    let name = name.unwrap_or_else(|| Text::of(format_args!("{code:#x}")));
    if let Some(room) = size.checked_sub(1) {
        let length = name.as_bytes().len().min(room);
        raw::copy(name.as_bytes().as_ptr() as usize, buffer, length);
        raw::store(buffer + length, 0u8);
    }
    name.as_bytes().len()
}
