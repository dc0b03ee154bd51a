//! Test benches: network namespaces, generated traffic, and end-to-end measurement.

pub mod bench;
pub mod demo;
mod port;

pub use port::TestPort;
