//! What lies at an address, and since when. Memory that is used again is a new object.

use std::ops::Range;

use inspector_format::Stamp;
use inspector_graph::{Graph, Label, RangeMap, Thread};

use crate::bytes::extent;
use crate::objects::{Object, Objects, THREAD_BLOCK};
use crate::timeline::Deed;

const LARGEST_STORAGE: u64 = 1 << 30;
/// A small block that was taken and freed unlogged may have been this much longer than its logged twin.
const LARGEST_SLACK: u64 = 8 << 10;

#[derive(Debug, Clone, Copy)]
struct Life {
    start: u64,
    /// Accesses from before this time may have been to an earlier object.
    floor: Stamp,
    serial: u64,
    is_block: bool,
}

pub struct Memory<'a> {
    objects: Objects<'a>,
    lives: RangeMap<Life>,
    /// The program's memory that glibc keeps its own state in.
    lent: RangeMap<()>,
    births: u64,
    horizon: Stamp,
}

/// Its stack and, but for the main thread, the thread-local storage above that.
fn own_bytes(thread: &Thread) -> Range<u64> {
    let has_storage_above = thread.number != 0 && thread.handle.wrapping_sub(thread.stack.end) < LARGEST_STORAGE;
    let end = if has_storage_above { thread.handle.saturating_add(THREAD_BLOCK) } else { thread.stack.end };
    extent(thread.stack.start, end.saturating_sub(thread.stack.start))
}

impl<'a> Memory<'a> {
    pub fn new(graph: &'a Graph) -> Self {
        let (lives, lent) = Default::default();
        let horizon = graph.cut.horizon.map_or(0, |horizon| horizon.saturating_add(1));
        Self { objects: Objects::new(graph), lives, lent, births: 0, horizon }
    }

    /// Gives the bytes that are new. They were not in use at the time `now`, or only by the thread that takes them.
    pub fn begin(&mut self, deed: &Deed, now: Stamp) -> Range<u64> {
        self.objects.apply(deed);
        let (bytes, is_block) = match deed {
            Deed::Allocate { bytes, .. } => (bytes.clone(), true),
            Deed::Resize(bytes) => {
                let (old, life) = self.block(bytes.start).unzip();
                let old = old.unwrap_or(bytes.start..bytes.start);
                self.lives.clear(bytes.end..old.end);
                if let Some(life) = life.filter(|_| bytes.end > old.end) {
                    self.lives.insert(bytes.clone(), Life { floor: now, ..life });
                }
                return old.end..bytes.end.max(old.end);
            }
            Deed::Map { bytes, .. } => (bytes.clone(), false),
            _ => return 0..0,
        };
        let was_used = self.lives.overlapping(bytes.clone()).next().is_some() || self.horizon != 0;
        self.renew(&bytes, if was_used { now } else { 0 }, is_block);
        bytes
    }

    /// Gives the bytes that are new.
    pub fn start_thread(&mut self, index: u32, thread: &Thread, now: Stamp) -> Range<u64> {
        self.lend(extent(thread.handle, THREAD_BLOCK));
        self.begin(
            &Deed::Map { bytes: own_bytes(thread), label: Some(Label::Stack(index)), shared: false, site: 0 },
            now,
        )
    }

    /// The next thread's creator prepares the stack before that thread starts.
    pub fn end_thread(&mut self, thread: &Thread, now: Stamp) {
        self.renew(&own_bytes(thread), now, false);
    }

    fn renew(&mut self, bytes: &Range<u64>, floor: Stamp, is_block: bool) {
        self.births += 1;
        // What is left of an older block is no longer that block.
        let ends = [bytes.start, bytes.end.saturating_sub(1)].map(|end| self.lives.get(end));
        for (old, life) in ends.into_iter().flatten().filter(|(old, life)| life.is_block && old != bytes) {
            self.lives.insert(old, Life { floor, start: u64::MAX, ..life });
        }
        self.lives.insert(bytes.clone(), Life { start: bytes.start, floor, serial: self.births, is_block });
    }

    fn block(&self, address: u64) -> Option<(Range<u64>, Life)> {
        self.lives.get(address).filter(|(_, life)| life.is_block && life.start == address)
    }

    pub fn block_at(&self, address: u64) -> Option<Range<u64>> {
        self.block(address).map(|(bytes, _)| bytes)
    }

    /// An access that may be from before this time proves nothing about the object that is at `address` now.
    pub fn floor(&self, address: u64) -> Stamp {
        let nearest = self.lives.overlapping(address.saturating_sub(LARGEST_SLACK)..address + 1).next();
        let life = nearest.filter(|(bytes, life)| life.is_block || bytes.contains(&address));
        life.map_or(0, |(_, life)| life.floor).max(self.horizon)
    }

    /// Differs between the objects that have been at `address`.
    pub fn serial(&self, address: u64) -> u64 {
        self.lives.get(address).map_or(0, |(_, life)| life.serial)
    }

    pub fn object(&self, address: u64) -> Object {
        self.objects.at(address)
    }

    pub fn lend(&mut self, bytes: Range<u64>) {
        self.lent.insert(bytes, ());
    }

    pub fn is_lent(&self, address: u64) -> bool {
        self.lent.get(address).is_some()
    }
}
