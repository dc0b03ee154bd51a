//! The policy as the fast path holds it: the layouts of the maps. None has padding.
//!
//! The maps have room for two generations of rules. A reload fills the idle one, then flips a
//! single word, so every frame is judged by one whole policy.

use crate::links::{Layout, Link, LinkKey};
use crate::rate::Rate;
use crate::{Class, MAX_ETHERTYPES, MAX_PEERS, MAX_SIBLINGS, MAX_STREAMS, Nanos, Port};

/// The places in one generation of the rule array.
pub const MAX_RULES: u32 = MAX_STREAMS + MAX_ETHERTYPES + MAX_PEERS;
/// The senders whose rate is tracked at once. The least recent is forgotten first.
pub const MAX_SOURCES: u32 = 16384;
/// The most receive queues on a port.
pub const MAX_QUEUES: u32 = 64;

/// Where a rule's buckets on one port are, among those of both generations. Each port's lie
/// together, since most streams come from one side.
#[inline(always)]
pub const fn bucket_place(generation: u32, port: Port, slot: u32) -> u32 {
    (generation * 2 + port as u32) * MAX_RULES + slot
}

/// Read access to one generation.
pub trait Tables {
    fn settings(&self) -> &Settings;
    fn link(&self, place: u32) -> Option<&Link>;
    fn rule(&self, slot: u32) -> Option<&Rule>;
    fn flow(&self, key: FlowKey) -> Option<&Rule>;

    #[inline(always)]
    fn siblings(&self, key: LinkKey) -> Option<Siblings> {
        self.settings().layout.find(key, |place| self.link(place))
    }

    /// [`Siblings::search`], which the kernel program calls through a function of its own.
    #[inline(always)]
    fn search(&self, siblings: Siblings, reference: u64, source: u64, vlan: u16) -> u32 {
        siblings.search(|slot| self.rule(slot), reference, source, vlan)
    }
}

/// What the program must know before it can find the rest.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Control {
    /// The generation in force: 0 or 1.
    pub generation: u32,
    /// The interface index of the outside port.
    pub outside: u32,
    /// The kernel's ID of the map of ports.
    pub ports_id: u32,
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Settings {
    pub layout: Layout,
    pub budget: Nanos,
    /// Where peers send key agreement, or 0 if the policy has no peer.
    pub own_address: u64,
    pub source_rate: Rate,
    pub flags: u64,
    /// Two bits for each TCP or UDP port.
    services: [u8; 65536 / 4],
}

impl Settings {
    pub const MONITOR: u64 = 1 << 0;
    pub const FAIL_OPEN: u64 = 1 << 1;
    pub const ALLOW_ARP: u64 = 1 << 2;
    pub const ALLOW_PTP: u64 = 1 << 3;
    pub const ALLOW_OTHER: u64 = 1 << 4;

    pub const fn new(
        layout: Layout,
        budget: Nanos,
        own_address: u64,
        source_rate: Rate,
        flags: u64,
    ) -> Settings {
        Settings { layout, budget, own_address, source_rate, flags, services: [0; _] }
    }

    #[inline(always)]
    pub const fn has(&self, flag: u64) -> bool {
        self.flags & flag != 0
    }

    /// Marks `port` as one that DNP3 is served on, or else MMS.
    pub const fn set_service(&mut self, port: u16, class: Class) {
        let bit = if matches!(class, Class::Dnp3) { 1 } else { 2 };
        self.services[port as usize / 4] |= bit << (port % 4 * 2);
    }

    /// What is served on `port`: `Dnp3`, `Mms` or `Other`.
    #[inline(always)]
    pub const fn service(&self, port: u16, is_tcp: bool) -> Class {
        let bits = self.services[port as usize / 4] >> (port % 4 * 2);
        if bits & 1 != 0 {
            Class::Dnp3
        } else if bits & 2 != 0 && is_tcp {
            Class::Mms
        } else {
            Class::Other
        }
    }
}

/// The rules under one [`LinkKey`]: adjacent slots, the most specific first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Siblings {
    pub first: u32,
    pub count: u32,
}

impl Siblings {
    /// Misses, from the farthest to the nearest. No slot has these numbers.
    pub const WRONG_REFERENCE: u32 = u32::MAX - 3;
    pub const WRONG_SOURCE: u32 = u32::MAX - 2;
    pub const WRONG_VLAN: u32 = u32::MAX;

    /// The slot of the first rule that matches, or else the nearest miss.
    #[inline(always)]
    pub fn search<'a>(
        self,
        rule: impl Fn(u32) -> Option<&'a Rule>,
        reference: u64,
        source: u64,
        vlan: u16,
    ) -> u32 {
        let mut miss = Siblings::WRONG_REFERENCE;
        for offset in 0..self.count.min(MAX_SIBLINGS) {
            let Some(rule) = rule(self.first + offset) else { break };
            if rule.reference != 0 && rule.reference != reference {
                continue;
            }
            if rule.source != Rule::ANY_ADDRESS && rule.source != source {
                miss |= Siblings::WRONG_SOURCE;
            } else if rule.vlan != Rule::ANY_VLAN && rule.vlan != vlan {
                miss |= Siblings::WRONG_VLAN;
            } else {
                return self.first + offset;
            }
        }
        miss
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct FlowKey {
    /// [`FlowKey::ANY_CLIENT`] matches every client.
    pub client: [u64; 2],
    pub server: [u64; 2],
    pub port: u16,
    pub protocol: u8,
    /// 1 in the entry for fragments from `client` to `server`, which has no port.
    pub fragments: u8,
    pub generation: u32,
}

impl FlowKey {
    pub const ANY_CLIENT: [u64; 2] = [u64::MAX; 2];

    #[inline(always)]
    pub const fn new(client: [u64; 2], server: [u64; 2], protocol: u8, port: u16) -> FlowKey {
        FlowKey { client, server, port, protocol, fragments: 0, generation: 0 }
    }

    #[inline(always)]
    pub const fn fragments(source: [u64; 2], destination: [u64; 2], protocol: u8) -> FlowKey {
        FlowKey { fragments: 1, ..FlowKey::new(source, destination, protocol, 0) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Rule {
    /// A MAC address, or [`Rule::ANY_ADDRESS`].
    pub source: u64,
    /// The digest of the gocbRef or svID, or 0 for any.
    pub reference: u64,
    pub rate: Rate,
    /// Its place in the policy's list of rules of its kind.
    pub index: u16,
    /// A VLAN ID, or [`Rule::ANY_VLAN`].
    pub vlan: u16,
    pub flags: u32,
}

impl Rule {
    pub const ANY_ADDRESS: u64 = u64::MAX;
    pub const ANY_VLAN: u16 = u16::MAX;

    /// The publisher or client may be on that side.
    pub const FROM_INSIDE: u32 = 1 << 0;
    pub const FROM_OUTSIDE: u32 = 1 << 1;
    /// Userspace judges its frames further.
    pub const INSPECT: u32 = 1 << 2;
    /// Frames from inside leave sealed.
    pub const SEAL: u32 = 1 << 3;
    /// Frames from outside must be sealed.
    pub const SEALED_ONLY: u32 = 1 << 4;
    /// Frames from inside never leave in the clear.
    pub const SECRET: u32 = 1 << 5;
    /// The class of a flow rule; with neither it is `Other`.
    pub const MMS: u32 = 1 << 6;
    pub const DNP3: u32 = 1 << 7;
    /// Userspace authenticates what comes from outside, so it never passes unchecked.
    pub const GUARDED: u32 = 1 << 8;

    pub const fn new(index: u16, flags: u32, rate: Rate) -> Rule {
        Rule { source: Rule::ANY_ADDRESS, reference: 0, rate, index, vlan: Rule::ANY_VLAN, flags }
    }

    pub const fn from_flags(from: Option<Port>) -> u32 {
        match from {
            Some(Port::Inside) => Rule::FROM_INSIDE,
            Some(Port::Outside) => Rule::FROM_OUTSIDE,
            None => Rule::FROM_INSIDE | Rule::FROM_OUTSIDE,
        }
    }

    #[inline(always)]
    pub const fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }
}

/// One sender's traffic of one class on one port. The class is part of the key so that a host's
/// pings cannot starve its DNP3, and the port so that a spoofer on the other side cannot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct SourceKey {
    /// An IP address, or a MAC address behind a word of ones.
    pub address: [u64; 2],
    pub class: u32,
    pub port: u32,
}

/// A tighter limit on one DNP3 source.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Throttle<W> {
    pub rate: Rate,
    pub bucket: W,
}

/// Frames wait for userspace in one ring for each lane, so that a flood in one lane cannot push
/// out the frames of another. Workers empty them in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Lane {
    Goose,
    Sv,
    Rest,
}

impl Lane {
    pub const ALL: [Lane; 3] = [Lane::Goose, Lane::Sv, Lane::Rest];
    pub const SLOTS: u32 = MAX_QUEUES * 2 * Lane::ALL.len() as u32;

    /// The place of a socket in the XSKMAP.
    #[inline(always)]
    pub const fn slot(self, port: Port, queue: u32) -> u32 {
        (queue * 2 + port as u32) * Lane::ALL.len() as u32 + self as u32
    }
}
