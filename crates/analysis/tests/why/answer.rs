//! An answer as its JSON gives it.

use std::fmt;

use serde::Deserialize;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
pub enum Status {
    #[serde(rename = "written")]
    Written,
    #[serde(rename = "perhaps written")]
    PerhapsWritten,
    #[serde(rename = "never written")]
    NeverWritten,
    #[serde(rename = "not tracked")]
    NotTracked,
}

#[derive(Deserialize)]
pub struct Report {
    pub status: Status,
    pub offset: Option<u64>,
    pub created: Option<String>,
    pub writers: Vec<Writer>,
    pub parts: Vec<Part>,
    pub settle: Vec<String>,
    pub notes: Vec<String>,
    pub slice: Option<Vec<Nodes>>,
    #[serde(skip)]
    text: String,
}

#[derive(Deserialize)]
pub struct Part {
    pub ranges: Vec<(u64, u64)>,
    pub status: Status,
    pub writers: Vec<Writer>,
}

#[derive(Deserialize)]
pub struct Writer {
    #[serde(flatten)]
    pub nodes: Nodes,
    pub exact: bool,
    pub kind: String,
    pub action: String,
    pub line: Option<u32>,
    pub start: Option<Call>,
    pub locks: Vec<Call>,
}

#[derive(Deserialize)]
pub struct Nodes {
    pub node: String,
    pub node_last: String,
}

#[derive(Deserialize)]
pub struct Call {
    pub name: String,
    pub object: String,
}

impl From<inspector_analysis::why::Report> for Report {
    fn from(report: inspector_analysis::why::Report) -> Self {
        Self { text: report.to_string(), ..serde_json::from_slice(&serde_json::to_vec(&report).unwrap()).unwrap() }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.text)
    }
}

impl fmt::Display for Nodes {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.node)?;
        if self.node == self.node_last { Ok(()) } else { write!(formatter, "-{}", self.node_last) }
    }
}
