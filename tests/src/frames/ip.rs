//! IPv4, IPv6 and what they carry. Addresses are text: `198.18.0.1:102`, `[2001:db8::1]:102`.
//! The last byte of an IP address picks the test device whose MAC address goes with it.

use std::net::{IpAddr, SocketAddr};

use super::{BROADCAST, Frame, device, ethernet};

pub const SYN: u8 = 0x02;
pub const ACK: u8 = 0x10;

pub fn tcp(from: &str, to: &str, flags: u8, payload: &[u8]) -> Frame {
    let (from, to) = (socket(from), socket(to));
    let header = [from.port(), to.port(), 0, 1, 0, 1, 0x5000 | u16::from(flags), 0xffff, 0, 0];
    let segment = [header.map(u16::to_be_bytes).as_flattened(), payload].concat();
    checksummed(from.ip(), to.ip(), 6, segment, 16)
}

pub fn udp(from: &str, to: &str, payload: &[u8]) -> Frame {
    let (from, to) = (socket(from), socket(to));
    let header = [from.port(), to.port(), 8 + payload.len() as u16, 0];
    let datagram = [header.map(u16::to_be_bytes).as_flattened(), payload].concat();
    checksummed(from.ip(), to.ip(), 17, datagram, 6)
}

/// An IP packet of any protocol.
pub fn ip(from: &str, to: &str, protocol: u8, payload: &[u8]) -> Frame {
    packet(address(from), address(to), protocol, payload)
}

/// An ARP request, not padded.
pub fn arp(from: &str, target: &str) -> Frame {
    let (from, target) = (octets(address(from)), octets(address(target)));
    let source = device(from[3]);
    let request = [&[0, 1, 8, 0, 6, 4, 0, 1][..], &source, &from, &[0; 6], &target].concat();
    ethernet(BROADCAST, source, 0x0806, &request)
}

pub fn neighbour_solicitation(from: &str, target: &str) -> Frame {
    let message = [&[135, 0, 0, 0, 0, 0, 0, 0][..], &octets(address(target))].concat();
    checksummed(address(from), address(target), 58, message, 2)
}

fn checksummed(from: IpAddr, to: IpAddr, protocol: u8, mut message: Vec<u8>, at: usize) -> Frame {
    // The pseudo-headers of the two versions have the same sum.
    let rest = [protocol.into(), message.len() as u16].map(u16::to_be_bytes);
    let sum = checksum(&[&octets(from), &octets(to), rest.as_flattened(), &message].concat());
    message[at..at + 2].copy_from_slice(&sum);
    packet(from, to, protocol, &message)
}

fn packet(from: IpAddr, to: IpAddr, protocol: u8, payload: &[u8]) -> Frame {
    let addresses = [octets(from), octets(to)].concat();
    let (ethertype, header) = if from.is_ipv4() {
        let [high, low] = (20 + payload.len() as u16).to_be_bytes();
        let fixed = [0x45, 0, high, low, 0, 0, 0x40, 0, 255, protocol];
        let sum = checksum(&[&fixed[..], &addresses].concat());
        (0x0800, [&fixed[..], &sum].concat())
    } else {
        let [high, low] = (payload.len() as u16).to_be_bytes();
        (0x86dd, vec![0x60, 0, 0, 0, high, low, protocol, 255])
    };
    let mac = |ip| device(*octets(ip).last().expect("an address has bytes"));
    ethernet(mac(to), mac(from), ethertype, &[&header, &addresses, payload].concat())
}

/// RFC 1071.
fn checksum(bytes: &[u8]) -> [u8; 2] {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    let sum: u32 = bytes.chunks(2).map(word).sum();
    let fold = |sum: u32| (sum & 0xffff) + (sum >> 16);
    (!(fold(fold(sum)) as u16)).to_be_bytes()
}

fn octets(ip: IpAddr) -> Vec<u8> {
    match ip {
        IpAddr::V4(ip) => ip.octets().to_vec(),
        IpAddr::V6(ip) => ip.octets().to_vec(),
    }
}

fn address(text: &str) -> IpAddr {
    text.parse().unwrap_or_else(|error| panic!("{text}: {error}"))
}

fn socket(text: &str) -> SocketAddr {
    text.parse().unwrap_or_else(|error| panic!("{text}: {error}"))
}
