//! The threads that serve serial lines.

use std::sync::Arc;

use super::journal::Journal;
use crate::serial::LineStatus;
use crate::stage::Setup;

/// Dropping it stops the threads.
pub struct Lines;

impl Lines {
    pub fn start(_: &Arc<Setup>, _: &Journal) -> anyhow::Result<Lines> {
        Ok(Lines)
    }

    /// Lines whose settings are unchanged keep their sessions.
    pub fn reconfigure(&mut self, _: &Arc<Setup>) {}

    pub fn status(&self) -> Vec<LineStatus> {
        Vec::new()
    }
}
