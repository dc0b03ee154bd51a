//! One stream floods, and the trips of another lose nothing.

use anyhow::Result;
use baywall_common::{Cause, Class, Reason, SECOND};

use super::Scene;
use crate::lab::bench::Storm;
use crate::lab::demo::check;
use crate::lab::demo::devices::Devices;
use crate::lab::demo::network::Node;
use crate::lab::demo::stage::{Stage, measure};

pub const SCENE: Scene = Scene { title: "Trips get through while a faulty device floods", play };

fn play(stage: &mut Stage) -> Result<()> {
    stage.set(Devices::rules())?;
    let reason = Cause::from(Reason::GooseRate).name;
    let limited = |stage: &Stage| -> Result<u64> {
        Ok(stage.status(Node::Bay1)?.denied.get(reason).copied().unwrap_or(0))
    };
    let before = limited(stage)?;
    let storm = Storm { frame: stage.devices.alarm(), rate: 100_000, duration: 2 * SECOND };
    let trips = stage.devices.trips(50, SECOND);
    let found = measure(trips, Some(storm))?;

    let (sent, passed, dropped) =
        (found.storm_sent, found.storm_received, limited(stage)? - before);
    check(
        dropped > passed,
        &format!("of {sent} storm frames, bay1 dropped {dropped} ({reason}) and {passed} arrived"),
    )?;
    let trips = &found.report.classes[Class::Goose.name()];
    check(
        trips.allowed == trips.frames,
        &format!(
            "{} of {} trips arrived meanwhile, the slowest in {:.0} µs",
            trips.allowed, trips.frames, trips.latency_us.max
        ),
    )
}
