//! Writes a provenance graph for people and for programs. `docs/graph.md` describes the output.

#![forbid(unsafe_code)]

pub mod branches;
pub mod dot;
pub mod flow;
pub mod json;
pub mod json_text;
pub mod names;
pub mod perf;
pub mod perfetto;
pub mod selection;
pub mod summary;
pub mod times;
pub mod units;
