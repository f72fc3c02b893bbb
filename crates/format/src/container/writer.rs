//! Appends chunks to a recording.

use std::io::{self, Write};

use super::layout::{ChunkHeader, ChunkKind, FileHeader, VERSION};
use super::limits;
use crate::clock::Reading;
use crate::cut::Cut;
use crate::perf::{Aux, Setup};
use crate::trailer::Trailer;

/// The fastest level with entropy coding: the collector competes with the program for processors.
const COMPRESSION_LEVEL: i32 = 1;

/// A shorter payload would not pay for zstd's frame.
const WORTH_COMPRESSING: usize = 96;

/// Writes a recording. Each chunk goes to `output` at once, in one piece.
pub struct Writer<W> {
    output: W,
    compressor: zstd::bulk::Compressor<'static>,
    compressed: Vec<u8>,
    chunk: Vec<u8>,
    size: u64,
}

impl<W: Write> Writer<W> {
    /// Writes the header. `holds_program_data` says whether any chunk may hold values or code from the program's memory.
    pub fn new(mut output: W, holds_program_data: bool) -> io::Result<Self> {
        let header = FileHeader { version: VERSION, holds_program_data }.encode();
        output.write_all(&header)?;
        let compressor = zstd::bulk::Compressor::new(COMPRESSION_LEVEL)?;
        Ok(Self { output, compressor, compressed: Vec::new(), chunk: Vec::new(), size: header.len() as u64 })
    }

    /// Starts a program image. One must come before any notes, events or symbols.
    pub fn image(&mut self) -> io::Result<()> {
        self.chunk(ChunkKind::Image as u16, 0, &[])
    }

    /// `records` are whole encoded notes.
    pub fn notes(&mut self, records: &[u8]) -> io::Result<()> {
        self.chunk(ChunkKind::Notes as u16, 0, records)
    }

    /// `records` are whole encoded events, which continue `stream`.
    pub fn events(&mut self, stream: u32, records: &[u8]) -> io::Result<()> {
        self.chunk(ChunkKind::Events as u16, stream, records)
    }

    /// `records` are whole encoded [`crate::symbols::SymbolRecord`]s.
    pub fn symbols(&mut self, records: &[u8]) -> io::Result<()> {
        self.chunk(ChunkKind::Symbols as u16, 0, records)
    }

    pub fn clock(&mut self, reading: Reading) -> io::Result<()> {
        self.chunk(ChunkKind::Clock as u16, 0, &reading.encode())
    }

    pub fn cut(&mut self, cut: &Cut) -> io::Result<()> {
        self.chunk(ChunkKind::Cut as u16, 0, &cut.encode())
    }

    pub fn perf_setup(&mut self, setup: &Setup) -> io::Result<()> {
        self.chunk(ChunkKind::PerfSetup as u16, 0, &setup.encode())
    }

    /// `records` are whole records of the kernel's.
    pub fn perf_records(&mut self, processor: u32, records: &[u8]) -> io::Result<()> {
        self.chunk(ChunkKind::PerfRecords as u16, processor, records)
    }

    pub fn perf_aux(&mut self, processor: u32, aux: Aux<'_>) -> io::Result<()> {
        self.chunk(ChunkKind::PerfAux as u16, processor, &aux.encode())
    }

    /// Marks the recording as finished.
    pub fn trailer(&mut self, trailer: &Trailer) -> io::Result<()> {
        self.chunk(ChunkKind::Trailer as u16, 0, &trailer.encode())
    }

    /// Writes a chunk of any kind, an optional one included.
    pub fn chunk(&mut self, kind: u16, stream: u32, plain: &[u8]) -> io::Result<()> {
        if plain.len() > limits::CHUNK_BYTES {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "a chunk is larger than the format allows"));
        }
        let compressed = plain.len() >= WORTH_COMPRESSING && {
            self.compressed.clear();
            self.compressed.reserve(zstd::zstd_safe::compress_bound(plain.len()));
            self.compressor.compress_to_buffer(plain, &mut self.compressed)? < plain.len()
        };
        let payload = if compressed { &self.compressed } else { plain };
        let header = ChunkHeader {
            kind,
            compressed,
            stream,
            stored_bytes: payload.len() as u32,
            plain_bytes: plain.len() as u32,
        };
        self.chunk.clear();
        self.chunk.extend_from_slice(&header.encode(payload));
        self.chunk.extend_from_slice(payload);
        self.output.write_all(&self.chunk)?;
        self.size += self.chunk.len() as u64;
        Ok(())
    }

    /// Bytes written so far.
    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn output_mut(&mut self) -> &mut W {
        &mut self.output
    }

    pub fn into_inner(self) -> W {
        self.output
    }
}
