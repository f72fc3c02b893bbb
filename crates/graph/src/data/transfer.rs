//! Where the graph starts and ends: bytes that came from a file or went to one.

use std::ops::Range;

use inspector_format::SiteId;

use super::access::Mapping;
use crate::Span;

/// Bytes that one of `nodes` read from a file or wrote to it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Transfer {
    /// An index into [`crate::Process::files`].
    pub file: u32,
    pub nodes: Span,
    /// `None` for a pipe, a socket or a terminal.
    pub offset: Option<u64>,
    pub length: u64,
    /// Whether it went through a mapping. Not every byte of the range need have been used then.
    pub mapped: bool,
    /// Whether it certainly happened, and in one known node.
    pub exact: bool,
    /// The system call, or the `mmap`.
    pub site: SiteId,
}

impl Transfer {
    pub(super) fn mapped(mapping: &Mapping, bytes: &Range<u64>, nodes: Span, exact: bool) -> Option<Self> {
        let Range { start, end } = mapping.file_range(bytes);
        let (file, site) = (mapping.file?, mapping.site);
        Some(Self { file, nodes, offset: Some(start), length: end - start, mapped: true, exact, site })
    }

    /// Takes in `next` if that goes on where this one stops, and says whether it did.
    fn absorb(&mut self, next: &Self) -> bool {
        if (self.file, self.nodes, self.mapped, self.exact) != (next.file, next.nodes, next.mapped, next.exact) {
            return false;
        }
        self.length = match (self.offset, next.offset) {
            (None, None) => self.length.saturating_add(next.length),
            (Some(start), Some(later)) if later >= start && later - start <= self.length => {
                self.length.max((later - start).saturating_add(next.length))
            }
            _ => return false,
        };
        true
    }
}

pub(super) fn append(transfers: &mut Vec<Transfer>, transfer: Transfer) {
    if !transfers.last_mut().is_some_and(|last| last.absorb(&transfer)) {
        transfers.push(transfer);
    }
}

/// Sorts by file and node, and joins neighbouring ranges.
pub(super) fn tidy(transfers: &mut Vec<Transfer>) {
    transfers.sort_by_key(|transfer| (transfer.file, transfer.nodes, transfer.mapped, transfer.exact, transfer.offset));
    transfers.dedup_by(|next, kept| kept.absorb(next));
}
