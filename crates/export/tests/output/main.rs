//! Tests what is written for stored events, with nothing running.

mod dot;
mod examples;
mod exercise;
mod json;
mod mutation;
#[path = "../../../graph/tests/builder/script.rs"]
mod script;
#[path = "../../../graph/tests/builder/simulation.rs"]
#[allow(dead_code, reason = "only the events are used here, and not the truth about them")]
mod simulation;
mod summary;
