//! Turns a packet of each link type into the Ethernet frame that a port would have seen.

use baywall_common::frame::ethertype::{
    GOOSE, IPV4, IPV6, OLD_SERVICE_VLAN, SERVICE_VLAN, SV, VLAN,
};
use baywall_common::frame::protocol::TCP;

/// LINKTYPE_ETHERNET.
pub const ETHERNET: u16 = 1;

/// A smaller number in the EtherType's place is an 802.3 length.
const FIRST_ETHERTYPE: u16 = 0x0600;
const LONGEST_802_3: usize = 1500;
const IPV6_HEADER: usize = 40;
/// The packet type of a broadcast, in a cooked header.
const PACKET_BROADCAST: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Ethernet,
    Loopback,
    RawIp,
    Cooked,
    CookedV2,
}

impl Link {
    /// The numbers are tcpdump.org's LINKTYPE values.
    pub fn from_type(link_type: u16) -> Option<Link> {
        match link_type {
            ETHERNET => Some(Link::Ethernet),
            // NULL and LOOP.
            0 | 108 => Some(Link::Loopback),
            // RAW, the two numbers that it had in older files, IPV4 and IPV6.
            101 | 12 | 14 | 228 | 229 => Some(Link::RawIp),
            113 => Some(Link::Cooked),
            276 => Some(Link::CookedV2),
            _ => None,
        }
    }

    /// Whether [`Link::frame`] would only copy `data`.
    #[inline]
    pub fn is_verbatim(self, data: &[u8], original: usize) -> bool {
        self == Link::Ethernet && data.len() == original && offloaded(data).is_none()
    }

    /// Builds the frame in `frame`, padded to its `original` length, which is at least that of
    /// `data`. Returns how much of it is not padding.
    pub fn frame(self, data: &[u8], original: usize, frame: &mut Vec<u8>) -> usize {
        frame.clear();
        if self == Link::Ethernet {
            frame.extend_from_slice(data);
        } else if let Some((header, payload)) = self.split(data) {
            let ethertype = match header.protocol {
                FIRST_ETHERTYPE.. => header.protocol,
                _ => payload.len().min(LONGEST_802_3) as u16,
            };
            frame.extend_from_slice(&header.destination);
            frame.extend_from_slice(&header.source);
            frame.extend_from_slice(&ethertype.to_be_bytes());
            frame.extend_from_slice(payload);
        }
        let captured = frame.len();
        frame.resize(captured + original - data.len(), 0);
        mend_offloaded_length(frame);
        captured
    }

    /// `None` if the packet ends inside its link header.
    fn split(self, data: &[u8]) -> Option<(Header, &[u8])> {
        match self {
            Link::Ethernet => None,
            Link::RawIp => Some((Header::ip(data), data)),
            Link::Loopback => match data.split_first_chunk::<4>()? {
                // AF_INET, then AF_INET6 on each system, in the capturing host's byte order.
                ([family, 0, 0, 0] | [0, 0, 0, family], payload)
                    if matches!(family, 2 | 10 | 23 | 24 | 28 | 30) =>
                {
                    Some((Header::ip(payload), payload))
                }
                (_, payload) => Some((Header::default(), payload)),
            },
            Link::Cooked => {
                let (&[_, kind, _, _, _, length, ref address @ .., high, low], payload) =
                    data.split_first_chunk::<16>()?;
                Some((Header::cooked(kind, length, address, [high, low]), payload))
            }
            Link::CookedV2 => {
                let (&[high, low, _, _, _, _, _, _, _, _, kind, length, ref address @ ..], payload) =
                    data.split_first_chunk::<20>()?;
                Some((Header::cooked(kind, length, address, [high, low]), payload))
            }
        }
    }
}

/// Whether the frame is GOOSE or SV.
pub fn is_stream(frame: &[u8]) -> bool {
    matches!(behind_tags(frame), Some((GOOSE | SV, _)))
}

#[derive(Default)]
struct Header {
    destination: [u8; 6],
    source: [u8; 6],
    protocol: u16,
}

impl Header {
    fn ip(packet: &[u8]) -> Header {
        let protocol = match packet.first().map(|byte| byte >> 4) {
            Some(4) => IPV4,
            Some(6) => IPV6,
            _ => 0,
        };
        Header { protocol, ..Header::default() }
    }

    fn cooked(kind: u8, address_length: u8, address: &[u8; 8], protocol: [u8; 2]) -> Header {
        let [source @ .., _, _] = *address;
        Header {
            destination: if kind == PACKET_BROADCAST { [0xff; 6] } else { [0; 6] },
            source: if address_length == 6 { source } else { [0; 6] },
            protocol: u16::from_be_bytes(protocol),
        }
    }
}

/// The EtherType behind any VLAN tags, and where its payload starts.
pub fn behind_tags(frame: &[u8]) -> Option<(u16, usize)> {
    let mut at = 12;
    loop {
        let ethertype = u16::from_be_bytes(*frame.get(at..)?.first_chunk()?);
        if !matches!(ethertype, VLAN | SERVICE_VLAN | OLD_SERVICE_VLAN) {
            return Some((ethertype, at + 2));
        }
        at += 4;
    }
}

/// A host that leaves TCP segmentation to its NIC may record its own packets with an IP length
/// of zero, for the NIC to fill in. Of such a frame, returns what [`behind_tags`] does.
#[inline]
fn offloaded(frame: &[u8]) -> Option<(u16, usize)> {
    behind_tags(frame).filter(|&(ethertype, start)| match (ethertype, &frame[start..]) {
        (IPV4, [0x45..=0x4f, _, 0, 0, _, _, _, _, _, TCP, ..]) => true,
        (IPV6, packet @ [0x60..=0x6f, _, _, _, 0, 0, TCP, ..]) => packet.len() > IPV6_HEADER,
        _ => false,
    })
}

fn mend_offloaded_length(frame: &mut [u8]) {
    let Some((ethertype, start)) = offloaded(frame) else { return };
    let packet = &mut frame[start..];
    let Ok(length) = u16::try_from(packet.len()) else { return };
    let header_length = 4 * usize::from(packet[0] & 0xf);
    if ethertype == IPV6 {
        packet[4..6].copy_from_slice(&(length - IPV6_HEADER as u16).to_be_bytes());
    } else if let Some(header) = packet.get_mut(..header_length) {
        header[2..4].copy_from_slice(&length.to_be_bytes());
        header[10..12].fill(0);
        let checksum = etherparse::checksum::Sum16BitWords::new().add_slice(header);
        header[10..12].copy_from_slice(&checksum.ones_complement().to_ne_bytes());
    }
}
