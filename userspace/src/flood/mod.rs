//! The event limiter, which shares an aggregator's buffer among its sources.

use baywall_common::{Cause, Nanos};
use serde::{Deserialize, Serialize};

use crate::dnp3::Fragment;
use crate::stage::{Flow, Setup, Stage};

pub struct Limiter;

/// One source of events.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SourceStatus {
    pub name: String,
    pub ready: bool,
}

impl std::fmt::Display for SourceStatus {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.name)
    }
}

impl Limiter {
    pub fn new(_: &Setup) -> Limiter {
        Limiter
    }

    pub fn reconfigure(&mut self, _: &Setup) {}

    pub fn stage(&mut self, _: &Setup, _: &Flow) -> Option<Box<dyn Stage<Fragment>>> {
        None
    }

    pub fn status(&self, _: Nanos) -> Vec<SourceStatus> {
        Vec::new()
    }

    /// The sources that XDP is to slow down, each with its frames a second.
    pub fn throttled(&self, _: Nanos) -> Vec<(std::net::IpAddr, u32)> {
        Vec::new()
    }
}

pub fn causes() -> Vec<Cause> {
    Vec::new()
}
