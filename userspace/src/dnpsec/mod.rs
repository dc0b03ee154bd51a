//! DNPsec: DNP3 link frames, sealed across routers.

use baywall_common::{Cause, Nanos};
use serde::{Deserialize, Serialize};

use crate::stage::{Flow, Setup, Stage};

pub struct Tunnels;

/// One protected flow.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TunnelStatus {
    pub name: String,
    pub ready: bool,
}

impl std::fmt::Display for TunnelStatus {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.name)
    }
}

impl Tunnels {
    pub fn new(_: &Setup) -> Tunnels {
        Tunnels
    }

    pub fn start(&mut self, _: Nanos) {}

    pub fn reconfigure(&mut self, _: &Setup) {}

    pub fn stage(&mut self, _: &Setup, _: &Flow) -> Option<Box<dyn Stage<Vec<u8>>>> {
        None
    }

    pub fn status(&self, _: Nanos) -> Vec<TunnelStatus> {
        Vec::new()
    }
}

pub fn causes() -> Vec<Cause> {
    Vec::new()
}
