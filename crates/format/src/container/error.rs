//! Why a file is not a recording, or not a whole one.

use std::{fmt, io};

use super::{VERSION, limits};

/// Nothing can be read from the file. The message reads well after the file's name and a colon.
#[derive(Debug)]
#[non_exhaustive]
pub enum OpenError {
    Io(io::Error),
    /// What the file is instead.
    NotARecording(&'static str),
    NewerVersion(u16),
    DamagedHeader,
    PipeTooLong,
}

impl OpenError {
    /// Names a file by its first bytes, which are not ours.
    pub(super) fn for_foreign(start: &[u8]) -> Self {
        const SIGNATURES: &[(&[u8], &str)] = &[
            (b"PERFILE2", "a perf.data file"),
            (b"\x7fELF", "an ELF file (a program, library or core dump)"),
            (b"\x1f\x8b", "a gzip file (if it holds a recording, unpack it first)"),
            (b"\x28\xb5\x2f\xfd", "a zstd file (if it holds a recording, unpack it first)"),
            (b"\xfd7zXZ", "an xz file (if it holds a recording, unpack it first)"),
            (b"PK\x03\x04", "a zip archive (if it holds a recording, unpack it first)"),
            (b"\x89CPG", "a file whose line ends were converted in transfer (copy it again, as binary)"),
        ];
        let is_text = start.iter().all(|byte| !byte.is_ascii_control() || byte.is_ascii_whitespace());
        Self::NotARecording(match SIGNATURES.iter().find(|(signature, _)| start.starts_with(signature)) {
            Some((_, description)) => description,
            None if start.is_empty() => "an empty file",
            None if is_text => "a text file",
            None => "a file of an unknown kind",
        })
    }
}

impl fmt::Display for OpenError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Io(error) => error.fmt(formatter),
            Self::NotARecording(kind) => {
                write!(formatter, "this is {kind}, not a recording; `inspector record -- PROGRAM` makes one")
            }
            Self::NewerVersion(version) => write!(
                formatter,
                "the recording has format version {version}, newer than the {VERSION} that this build reads; \
                 upgrade Inspector"
            ),
            Self::DamagedHeader => {
                formatter.write_str("the recording's header is truncated or damaged; copy or record it again")
            }
            Self::PipeTooLong => write!(
                formatter,
                "a recording read from a pipe may have at most {} MB; save it to a file first",
                limits::PIPED_BYTES >> 20
            ),
        }
    }
}

impl std::error::Error for OpenError {}

impl From<io::Error> for OpenError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// Why a recording is incomplete. All before `offset` is intact.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Damage {
    pub offset: u64,
    pub kind: DamageKind,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum DamageKind {
    /// The file ends between two chunks, with no trailer.
    Unfinished,
    /// The file ends inside a chunk.
    Truncated,
    Checksum,
    /// The checksum is right, but the contents make no sense.
    Malformed,
    /// Names one of the [`limits`].
    OverLimit(&'static str),
    /// A chunk kind that this build does not know, and may not skip.
    UnknownKind(u16),
    Unreadable(io::ErrorKind),
}

impl fmt::Display for Damage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let offset = self.offset;
        match self.kind {
            DamageKind::Unfinished => formatter.write_str(
                "the file has no end mark: it is still being written, was truncated, or its recorder was stopped",
            ),
            DamageKind::Truncated => write!(formatter, "the file is truncated in the chunk at byte {offset}"),
            DamageKind::Checksum => write!(formatter, "the chunk at byte {offset} is damaged (wrong checksum)"),
            DamageKind::Malformed => write!(formatter, "the chunk at byte {offset} is damaged (malformed contents)"),
            DamageKind::OverLimit(limit) => {
                write!(
                    formatter,
                    "the chunk at byte {offset} is damaged or exceeds the limit on {limit}; record a shorter run"
                )
            }
            DamageKind::UnknownKind(kind) => {
                write!(formatter, "the chunk at byte {offset} has the unknown kind {kind}; upgrade Inspector")
            }
            DamageKind::Unreadable(error) => write!(formatter, "the chunk at byte {offset} cannot be read: {error}"),
        }
    }
}

impl std::error::Error for Damage {}
