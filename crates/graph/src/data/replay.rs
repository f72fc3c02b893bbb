//! Merges the streams by stamp, and feeds each event to its thread's [`Collector`].

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use inspector_format::Stamp;
use inspector_format::container::Recording;

use super::collect::{Collected, Collector};
use crate::error::within;
use crate::outline::Outline;
use crate::stream::Stream;
use crate::{BuildError, Progress, limits};

struct Lane<'a> {
    stream: Stream<'a>,
    events_left: u64,
    collector: Collector<'a>,
}

pub fn replay<'a>(
    recording: &'a Recording,
    outline: &'a Outline<'a>,
    progress: Progress<'_>,
) -> Result<Collected<'a>, BuildError> {
    let mut collected = Collected::new(outline);
    let Some(image) = recording.images.get(outline.image) else { return Ok(collected) };
    let mut lanes = Vec::new();
    let mut waiting = BinaryHeap::new();
    for extent in outline.streams {
        waiting.push(Reverse((extent.start, lanes.len())));
        let stream = Stream::new(recording, image.streams.get(&extent.stream).map_or(&[], Vec::as_slice));
        lanes.push(Lane { stream, events_left: extent.events, collector: Collector::new(outline) });
    }
    let total = image.streams.values().flatten().map(|chunk| chunk.plain_bytes()).sum();
    let (mut done, mut held) = (0, 0);
    while let Some(Reverse((_, index))) = waiting.pop() {
        let limit = waiting.peek().map_or(Stamp::MAX, |&Reverse((stamp, _))| stamp);
        let lane = &mut lanes[index];
        loop {
            if let Some(stamp) = lane.run_until(limit, &mut collected) {
                break waiting.push(Reverse((stamp, index)));
            }
            let finished = lane.stream.held_bytes();
            // The first pass has reported any damage.
            let more = lane.stream.next_chunk().unwrap_or(false) && lane.events_left > 0;
            (done, held) = (done + finished as u64, held + lane.stream.held_bytes() - finished);
            within(held, limits::MERGE_BYTES, "the size of the chunks that are open at once")?;
            collected.check_size()?;
            progress(done, total);
            if !more {
                break lane.collector.finish_thread(&mut collected);
            }
        }
    }
    Ok(collected)
}

impl Lane<'_> {
    /// Returns the first stamp beyond `limit`, or `None` when the chunk has nothing more to give.
    fn run_until(&mut self, limit: Stamp, collected: &mut Collected<'_>) -> Option<Stamp> {
        while self.events_left > 0 && !self.stream.chunk_is_done() && collected.check_size().is_ok() {
            let position = self.stream.position();
            let Some(event) = self.stream.event() else {
                self.events_left = 0;
                break;
            };
            if let Some(stamp) = event.stamp().filter(|&stamp| stamp > limit) {
                self.stream.go_back(position);
                return Some(stamp);
            }
            self.collector.add(&event, collected);
            self.events_left -= 1;
        }
        None
    }
}
