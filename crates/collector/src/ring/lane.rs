//! The part of one stream that the ring still holds.

use std::collections::VecDeque;

use inspector_format::Stamp;
use inspector_format::event::{Event, EventCodec};
use inspector_format::wire::Source;

use super::Kept;
use super::past::Change;
use super::thread::Thread;

#[derive(Default)]
pub struct Lane {
    pub chunks: VecDeque<Kept>,
    /// The bytes of the first chunk that have aged out.
    pub skipped: usize,
    /// The state in which decoding goes on from there.
    pub codec: EventCodec,
    /// The thread that was running there.
    pub thread: Option<Thread>,
    /// The highest number of a thread whose start has aged out.
    pub last_started: Option<u32>,
    now: Stamp,
}

impl Lane {
    /// Drops what happened up to `horizon`, and adds its effects on the process to `changes`.
    pub fn age(&mut self, horizon: Stamp, changes: &mut Vec<(Stamp, Change)>) {
        let (chunks, mut count) = self.count_up_to(horizon);
        for bytes in chunks {
            let mut source = Source(&bytes[self.skipped..]);
            while count > 0
                && let Ok(event) = self.codec.decode(&mut source)
            {
                count -= 1;
                self.now = event.stamp().unwrap_or(self.now);
                match event {
                    Event::ThreadStart { thread, .. } => {
                        (self.thread, self.last_started) = (Thread::started_by(&event), Some(thread));
                    }
                    Event::ThreadEnd { .. } => self.thread = None,
                    _ => {
                        changes.extend(self.thread.as_mut().and_then(|thread| Some((self.now, thread.absorb(&event)?))))
                    }
                }
            }
            if count == 0 && !source.0.is_empty() {
                self.skipped = bytes.len() - source.0.len();
                return;
            }
            self.chunks.pop_front();
            self.skipped = 0;
        }
    }

    /// How many events certainly happened by `horizon`, and the contents of the chunks that hold them. Those without
    /// a stamp did if a later one did, or if they had already reached the ring.
    fn count_up_to(&mut self, horizon: Stamp) -> (Vec<Vec<u8>>, usize) {
        /// A stamp is logged soon after it is taken, so an old one cannot lie further ahead.
        const MOST_NEWER_CHUNKS: usize = 2;
        let (mut codec, mut chunks) = (self.codec.clone(), Vec::new());
        let (mut seen, mut count, mut newer) = (0, 0, 0);
        while let Some(kept) = self.chunks.get(chunks.len()).filter(|_| newer < MOST_NEWER_CHUNKS) {
            let bytes = kept.chunk.unpack().unwrap_or_default();
            let mut source = Source(bytes.get(if chunks.is_empty() { self.skipped } else { 0 }..).unwrap_or_default());
            newer += usize::from(kept.arrived > horizon);
            while !source.0.is_empty() {
                seen += 1;
                match codec.decode(&mut source).map(|event| event.stamp()) {
                    Ok(Some(stamp)) if stamp > horizon => (newer, source.0) = (MOST_NEWER_CHUNKS, &[]),
                    Ok(Some(_)) => (count, newer) = (seen, 0),
                    Ok(None) if kept.arrived <= horizon => count = seen,
                    Ok(None) => {}
                    // The program has written over its log, and nothing of this stream can be read again.
                    Err(_) => {
                        *self = Self::default();
                        return (Vec::new(), 0);
                    }
                }
            }
            chunks.push(bytes);
        }
        (chunks, count)
    }
}
