//! One chunk, held in memory as a [`super::Writer`] wrote it.

use std::io;

use super::ChunkKind;
use super::layout::{CHUNK_HEADER_BYTES, ChunkHeader};

#[derive(Debug, Clone)]
pub struct Packed {
    header: ChunkHeader,
    bytes: Box<[u8]>,
}

impl Packed {
    /// `None` for the file's header, which is shorter than any chunk.
    pub fn of(bytes: &[u8]) -> Option<Self> {
        Some(Self { header: ChunkHeader::decode(bytes.first_chunk()?), bytes: bytes.into() })
    }

    pub fn kind(&self) -> Option<ChunkKind> {
        ChunkKind::from_code(self.header.kind.try_into().ok()?)
    }

    pub fn stream(&self) -> u32 {
        self.header.stream
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The records in it.
    pub fn unpack(&self) -> io::Result<Vec<u8>> {
        match &self.bytes[CHUNK_HEADER_BYTES..] {
            payload if self.header.compressed => zstd::bulk::decompress(payload, self.header.plain_bytes as usize),
            payload => Ok(payload.to_vec()),
        }
    }
}
