//! Which frames a network keeps in order.

use std::hash::{BuildHasher, Hash, Hasher};

use baywall_common::Class;
use etherparse::{LaxNetSlice, LaxSlicedPacket, TransportSlice};
use foldhash::quality::FixedState;

use crate::capture::behind_tags;

/// Equal for frames with the same addresses, VLAN tags and EtherType, and the same APPID or IP
/// flow. Priority queues and receive queues may reorder any others.
pub fn key(frame: &[u8], class: Class) -> u64 {
    let mut end = behind_tags(frame).map_or(frame.len(), |(_, payload)| payload);
    if matches!(class, Class::Goose | Class::Sv) {
        end += 2;
    }
    let mut hasher = FixedState::default().build_hasher();
    (class, &frame[..end.min(frame.len())]).hash(&mut hasher);
    if let Ok(packet) = LaxSlicedPacket::from_ethernet(frame) {
        match packet.net {
            Some(LaxNetSlice::Ipv4(ip)) => {
                (ip.header().source(), ip.header().destination()).hash(&mut hasher);
            }
            Some(LaxNetSlice::Ipv6(ip)) => {
                (ip.header().source(), ip.header().destination()).hash(&mut hasher);
            }
            _ => {}
        }
        match packet.transport {
            Some(TransportSlice::Tcp(tcp)) => {
                ("tcp", tcp.source_port(), tcp.destination_port()).hash(&mut hasher);
            }
            Some(TransportSlice::Udp(udp)) => {
                ("udp", udp.source_port(), udp.destination_port()).hash(&mut hasher);
            }
            _ => {}
        }
    }
    hasher.finish()
}
