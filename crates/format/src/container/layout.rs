//! The bytes of the file's header and of a chunk's. All integers are little-endian.

use crate::wire::byte_enum;

/// The first bytes of every recording. Those after the name reveal a transfer in text mode.
pub const MAGIC: [u8; 8] = *b"\x89CPG\r\n\x1a\n";

/// Raise it when an older reader would misread a newer file. A new optional chunk kind needs no new version.
pub const VERSION: u16 = 1;

pub(super) const FILE_HEADER_BYTES: usize = 16;
pub(super) const CHUNK_HEADER_BYTES: usize = 20;

const HOLDS_PROGRAM_DATA: u16 = 1;
const COMPRESSED: u16 = 1;

/// A reader skips an unknown chunk kind from here on, and stops at one below.
pub(super) const FIRST_OPTIONAL_KIND: u16 = 0x80;

byte_enum! {
    /// What a chunk holds. Every payload ends at the end of a record.
    ChunkKind {
        /// Empty. The notes, events and symbols that follow belong to a new program image.
        Image = 1,
        Notes = 2,
        /// The stream is the number of the slot that the threads ran in.
        Events = 3,
        Symbols = 4,
        /// One [`crate::clock::Reading`].
        Clock = 5,
        /// A [`crate::trailer::Trailer`]: the last chunk of a finished recording.
        Trailer = 6,
        /// A [`crate::cut::Cut`]: the image's events are only a stretch of its run.
        Cut = 7,
        /// A [`crate::perf::Setup`], before the two kinds below.
        PerfSetup = 128,
        /// Whole [`crate::perf::Records`]. The stream is the processor's number.
        PerfRecords = 129,
        /// One [`crate::perf::Aux`]. The stream is the processor's number.
        PerfAux = 130,
    }
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    std::array::from_fn(|index| bytes[offset + index])
}

pub(super) struct FileHeader {
    pub version: u16,
    pub holds_program_data: bool,
}

impl FileHeader {
    pub fn encode(&self) -> [u8; FILE_HEADER_BYTES] {
        let flags = if self.holds_program_data { HOLDS_PROGRAM_DATA } else { 0 };
        let mut bytes = [0; FILE_HEADER_BYTES];
        bytes[..8].copy_from_slice(&MAGIC);
        bytes[8..10].copy_from_slice(&self.version.to_le_bytes());
        bytes[10..12].copy_from_slice(&flags.to_le_bytes());
        let checksum = crc32fast::hash(&bytes[..12]);
        bytes[12..].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    /// `None` if the checksum is wrong.
    pub fn decode(bytes: &[u8; FILE_HEADER_BYTES]) -> Option<Self> {
        (crc32fast::hash(&bytes[..12]) == u32::from_le_bytes(field(bytes, 12))).then(|| Self {
            version: u16::from_le_bytes(field(bytes, 8)),
            holds_program_data: u16::from_le_bytes(field(bytes, 10)) & HOLDS_PROGRAM_DATA != 0,
        })
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct ChunkHeader {
    pub kind: u16,
    pub compressed: bool,
    pub stream: u32,
    pub stored_bytes: u32,
    pub plain_bytes: u32,
}

impl ChunkHeader {
    pub fn encode(&self, payload: &[u8]) -> [u8; CHUNK_HEADER_BYTES] {
        let flags = if self.compressed { COMPRESSED } else { 0 };
        let mut bytes = [0; CHUNK_HEADER_BYTES];
        bytes[..2].copy_from_slice(&self.kind.to_le_bytes());
        bytes[2..4].copy_from_slice(&flags.to_le_bytes());
        bytes[4..8].copy_from_slice(&self.stream.to_le_bytes());
        bytes[8..12].copy_from_slice(&self.stored_bytes.to_le_bytes());
        bytes[12..16].copy_from_slice(&self.plain_bytes.to_le_bytes());
        let checksum = chunk_checksum(&bytes, payload);
        bytes[16..].copy_from_slice(&checksum);
        bytes
    }

    /// Nothing in it can be trusted until [`Self::verify`] has passed.
    pub fn decode(bytes: &[u8; CHUNK_HEADER_BYTES]) -> Self {
        Self {
            kind: u16::from_le_bytes(field(bytes, 0)),
            compressed: u16::from_le_bytes(field(bytes, 2)) & COMPRESSED != 0,
            stream: u32::from_le_bytes(field(bytes, 4)),
            stored_bytes: u32::from_le_bytes(field(bytes, 8)),
            plain_bytes: u32::from_le_bytes(field(bytes, 12)),
        }
    }

    pub fn verify(bytes: &[u8; CHUNK_HEADER_BYTES], payload: &[u8]) -> bool {
        chunk_checksum(bytes, payload) == field(bytes, 16)
    }
}

fn chunk_checksum(header: &[u8; CHUNK_HEADER_BYTES], payload: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&header[..16]);
    hasher.update(payload);
    hasher.finalize().to_le_bytes()
}
