//! The event limiter, and `flood-model`.
