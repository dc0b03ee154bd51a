//! bay1 reads the relay's messages. It stops those that are not meant for service, and only
//! reports an oddity.

use anyhow::Result;
use baywall_common::Class;

use super::Scene;
use crate::io::packet::PacketSocket;
use crate::lab::demo::check;
use crate::lab::demo::devices::Devices;
use crate::lab::demo::network::Node;
use crate::lab::demo::stage::Stage;

pub const SCENE: Scene = Scene { title: "The relay's own messages are supervised", play };

const JUMP: &str = "goose.st_num_jump";

fn play(stage: &mut Stage) -> Result<()> {
    let [bay1, bay2] = Devices::rules();
    stage.set([bay1 + "conf_rev = 1\ndeny = ['test']\n", bay2])?;
    let relay = Node::Publisher.port("eth0").open(PacketSocket::open_send_only)?;
    let subscriber = Node::Subscriber.port("eth0").open(PacketSocket::open)?;
    relay.send(&stage.devices.trip())?;
    stage.next(&subscriber, Class::Goose)?;

    let faults = [
        (
            "a trip in test mode",
            stage.devices.faulty_trip(|pdu| pdu.test = true),
            "goose.test_denied",
        ),
        (
            "a trip of another configuration",
            stage.devices.faulty_trip(|pdu| pdu.conf_rev = 2),
            "goose.wrong_revision",
        ),
    ];
    for (what, frame, expected) in faults {
        stage.check_stopped(Node::Bay1, what, expected, || relay.send(&frame))?;
    }

    // Those before the last are never sent.
    let (_, late) = stage.devices.trips(5, 0).swap_remove(4);
    relay.send(&late)?;
    let arrived = stage.next(&subscriber, Class::Goose)?;
    stage.wait_for(JUMP, |stage| Ok(stage.status(Node::Bay1)?.alerts.get(JUMP).map(drop)))?;
    check(
        arrived == late,
        &format!("{:33} delivered, with an alert ({JUMP})", "a trip that skips state numbers:"),
    )
}
