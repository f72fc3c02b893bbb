//! Answers questions about a provenance graph. Each public module is one question, with a report that displays as text
//! and serialises as JSON; `target` finds the bytes that a user names. They share only the private modules.

#![forbid(unsafe_code)]

mod bytes;
pub mod diff;
mod holds;
mod naming;
mod objects;
pub mod races;
pub mod sharing;
pub mod taint;
pub mod target;
mod timeline;
pub mod why;
