//! The answer in the user's terms. Its fields are the keys of the JSON.

use inspector_export::json::Source;
use serde::Serialize;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub enum Status {
    #[serde(rename = "written")]
    Written,
    /// Every candidate is only possible.
    #[serde(rename = "perhaps written")]
    PerhapsWritten,
    #[serde(rename = "never written")]
    NeverWritten,
    /// No write is recorded, but none would be.
    #[serde(rename = "not tracked")]
    NotTracked,
    /// No write is recorded, but the start of the run has aged out of a ring.
    #[serde(rename = "aged out")]
    AgedOut,
}

#[derive(Serialize)]
pub struct Report {
    pub(super) expression: String,
    pub(super) address: String,
    pub(super) size: u64,
    /// The variable, block, mapping or stack that holds the first byte, and how far into it that is.
    pub(super) object: Option<String>,
    pub(super) offset: Option<u64>,
    /// The node that made the block, mapping or stack.
    pub(super) created: Option<String>,
    pub(super) at: Option<String>,
    pub(super) status: Status,
    pub(super) writers: Vec<Writer>,
    pub(super) parts: Vec<Part>,
    /// The options of `record` that would give a better answer.
    pub(super) settle: Vec<&'static str>,
    pub(super) notes: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) slice: Option<Vec<SliceLink>>,
    /// Whether the recording has every store, and not only diffs.
    pub(super) traced: bool,
}

#[derive(Serialize)]
pub struct Part {
    /// Each is an offset from the report's address, and a length.
    pub ranges: Vec<(u64, u64)>,
    pub status: Status,
    pub writers: Vec<Writer>,
}

#[derive(Serialize)]
pub struct Nodes {
    pub node: String,
    pub node_last: String,
    pub thread: u32,
}

#[derive(Serialize)]
pub struct Writer {
    #[serde(flatten)]
    pub nodes: Nodes,
    pub thread_name: Option<String>,
    pub exact: bool,
    pub kind: &'static str,
    pub action: String,
    #[serde(flatten)]
    pub source: Source,
    /// The node's first write to these bytes, where only that is known.
    pub first_write: Option<Source>,
    pub start: Option<Call>,
    pub end: Option<Call>,
    pub locks: Vec<Call>,
}

#[derive(Serialize)]
pub struct Call {
    pub name: &'static str,
    pub object: String,
    #[serde(flatten)]
    pub source: Source,
}

#[derive(Serialize)]
pub struct SliceLink {
    pub depth: u32,
    #[serde(flatten)]
    pub nodes: Nodes,
    pub exact: bool,
    #[serde(flatten)]
    pub carried: Carried,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Carried {
    Data {
        to: String,
        to_last: String,
        symbols: Vec<String>,
        symbols_read: Vec<String>,
        granularity: &'static str,
        own_stack: bool,
    },
    Input {
        path: String,
        offset: Option<u64>,
        length: u64,
        /// No edge leads from the node, but its thread goes on into the slice.
        earlier: bool,
        #[serde(flatten)]
        source: Source,
    },
}
