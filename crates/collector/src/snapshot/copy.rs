//! Copies a recording that is still growing, or what a ring holds, up to a consistent cut.
//!
//! A thread publishes a release before it takes effect, and an acquire afterwards. So when the rings are drained twice,
//! the releases of all acquires in the first drain are in hand. The cut ends before the earliest acquire of the second.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::ops::ControlFlow;

use inspector_format::container::{Chunk, ChunkKind, DamageKind, Image, Recording, Writer};
use inspector_format::cut::Cut;
use inspector_format::event::{Event, EventCodec, PSB};
use inspector_format::{Stamp, wire};

const CHUNK_BYTES: usize = 512 << 10;

/// How a stream goes on after its start has aged out.
#[derive(Default)]
pub struct Resumption {
    /// Events that restate its thread's state, as a stream of their own.
    pub prelude: Vec<u8>,
    /// The bytes of its first chunk that have aged out.
    pub skipped: usize,
    pub codec: EventCodec,
}

pub struct Source {
    pub recording: Recording,
    /// For the streams of the last image.
    pub resumptions: BTreeMap<u32, Resumption>,
    pub cut: Cut,
}

impl Source {
    /// Ends the cut at `now` or before. `late` gives, for each stream, how many of its last bytes the second drain took.
    pub fn end_at(&mut self, now: Stamp, late: &[usize]) -> io::Result<()> {
        let (mut until, horizon) = (now, self.cut.horizon.unwrap_or(0));
        for (stream, &late) in (0..).zip(late).filter(|&(_, &late)| late > 0) {
            self.each_event(stream, |event, bytes_after| {
                if let Event::Return { stamp, .. } | Event::ThreadStart { stamp, .. } = *event
                    && bytes_after < late as u64
                {
                    until = until.min(stamp.saturating_sub(1));
                }
                Ok(ControlFlow::Continue(()))
            })?;
        }
        self.cut.until = Some(until.max(horizon));
        Ok(())
    }

    /// Writes all but the last clock reading and the trailer. The last image stays open for more symbols.
    pub fn copy<W: Write>(&self, output: W) -> io::Result<Writer<W>> {
        let Recording { images, perf, clock, holds_program_data, damage, .. } = &self.recording;
        // The copy gets a trailer, which would hide that the rest is missing.
        if let Some(damage) = damage.filter(|damage| damage.kind != DamageKind::Unfinished) {
            return Err(io::Error::other(format!("in the recording so far, {damage}")));
        }
        let mut writer = Writer::new(output, *holds_program_data)?;
        clock.first().into_iter().try_for_each(|reading| writer.clock(reading))?;
        if let Some(perf) = perf {
            writer.perf_setup(&perf.setup)?;
            self.copy_streams(&mut writer, ChunkKind::PerfRecords, &perf.records)?;
            self.copy_streams(&mut writer, ChunkKind::PerfAux, &perf.aux)?;
        }
        for (index, Image { notes, symbols, streams, .. }) in images.iter().enumerate() {
            writer.image()?;
            self.copy_chunks(&mut writer, ChunkKind::Notes, 0, notes)?;
            self.copy_chunks(&mut writer, ChunkKind::Symbols, 0, symbols)?;
            if index + 1 < images.len() || self.cut == Cut::default() {
                self.copy_streams(&mut writer, ChunkKind::Events, streams)?;
                continue;
            }
            writer.cut(&self.cut)?;
            let idle = self.resumptions.keys().filter(|stream| !streams.contains_key(stream));
            streams.keys().chain(idle).try_for_each(|&stream| self.cut_stream(&mut writer, stream))?;
        }
        Ok(writer)
    }

    fn read(&self, chunk: &Chunk) -> io::Result<Vec<u8>> {
        self.recording.read(chunk).map_err(io::Error::other)
    }

    fn copy_chunks(
        &self,
        writer: &mut Writer<impl Write>,
        kind: ChunkKind,
        stream: u32,
        chunks: &[Chunk],
    ) -> io::Result<()> {
        chunks.iter().try_for_each(|chunk| writer.chunk(kind as u16, stream, &self.read(chunk)?))
    }

    fn copy_streams(
        &self,
        writer: &mut Writer<impl Write>,
        kind: ChunkKind,
        streams: &BTreeMap<u32, Vec<Chunk>>,
    ) -> io::Result<()> {
        streams.iter().try_for_each(|(&stream, chunks)| self.copy_chunks(writer, kind, stream, chunks))
    }

    /// Visits the kept events of a stream of the last image, each with the number of bytes that follow it.
    fn each_event(
        &self,
        stream: u32,
        mut visit: impl FnMut(&Event<'_>, u64) -> io::Result<ControlFlow<()>>,
    ) -> io::Result<()> {
        let chunks =
            self.recording.images.last().and_then(|image| image.streams.get(&stream)).map_or(&[][..], |chunks| chunks);
        let resumption = self.resumptions.get(&stream);
        let (mut skipped, mut codec) = resumption.map(|start| (start.skipped, start.codec.clone())).unwrap_or_default();
        let mut later: u64 = chunks.iter().map(Chunk::plain_bytes).sum();
        for chunk in chunks {
            let bytes = self.read(chunk)?;
            let mut source = wire::Source(&bytes[std::mem::take(&mut skipped)..]);
            later -= chunk.plain_bytes();
            while !source.0.is_empty() {
                let event =
                    codec.decode(&mut source).map_err(|_| io::Error::other("the program has damaged its log"))?;
                if visit(&event, later + source.0.len() as u64)?.is_break() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Encodes the events afresh, since each depends on those before it.
    fn cut_stream(&self, writer: &mut Writer<impl Write>, stream: u32) -> io::Result<()> {
        let (mut encoder, mut encoded) = (EventCodec::new(), Vec::new());
        let mut emit = |event: &Event<'_>| {
            encoder.encode(event, &mut encoded);
            if encoded.len() < CHUNK_BYTES { Ok(()) } else { writer.events(stream, &std::mem::take(&mut encoded)) }
        };
        let prelude = self.resumptions.get(&stream).map_or(&[][..], |resumption| &resumption.prelude);
        let (mut source, mut decoder) = (wire::Source(prelude), EventCodec::new());
        while let Ok(event) = decoder.decode(&mut source) {
            emit(&event)?;
        }
        let (until, mut seeks_psb) = (self.cut.until.unwrap_or(Stamp::MAX), !prelude.is_empty());
        self.each_event(stream, |event, _| {
            match *event {
                _ if event.stamp().is_some_and(|stamp| stamp > until) => return Ok(ControlFlow::Break(())),
                Event::Branches { packets } if seeks_psb => {
                    if let Some(start) = packets.windows(PSB.len()).position(|window| window == PSB) {
                        seeks_psb = false;
                        emit(&Event::Branches { packets: &packets[start..] })?;
                    }
                }
                _ => emit(event)?,
            }
            Ok(ControlFlow::Continue(()))
        })?;
        if encoded.is_empty() { Ok(()) } else { writer.events(stream, &encoded) }
    }
}
