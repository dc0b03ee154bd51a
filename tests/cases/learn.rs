//! `baywall learn`.
