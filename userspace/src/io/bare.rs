//! XDP programs that do no work, for benchmarks to compare with.
