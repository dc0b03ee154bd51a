//! Link protection.
