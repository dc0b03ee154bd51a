//! GOOSE and SV cross the link sealed, and arrive unchanged.

use anyhow::Result;
use baywall_common::{Class, SECOND};

use super::Scene;
use crate::engine::class_of;
use crate::io::packet::Ring;
use crate::lab::demo::check;
use crate::lab::demo::devices::Devices;
use crate::lab::demo::network::Node;
use crate::lab::demo::stage::{Stage, measure};

pub const SCENE: Scene =
    Scene { title: "Trips (GOOSE) and measurements (SV) cross the link sealed", play };

fn play(stage: &mut Stage) -> Result<()> {
    stage.set(Devices::rules())?;
    let mut link = Node::Link.port("bay1").open(Ring::open)?;
    let frames = stage.devices.trips_and_samples(20, SECOND / 2);
    let report = measure(frames, None)?.report;

    let [goose, sv] = [Class::Goose, Class::Sv].map(|class| &report.classes[class.name()]);
    check(
        goose.allowed + sv.allowed == report.frames,
        &format!(
            "{} of {} trips and {} of {} samples arrived, byte for byte",
            goose.allowed, goose.frames, sv.allowed, sv.frames
        ),
    )?;

    let (mut sealed, mut plain) = (0, 0);
    stage.wait_for("the frames on the link", |_| {
        while link.read_block(|frame, _| match class_of(frame) {
            Class::Sealed => sealed += 1,
            Class::Goose | Class::Sv => plain += 1,
            _ => {}
        }) {}
        Ok((sealed + plain >= report.frames).then_some(()))
    })?;
    check(plain == 0, &format!("on the link, {sealed} frames had a seal and {plain} had none"))
}
