//! The scenes, one a file. Each calls [`Stage::set`] for its policy and addresses, then acts, and
//! passes what it measured to [`check`](super::check).

mod intruder;
mod latency;
mod sealed;
mod storm;

use anyhow::Result;

use super::stage::Stage;

pub struct Scene {
    pub title: &'static str,
    pub play: fn(&mut Stage) -> Result<()>,
}

/// In the order of play. The latency report stays last.
pub const SCENES: &[Scene] = &[sealed::SCENE, storm::SCENE, intruder::SCENE, latency::SCENE];
