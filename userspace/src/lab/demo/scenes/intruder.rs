//! A forged, an altered and a replayed trip are put on the link, and go no further than bay2.

use anyhow::Result;
use baywall_common::Class;

use super::Scene;
use crate::io::packet::PacketSocket;
use crate::lab::demo::check;
use crate::lab::demo::devices::Devices;
use crate::lab::demo::network::Node;
use crate::lab::demo::stage::Stage;

pub const SCENE: Scene = Scene { title: "An intruder on the link sends false trips", play };

/// The integrity check value that ends a sealed frame.
const ICV_LEN: usize = 16;

fn play(stage: &mut Stage) -> Result<()> {
    stage.set(Devices::rules())?;
    let relay = Node::Publisher.port("eth0").open(PacketSocket::open_send_only)?;
    let subscriber = Node::Subscriber.port("eth0").open(PacketSocket::open)?;
    let tap = Node::Link.port("bay1").open(PacketSocket::open)?;
    let intruder = Node::Link.port("bay2").open(PacketSocket::open_send_only)?;
    let inject = |stage: &mut Stage, frame: &[u8], what, expected| {
        stage.check_stopped(Node::Bay2, what, expected, || intruder.send(frame))
    };

    let forged = stage.devices.trip();
    inject(stage, &forged, "forged, with no seal", "link.unprotected")?;

    // The intruder holds a real trip back, or its altered copy would be just a replay.
    Node::Link.ip("link set bay2 type bridge_slave mcast_flood off")?;
    relay.send(&stage.devices.trip())?;
    let mut altered = stage.next(&tap, Class::Sealed)?;
    Node::Link.ip("link set bay2 type bridge_slave mcast_flood on")?;
    let signal = altered.len() - ICV_LEN - 1;
    altered[signal] ^= 1;
    inject(stage, &altered, "real, with the trip bit flipped", "link.bad_tag")?;

    let first = stage.devices.trip();
    relay.send(&first)?;
    let recorded = stage.next(&tap, Class::Sealed)?;
    let mut arrived = vec![stage.next(&subscriber, Class::Goose)?];
    inject(stage, &recorded, "real, recorded and sent again", "link.replayed")?;

    // A false trip that had got through would be ahead of this one.
    let last = stage.devices.trip();
    relay.send(&last)?;
    arrived.push(stage.next(&subscriber, Class::Goose)?);
    match arrived == [first, last] {
        true => check(true, "the subscriber got the relay's own trips, and none of these"),
        false => check(false, "the subscriber got a trip that the relay did not send"),
    }
}
