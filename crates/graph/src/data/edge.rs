//! Data edges, stored as one flow for each thing that an edge carries.

use std::cmp::Reverse;

use super::LabelId;
use crate::{BuildError, Span, limits};

/// How much is known of a data edge.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Marks {
    /// One known node certainly wrote the bytes.
    pub writer_exact: bool,
    /// One known node certainly read their page.
    pub reader_exact: bool,
    /// Control and sync edges lead from the write to the read.
    pub ordered: bool,
    /// A thread wrote and read its own stack.
    pub own_stack: bool,
    /// The bytes are glibc's, which guards them with locks that the recording does not show.
    pub libc: bool,
    /// The bytes went through a file or a pipe.
    pub through_file: bool,
}

impl Marks {
    /// No shortcut was taken at either end.
    pub fn exact(self) -> bool {
        self.writer_exact && self.reader_exact
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Flow {
    pub from: Span,
    pub to: Span,
    pub label: LabelId,
    pub marks: Marks,
    /// Whether a known read address lies in the written bytes.
    pub hit: bool,
    /// How far into its variable that address is; otherwise 0.
    pub offset: u32,
}

/// What was written in one of the nodes `from` may have been read in one of the nodes `to`.
#[derive(Debug, Clone, Copy)]
pub struct DataEdge<'a> {
    pub from: Span,
    pub to: Span,
    pub marks: Marks,
    flows: &'a [Flow],
}

impl<'a> DataEdge<'a> {
    /// What was written.
    pub fn labels(&self) -> impl Iterator<Item = LabelId> + use<'a> {
        self.flows.iter().map(|flow| flow.label)
    }

    /// Those of the labels in which a known read address lies, each with its offset if it is a variable.
    pub fn hits(&self) -> impl Iterator<Item = (LabelId, u32)> + use<'a> {
        self.flows.iter().filter(|flow| flow.hit).map(|flow| (flow.label, flow.offset))
    }

    /// Whether a known read address lies in the written bytes. If not, the two ends are only known to share a page.
    pub fn is_byte_granular(&self) -> bool {
        self.hits().next().is_some()
    }
}

#[derive(Debug, Default)]
pub(super) struct Flows {
    flows: Vec<Flow>,
    /// How many there were after duplicates were last removed.
    distinct: usize,
    /// Steps that may still be taken, so that no file can keep the search going for ever.
    steps_left: u64,
    limit: usize,
}

impl Flows {
    /// Allows work and memory in proportion to the number of accesses.
    pub fn for_accesses(accesses: usize) -> Self {
        let limit = ((1 << 22) + 256 * accesses).min(limits::DATA_EDGES);
        Self { steps_left: (1 << 26) + 8192 * accesses as u64, limit, ..Self::default() }
    }

    #[inline]
    pub fn spend(&mut self, steps: usize) -> Result<(), BuildError> {
        self.steps_left = self.steps_left.checked_sub(steps as u64).ok_or(BuildError::TooDense)?;
        Ok(())
    }

    #[inline]
    pub fn push(&mut self, flow: Flow) {
        self.flows.push(flow);
    }

    /// Keeps memory near what the distinct flows need: a buffer gives the same flow for each of its pages.
    #[inline]
    pub fn make_room(&mut self) -> Result<(), BuildError> {
        if self.flows.len() > 2 * self.distinct + (1 << 22) {
            self.remove_duplicates();
        }
        if self.distinct > self.limit { Err(BuildError::TooDense) } else { Ok(()) }
    }

    pub fn finish(&mut self) {
        self.remove_duplicates();
        for same_ends in self.flows.chunk_by_mut(|left, right| (left.to, left.from) == (right.to, right.from)) {
            same_ends.sort_by_key(|flow| (Reverse(flow.marks), !flow.hit));
        }
        self.flows.shrink_to_fit();
    }

    pub fn edges(&self) -> impl Iterator<Item = DataEdge<'_>> {
        let ends = |flow: &Flow| (flow.to, flow.from, flow.marks);
        self.flows.chunk_by(move |left, right| ends(left) == ends(right)).map(|flows| {
            let Flow { from, to, marks, .. } = flows[0];
            DataEdge { from, to, marks, flows }
        })
    }

    /// Of the flows of one thing between the same nodes, the best known stands for all.
    fn remove_duplicates(&mut self) {
        let pair = |span: Span| u64::from(span.first.0) << 32 | u64::from(span.last.0);
        self.flows.sort_unstable_by(|left, right| {
            let rest = |flow: &Flow| (flow.label, Reverse((flow.marks, flow.hit)), flow.offset);
            (pair(left.to), pair(left.from))
                .cmp(&(pair(right.to), pair(right.from)))
                .then_with(|| rest(left).cmp(&rest(right)))
        });
        self.flows.dedup_by_key(|flow| (flow.to, flow.from, flow.label));
        self.distinct = self.flows.len();
    }
}
