//! Answers questions about a provenance graph. Each module is one question, with its report as text and as JSON.

#![forbid(unsafe_code)]

pub mod diff;
pub mod races;
pub mod sharing;
pub mod taint;
pub mod target;
mod timeline;
pub mod why;
