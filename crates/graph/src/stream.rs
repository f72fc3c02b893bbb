//! Decodes one stream of events, a chunk at a time.

use inspector_format::container::{Chunk, Damage, Recording};
use inspector_format::event::{Event, EventCodec};
use inspector_format::wire::Source;

pub struct Stream<'a> {
    recording: &'a Recording,
    chunks: &'a [Chunk],
    chunks_read: usize,
    bytes: Vec<u8>,
    position: Position,
}

/// A place in the current chunk.
#[derive(Clone, Default)]
pub struct Position {
    offset: usize,
    codec: EventCodec,
}

impl<'a> Stream<'a> {
    pub fn new(recording: &'a Recording, chunks: &'a [Chunk]) -> Self {
        Self { recording, chunks, chunks_read: 0, bytes: Vec::new(), position: Position::default() }
    }

    pub fn chunk_is_done(&self) -> bool {
        self.position.offset == self.bytes.len()
    }

    /// The size of the current chunk.
    pub fn held_bytes(&self) -> usize {
        self.bytes.len()
    }

    /// Moves to the next chunk, and says whether there was one.
    pub fn next_chunk(&mut self) -> Result<bool, Damage> {
        (self.bytes, self.position.offset) = (Vec::new(), 0);
        let Some(chunk) = self.chunks.get(self.chunks_read) else { return Ok(false) };
        self.chunks_read += 1;
        self.bytes = self.recording.read(chunk)?;
        Ok(true)
    }

    /// The next event of the current chunk, which must not be done.
    #[inline(always)]
    pub fn event(&mut self) -> Option<Event<'_>> {
        let mut source = Source(&self.bytes[self.position.offset..]);
        let event = self.position.codec.decode(&mut source).ok()?;
        self.position.offset = self.bytes.len() - source.0.len();
        Some(event)
    }

    /// Blames the current chunk.
    pub fn malformed(&self) -> Damage {
        self.chunks[self.chunks_read - 1].malformed()
    }

    pub fn position(&self) -> Position {
        self.position.clone()
    }

    pub fn go_back(&mut self, position: Position) {
        self.position = position;
    }
}
