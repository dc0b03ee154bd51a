//! One leg of a splice: a smoltcp socket that answers one device in the name of the other.
//!
//! smoltcp searches all of an interface's sockets for every packet, so each leg has its own.

use std::collections::VecDeque;
use std::net::SocketAddr;

use baywall_common::Nanos;
use baywall_common::frame::protocol;
use smoltcp::iface::{Config, Interface, SocketHandle, SocketSet};
use smoltcp::phy::{self, Checksum, DeviceCapabilities, Medium};
use smoltcp::socket::tcp::{CongestionControl, Socket, SocketBuffer, State};
use smoltcp::time::{Duration, Instant};
use smoltcp::wire::{HardwareAddress, TcpPacket};

use crate::stage::{End, NEVER};
use crate::transport::envelope::Envelope;
use crate::transport::packet::Place;
use crate::transport::wire::MTU;
use crate::transport::{Packet, Unit, Wire};

/// Four full segments, each way. It is the window, and most of a connection's memory.
const BUFFER: usize = 4 * 1460;
/// The bytes of room that an empty backlog keeps.
const IDLE_ROOM: usize = 512;
const KEEP_ALIVE: Duration = Duration::from_secs(15);
/// Longer than the 60 s between the probes of a closed window, which a live device answers.
const TIMEOUT: Duration = Duration::from_secs(75);
/// smoltcp compares sequence numbers in pairs, and panics if three of them span half the circle.
const FAR: u32 = 1 << 30;

pub struct Leg {
    /// The device at the other end.
    end: End,
    pub envelope: Envelope,
    interface: Interface,
    sockets: SocketSet<'static>,
    handle: SocketHandle,
    /// What does not yet fit in the socket.
    pub backlog: VecDeque<u8>,
    /// The sequence and acknowledgement numbers that an empty segment would carry now.
    numbers: Option<(u32, u32)>,
    pub fault: Option<Fault>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    Reset,
    Silent,
}

/// Carries at most one packet each way, which is all that one socket handles in a call.
struct Cable<'a> {
    inbound: Option<&'a [u8]>,
    outbound: &'a mut Vec<u8>,
}

struct Inbound<'a>(&'a [u8]);
struct Outbound<'a>(&'a mut Vec<u8>);

impl Leg {
    /// `seed` decides its initial sequence number.
    pub fn new(end: End, envelope: Envelope, seed: u64, now: Nanos) -> Leg {
        let mut config = Config::new(HardwareAddress::Ip);
        config.random_seed = seed;
        let cable = &mut Cable { inbound: None, outbound: &mut Vec::new() };
        let mut interface = Interface::new(config, cable, instant(now));
        interface.set_any_ip(true);
        let buffer = || SocketBuffer::new(vec![0; BUFFER]);
        let mut socket = Socket::new(buffer(), buffer());
        socket.set_nagle_enabled(false);
        socket.set_ack_delay(None);
        socket.set_keep_alive(Some(KEEP_ALIVE));
        socket.set_timeout(Some(TIMEOUT));
        socket.set_congestion_control(CongestionControl::Reno);
        let mut sockets = SocketSet::new(Vec::with_capacity(1));
        let handle = sockets.add(socket);
        let backlog = VecDeque::new();
        Leg { end, envelope, interface, sockets, handle, backlog, numbers: None, fault: None }
    }

    /// False if TCP cannot use these addresses.
    pub fn connect(&mut self, local: SocketAddr, remote: SocketAddr) -> bool {
        let socket = self.sockets.get_mut::<Socket>(self.handle);
        socket.connect(self.interface.context(), remote, local).is_ok()
    }

    pub fn socket(&self) -> &Socket<'static> {
        self.sockets.get(self.handle)
    }

    pub fn socket_mut(&mut self) -> &mut Socket<'static> {
        self.sockets.get_mut(self.handle)
    }

    pub fn receive(&mut self, packet: &Packet<'_>, segment: &Unit<'_>, wire: &mut Wire<'_>) {
        if let Some((sequence, ack)) = self.numbers {
            // A device that has really restarted answers this with a reset that is exact. Somebody
            // who only guesses cannot (RFC 5961, 3.2 and 4.2).
            let is_near_miss =
                segment.rst && (1..BUFFER as u32).contains(&segment.sequence.wrapping_sub(ack));
            if is_near_miss || (segment.opens() && self.socket().state() != State::SynReceived) {
                let challenge = Unit { sequence, ack: Some(ack), ..super::answer_to(segment) };
                let window = BUFFER - self.socket().recv_queue();
                return wire.send_bare(self.end, &self.envelope, challenge, window as u16);
            }
            if distance(segment.sequence, ack) > FAR {
                return;
            }
        }
        // smoltcp gets a plain IP header, whatever options or extensions this one had.
        let buffers = &mut *wire.buffers;
        let whole = Place { datagram: 0, offset: 0, is_last: true };
        buffers.inbound.clear();
        self.envelope.reversed().write_ip(protocol::TCP, whole, packet.body, &mut buffers.inbound);
        let cable = &mut Cable { inbound: Some(&buffers.inbound), outbound: &mut buffers.outbound };
        let was_active = self.socket().is_active();
        self.interface.poll_ingress_single(instant(wire.now), cable, &mut self.sockets);
        if segment.rst && was_active && !self.socket().is_active() {
            self.fault = Some(Fault::Reset);
        }
        self.send_outbound(wire);
    }

    /// True if only the device, or somebody who hears it, could have sent this.
    pub fn is_in_step(&self, segment: &Unit<'_>) -> bool {
        self.numbers.zip(segment.ack).is_some_and(|((sequence, ack), acknowledged)| {
            segment.sequence == ack && distance(acknowledged, sequence) <= BUFFER as u32
        })
    }

    /// Moves what it can from the backlog to the socket.
    pub fn fill(&mut self) {
        let socket = self.sockets.get_mut::<Socket>(self.handle);
        while let Ok(count @ 1..) = socket.send_slice(self.backlog.as_slices().0) {
            self.backlog.drain(..count);
        }
        if self.backlog.is_empty() {
            self.backlog.shrink_to(IDLE_ROOM);
        }
    }

    /// Sends all that is due.
    pub fn transmit(&mut self, wire: &mut Wire<'_>) {
        let was_active = self.socket().is_active();
        loop {
            let cable = &mut Cable { inbound: None, outbound: &mut wire.buffers.outbound };
            self.interface.poll_egress(instant(wire.now), cable, &mut self.sockets);
            if !self.send_outbound(wire) {
                break;
            }
        }
        if was_active && !self.socket().is_active() {
            self.fault = Some(Fault::Silent);
        }
    }

    pub fn abort(&mut self, wire: &mut Wire<'_>) {
        if self.socket().is_active() {
            self.socket_mut().abort();
            self.transmit(wire);
        }
    }

    pub fn deadline(&mut self, now: Nanos) -> Nanos {
        let due = self.interface.poll_at(instant(now), &self.sockets);
        due.map_or(NEVER, |due| (due.total_micros() as u64).saturating_mul(1000))
    }

    /// False if smoltcp had nothing to send.
    fn send_outbound(&mut self, wire: &mut Wire<'_>) -> bool {
        let mut packet = std::mem::take(&mut wire.buffers.outbound);
        let segment = packet.get(self.envelope.ip_header()..).unwrap_or_default();
        let is_sent = TcpPacket::new_checked(segment).is_ok_and(|tcp| {
            if tcp.ack() && !tcp.rst() {
                let end = tcp.seq_number() + tcp.segment_len();
                self.numbers = Some((end.0 as u32, tcp.ack_number().0 as u32));
            }
            wire.send(self.end, &self.envelope, protocol::TCP, segment);
            true
        });
        packet.clear();
        wire.buffers.outbound = packet;
        is_sent
    }
}

impl phy::Device for Cable<'_> {
    type RxToken<'a>
        = Inbound<'a>
    where
        Self: 'a;
    type TxToken<'a>
        = Outbound<'a>
    where
        Self: 'a;

    fn receive(&mut self, _: Instant) -> Option<(Inbound<'_>, Outbound<'_>)> {
        Some((Inbound(self.inbound.take()?), Outbound(self.outbound)))
    }

    fn transmit(&mut self, _: Instant) -> Option<Outbound<'_>> {
        Some(Outbound(self.outbound))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ip;
        capabilities.max_transmission_unit = MTU;
        // What comes in has been verified, and what goes out gets another IP header.
        capabilities.checksum.ipv4 = Checksum::None;
        capabilities.checksum.tcp = Checksum::Tx;
        capabilities
    }
}

impl phy::RxToken for Inbound<'_> {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(self.0)
    }
}

impl phy::TxToken for Outbound<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, length: usize, write: F) -> R {
        self.0.resize(length, 0);
        write(self.0)
    }
}

fn instant(now: Nanos) -> Instant {
    Instant::from_micros((now / 1000) as i64)
}

fn distance(a: u32, b: u32) -> u32 {
    (a.wrapping_sub(b) as i32).unsigned_abs()
}
