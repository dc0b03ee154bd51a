//! GOOSE.
