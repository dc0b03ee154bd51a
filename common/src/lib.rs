//! What the XDP program and userspace share: frame classes, drop reasons, map layouts and the
//! fast-path decision itself. Both run this code, so `run` and `replay` cannot disagree.

#![no_std]

mod class;
pub mod counters;
pub mod decide;
pub mod frame;
mod ip;
pub mod links;
pub mod rate;
mod reason;
pub mod tables;

pub use class::{Class, Port};
pub use reason::{Cause, Reason, Reasons};

/// A point in time or a duration, in nanoseconds. Live, the clock is `CLOCK_MONOTONIC`.
pub type Nanos = u64;

pub const MILLISECOND: Nanos = 1_000_000;
pub const SECOND: Nanos = 1_000 * MILLISECOND;

/// The most `[[goose]]` and `[[sv]]` rules in one policy.
pub const MAX_STREAMS: u32 = 4096;
/// The most of those that may share one destination address and APPID.
pub const MAX_SIBLINGS: u32 = 128;
/// The most `[[mms]]`, `[[dnp3]]` and `[[ip]]` rules in one policy, together.
pub const MAX_FLOWS: u32 = 16384;
/// The most `[[ethertype]]` rules in one policy.
pub const MAX_ETHERTYPES: u32 = 256;
/// The most `[[peer]]` entries in one policy: a group of 64 appliances.
pub const MAX_PEERS: u32 = 63;
/// The longest gocbRef or svID (VisibleString129 in IEC 61850-8-1 and -9-2).
pub const MAX_NAME: usize = 129;

/// 2^64 divided by the golden ratio: multiplying by it spreads neighbouring numbers far apart.
const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
