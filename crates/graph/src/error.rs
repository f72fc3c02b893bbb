//! Why no graph can be built.

use std::fmt;

/// The most that the builder accepts.
pub mod limits {
    /// Nodes in an image.
    pub const NODES: usize = 1 << 28;
    /// Threads in an image.
    pub const THREADS: usize = 1 << 24;
    /// Bytes of vector clocks.
    pub const CLOCK_BYTES: usize = 8 << 30;
    /// Reads and writes in an image.
    pub const ACCESSES: usize = 1 << 28;
    /// Bytes of decompressed chunks held at once while streams are merged.
    pub const MERGE_BYTES: usize = 4 << 30;
    /// Data edges, counted once for each of their labels.
    pub const DATA_EDGES: usize = 1 << 27;
}

/// The message reads well after the file's name and a colon.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum BuildError {
    /// Images count from 0 here, and from 1 in the message.
    NoSuchImage { wanted: usize, images: usize },
    /// Names what exceeds one of the [`limits`].
    TooLarge(&'static str),
    /// The data edges are out of all proportion to the recording.
    TooDense,
}

impl fmt::Display for BuildError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NoSuchImage { wanted, images } => {
                write!(
                    formatter,
                    "there is no image {}: the recording has {images}, which `inspector info` lists",
                    wanted + 1
                )
            }
            Self::TooLarge(what) => {
                write!(formatter, "the recording exceeds the limit on {what}; record a shorter run")
            }
            Self::TooDense => formatter.write_str(
                "so many accesses overlap that the data edges cannot be listed; \
                 leave them out with `--edges control,sync`, or record a shorter run",
            ),
        }
    }
}

impl std::error::Error for BuildError {}

pub(crate) fn within(count: usize, limit: usize, what: &'static str) -> Result<(), BuildError> {
    if count <= limit { Ok(()) } else { Err(BuildError::TooLarge(what)) }
}
