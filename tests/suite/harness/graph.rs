//! A recording's graph, as `inspector graph --json` gives it.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::RangeInclusive;

use anyhow::{Context, Result};
use serde::Deserialize;

use super::{Product, RECORDING};

/// A node, written `T2.5`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(try_from = "String")]
pub struct NodeId {
    pub thread: usize,
    pub index: usize,
}

impl TryFrom<String> for NodeId {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let parse = || {
            let (thread, index) = text.strip_prefix('T')?.split_once('.')?;
            Some(Self { thread: thread.parse().ok()?, index: index.parse().ok()? })
        };
        parse().ok_or_else(|| format!("{text} names no node"))
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "T{}.{}", self.thread, self.index)
    }
}

#[derive(Deserialize)]
pub struct Node {
    pub id: NodeId,
    pub clock: BTreeMap<usize, u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EdgeKind {
    Control,
    Sync,
    Data,
}

#[derive(Debug, Deserialize)]
pub struct Edge {
    pub kind: EdgeKind,
    pub from: NodeId,
    pub to: NodeId,
    from_last: Option<NodeId>,
    to_last: Option<NodeId>,
    #[serde(default)]
    pub ordered: bool,
    #[serde(default)]
    pub writer_exact: bool,
    #[serde(default)]
    pub symbols: Vec<String>,
}

impl Edge {
    pub fn sources(&self) -> RangeInclusive<NodeId> {
        self.from..=self.from_last.unwrap_or(self.from)
    }

    pub fn targets(&self) -> RangeInclusive<NodeId> {
        self.to..=self.to_last.unwrap_or(self.to)
    }

    pub fn joins_single_nodes(&self) -> bool {
        *self.sources().end() == self.from && *self.targets().end() == self.to
    }
}

#[derive(Debug, Deserialize)]
pub struct Transfer {
    pub path: String,
    pub node: NodeId,
    pub offset: Option<u64>,
    pub length: u64,
}

#[derive(Deserialize)]
pub struct Graph {
    pub nodes: Vec<Node>,
    edges: Vec<Edge>,
    pub inputs: Vec<Transfer>,
    pub outputs: Vec<Transfer>,
}

impl Graph {
    pub fn read(product: &Product) -> Result<Self> {
        let json = product.ask(&["graph", RECORDING, "--json"])?.stdout;
        serde_json::from_slice(&json).context("cannot parse `graph --json`")
    }

    pub fn edges(&self, kind: EdgeKind) -> impl Iterator<Item = &Edge> {
        self.edges.iter().filter(move |edge| edge.kind == kind)
    }

    pub fn nodes_of(&self, thread: usize) -> usize {
        self.nodes.iter().filter(|node| node.id.thread == thread).count()
    }
}
