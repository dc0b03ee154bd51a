//! Frames from imaginary hosts, for tests and benchmarks. They are built by another library than
//! the one that reads them.

use std::net::{IpAddr, SocketAddr};

use etherparse::{PacketBuilder, PacketBuilderStep};

use super::Unit;
use crate::keys::Entropy;

/// One direction between two hosts. A host's MAC address ends in the last byte of its IP address.
#[derive(Clone, Copy)]
pub struct Route {
    pub from: SocketAddr,
    pub to: SocketAddr,
}

pub struct Seeded(pub fastrand::Rng);

impl Route {
    pub fn new(from: &str, to: &str) -> Route {
        Route { from: from.parse().expect("an address"), to: to.parse().expect("an address") }
    }

    pub fn back(self) -> Route {
        Route { from: self.to, to: self.from }
    }

    /// The ports in `segment` are not used.
    pub fn tcp(self, segment: Unit<'_>) -> Vec<u8> {
        let mut header =
            etherparse::TcpHeader::new(self.from.port(), self.to.port(), segment.sequence, 0xffff);
        (header.syn, header.fin, header.rst) = (segment.syn, segment.fin, segment.rst);
        header.ack = segment.ack.is_some();
        header.acknowledgment_number = segment.ack.unwrap_or(0);
        let mut frame = Vec::new();
        self.ip().tcp_header(header).write(&mut frame, segment.payload).expect("it fits");
        frame
    }

    pub fn udp(self, payload: &[u8]) -> Vec<u8> {
        let mut frame = Vec::new();
        let builder = self.ip().udp(self.from.port(), self.to.port());
        builder.write(&mut frame, payload).expect("it fits");
        frame
    }

    fn ip(self) -> PacketBuilderStep<etherparse::IpHeaders> {
        let mac = |host: SocketAddr| match host.ip() {
            IpAddr::V4(ip) => [2, 0, 0, 0, 0, ip.octets()[3]],
            IpAddr::V6(ip) => [2, 0, 0, 0, 0, ip.octets()[15]],
        };
        let ethernet = PacketBuilder::ethernet2(mac(self.from), mac(self.to));
        match (self.from.ip(), self.to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => ethernet.ipv4(from.octets(), to.octets(), 64),
            (IpAddr::V6(from), IpAddr::V6(to)) => ethernet.ipv6(from.octets(), to.octets(), 64),
            _ => panic!("the hosts are of different IP versions"),
        }
    }
}

impl Entropy for Seeded {
    fn fill(&mut self, bytes: &mut [u8]) {
        self.0.fill(bytes);
    }
}

/// Reads a frame that must be a sound TCP segment or UDP datagram.
pub fn read(frame: &[u8]) -> (super::Packet<'_>, Unit<'_>) {
    let class = baywall_common::frame::classify(&frame);
    assert_eq!(class.flaw, None);
    let packet = super::Packet::read(frame, &class).expect("an IP packet");
    assert_eq!(packet.verify(), Ok(()));
    (packet, packet.unit().expect("a segment or datagram"))
}
