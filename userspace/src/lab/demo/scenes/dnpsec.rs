//! A poll crosses the link encrypted, inside its own TCP connection.

use anyhow::Result;
use baywall_common::Class;

use super::Scene;
use crate::engine::class_of;
use crate::io::packet::PacketSocket;
use crate::lab::demo::check;
use crate::lab::demo::dnp3::{self, WHOLE};
use crate::lab::demo::network::{Node, OUTSTATIONS};
use crate::lab::demo::stage::{Stage, heard};
use crate::wire::dnp3::app::{READ, RESPONSE};

pub const SCENE: Scene = Scene { title: "DNP3 crosses the link encrypted (DNPsec)", play };

const ALLOWED: &str = "\
protect = 'gcm'
[[dnp3.allow]]
functions = ['read', 'response']
groups = [110]";

/// Short enough that no CRC cuts it.
const SECRET: &[u8] = b"secret";

fn play(stage: &mut Stage) -> Result<()> {
    let address = OUTSTATIONS[1];
    stage.set(["outside", "inside"].map(|from| dnp3::rule(address, from, ALLOWED)))?;
    let [link, inside] = [Node::Link.port("bay1"), Node::Subscriber.port("eth0")];
    let link = link.open(PacketSocket::open)?;
    let inside = inside.open(PacketSocket::open)?;
    let [mut master, mut outstation] = dnp3::connect(stage, address)?;

    // An octet string (g110), whose variation is its length.
    let request = [WHOLE, READ, 110, 0, 0x06];
    let response = [&[WHOLE, RESPONSE, 0, 0, 110, SECRET.len() as u8, 0x00, 0, 0], SECRET].concat();
    master.send(&request)?;
    let heard_request = outstation.receive(stage)?;
    outstation.send(&response)?;
    let is_whole = heard_request == request && master.receive(stage)? == response;
    check(is_whole, "a poll and its answer arrived unchanged")?;

    let [(packets, on_link), (_, at_master)] = [&link, &inside].map(|socket| {
        let packets: Vec<_> =
            heard(socket).filter(|frame| class_of(frame) == Class::Dnp3).collect();
        let shows = |packet: &&Vec<u8>| packet.windows(SECRET.len()).any(|part| part == SECRET);
        (packets.len(), packets.iter().filter(shows).count())
    });
    check(
        packets > 0 && on_link == 0 && at_master > 0,
        &format!(
            "the answer is readable at the master, and in {on_link} of {packets} packets on the link"
        ),
    )
}
