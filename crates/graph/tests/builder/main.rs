//! Tests the builder on stored events, with nothing running.

mod data;
mod model;
mod names;
mod order;
mod scale;
mod script;
mod simulation;
mod turns;
