//! Test benches: network namespaces, generated traffic, and end-to-end measurement.
