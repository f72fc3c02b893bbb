//! The order that atomic objects and flags give.
//!
//! A plain store or load has no time of its own, only its segment's. So a store is *announced* when its segment starts,
//! and a load acquires when its segment ends: whatever the load may have seen, it has then acquired.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::clock::{Clock, Slot, Via};

/// An access that synchronises.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Point {
    pub position: u64,
    /// The address of an aligned word, and a bit for each byte in it.
    pub word: u64,
    pub bytes: u8,
    pub stores: bool,
    pub is_doubtful: bool,
}

impl Point {
    /// One for each word with some of the `bits` of a line.
    #[inline]
    pub fn each(self, line: u64, mut bits: u64) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let offset = (bits != 0).then(|| bits.trailing_zeros() & !7)?;
            let bytes = (bits >> offset) as u8;
            bits &= !(0xff << offset);
            Some(Self { word: line + u64::from(offset), bytes, ..self })
        })
    }

    fn doubt(self) -> Option<Via> {
        self.is_doubtful.then(|| self.word + u64::from(self.bytes.trailing_zeros()))
    }
}

#[derive(Default)]
struct Word {
    /// What has been released through some of its bytes.
    released: SmallVec<[(u8, Clock); 1]>,
    announced: Vec<(Slot, Point)>,
}

/// The segment that a thread is in, if it has announced stores.
struct Open {
    clock: Clock,
    points: Vec<Point>,
}

#[derive(Default)]
pub struct Flags {
    words: FxHashMap<u64, Word>,
    open: FxHashMap<Slot, Open>,
}

impl Flags {
    /// The thread in `slot` starts a segment with these points.
    pub fn announce(&mut self, slot: Slot, clock: &Clock, points: &[Point]) {
        if points.iter().any(|point| point.stores) {
            for &point in points.iter().filter(|point| point.stores) {
                self.words.entry(point.word).or_default().announced.push((slot, point));
            }
            self.open.insert(slot, Open { clock: clock.clone(), points: points.to_vec() });
        }
    }

    /// Ends the segment, and gives its points if it announced any.
    #[inline]
    pub fn withdraw(&mut self, slot: Slot) -> Vec<Point> {
        let open = if self.open.is_empty() { None } else { self.open.remove(&slot) };
        let points = open.map(|open| open.points).unwrap_or_default();
        for point in points.iter().filter(|point| point.stores) {
            self.words.entry(point.word).or_default().announced.retain(|&(announcer, _)| announcer != slot);
        }
        points
    }

    /// Whether `clock` follows accesses that are yet to be checked.
    #[inline]
    pub fn is_ahead(&self, clock: &Clock) -> bool {
        let follows = |slot, point: &Point| point.stores && clock.get(slot).possible >= point.position;
        !self.open.is_empty() && self.open.iter().any(|(&slot, open)| open.points.iter().any(|it| follows(slot, it)))
    }

    pub fn release(&mut self, point: Point, clock: &Clock, slot: Slot) {
        let released = &mut self.words.entry(point.word).or_default().released;
        let index = released.iter().position(|(bytes, _)| *bytes == point.bytes).unwrap_or_else(|| {
            released.push((point.bytes, Clock::default()));
            released.len() - 1
        });
        released[index].1.follow(clock, slot, point.position, point.doubt());
    }

    /// An announced store passes on all that the loads before it in its segment may have acquired by now.
    pub fn acquire(&self, point: Point, clock: &mut Clock) {
        let mut loads: SmallVec<[_; 4]> = smallvec::smallvec![(point, point.doubt())];
        let mut followed: SmallVec<[(Slot, u64, bool); 4]> = SmallVec::new();
        while let Some((load, doubt)) = loads.pop() {
            let Some(word) = self.words.get(&load.word) else { continue };
            let released = word.released.iter().filter(|(bytes, _)| bytes & load.bytes != 0);
            released.for_each(|(_, released)| clock.join(released, doubt));
            for &(slot, store) in word.announced.iter().filter(|(_, store)| store.bytes & load.bytes != 0) {
                let (doubt, Some(open)) = (doubt.or(store.doubt()), self.open.get(&slot)) else { continue };
                let as_good = followed.iter().filter(|it| it.0 == slot && (it.2 || doubt.is_some()));
                let done = as_good.map(|it| it.1).max().unwrap_or(0);
                if done < store.position {
                    followed.push((slot, store.position, doubt.is_none()));
                    clock.follow(&open.clock, slot, store.position, doubt);
                    let earlier =
                        open.points.iter().filter(|it| !it.stores && (done..store.position).contains(&it.position));
                    loads.extend(earlier.map(|&load| (load, doubt.or(load.doubt()))));
                }
            }
        }
    }
}
