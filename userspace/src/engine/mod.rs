//! The decisions that `run` and `replay` share.

pub mod tally;

/// The class of a frame, with DNP3 and MMS on their usual ports.
pub fn class_of(frame: &[u8]) -> baywall_common::Class {
    use baywall_common::{decide::{Arrival, decide}, frame::classify};
    static TABLES: std::sync::LazyLock<tables::Compiled> =
        std::sync::LazyLock::new(|| tables::Compiled::new(&crate::policy::Policy::empty()));
    decide(&frame, &classify(&frame), Arrival::Unknown, &*TABLES).class
}
