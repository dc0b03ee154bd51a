//! The policy file: its checked form, its reader, and its account in plain words.

mod model;

pub use model::*;
