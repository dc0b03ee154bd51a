//! Key agreement.
