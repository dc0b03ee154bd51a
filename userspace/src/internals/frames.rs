//! Valid frames, and a policy with every kind of Ethernet rule, for tests and benchmarks.

use std::net::SocketAddr;
use std::path::Path;

use baywall_common::frame::ethertype;
use baywall_common::{Cause, Port};
use etherparse::PacketBuilder;

use crate::engine::Sink;
use crate::policy::Policy;
use crate::wire::{goose, sv};

pub const PUBLISHER: [u8; 6] = [2, 0, 0, 0, 0, 1];

/// Stream `n` has APPID `n`, and a destination that ends in `n`.
pub const POLICY: &str = "
version = 1
name = 'a'
peer = [{ name = 'b', key_file = 'unused' }]
goose = [
  { destination = '01:0c:cd:01:00:01', appid = 1 },
  { destination = '01:0c:cd:01:00:02', appid = 2, source = '02:00:00:00:00:09' },
  { destination = '01:0c:cd:01:00:03', appid = 3, vlan = 10, from = 'inside' },
  { destination = '01:0c:cd:01:00:04', appid = 4, gocb_ref = 'one' },
  { destination = '01:0c:cd:01:00:04', appid = 4, gocb_ref = 'two', from = 'inside' },
  { destination = '01:0c:cd:01:00:05', appid = 5, protect = 'gmac' },
]
sv = [
  { destination = '01:0c:cd:04:00:01', appid = 1 },
  { destination = '01:0c:cd:04:00:02', appid = 2, sv_id = 'unit' },
]
ethertype = [{ ethertype = 0x88cc, from = 'inside' }]
ip = [{ server.ip = '2001:db8::2', protocol = 'udp', port = 123 }]
mms = [
  { client.ip = '198.18.0.1', server.ip = '198.18.0.2', from = 'outside' },
  { client.ip = '198.18.0.1', server.ip = '198.18.0.3', services = ['read'] },
]
[[dnp3]]
master = { ip = '198.18.0.1', address = 1 }
outstation = { ip = '198.18.0.2', address = 10, port = 20001 }
allow = [{ functions = ['read', 'response'] }]
[[dnp3]]
master = { ip = '2001:db8::1', address = 1 }
outstation = { ip = '2001:db8::2', address = 10 }
transport = 'udp'
allow = [{ functions = ['read', 'response'] }]
";

/// Keeps the last frame that left.
#[derive(Default)]
pub struct Wire(pub Vec<u8>);

impl Sink for Wire {
    fn send(
        &mut self,
        _: Port,
        write: impl FnOnce(&mut [u8]) -> Result<usize, Cause>,
    ) -> Result<(), Cause> {
        self.0.resize(2048, 0);
        let length = write(&mut self.0).inspect_err(|_| self.0.clear())?;
        self.0.truncate(length);
        Ok(())
    }
}

pub fn policy(text: &str) -> Policy {
    Policy::parse(text.as_bytes(), Path::new("policy.toml")).expect("the policy is valid")
}

pub fn ethernet(destination: [u8; 6], ethertype: u16, payload: &[u8]) -> Vec<u8> {
    [&destination[..], &PUBLISHER, &ethertype.to_be_bytes(), payload].concat()
}

pub fn goose(stream: u16, reference: &str, number: u16) -> Vec<u8> {
    let [high, low] = stream.to_be_bytes();
    let mut frame = ethernet([1, 0x0c, 0xcd, 1, high, low], ethertype::GOOSE, &[]);
    let pdu = goose::Pdu {
        header: goose::Header::new(stream),
        gocb_ref: reference.as_bytes(),
        time_allowed_to_live: 2000,
        dat_set: b"PROT/LLN0$Trips",
        st_num: 1,
        sq_num: number.into(),
        entries: 1,
        all_data: &[0x83, 1, 1],
        ..Default::default()
    };
    pdu.write(&mut frame);
    frame
}

pub fn sv(stream: u8, id: &str, number: u16) -> Vec<u8> {
    let mut frame = ethernet([1, 0x0c, 0xcd, 4, 0, stream], ethertype::SV, &[]);
    let asdu = sv::Asdu {
        sv_id: id.as_bytes(),
        smp_cnt: number,
        smp_synch: 2,
        data: &[0; 64],
        ..Default::default()
    };
    sv::write(goose::Header::new(stream.into()), &[asdu], &mut frame);
    frame
}

/// Puts a VLAN or HSR tag in front of a frame's EtherType.
pub fn tagged(tag: &[u8], frame: &[u8]) -> Vec<u8> {
    [&frame[..12], tag, &frame[12..]].concat()
}

/// A TCP SYN, or else a UDP datagram.
pub fn ip(from: &str, to: &str, datagram: Option<&[u8]>) -> Vec<u8> {
    let link = PacketBuilder::ethernet2(PUBLISHER, [2, 0, 0, 0, 0, 2]);
    let [from, to]: [SocketAddr; 2] = [from, to].map(|end| end.parse().expect("it is an address"));
    let packet = match (from, to) {
        (SocketAddr::V4(from), SocketAddr::V4(to)) => {
            link.ipv4(from.ip().octets(), to.ip().octets(), 64)
        }
        (SocketAddr::V6(from), SocketAddr::V6(to)) => {
            link.ipv6(from.ip().octets(), to.ip().octets(), 64)
        }
        _ => panic!("the ends are of different IP versions"),
    };
    let mut frame = Vec::new();
    let written = match datagram {
        Some(payload) => packet.udp(from.port(), to.port()).write(&mut frame, payload),
        None => packet.tcp(from.port(), to.port(), 1, 4096).syn().write(&mut frame, &[]),
    };
    written.expect("the packet is short");
    frame
}
