//! SecTAG.
