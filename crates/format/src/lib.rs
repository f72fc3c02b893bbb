//! All that writers and readers of a recording share: the records and the `.cpg` container.
//!
//! The encoders run inside signal handlers, so they neither allocate nor call into libc.

#![forbid(unsafe_code)]

pub mod clock;
pub mod container;
pub mod cut;
pub mod event;
pub mod mask;
pub mod note;
pub mod perf;
pub mod symbols;
pub mod sync_op;
pub mod text;
pub mod trailer;
pub mod wire;

/// The granule of memory tracking, in bytes.
pub const PAGE_SIZE: u64 = 4096;

/// A hybrid logical clock: the time stamp counter shifted right by [`STAMP_SHIFT`], pushed forward where needed so that
/// it grows along each thread and from each release to its acquire. Sorting by it is a topological order of the graph.
pub type Stamp = u64;

/// See [`Stamp`].
pub const STAMP_SHIFT: u32 = 5;

/// Names a call stack given by a [`note::Note::Site`]. Zero means unknown.
pub type SiteId = u32;

/// Names a file given by a [`note::Note::File`]. Zero means none.
pub type FileId = u32;
