//! The Ethernet and IP headers of what the appliance sends in a device's name.

use std::net::IpAddr;

use baywall_common::frame::ethertype;
use baywall_common::frame::protocol::FRAGMENT;
use smoltcp::wire::Ipv4Packet;

use super::packet::{IPV4_HEADER, IPV6_FRAGMENT_HEADER, IPV6_HEADER, Packet, Place};

/// Two addresses, two VLAN tags and the EtherType.
const MAX_ETHERNET: usize = 22;
const ADDRESSES: usize = 12;
const VLAN_TAG: usize = 4;
const HSR_TAG: usize = 6;
const DEFAULT_HOP_LIMIT: u8 = 64;
const ALL_NODES: [u8; 6] = [0x33, 0x33, 0, 0, 0, 1];

/// The headers for one direction, taken from a packet that went that way or the other.
#[derive(Clone, Copy)]
pub struct Envelope {
    ethernet: [u8; MAX_ETHERNET],
    ethernet_length: usize,
    /// The packet that it was taken from had an HSR tag. That is left out: its sequence number
    /// belongs to the sender, and a receiver would discard a second frame with the same one.
    pub had_hsr_tag: bool,
    pub source: IpAddr,
    pub destination: IpAddr,
    traffic_class: u8,
    hop_limit: u8,
}

impl Envelope {
    /// For packets that go the way that this one does.
    pub fn like(packet: &Packet<'_>) -> Envelope {
        let mut envelope = Envelope {
            ethernet: [0; MAX_ETHERNET],
            ethernet_length: 0,
            had_hsr_tag: false,
            source: packet.source,
            destination: packet.destination,
            traffic_class: packet.traffic_class,
            hop_limit: packet.hop_limit,
        };
        let (addresses, mut tags) = packet.ethernet.split_at(ADDRESSES);
        envelope.push(addresses);
        while tags.len() > 2 {
            let is_hsr = tags.starts_with(&ethertype::HSR.to_be_bytes());
            let (tag, rest) = tags.split_at(if is_hsr { HSR_TAG } else { VLAN_TAG });
            envelope.push(if is_hsr { &[] } else { tag });
            envelope.had_hsr_tag |= is_hsr;
            tags = rest;
        }
        envelope.push(tags);
        envelope
    }

    /// For answers.
    pub fn reversed(mut self) -> Envelope {
        let was_to_group = self.ethernet[0] & 1 != 0;
        self.ethernet[..ADDRESSES].rotate_left(6);
        let (source, destination) = (self.destination, self.source);
        let answer = Envelope { source, destination, hop_limit: DEFAULT_HOP_LIMIT, ..self };
        if was_to_group { answer.sent_for(source) } else { answer }
    }

    /// In the name of a host whose MAC address is not known. It gets one made from its IP address.
    pub fn sent_for(mut self, source: IpAddr) -> Envelope {
        self.ethernet[6..ADDRESSES].copy_from_slice(&stand_in(source));
        Envelope { source, ..self }
    }

    /// No host listens to a stand-in address. If this is for one, gives the envelope that does
    /// reach the host: with the address that it was `heard` from, or else that of all hosts.
    pub fn past_stand_in(mut self, heard: Option<&Envelope>) -> Option<Envelope> {
        if self.ethernet[..6] != stand_in(self.destination) {
            return None;
        }
        let everyone = if self.destination.is_ipv4() { &[0xff; 6] } else { &ALL_NODES };
        self.ethernet[..6].copy_from_slice(heard.map_or(everyone, |it| &it.ethernet[6..ADDRESSES]));
        Some(self)
    }

    pub fn ethernet(&self) -> &[u8] {
        &self.ethernet[..self.ethernet_length]
    }

    /// Appends an IP packet. IPv4 routers may fragment it, since no ICMP message would reach us.
    pub fn write_ip(&self, protocol: u8, place: Place, body: &[u8], out: &mut Vec<u8>) {
        let is_whole = place.offset == 0 && place.is_last;
        let (offset, more) = (place.offset as u16, u16::from(!place.is_last));
        match (self.source, self.destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let start = out.len();
                out.extend([0x45, self.traffic_class]);
                out.extend(((IPV4_HEADER + body.len()) as u16).to_be_bytes());
                out.extend((place.datagram as u16).to_be_bytes());
                out.extend((more << 13 | offset >> 3).to_be_bytes());
                out.extend([self.hop_limit, protocol, 0, 0]);
                out.extend(source.octets());
                out.extend(destination.octets());
                Ipv4Packet::new_unchecked(&mut out[start..]).fill_checksum();
            }
            (source, destination) => {
                out.extend((6 << 28 | u32::from(self.traffic_class) << 20).to_be_bytes());
                let extension = if is_whole { 0 } else { IPV6_FRAGMENT_HEADER };
                out.extend(((extension + body.len()) as u16).to_be_bytes());
                out.extend([if is_whole { protocol } else { FRAGMENT }, self.hop_limit]);
                out.extend(octets(source));
                out.extend(octets(destination));
                if !is_whole {
                    out.extend([protocol, 0]);
                    out.extend((offset | more).to_be_bytes());
                    out.extend(place.datagram.to_be_bytes());
                }
            }
        }
        out.extend_from_slice(body);
    }

    /// The length of the IP header of a whole packet.
    pub fn ip_header(&self) -> usize {
        if self.source.is_ipv4() { IPV4_HEADER } else { IPV6_HEADER }
    }

    fn push(&mut self, bytes: &[u8]) {
        self.ethernet[self.ethernet_length..][..bytes.len()].copy_from_slice(bytes);
        self.ethernet_length += bytes.len();
    }
}

/// A locally administered MAC address.
fn stand_in(host: IpAddr) -> [u8; 6] {
    let [.., a, b, c, d] = octets(host);
    [0x02, 0xba, a, b, c, d]
}

fn octets(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(v4) => v4.to_ipv6_mapped().octets(),
        IpAddr::V6(v6) => v6.octets(),
    }
}
