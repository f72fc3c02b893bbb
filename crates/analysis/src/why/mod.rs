//! Who last wrote some bytes, and where their data came from. `docs/why.md` says what the answer means.
//!
//! `gather` reads the events once and keeps each thread's last writes in a `table`; `judge` decides among the threads.
//! Only `slice` needs the data edges.

mod advice;
mod blocks;
mod gather;
mod judge;
mod report;
mod reporter;
mod slice;
mod sync_objects;
mod table;
mod text;
mod write;

use inspector_format::container::Recording;
use inspector_graph::{DataFlow, Graph, NodeId, Progress};

use self::judge::Judge;
pub use self::report::Report;
use self::reporter::Reporter;
use crate::target::Target;

/// Of a larger target, only so many bytes are looked at.
const MOST_BYTES: u64 = 4 << 20;
/// Any thread may have an entry for every line, so many threads lower that limit.
const MOST_BYTES_OF_ALL_THREADS: u64 = 64 * MOST_BYTES;

pub struct Question<'a> {
    pub target: Target,
    /// Asks about the end of this node, and not of the run.
    pub at: Option<NodeId>,
    /// Follows so many of these edges back from the writers.
    pub slice: Option<(u32, &'a DataFlow)>,
}

/// `graph` must have been built from `recording`.
pub fn answer(recording: &Recording, graph: &Graph, question: &Question<'_>, progress: Progress<'_>) -> Report {
    let Target { address, size, .. } = question.target;
    let most = (MOST_BYTES_OF_ALL_THREADS / graph.threads().len().max(1) as u64).clamp(256, MOST_BYTES);
    // The last page is left out, so that the end of a line or page is always an address.
    let end = address.saturating_add(size.min(most)).min(u64::MAX << 12);
    let gathered = gather::gather(recording, graph, &(address.min(end)..end), question.at, progress);
    let judge = Judge { graph, at: question.at };
    let (whole, parts) = judge.decide(&gathered.table);
    Reporter::new(&judge, question, &gathered, &parts).report(&whole, &parts)
}
