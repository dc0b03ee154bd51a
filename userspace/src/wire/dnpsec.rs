//! The DNPsec frame.
