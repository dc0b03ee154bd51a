//! YASIR and Predictive YASIR.

use baywall_common::Cause;
use serde::{Deserialize, Serialize};

/// One serial line.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LineStatus {
    pub name: String,
    pub ready: bool,
}

impl std::fmt::Display for LineStatus {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.name)
    }
}

pub fn causes() -> Vec<Cause> {
    Vec::new()
}
