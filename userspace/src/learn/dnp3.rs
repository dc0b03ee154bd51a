//! `[[dnp3]]` rules from what a capture shows.
