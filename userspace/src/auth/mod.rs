//! DNP3 authentication between appliances: broadcasts and critical requests.

use baywall_common::{Cause, Nanos};
use serde::{Deserialize, Serialize};

use crate::dnp3::Fragment;
use crate::stage::{Flow, Setup, Stage};

pub struct Authority;

/// One authenticated link.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AuthStatus {
    pub name: String,
    pub ready: bool,
}

impl std::fmt::Display for AuthStatus {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.name)
    }
}

impl Authority {
    pub fn new(_: &Setup) -> Authority {
        Authority
    }

    pub fn reconfigure(&mut self, _: &Setup) {}

    pub fn stage(&mut self, _: &Setup, _: &Flow) -> Option<Box<dyn Stage<Fragment>>> {
        None
    }

    /// The stages nearest the master and nearest the outstation.
    pub fn stages(&mut self, _: &Setup, _: &Flow) -> [Option<Box<dyn Stage<Fragment>>>; 2] {
        [None, None]
    }

    pub fn awaken(&mut self, _: Nanos) {}

    pub fn status(&self, _: Nanos) -> Vec<AuthStatus> {
        Vec::new()
    }
}

pub fn causes() -> Vec<Cause> {
    Vec::new()
}
