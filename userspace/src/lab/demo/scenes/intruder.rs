//! A forged, an altered and a replayed trip are put on the link, and go no further than bay2.

use anyhow::Result;
use baywall_common::Class;

use super::Scene;
use crate::engine::class_of;
use crate::io::packet::PacketSocket;
use crate::lab::demo::check;
use crate::lab::demo::devices::Devices;
use crate::lab::demo::network::Node;
use crate::lab::demo::stage::Stage;

pub const SCENE: Scene = Scene { title: "An intruder on the link sends false trips", play };

/// The integrity check value that ends a sealed frame.
const ICV_LEN: usize = 16;

fn play(stage: &mut Stage) -> Result<()> {
    stage.set(Devices::setting())?;
    let relay = Node::Publisher.port("eth0").open(PacketSocket::open_send_only)?;
    let subscriber = Node::Subscriber.port("eth0").open(|port| PacketSocket::open(port, None))?;
    let tap = Node::Link.port("bay1").open(|port| PacketSocket::open(port, None))?;
    let intruder = Node::Link.port("bay2").open(PacketSocket::open_send_only)?;

    let forged = stage.devices.trip();
    inject(stage, &intruder, &forged, "forged, with no seal", "link.unprotected")?;

    // The intruder holds a real trip back, or its altered copy would be just a replay.
    Node::Link.ip("link set bay2 type bridge_slave mcast_flood off")?;
    relay.send(&stage.devices.trip())?;
    let mut altered = next(stage, &tap, Class::Sealed)?;
    Node::Link.ip("link set bay2 type bridge_slave mcast_flood on")?;
    let signal = altered.len() - ICV_LEN - 1;
    altered[signal] ^= 1;
    inject(stage, &intruder, &altered, "real, with the trip bit flipped", "link.bad_icv")?;

    let first = stage.devices.trip();
    relay.send(&first)?;
    let recorded = next(stage, &tap, Class::Sealed)?;
    let mut arrived = vec![next(stage, &subscriber, Class::Goose)?];
    inject(stage, &intruder, &recorded, "real, recorded and sent again", "link.replay")?;

    // A false trip that had got through would be ahead of this one.
    let last = stage.devices.trip();
    relay.send(&last)?;
    arrived.push(next(stage, &subscriber, Class::Goose)?);
    match arrived == [first, last] {
        true => check(true, "the subscriber got the relay's own trips, and none of these"),
        false => check(false, "the subscriber got a trip that the relay did not send"),
    }
}

/// Sends `frame` to bay2, and checks the reason that its status gives for dropping it.
fn inject(
    stage: &mut Stage,
    intruder: &PacketSocket,
    frame: &[u8],
    what: &str,
    expected: &str,
) -> Result<()> {
    let before = stage.status(Node::Bay2)?.denied;
    intruder.send(frame)?;
    let reasons = stage.wait_for(&format!("bay2 to stop a trip that is {what}"), |stage| {
        let mut denied = stage.status(Node::Bay2)?.denied;
        denied.retain(|reason, count| before.get(reason) != Some(count));
        Ok((!denied.is_empty()).then(|| denied.into_keys().collect::<Vec<_>>()))
    })?;
    let line = format!("{:33} stopped by bay2 ({})", format!("{what}:"), reasons.join(", "));
    check(reasons.iter().any(|reason| reason == expected), &line)
}

fn next(stage: &mut Stage, socket: &PacketSocket, class: Class) -> Result<Vec<u8>> {
    let mut buffer = [0; 2048];
    stage.wait_for(&format!("a {} frame", class.name()), |_| {
        while let Some(length) = socket.receive(&mut buffer)? {
            if class_of(&buffer[..length]) == class {
                return Ok(Some(buffer[..length].to_vec()));
            }
        }
        Ok(None)
    })
}
