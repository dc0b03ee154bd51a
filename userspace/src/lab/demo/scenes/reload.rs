//! Policies change under traffic, and a bad one changes nothing.

use std::thread;

use anyhow::Result;
use baywall_common::SECOND;

use super::Scene;
use crate::lab::demo::check;
use crate::lab::demo::devices::Devices;
use crate::lab::demo::network::Node;
use crate::lab::demo::stage::{Stage, measure};

pub const SCENE: Scene = Scene { title: "The policies are reloaded under traffic", play };

fn play(stage: &mut Stage) -> Result<()> {
    let frames = stage.devices.trips_and_samples(100, SECOND);
    let (mut reloads, mut refusal) = (0, None);
    let report = thread::scope(|scope| {
        let traffic = scope.spawn(|| measure(frames, None));
        let [rules, _] = Devices::rules();
        refusal = stage.reload(Node::Bay1, &(rules + "protcet = 'none'\n"))?;
        while reloads == 0 || !traffic.is_finished() {
            stage.set(
                Devices::rules().map(|rules| format!("{rules}max_rate = {}\n", 3000 + reloads)),
            )?;
            reloads += 2;
        }
        anyhow::Ok(traffic.join().expect("a measurement does not panic")?.report)
    })?;

    let names_the_key = refusal.is_some_and(|reason| reason.contains("protcet"));
    check(names_the_key, "a policy with a misspelt key was refused, and the key named")?;
    let arrived = report.bench.map_or(0, |totals| totals.received);
    let sent = report.frames;
    check(
        arrived == sent,
        &format!("{arrived} of {sent} frames arrived, through that and {reloads} reloads"),
    )
}
