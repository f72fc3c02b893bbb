//! The `.cpg` file: a header, then chunks that each carry their own size and checksum.
//!
//! The file is only ever appended to, and every prefix of it is a recording. See `docs/file-format.md`.

mod error;
mod layout;
mod packed;
mod reader;
mod writer;

pub use error::{Damage, DamageKind, OpenError};
pub use layout::{ChunkKind, MAGIC, VERSION};
pub use packed::Packed;
pub use reader::{Chunk, Image, Perf, Recording};
pub use writer::Writer;

/// The most that a reader accepts. Each is checked before memory is allocated for it.
pub mod limits {
    /// Bytes in one chunk's payload, before or after compression.
    pub const CHUNK_BYTES: usize = 4 << 20;
    /// Chunks in a file.
    pub const CHUNKS: usize = 1 << 24;
    /// Program images in a file.
    pub const IMAGES: usize = 1 << 12;
    /// Stream numbers are below this.
    pub const STREAMS: u32 = 1 << 16;
    /// Bytes of notes, and again of symbols, in a file, after decompression.
    pub const TABLE_BYTES: u64 = 256 << 20;
    /// Symbol records in an image.
    pub const SYMBOL_RECORDS: usize = 1 << 22;
    /// Bytes of a recording that comes through a pipe, and so must be held in memory.
    pub const PIPED_BYTES: u64 = 1 << 30;
}
