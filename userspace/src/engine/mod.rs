//! The decisions that `run` and `replay` share.

pub mod tally;
