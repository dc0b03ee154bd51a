//! A conversation's way out, for the length of one call.

use baywall_common::frame::protocol;
use baywall_common::{Nanos, Port};
use smoltcp::wire::{TcpPacket, TcpSeqNumber, UdpPacket};

use super::envelope::Envelope;
use super::packet::{IPV6_FRAGMENT_HEADER, Place, UDP_HEADER, Unit};
use crate::policy::Protect;
use crate::record::{Detail, Record};
use crate::stage::End;

/// The longest IP packet that the appliance makes.
pub const MTU: usize = 1500;
/// Not every driver pads what XDP sends.
const MIN_FRAME: usize = 60;
/// The most that fits in an IPv4 packet.
const MAX_DATAGRAM: usize = 65_507;
const TCP_HEADER: usize = 20;
/// Every IPv6 path carries this much, and routers there do not fragment (RFC 8200, 5).
const IPV6_MIN_MTU: usize = 1280;

/// Sends a whole Ethernet frame. The protection holds only on the outside port.
pub type Emit<'a> = dyn FnMut(Port, &[u8], Protect, &mut Record) + 'a;

pub struct Wire<'a> {
    pub now: Nanos,
    pub record: &'a mut Record,
    pub emit: &'a mut Emit<'a>,
    pub buffers: &'a mut Buffers,
    pub client_port: Port,
    pub protect: Protect,
}

/// Working space that all conversations share.
#[derive(Default)]
pub struct Buffers {
    frame: Vec<u8>,
    /// The packets that go into and come out of a TCP stack.
    pub(super) inbound: Vec<u8>,
    pub(super) outbound: Vec<u8>,
    /// The identification of the last IP packet.
    datagram: u32,
}

impl Wire<'_> {
    pub fn send_frame(&mut self, to: End, frame: &[u8]) {
        let port = self.port(to);
        (self.emit)(port, frame, self.protect, self.record);
    }

    /// Sends an IP packet, in fragments if it is too long.
    pub fn send(&mut self, to: End, envelope: &Envelope, protocol: u8, body: &[u8]) {
        let step = match envelope.ip_header() {
            header if header + body.len() <= MTU => body.len(),
            header if envelope.source.is_ipv4() => MTU - header,
            header => IPV6_MIN_MTU - header - IPV6_FRAGMENT_HEADER,
        };
        let port = self.port(to);
        let Buffers { frame, datagram, .. } = self.buffers;
        *datagram = datagram.wrapping_add(1);
        for (index, piece) in body.chunks(step).enumerate() {
            let offset = index * step;
            let place = Place { datagram: *datagram, offset, is_last: offset + step >= body.len() };
            frame.clear();
            frame.extend_from_slice(envelope.ethernet());
            envelope.write_ip(protocol, place, piece, frame);
            frame.resize(frame.len().max(MIN_FRAME), 0);
            (self.emit)(port, frame, self.protect, self.record);
        }
    }

    /// Sends an acknowledgement or a reset: the header of `segment`, with no other flag.
    pub fn send_bare(&mut self, to: End, envelope: &Envelope, segment: Unit<'_>, window: u16) {
        let mut tcp = TcpPacket::new_unchecked([0; TCP_HEADER]);
        tcp.set_src_port(segment.source_port);
        tcp.set_dst_port(segment.destination_port);
        tcp.set_seq_number(TcpSeqNumber(segment.sequence as i32));
        tcp.set_ack_number(TcpSeqNumber(segment.ack.unwrap_or(0) as i32));
        tcp.set_header_len(TCP_HEADER as u8);
        tcp.set_ack(segment.ack.is_some());
        tcp.set_rst(segment.rst);
        tcp.set_window_len(window);
        tcp.fill_checksum(&envelope.source.into(), &envelope.destination.into());
        self.send(to, envelope, protocol::TCP, &tcp.into_inner());
    }

    pub fn send_datagram(&mut self, to: End, envelope: &Envelope, datagram: Unit<'_>) {
        let length = datagram.payload.len();
        if length > MAX_DATAGRAM {
            return self.record.deny(baywall_common::Reason::TooLong, self.now, || {
                Detail::new(format!("a datagram of {length} bytes for {}", envelope.destination))
            });
        }
        let mut udp = UdpPacket::new_unchecked([&[0; UDP_HEADER], datagram.payload].concat());
        udp.set_src_port(datagram.source_port);
        udp.set_dst_port(datagram.destination_port);
        udp.set_len((UDP_HEADER + length) as u16);
        udp.fill_checksum(&envelope.source.into(), &envelope.destination.into());
        self.send(to, envelope, protocol::UDP, &udp.into_inner());
    }

    pub fn port(&self, end: End) -> Port {
        if end == End::Client { self.client_port } else { self.client_port.other() }
    }
}
