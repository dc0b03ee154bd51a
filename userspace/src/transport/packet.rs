//! Reads an IP packet, and the TCP segment or UDP datagram in it.

use std::net::IpAddr;

use baywall_common::frame::{Frame, Ip, ethertype, protocol};
use baywall_common::{Cause, Reason as Flaw};
use smoltcp::wire::{Ipv4Packet, Ipv6Packet, TcpPacket, UdpPacket};

use super::Reason;

pub const IPV4_HEADER: usize = 20;
pub const IPV6_HEADER: usize = 40;
pub const IPV6_FRAGMENT_HEADER: usize = 8;
pub const UDP_HEADER: usize = 8;

const IPV4_END_OF_OPTIONS: u8 = 0;
const IPV4_NO_OPERATION: u8 = 1;
const IPV4_LOOSE_ROUTE: u8 = 131;
const IPV4_STRICT_ROUTE: u8 = 137;

/// An IP packet, or a datagram that was put together from several.
#[derive(Clone, Copy)]
pub struct Packet<'a> {
    /// The frame as it came. A datagram that was put together from fragments has none.
    pub frame: Option<&'a [u8]>,
    /// The Ethernet header, with its tags and EtherType.
    pub ethernet: &'a [u8],
    pub source: IpAddr,
    pub destination: IpAddr,
    pub traffic_class: u8,
    pub hop_limit: u8,
    pub protocol: u8,
    pub fragment: Option<Place>,
    /// What follows the IP headers, without Ethernet padding or a PRP trailer.
    pub body: &'a [u8],
    /// Empty for IPv6.
    ipv4_header: &'a [u8],
    is_source_routed: bool,
}

/// Where a fragment belongs.
#[derive(Clone, Copy)]
pub struct Place {
    pub datagram: u32,
    pub offset: usize,
    pub is_last: bool,
}

/// A TCP segment or a UDP datagram. A datagram has only ports and a payload.
#[derive(Clone, Copy, Default)]
pub struct Unit<'a> {
    pub source_port: u16,
    pub destination_port: u16,
    pub sequence: u32,
    pub ack: Option<u32>,
    pub syn: bool,
    pub fin: bool,
    pub rst: bool,
    pub payload: &'a [u8],
}

impl<'a> Packet<'a> {
    #[inline]
    pub fn read(bytes: &'a [u8], frame: &Frame) -> Result<Packet<'a>, Flaw> {
        let (ethernet, ip) = bytes.split_at_checked(frame.payload).ok_or(Flaw::IpMalformed)?;
        let mut packet = Packet {
            frame: Some(bytes),
            ethernet,
            source: Ip::address(frame.ip.source),
            destination: Ip::address(frame.ip.destination),
            traffic_class: 0,
            hop_limit: 0,
            protocol: 0,
            fragment: None,
            body: &[],
            ipv4_header: &[],
            is_source_routed: false,
        };
        let read = match frame.ethertype {
            ethertype::IPV4 => packet.read_v4(ip),
            _ => packet.read_v6(ip),
        };
        read.map(|()| packet).ok_or(Flaw::IpMalformed)
    }

    #[inline]
    pub fn is_tcp(&self) -> bool {
        self.protocol == protocol::TCP
    }

    /// The packet must not be a fragment.
    #[inline]
    pub fn unit(&self) -> Result<Unit<'a>, Flaw> {
        match self.protocol {
            protocol::TCP => {
                let tcp = TcpPacket::new_checked(self.body).map_err(|_| Flaw::IpMalformed)?;
                Ok(Unit {
                    source_port: tcp.src_port(),
                    destination_port: tcp.dst_port(),
                    sequence: tcp.seq_number().0 as u32,
                    ack: tcp.ack().then(|| tcp.ack_number().0 as u32),
                    syn: tcp.syn(),
                    fin: tcp.fin(),
                    rst: tcp.rst(),
                    payload: tcp.payload(),
                })
            }
            protocol::UDP => {
                let udp = UdpPacket::new_checked(self.body).map_err(|_| Flaw::IpMalformed)?;
                Ok(Unit {
                    source_port: udp.src_port(),
                    destination_port: udp.dst_port(),
                    payload: udp.payload(),
                    ..Unit::default()
                })
            }
            _ => Err(Flaw::IpMalformed),
        }
    }

    /// Checks what its receiver would. The checksum of a fragment's datagram has to wait.
    pub fn verify(&self) -> Result<(), Cause> {
        if self.is_source_routed {
            return Err(Reason::SourceRoute.into());
        }
        let (source, destination) = (self.source.into(), self.destination.into());
        let is_header_sound = self.ipv4_header.is_empty()
            || Ipv4Packet::new_unchecked(self.ipv4_header).verify_checksum();
        let is_body_sound = match self.fragment {
            Some(_) => Ok(true),
            None if self.is_tcp() => TcpPacket::new_checked(self.body)
                .map(|tcp| tcp.verify_checksum(&source, &destination)),
            // Only over IPv4 may a datagram go without a checksum (RFC 8200, 8.1).
            None => UdpPacket::new_checked(self.body).map(|udp| {
                udp.verify_checksum(&source, &destination)
                    && (udp.checksum() != 0 || self.source.is_ipv4())
            }),
        };
        match is_body_sound.map_err(|_| Flaw::IpMalformed)? && is_header_sound {
            true => Ok(()),
            false => Err(Reason::Checksum.into()),
        }
    }

    /// The datagram of which this fragment was the last to come.
    pub fn completed(&self, body: &'a [u8]) -> Packet<'a> {
        Packet { frame: None, fragment: None, body, ..*self }
    }

    #[inline]
    fn read_v4(&mut self, bytes: &'a [u8]) -> Option<()> {
        let ip = Ipv4Packet::new_checked(bytes).ok()?;
        (self.ipv4_header, self.body) = (&bytes[..ip.header_len().into()], ip.payload());
        (self.traffic_class, self.hop_limit) = (ip.dscp() << 2, ip.hop_limit());
        self.protocol = ip.next_header().into();
        self.note_fragment(ip.ident().into(), ip.frag_offset(), ip.more_frags());
        let mut options = self.ipv4_header.get(IPV4_HEADER..)?;
        loop {
            options = match *options {
                [] | [IPV4_END_OF_OPTIONS, ..] => return Some(()),
                [IPV4_NO_OPERATION, ..] => &options[1..],
                [kind, length @ 2..=u8::MAX, ..] => {
                    self.is_source_routed |= matches!(kind, IPV4_LOOSE_ROUTE | IPV4_STRICT_ROUTE);
                    options.get(length.into()..)?
                }
                _ => return None,
            };
        }
    }

    fn read_v6(&mut self, bytes: &'a [u8]) -> Option<()> {
        let ip = Ipv6Packet::new_checked(bytes).ok()?;
        // The two low bits are ECN, which the splice does not negotiate.
        (self.traffic_class, self.hop_limit) = (ip.traffic_class() & !3, ip.hop_limit());
        (self.protocol, self.body) = (ip.next_header().into(), ip.payload());
        while self.fragment.is_none() {
            let length = match self.protocol {
                protocol::FRAGMENT => {
                    let [_, _, high, low, a, b, c, d] = *self.body.first_chunk()?;
                    let offset = u16::from_be_bytes([high, low]) & !7;
                    self.note_fragment(u32::from_be_bytes([a, b, c, d]), offset, low & 1 != 0);
                    IPV6_FRAGMENT_HEADER
                }
                protocol::AUTHENTICATION => (usize::from(*self.body.get(1)?) + 2) * 4,
                protocol::HOP_BY_HOP | protocol::ROUTING | protocol::DESTINATION_OPTIONS => {
                    self.is_source_routed |= self.protocol == protocol::ROUTING;
                    (usize::from(*self.body.get(1)?) + 1) * 8
                }
                _ => break,
            };
            (self.protocol, self.body) = (self.body[0], self.body.get(length..)?);
        }
        Some(())
    }

    fn note_fragment(&mut self, datagram: u32, offset: u16, more: bool) {
        if offset != 0 || more {
            self.fragment = Some(Place { datagram, offset: offset.into(), is_last: !more });
        }
    }
}

impl Unit<'_> {
    /// True for the first segment of a handshake.
    pub fn opens(&self) -> bool {
        self.syn && self.ack.is_none() && !self.rst && !self.fin
    }

    /// The sequence number that follows this segment.
    pub fn end(&self) -> u32 {
        let length = self.payload.len() as u32 + u32::from(self.syn) + u32::from(self.fin);
        self.sequence.wrapping_add(length)
    }
}
