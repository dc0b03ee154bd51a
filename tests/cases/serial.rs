//! Serial lines on pseudo-terminals.
