//! Opens a recording: one pass checks and indexes the chunks, and each is decompressed only when it is asked for.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::error::{Damage, DamageKind, OpenError};
use super::layout::{CHUNK_HEADER_BYTES, ChunkHeader, FILE_HEADER_BYTES, FIRST_OPTIONAL_KIND, FileHeader};
use super::{ChunkKind, MAGIC, VERSION, limits};
use crate::clock::{Clock, Reading};
use crate::cut::Cut;
use crate::perf::Setup;
use crate::symbols::Symbols;
use crate::trailer::Trailer;

/// The place of one chunk whose checksum was right. [`Recording::read`] gives its contents.
#[derive(Debug, Clone, Copy)]
pub struct Chunk {
    offset: u64,
    header: ChunkHeader,
}

impl Chunk {
    /// The bytes that it takes in the file.
    pub fn stored_bytes(&self) -> u64 {
        CHUNK_HEADER_BYTES as u64 + u64::from(self.header.stored_bytes)
    }

    /// The bytes that it holds.
    pub fn plain_bytes(&self) -> u64 {
        self.header.plain_bytes.into()
    }

    /// Blames this chunk for a record in it that does not decode.
    pub fn malformed(&self) -> Damage {
        Damage { offset: self.offset, kind: DamageKind::Malformed }
    }
}

/// What one program logged between two `exec`s.
#[derive(Debug, Clone, Default)]
pub struct Image {
    pub notes: Vec<Chunk>,
    /// The event chunks of each stream, in order. One [`crate::event::EventCodec`] must decode all of a stream's.
    pub streams: BTreeMap<u32, Vec<Chunk>>,
    pub symbols: Vec<Chunk>,
    pub cut: Option<Cut>,
}

/// What perf events recorded, in all images.
#[derive(Debug, Clone)]
pub struct Perf {
    pub setup: Setup,
    /// For each processor, in order, the chunks that [`crate::perf::Records`] reads.
    pub records: BTreeMap<u32, Vec<Chunk>>,
    /// For each processor, in order, the chunks that [`crate::perf::Aux::decode`] reads.
    pub aux: BTreeMap<u32, Vec<Chunk>>,
}

/// The intact part of a `.cpg` file.
#[derive(Debug)]
pub struct Recording {
    pub version: u16,
    /// Whether it may hold values or code from the program's memory.
    pub holds_program_data: bool,
    /// The file's size in bytes.
    pub size: u64,
    /// Oldest first. There is none if the runtime never started.
    pub images: Vec<Image>,
    pub clock: Clock,
    pub perf: Option<Perf>,
    pub trailer: Option<Trailer>,
    /// Why the recording is incomplete, if it is. Its streams may then end at different times.
    pub damage: Option<Damage>,
    storage: Storage,
}

#[derive(Debug)]
enum Storage {
    File(File),
    Memory(Vec<u8>),
}

impl Storage {
    fn fill(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        match self {
            Self::File(file) => file.read_exact_at(buffer, offset),
            Self::Memory(bytes) => bytes.get(offset as usize..).unwrap_or_default().read_exact(buffer),
        }
    }
}

/// What the pass over the chunks has counted, to hold against the limits.
#[derive(Default)]
struct Totals {
    chunks: usize,
    note_bytes: u64,
    symbol_bytes: u64,
}

impl Recording {
    pub fn open(path: &Path) -> Result<Self, OpenError> {
        Self::open_with_progress(path, |_, _| {})
    }

    /// Calls `progress` with the bytes checked so far and the file's size.
    pub fn open_with_progress(path: &Path, progress: impl FnMut(u64, u64)) -> Result<Self, OpenError> {
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        if metadata.is_dir() {
            return Err(OpenError::NotARecording("a directory"));
        }
        if metadata.is_file() {
            return Self::index(Storage::File(file), metadata.len(), progress);
        }
        let mut bytes = Vec::new();
        (&file).take(FILE_HEADER_BYTES as u64).read_to_end(&mut bytes)?;
        check_header(&bytes)?;
        if file.take(limits::PIPED_BYTES).read_to_end(&mut bytes)? as u64 == limits::PIPED_BYTES {
            return Err(OpenError::PipeTooLong);
        }
        Self::from_bytes(bytes)
    }

    /// Reads the first `size` bytes of a file that may still be growing.
    pub fn of_prefix(file: File, size: u64) -> Result<Self, OpenError> {
        Self::index(Storage::File(file), size, |_, _| {})
    }

    pub fn from_bytes(bytes: Vec<u8>) -> Result<Self, OpenError> {
        let size = bytes.len() as u64;
        Self::index(Storage::Memory(bytes), size, |_, _| {})
    }

    pub fn is_complete(&self) -> bool {
        self.damage.is_none()
    }

    /// The records in `chunk`.
    pub fn read(&self, chunk: &Chunk) -> Result<Vec<u8>, Damage> {
        thread_local!(static DECOMPRESSOR: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default());
        let mut bytes = vec![0; chunk.header.stored_bytes as usize];
        self.storage
            .fill(&mut bytes, chunk.offset + CHUNK_HEADER_BYTES as u64)
            .map_err(|error| Damage { offset: chunk.offset, kind: unreadable(error) })?;
        if chunk.header.compressed {
            let mut plain = Vec::with_capacity(chunk.header.plain_bytes as usize);
            DECOMPRESSOR
                .with_borrow_mut(|decompressor| decompressor.decompress_to_buffer(&bytes, &mut plain))
                .map_err(|_| chunk.malformed())?;
            bytes = plain;
        }
        if bytes.len() as u64 == chunk.plain_bytes() { Ok(bytes) } else { Err(chunk.malformed()) }
    }

    /// The image's encoded notes, up to any damage.
    pub fn notes(&self, image: &Image) -> (Vec<u8>, Option<Damage>) {
        let mut notes = Vec::new();
        let damage = image.notes.iter().try_for_each(|chunk| self.read(chunk).map(|bytes| notes.extend(bytes))).err();
        (notes, damage)
    }

    /// The image's symbols, up to any damage.
    pub fn symbols(&self, image: &Image) -> (Symbols, Option<Damage>) {
        let mut symbols = Symbols::default();
        let add = |chunk: &Chunk| symbols.add_encoded(&self.read(chunk)?).map_err(|_| chunk.malformed());
        let damage = image.symbols.iter().try_for_each(add).err();
        (symbols, damage)
    }

    fn index(storage: Storage, size: u64, progress: impl FnMut(u64, u64)) -> Result<Self, OpenError> {
        const ENOUGH_TO_TELL_THE_KIND: u64 = 256;
        let mut start = vec![0; size.min(ENOUGH_TO_TELL_THE_KIND) as usize];
        storage.fill(&mut start, 0)?;
        let FileHeader { version, holds_program_data } = check_header(&start)?;
        let (images, clock) = Default::default();
        let mut recording =
            Self { version, holds_program_data, size, images, clock, perf: None, trailer: None, damage: None, storage };
        recording.damage = recording.index_chunks(progress).err();
        Ok(recording)
    }

    /// Stops at the first damage: events are stored relative to earlier ones, so those after a gap mean nothing.
    fn index_chunks(&mut self, mut progress: impl FnMut(u64, u64)) -> Result<(), Damage> {
        let mut offset = FILE_HEADER_BYTES as u64;
        let mut totals = Totals::default();
        let mut payload = Vec::new();
        while self.trailer.is_none() {
            let chunk = self.check_chunk(offset, &mut payload).map_err(|kind| Damage { offset, kind })?;
            self.add_chunk(chunk, &mut totals).map_err(|kind| Damage { offset, kind })?;
            offset += chunk.stored_bytes();
            progress(offset, self.size);
        }
        Ok(())
    }

    fn check_chunk(&self, offset: u64, payload: &mut Vec<u8>) -> Result<Chunk, DamageKind> {
        if offset >= self.size {
            return Err(DamageKind::Unfinished);
        }
        let mut bytes = [0; CHUNK_HEADER_BYTES];
        self.storage.fill(&mut bytes, offset).map_err(unreadable)?;
        let header = ChunkHeader::decode(&bytes);
        within(header.stored_bytes.max(header.plain_bytes) as usize <= limits::CHUNK_BYTES, "a chunk's size")?;
        payload.resize(header.stored_bytes as usize, 0);
        self.storage.fill(payload, offset + CHUNK_HEADER_BYTES as u64).map_err(unreadable)?;
        if ChunkHeader::verify(&bytes, payload) { Ok(Chunk { offset, header }) } else { Err(DamageKind::Checksum) }
    }

    fn add_chunk(&mut self, chunk: Chunk, totals: &mut Totals) -> Result<(), DamageKind> {
        let ChunkHeader { kind, stream, .. } = chunk.header;
        let Some(known) = u8::try_from(kind).ok().and_then(ChunkKind::from_code) else {
            return if kind >= FIRST_OPTIONAL_KIND { Ok(()) } else { Err(DamageKind::UnknownKind(kind)) };
        };
        totals.chunks += 1;
        within(totals.chunks <= limits::CHUNKS, "the number of chunks")?;
        match known {
            ChunkKind::Image => {
                within(self.images.len() < limits::IMAGES, "the number of program images")?;
                self.images.push(Image::default());
            }
            ChunkKind::Notes => {
                totals.note_bytes += chunk.plain_bytes();
                within(totals.note_bytes <= limits::TABLE_BYTES, "the size of the notes")?;
                self.last_image()?.notes.push(chunk);
            }
            ChunkKind::Events => {
                within(stream < limits::STREAMS, "the number of streams")?;
                self.last_image()?.streams.entry(stream).or_default().push(chunk);
            }
            ChunkKind::Symbols => {
                totals.symbol_bytes += chunk.plain_bytes();
                within(totals.symbol_bytes <= limits::TABLE_BYTES, "the size of the symbols")?;
                self.last_image()?.symbols.push(chunk);
            }
            ChunkKind::Clock => {
                within(chunk.plain_bytes() <= Reading::MAX_BYTES, "a clock reading's size")?;
                let bytes = self.read(&chunk).map_err(|damage| damage.kind)?;
                self.clock.add(Reading::decode(&bytes).map_err(|_| DamageKind::Malformed)?);
            }
            ChunkKind::Cut => {
                totals.note_bytes += chunk.plain_bytes();
                within(totals.note_bytes <= limits::TABLE_BYTES, "the size of the notes")?;
                let bytes = self.read(&chunk).map_err(|damage| damage.kind)?;
                self.last_image()?.cut = Some(Cut::decode(&bytes).map_err(|_| DamageKind::Malformed)?);
            }
            ChunkKind::PerfSetup => {
                let bytes = self.read(&chunk).map_err(|damage| damage.kind)?;
                let setup = Setup::decode(&bytes).ok().filter(|_| self.perf.is_none()).ok_or(DamageKind::Malformed)?;
                self.perf = Some(Perf { setup, records: BTreeMap::new(), aux: BTreeMap::new() });
            }
            ChunkKind::PerfRecords | ChunkKind::PerfAux => {
                within(stream < limits::STREAMS, "the number of processors")?;
                let perf = self.perf.as_mut().ok_or(DamageKind::Malformed)?;
                let chunks = if known == ChunkKind::PerfAux { &mut perf.aux } else { &mut perf.records };
                chunks.entry(stream).or_default().push(chunk);
            }
            ChunkKind::Trailer => {
                let bytes = self.read(&chunk).map_err(|damage| damage.kind)?;
                self.trailer = Some(Trailer::decode(&bytes).map_err(|_| DamageKind::Malformed)?);
            }
        }
        Ok(())
    }

    fn last_image(&mut self) -> Result<&mut Image, DamageKind> {
        self.images.last_mut().ok_or(DamageKind::Malformed)
    }
}

fn check_header(start: &[u8]) -> Result<FileHeader, OpenError> {
    if start.is_empty() || !MAGIC.starts_with(&start[..start.len().min(MAGIC.len())]) {
        return Err(OpenError::for_foreign(start));
    }
    let bytes = start.first_chunk().ok_or(OpenError::DamagedHeader)?;
    // Before the checksum, which a later version may lay out differently.
    let version = u16::from_le_bytes([bytes[8], bytes[9]]);
    if version > VERSION {
        return Err(OpenError::NewerVersion(version));
    }
    FileHeader::decode(bytes).ok_or(OpenError::DamagedHeader)
}

fn within(holds: bool, limit: &'static str) -> Result<(), DamageKind> {
    if holds { Ok(()) } else { Err(DamageKind::OverLimit(limit)) }
}

fn unreadable(error: io::Error) -> DamageKind {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => DamageKind::Truncated,
        other => DamageKind::Unreadable(other),
    }
}
