//! The report of `baywall bench`, for ordinary traffic through both appliances.

use anyhow::{Result, ensure};
use baywall_common::SECOND;

use super::Scene;
use crate::lab::demo::devices::Devices;
use crate::lab::demo::say;
use crate::lab::demo::stage::{Stage, measure};

pub const SCENE: Scene = Scene { title: "Latency from publisher to subscriber", play };

/// A lost frame fails the scene. A late one is only reported: the demo shares its cores with both
/// appliances, and with whatever else the machine is doing.
fn play(stage: &mut Stage) -> Result<()> {
    stage.set(Devices::rules())?;
    let frames = stage.devices.trips_and_samples(1000, 2 * SECOND);
    let report = measure(frames, None)?.report;
    for line in report.text().lines() {
        say(format!("   {line}").trim_end());
    }
    if report.over_budget() > 0 {
        say("   Late frames here usually mean a busy machine: the demo has no cores of its own.");
    }
    let lost = report.bench.map_or(0, |totals| totals.lost);
    ensure!(lost == 0, "{lost} frames were lost");
    Ok(())
}
