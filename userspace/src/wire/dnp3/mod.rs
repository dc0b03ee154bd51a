//! DNP3 (IEEE 1815): link frames, transport segments, application fragments and their objects.

pub mod app;
pub mod library;
pub mod link;
pub mod objects;
pub mod transport;

#[cfg(test)]
mod tests;
