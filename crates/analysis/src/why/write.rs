//! One write, with all that the recording says of when it happened.

use inspector_format::sync_op::ObjectKind;
use inspector_format::{SiteId, Stamp};
use inspector_graph::{Label, Span};

/// The `latest` of a write that no stamp has followed.
pub const UNBOUNDED: Stamp = Stamp::MAX;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Cause {
    /// An instruction that the tracer saw.
    Store,
    /// A diff or a trap.
    Change,
    /// A diff of a page that another thread had writable too.
    Contested,
    /// The page was writable and unwatched.
    Loose,
    /// This system call, whose buffers are unknown.
    Opaque(u32),
    /// An index into the process's files, and where in the file the byte at address 0 would be.
    Input(Option<u32>, Option<u64>),
    Kernel,
    Move,
    Init(ObjectKind),
    Destroy(ObjectKind),
    Free,
    Unmap,
    /// No write, but the start of a block, mapping or stack at this address.
    Birth(Label, u64),
}

impl Cause {
    /// Whether this thread wrote the bytes.
    pub fn is_certain(self) -> bool {
        !matches!(self, Self::Contested | Self::Loose | Self::Opaque(_))
    }

    /// Whether somebody wrote the bytes, so that all before is gone.
    pub fn ends_history(self) -> bool {
        self.is_certain() || self == Self::Contested
    }

    pub fn is_birth(self) -> bool {
        matches!(self, Self::Birth(..))
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Write {
    pub nodes: Span,
    pub cause: Cause,
    pub site: SiteId,
    /// It happened between these two.
    pub earliest: Stamp,
    pub latest: Stamp,
    /// How often the thread had committed everything before it.
    pub commits: u64,
    /// For a store, the numbers of its site's first and last access to the page.
    pub accesses: (u64, u64),
}

impl Write {
    /// Writes with the same key read the same in a report.
    pub fn key(&self) -> (Span, Cause, SiteId) {
        (self.nodes, self.cause, self.site)
    }
}
