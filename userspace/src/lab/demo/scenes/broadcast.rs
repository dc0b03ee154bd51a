//! bay2 signs the master's broadcast, and bay1 lets only that through.

use std::net::{Ipv4Addr, UdpSocket};

use anyhow::Result;
use etherparse::PacketBuilder;

use super::Scene;
use crate::io::packet::PacketSocket;
use crate::lab::demo::check;
use crate::lab::demo::dnp3::{self, PORT, WHOLE};
use crate::lab::demo::network::{MASTER, Node, OUTSTATIONS};
use crate::lab::demo::stage::{Stage, heard};
use crate::wire::dnp3::app::IMMEDIATE_FREEZE_NO_ACK;
use crate::wire::dnp3::transport;

pub const SCENE: Scene = Scene { title: "A DNP3 broadcast is authenticated", play };

const ALLOWED: &str = "\
transport = 'udp'
broadcast = 'sab'
[[dnp3.allow]]
functions = ['immediate_freeze_no_ack']";

const ALL_STATIONS: u16 = 0xffff;
const EVERYONE: [u8; 6] = [0xff; 6];
/// Where an Ethernet frame with IPv4 and UDP has its destination port.
const TO_PORT: usize = 36;

fn play(stage: &mut Stage) -> Result<()> {
    stage.set(["outside", "inside"].map(|from| dnp3::rule(OUTSTATIONS[0], from, ALLOWED)))?;
    let master = Node::Subscriber.open(|| UdpSocket::bind((MASTER, PORT)))?;
    let outstation = Node::Publisher.open(|| UdpSocket::bind((Ipv4Addr::UNSPECIFIED, PORT)))?;
    master.set_broadcast(true)?;
    outstation.set_nonblocking(true)?;
    let tap = Node::Link.port("bay2").open(PacketSocket::open)?;
    let intruder = Node::Link.port("bay1").open(PacketSocket::open_send_only)?;
    let cross = |stage: &mut Stage, sent: Vec<u8>| {
        master.send_to(&sent, (Ipv4Addr::BROADCAST, PORT))?;
        let mut buffer = [0; 2048];
        let length = stage
            .wait_for("the broadcast", |_| Ok(dnp3::unless_idle(outstation.recv(&mut buffer))?))?;
        anyhow::Ok(buffer[..length] == sent)
    };

    check(cross(stage, freeze(0))?, "\"freeze all counters\" reached the outstation unchanged")?;
    let is_broadcast = |frame: &Vec<u8>| {
        frame.starts_with(&EVERYONE) && frame.get(TO_PORT..TO_PORT + 2) == Some(&PORT.to_be_bytes())
    };
    let recorded =
        stage.wait_for("the signed broadcast", |_| Ok(heard(&tap).filter(is_broadcast).last()))?;

    let mut forged = Vec::new();
    PacketBuilder::ethernet2([2, 0, 0, 0, 0, 0x66], EVERYONE)
        .ipv4(MASTER.octets(), Ipv4Addr::BROADCAST.octets(), 64)
        .udp(PORT, PORT)
        .write(&mut forged, &freeze(9))?;
    for (what, frame, expected) in [
        ("recorded and sent again", recorded, "auth.replay"),
        ("forged in the master's name", forged, "auth.unsigned"),
    ] {
        stage.check_stopped(Node::Bay1, what, expected, || intruder.send(&frame))?;
    }
    check(cross(stage, freeze(1))?, "the next that the outstation heard was the master's own")
}

fn freeze(mut sequence: u8) -> Vec<u8> {
    let request = [WHOLE | sequence, IMMEDIATE_FREEZE_NO_ACK, 20, 0, 0x06];
    transport::frames(dnp3::request_header(ALL_STATIONS), &request, &mut sequence)
}
