//! The scenes, one a file. Each calls [`Stage::set`] for its policies, then acts, and passes what
//! it measured to [`check`](super::check).

mod broadcast;
mod dnpsec;
mod firewall;
mod flood;
mod intruder;
mod latency;
mod reload;
mod sealed;
mod serial;
mod storm;
mod supervision;

use anyhow::Result;

use super::stage::Stage;

pub struct Scene {
    pub title: &'static str,
    pub play: fn(&mut Stage) -> Result<()>,
}

/// In the order of play. The latency report stays last.
pub const SCENES: &[Scene] = &[
    sealed::SCENE,
    storm::SCENE,
    intruder::SCENE,
    supervision::SCENE,
    reload::SCENE,
    firewall::SCENE,
    flood::SCENE,
    dnpsec::SCENE,
    broadcast::SCENE,
    serial::SCENE,
    latency::SCENE,
];
