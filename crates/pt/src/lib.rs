//! Intel PT packets, both ways.

#![forbid(unsafe_code)]

#[cfg(feature = "decode")]
pub mod decode;
mod encode;

pub use encode::{Encoder, LONGEST_STEP};
