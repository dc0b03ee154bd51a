//! The TCP splice, and UDP.
