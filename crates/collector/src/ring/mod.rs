//! Holds the newest part of a recording in memory, within a fixed size. See `docs/snapshots.md`.
//!
//! All streams age out up to one stamp, the horizon. A path of control and sync edges only goes forward in time, so
//! none between two kept nodes is lost.

mod lane;
mod notes;
mod past;
#[cfg(test)]
mod tests;
mod thread;

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::io::{self, Write};

use inspector_format::Stamp;
use inspector_format::container::{ChunkKind, Packed, Recording};
use inspector_format::cut::Cut;
use inspector_format::event::EventCodec;

use self::lane::Lane;
use self::notes::Notes;
use self::past::Past;
use crate::journal::now;
use crate::snapshot::{Resumption, Source};

/// The size of one slot.
pub const SLOT_BYTES: usize = 4_000_000;

struct Kept {
    /// All in it happened before this.
    arrived: Stamp,
    chunk: Packed,
}

/// The part that `exec` starts afresh.
#[derive(Default)]
struct Image {
    /// Its own chunk, and its symbols.
    tables: Vec<u8>,
    notes: Notes,
    lanes: BTreeMap<u32, Lane>,
    past: Past,
    horizon: Option<Stamp>,
    /// What it takes to restate the past.
    past_bytes: usize,
}

/// Takes what a [`inspector_format::container::Writer`] writes. Sizes are those after compression.
pub(crate) struct Ring {
    capacity: usize,
    /// The header, the clock and the setup of perf events.
    preamble: Vec<u8>,
    image: Image,
    samples: VecDeque<Kept>,
    /// In all that can age out.
    kept_bytes: usize,
}

impl Write for Ring {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let kept = Packed::of(bytes).map(|chunk| Kept { arrived: now(), chunk });
        match kept.and_then(|kept| Some((kept.chunk.kind()?, kept))) {
            Some((ChunkKind::Image, _)) => {
                self.image = Image { tables: bytes.to_vec(), ..Image::default() };
                self.kept_bytes = self.kept().map(|kept| kept.chunk.bytes().len()).sum();
            }
            Some((ChunkKind::Symbols, _)) => self.image.tables.extend_from_slice(bytes),
            Some((ChunkKind::Notes, kept)) => self.image.notes.push(kept.chunk),
            Some((ChunkKind::Events, kept)) => {
                self.kept_bytes += bytes.len();
                self.image.lanes.entry(kept.chunk.stream()).or_default().chunks.push_back(kept);
            }
            Some((ChunkKind::PerfRecords | ChunkKind::PerfAux, kept)) => {
                self.kept_bytes += bytes.len();
                self.samples.push_back(kept);
            }
            _ => self.preamble.extend_from_slice(bytes),
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Ring {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, preamble: Vec::new(), image: Image::default(), samples: VecDeque::new(), kept_bytes: 0 }
    }

    /// Gives up room for something that is kept elsewhere.
    pub fn reserve(&mut self, bytes: usize) {
        self.capacity = self.capacity.saturating_sub(bytes);
    }

    /// This much ages out at a time, and as much again is left free for what a cut adds.
    fn step(&self) -> usize {
        self.capacity / 16
    }

    /// What is left for events. They get one step even if the tables alone fill the ring.
    fn room(&self) -> usize {
        let Image { tables, notes, past_bytes, .. } = &self.image;
        let fixed = self.preamble.len() + tables.len() + notes.bytes + past_bytes;
        self.capacity.saturating_sub(fixed + self.step()).max(2 * self.step())
    }

    pub fn is_full(&self) -> bool {
        self.kept_bytes > self.room()
    }

    fn kept(&self) -> impl Iterator<Item = &Kept> {
        self.image.lanes.values().flat_map(|lane| &lane.chunks).chain(&self.samples)
    }

    /// Ages the oldest events out until there is room. It must have been given all that has been drained.
    pub fn make_room(&mut self) {
        while self.is_full() {
            let mut sizes: Vec<_> = self.kept().map(|kept| (kept.arrived, kept.chunk.bytes().len())).collect();
            sizes.sort_unstable();
            let (before, mut left) = (self.kept_bytes, self.kept_bytes);
            let is_enough = |&&(_, bytes): &&(Stamp, usize)| {
                left -= bytes;
                left + self.step() <= self.room()
            };
            let Some(&(horizon, _)) = sizes.iter().find(is_enough) else { return };
            self.age(horizon.max(self.image.horizon.unwrap_or(0)));
            if self.kept_bytes == before {
                // Its stamps are ahead of our processor's counter, which will catch up.
                return;
            }
        }
    }

    fn age(&mut self, horizon: Stamp) {
        /// A block takes under 16 bytes to restate.
        const STEP_BYTES_PER_BLOCK: usize = 8;
        let (step, image, mut changes) = (self.step(), &mut self.image, Vec::new());
        image.horizon = Some(horizon);
        image.lanes.values_mut().for_each(|lane| lane.age(horizon, &mut changes));
        changes.sort_by_key(|&(stamp, _)| stamp);
        changes.into_iter().for_each(|(_, change)| _ = image.past.apply(change));
        image.past.limit_blocks(step / STEP_BYTES_PER_BLOCK);
        image.measure_past();
        if image.past_bytes > 6 * step {
            image.lanes.values_mut().flat_map(|lane| &mut lane.thread).for_each(thread::Thread::forget_code);
            image.measure_past();
        }
        if image.notes.bytes > step / 2 && image.notes.can_prune(horizon) {
            image.prune_notes();
        }
        self.samples.retain(|kept| kept.arrived > horizon);
        self.kept_bytes = self.kept().map(|kept| kept.chunk.bytes().len()).sum();
    }

    pub fn source(&self) -> io::Result<Source> {
        let Image { tables, notes, lanes, past, horizon, .. } = &self.image;
        let chunks = notes.chunks.iter().chain(self.kept().map(|kept| &kept.chunk)).map(Packed::bytes);
        let parts: Vec<_> = [&self.preamble[..], tables].into_iter().chain(chunks).collect();
        let resumed = lanes.values().filter_map(|lane| Some(lane.thread.as_ref()?.place)).collect();
        Ok(Source {
            recording: Recording::from_bytes(parts.concat()).map_err(io::Error::other)?,
            resumptions: self.image.resumptions(),
            cut: Cut { horizon: *horizon, until: None, resumed, holds: past.holds() },
        })
    }
}

impl Image {
    fn resumptions(&self) -> BTreeMap<u32, Resumption> {
        let start = |(&stream, lane): (&u32, &Lane)| Some((lane.thread.as_ref()?.node_start(), stream));
        // Readers merge streams by stamp, so the node that began first restates what all threads share.
        let first = self.lanes.iter().filter_map(start).min();
        let resume = |(&stream, lane): (&u32, &Lane)| {
            let (mut prelude, mut encoder) = (Vec::new(), EventCodec::new());
            if let Some(thread) = &lane.thread {
                let carried = first.filter(|&(_, carrier)| carrier == stream);
                let shared = carried.into_iter().flat_map(|(stamp, _)| self.past.restate(stamp));
                thread.restate(&self.past, shared, |event| encoder.encode(event, &mut prelude));
            }
            (stream, Resumption { prelude, skipped: lane.skipped, codec: lane.codec.clone() })
        };
        self.lanes.iter().map(resume).collect()
    }

    fn measure_past(&mut self) {
        /// A hold, or a chunk's header and a thread's entry in the cut.
        const ENTRY_BYTES: usize = 32;
        let preludes = self.resumptions().into_values().map(|resumption| resumption.prelude.len() + ENTRY_BYTES);
        self.past_bytes = preludes.sum::<usize>() + self.past.holds().len() * ENTRY_BYTES;
    }

    fn prune_notes(&mut self) {
        let alive: HashSet<_> =
            self.lanes.values().filter_map(|lane| Some(lane.thread.as_ref()?.place.thread)).collect();
        let last_started = self.lanes.values().filter_map(|lane| lane.last_started).max();
        let has_aged_out = |thread| Some(thread) <= last_started && !alive.contains(&thread);
        // If this fails, they stay as they are.
        let _ = self.notes.prune(now(), &self.past.mapped_files().collect(), has_aged_out);
    }
}
