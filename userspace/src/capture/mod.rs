//! Reading capture files.
