//! Intel PT packets, both ways.

#![forbid(unsafe_code)]

mod encode;

pub use encode::{Encoder, LONGEST_STEP};
