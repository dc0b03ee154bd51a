//! The IP flows that captures show, each turned to face its server.
//!
//! A packet makes a new flow only if no flow so far would allow it, by the same steps as the fast
//! path. So a wrong guess at which end is the server costs a rule, never a packet.

use std::collections::BTreeMap;
use std::net::IpAddr;

use baywall_common::frame::protocol::{ICMPV6, TCP, UDP};
use baywall_common::frame::{Fragment, Frame, Ip};
use baywall_common::{Class, MAX_FLOWS};

use crate::policy::{DNP3_PORT, ICMP, IGMP, MMS_PORT};
use crate::wire::mac::Mac;

/// Routable GOOSE and SV use the port of MMS, over UDP (IEC 61850-90-5).
pub(super) const ROUTED_PORT: u16 = MMS_PORT;
/// Linux picks a client's port from here up, and most other systems from higher still.
const FIRST_EPHEMERAL: u16 = 32_768;

/// Ports that mark their end as the server, and that name its rule.
#[rustfmt::skip]
const SERVICES: &[(u16, &str)] = &[
    (21, "ftp"), (22, "ssh"), (23, "telnet"), (53, "dns"), (67, "dhcp"), (69, "tftp"), (80, "http"),
    (123, "ntp"), (137, "netbios"), (138, "netbios"), (161, "snmp"), (162, "snmp traps"),
    (319, "ptp"), (320, "ptp"), (443, "https"), (445, "smb"), (502, "modbus"), (514, "syslog"),
    (547, "dhcpv6"), (1812, "radius"), (1900, "ssdp"), (2404, "iec 104"), (3389, "rdp"),
    (3782, "mms over tls"), (4712, "synchrophasors"), (4713, "synchrophasors"), (4840, "opc ua"),
    (5353, "mdns"), (5355, "llmnr"), (6514, "syslog"), (19_999, "dnp3 over tls"),
];

#[derive(Default)]
pub(super) struct Flows {
    pub seen: BTreeMap<Key, Seen>,
    /// Fragments that need a rule between their hosts, by sender, receiver and protocol.
    pub fragments: BTreeMap<(IpAddr, IpAddr, u8), u64>,
    /// Packets for which there was no room.
    pub overflow: u64,
    /// Packets with a port, protocol or destination that a policy cannot name.
    pub unnameable: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    pub protocol: u8,
    pub port: u16,
    pub server: IpAddr,
    /// `None` for a host that has no address yet.
    pub client: Option<IpAddr>,
}

#[derive(Clone, Copy)]
pub(super) struct Seen {
    pub packets: u64,
    /// By its port, until its contents show better.
    pub class: Class,
    /// The port of its client, while it may yet turn out to be the server: there has been only one,
    /// and neither a SYN nor the contents have settled the roles.
    doubt: Option<u16>,
    /// Its replies go to DNP3's UDP port, as only those of a `[[dnp3]]` rule may.
    pub is_mutual: bool,
    /// Its destination is a multicast or broadcast address.
    pub is_group: bool,
}

impl Flows {
    /// `accepts_connection` is true for a SYN with ACK.
    pub fn note(&mut self, frame: &Frame, accepts_connection: bool) {
        let ip = &frame.ip;
        let (source, destination) = (Ip::address(ip.source), Ip::address(ip.destination));
        let has_ports = matches!(ip.protocol, TCP | UDP);
        let is_portless = has_ports && ip.fragment == Fragment::Later;
        if is_portless || (ip.protocol == TCP && ip.fragment == Fragment::First) {
            let hosts = (source, destination, ip.protocol);
            match self.fragments.len() < MAX_FLOWS as usize || self.fragments.contains_key(&hosts) {
                true => *self.fragments.entry(hosts).or_default() += 1,
                false => self.overflow += 1,
            }
        }
        if is_portless {
            return;
        }
        let request = Key::new(source, destination, ip.protocol, ip.destination_port);
        let is_to_dnp3 = ip.protocol == UDP && ip.destination_port == DNP3_PORT;
        let may_be_reply = !ip.opens_connection() && (!is_to_dnp3 || ip.source_port == DNP3_PORT);
        let reply = Key::new(destination, source, ip.protocol, ip.source_port)
            .filter(|key| may_be_reply && key.client.is_some());
        let is_group =
            destination.is_multicast() || Mac::from_word(frame.destination).0[0] & 1 == 1;
        let is_from_server = !is_group
            && (accepts_connection
                || rank(ip.protocol, ip.source_port) < rank(ip.protocol, ip.destination_port));
        let known = [request, reply].into_iter().flatten().find(|key| self.seen.contains_key(key));
        let likely = if is_from_server { reply.or(request) } else { request.or(reply) };
        let Some(key) = known.or(likely) else {
            self.unnameable += 1;
            return;
        };
        match self.entry(key, key.class(), is_group) {
            Some(seen) => {
                let port = if Some(key) == request { ip.source_port } else { ip.destination_port };
                let is_only = seen.packets == 0 || seen.doubt == Some(port);
                seen.doubt = (is_only && !ip.opens_connection()).then_some(port);
                seen.packets += 1;
                seen.is_mutual |= is_to_dnp3 && Some(key) != request;
            }
            None => self.overflow += 1,
        }
    }

    /// A conversation has turned out to be DNP3 or MMS. A flow that faces the other way would take
    /// its replies past inspection, so it goes if it was a guess.
    /// False if there is no room for it.
    pub fn recognise(&mut self, key: Key, client_port: u16, class: Class) -> bool {
        let reverse = key.reverse(client_port);
        let is_guess = |seen: &Seen| seen.doubt == Some(key.port);
        let guess = reverse.filter(|reverse| self.seen.get(reverse).is_some_and(is_guess));
        let packets = guess.and_then(|key| self.seen.remove(&key)).map_or(0, |seen| seen.packets);
        let Some(seen) = self.entry(key, class, false) else { return false };
        (seen.class, seen.doubt) = (class, None);
        seen.packets += packets;
        true
    }

    /// MMS and DNP3 have room of their own, so that a port scan cannot crowd them out.
    fn entry(&mut self, key: Key, class: Class, is_group: bool) -> Option<&mut Seen> {
        let room = MAX_FLOWS as usize * if class == Class::Other { 1 } else { 2 };
        if self.seen.len() >= room {
            return self.seen.get_mut(&key);
        }
        let new = Seen { packets: 0, class, doubt: None, is_mutual: false, is_group };
        Some(self.seen.entry(key).or_insert(new))
    }
}

impl Key {
    /// `None` if a policy cannot name it.
    pub fn new(client: IpAddr, server: IpAddr, protocol: u8, port: u16) -> Option<Key> {
        let is_legal = match protocol {
            0 => false,
            TCP | UDP => port != 0,
            ICMP | IGMP => server.is_ipv4(),
            ICMPV6 => server.is_ipv6(),
            _ => true,
        };
        let client = Some(client).filter(|client| !client.is_unspecified());
        (is_legal && !server.is_unspecified()).then_some(Key { protocol, port, server, client })
    }

    /// The flow from its server to this port of its client.
    pub fn reverse(&self, port: u16) -> Option<Key> {
        Key::new(self.server, self.client?, self.protocol, port)
    }

    /// The name of its service, as far as its port says.
    pub fn service(&self) -> Option<&'static str> {
        match (self.protocol, self.port) {
            (UDP, ROUTED_PORT) => Some("routable goose or sv"),
            (UDP, 68) => Some("dhcp"),
            (_, port) => SERVICES.iter().find(|(known, _)| *known == port).map(|(_, name)| *name),
        }
    }

    fn class(&self) -> Class {
        match (self.protocol, self.port) {
            (TCP, MMS_PORT) => Class::Mms,
            (_, DNP3_PORT) => Class::Dnp3,
            _ => Class::Other,
        }
    }
}

/// The end with the lower rank is taken for the server. With equal ranks, it is the one spoken to.
fn rank(protocol: u8, port: u16) -> (u8, u16) {
    match port {
        MMS_PORT | DNP3_PORT => (0, 0),
        _ if SERVICES.iter().any(|(known, _)| *known == port) => (1, port),
        ..1024 => (2, port),
        // A capture can begin anywhere in a connection, but most often catches a datagram's request.
        1024..FIRST_EPHEMERAL if protocol == TCP => (3, port),
        1024..FIRST_EPHEMERAL => (3, 0),
        _ => (4, 0),
    }
}
