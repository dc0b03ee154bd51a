//! The fast-path decision: the allow list, then the rate limits.

mod flow;
pub mod shortcut;

use self::flow::class_by_ports;
use crate::frame::{Bytes, Frame};
use crate::links::LinkKey;
use crate::rate::Rate;
use crate::tables::{Lane, Rule, Settings, Siblings, SourceKey, Tables};
use crate::{Class, Port, Reason};

const NO_SLOT: u32 = u32::MAX;
/// Key agreement kinds from here up belong to a session. They are never rate-limited, since a
/// flood would then starve the heartbeats that keep keys alive; each costs one AEAD at most.
const FIRST_SESSION_KIND: u8 = 0x10;

/// How a frame reached the appliance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    On(Port),
    /// Out of a sealed frame from a peer.
    Opened,
    /// From a capture, which does not say. It is taken to come from where its rule expects it.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Straight to the other port.
    Forward,
    /// To the engine in userspace.
    Engine(Lane),
    /// To key agreement.
    Keys,
    Drop(Reason),
}

#[derive(Clone, Copy, Debug)]
pub struct Decision {
    pub class: Class,
    pub action: Action,
    /// [`Rule::index`] and [`Rule::flags`] of the rule that matched, if one did.
    pub rule: u16,
    pub flags: u32,
    /// True if it goes from a flow's server to its client.
    pub is_reply: bool,
    /// The rule slot whose buckets limit it, or [`NO_SLOT`] if its source's bucket does. The unset
    /// half of an `Option` makes the compiler read stack that the verifier will not let it.
    slot: u32,
    rate: Rate,
}

/// The state of the rate limits. Each call takes one frame from a bucket, if there is one to take.
pub trait Buckets {
    fn admit_stream(&mut self, slot: u32, port: Port, source: u64, rate: Rate) -> bool;
    fn admit_source(&mut self, key: &SourceKey, rate: Rate) -> bool;
    /// The tighter limit on a DNP3 source that keeps flooding, if it is under one.
    fn admit_throttled(&mut self, address: &[u64; 2]) -> bool;
}

impl Arrival {
    /// The port it is charged to and does not leave by.
    #[inline(always)]
    pub const fn port(self) -> Port {
        match self {
            Arrival::On(port) => port,
            Arrival::Opened => Port::Outside,
            Arrival::Unknown => Port::Inside,
        }
    }

    #[inline(always)]
    const fn may_be_from_peer(self, settings: &Settings) -> bool {
        matches!(self, Arrival::On(Port::Outside) | Arrival::Unknown) && settings.own_address != 0
    }
}

/// Judges a frame by the allow list. This changes nothing, so a worker repeats it to find the rule
/// of a frame that the kernel has passed up.
#[inline(always)]
pub fn decide(
    bytes: &impl Bytes,
    frame: &Frame,
    arrival: Arrival,
    tables: &impl Tables,
) -> Decision {
    let mut decision = Decision::BLANK;
    decision.decide(bytes, frame, arrival, tables);
    decision
}

impl Decision {
    pub const BLANK: Decision = Decision {
        class: Class::Other,
        action: Action::Drop(Reason::OtherDenied),
        rule: 0,
        flags: 0,
        is_reply: false,
        slot: NO_SLOT,
        rate: Rate::per_second(1),
    };

    /// [`decide`], in the place of a blank decision.
    #[inline(always)]
    pub fn decide(
        &mut self,
        bytes: &impl Bytes,
        frame: &Frame,
        arrival: Arrival,
        tables: &impl Tables,
    ) {
        (self.class, self.action, self.rate) =
            (frame.class, Action::Forward, tables.settings().source_rate);
        if let Err(reason) = self.judge(bytes, frame, arrival, tables) {
            self.action = Action::Drop(reason);
        }
    }

    /// Applies the rate limits. Only allowed frames are charged, so denied ones starve nobody.
    #[inline(always)]
    pub fn limit(
        &mut self,
        bytes: &impl Bytes,
        frame: &Frame,
        port: Port,
        buckets: &mut impl Buckets,
    ) {
        let exempt = match self.action {
            Action::Drop(_) => true,
            // Until it is opened, a real sealed frame looks like a forged one.
            Action::Engine(_) => self.class == Class::Sealed,
            Action::Keys => {
                bytes.get(frame.payload + 1).is_some_and(|[kind]| kind >= FIRST_SESSION_KIND)
            }
            Action::Forward => false,
        };
        if exempt {
            return;
        }
        if self.slot != NO_SLOT {
            return self.limit_stream(frame, port, buckets);
        }
        let (address, reason) = match frame.is_ip() {
            true => (frame.ip.source, Reason::IpRate),
            false => ([u64::MAX, frame.source], Reason::MacRate),
        };
        let key = SourceKey { address, class: self.class as u32, port: port as u32 };
        if !buckets.admit_source(&key, self.rate) {
            self.action = Action::Drop(reason);
        } else if self.class == Class::Dnp3 && !buckets.admit_throttled(&key.address) {
            self.action = Action::Drop(Reason::Dnp3Throttled);
        }
    }

    #[inline(always)]
    pub const fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }

    #[inline(always)]
    fn limit_stream(&mut self, frame: &Frame, port: Port, buckets: &mut impl Buckets) {
        if !buckets.admit_stream(self.slot, port, frame.source, self.rate) {
            self.action = Action::Drop(match self.class {
                Class::Goose => Reason::GooseRate,
                Class::Sv => Reason::SvRate,
                _ => Reason::KeysRate,
            });
        }
    }

    #[inline(always)]
    fn judge(
        &mut self,
        bytes: &impl Bytes,
        frame: &Frame,
        arrival: Arrival,
        tables: &impl Tables,
    ) -> Result<(), Reason> {
        let settings = tables.settings();
        if frame.is_ip() && frame.class == Class::Other {
            self.class = class_by_ports(frame, settings);
        }
        if let Some(flaw) = frame.flaw {
            return Err(flaw);
        }
        match frame.class {
            Class::Goose | Class::Sv => self.judge_stream(bytes, frame, arrival, tables),
            Class::Sealed | Class::Keys if arrival.may_be_from_peer(settings) => {
                self.judge_peer(frame, tables)
            }
            Class::Arp | Class::Ptp => self.judge_by_class(settings),
            _ if frame.is_ip() => self.judge_flow(frame, arrival, tables),
            _ => self.judge_ethertype(frame, arrival, tables),
        }
    }

    #[inline(always)]
    fn judge_by_class(&self, settings: &Settings) -> Result<(), Reason> {
        let (flag, reason) = match self.class {
            Class::Mms => return Err(Reason::MmsUnknownFlow),
            Class::Dnp3 => return Err(Reason::Dnp3UnknownFlow),
            Class::Arp => (Settings::ALLOW_ARP, Reason::ArpDenied),
            Class::Ptp => (Settings::ALLOW_PTP, Reason::PtpDenied),
            _ => (Settings::ALLOW_OTHER, Reason::OtherDenied),
        };
        if settings.has(flag) { Ok(()) } else { Err(reason) }
    }

    #[inline(always)]
    fn judge_stream(
        &mut self,
        bytes: &impl Bytes,
        frame: &Frame,
        arrival: Arrival,
        tables: &impl Tables,
    ) -> Result<(), Reason> {
        let unknown = self.pick(Reason::GooseUnknownStream, Reason::SvUnknownStream);
        let siblings = tables.siblings(LinkKey::of_stream(frame)).ok_or(unknown)?;
        // Rules with a reference come first, so the first one says whether it is worth reading.
        let reference = match tables.rule(siblings.first).ok_or(unknown)?.reference {
            0 => 0,
            _ => frame.reference(bytes).unwrap_or(0),
        };
        let slot = self.found(tables.search(siblings, reference, frame.source, frame.vlan))?;
        self.apply_stream(slot, tables.rule(slot).ok_or(unknown)?, arrival)
    }

    /// The slot that a search found, or the reason for its miss.
    #[inline(always)]
    fn found(&self, result: u32) -> Result<u32, Reason> {
        match result {
            Siblings::WRONG_REFERENCE => {
                Err(self.pick(Reason::GooseWrongReference, Reason::SvWrongId))
            }
            Siblings::WRONG_SOURCE => {
                Err(self.pick(Reason::GooseWrongSource, Reason::SvWrongSource))
            }
            Siblings::WRONG_VLAN => Err(self.pick(Reason::GooseWrongVlan, Reason::SvWrongVlan)),
            slot => Ok(slot),
        }
    }

    #[inline(always)]
    fn apply_stream(&mut self, slot: u32, rule: &Rule, arrival: Arrival) -> Result<(), Reason> {
        (self.slot, self.rate) = (slot, rule.rate);
        let wrong_port = self.pick(Reason::GooseWrongPort, Reason::SvWrongPort);
        self.apply(rule, arrival, self.pick(Lane::Goose, Lane::Sv), wrong_port)
    }

    #[inline(always)]
    fn pick<T>(&self, goose: T, sv: T) -> T {
        if self.class == Class::Goose { goose } else { sv }
    }

    #[inline(always)]
    fn judge_peer(&mut self, frame: &Frame, tables: &impl Tables) -> Result<(), Reason> {
        if frame.class == Class::Keys && frame.destination != tables.settings().own_address {
            return Err(Reason::NotForUs);
        }
        let slot = tables.siblings(LinkKey::peer(frame.sender)).ok_or(Reason::UnknownSender)?.first;
        let rule = tables.rule(slot).ok_or(Reason::UnknownSender)?;
        (self.rule, self.slot, self.rate) = (rule.index, slot, rule.rate);
        self.action = match frame.class {
            Class::Keys => Action::Keys,
            // These entries hold the lane where others hold a slot.
            _ => Action::Engine(match tables.siblings(LinkKey::sealed_to(frame.destination)) {
                Some(entry) if entry.first == Lane::Goose as u32 => Lane::Goose,
                Some(_) => Lane::Sv,
                None => Lane::Rest,
            }),
        };
        Ok(())
    }

    #[inline(always)]
    fn judge_ethertype(
        &mut self,
        frame: &Frame,
        arrival: Arrival,
        tables: &impl Tables,
    ) -> Result<(), Reason> {
        let find =
            |destination: u64| tables.siblings(LinkKey::new(destination, frame.ethertype, 0));
        let found = find(frame.destination).or_else(|| find(Rule::ANY_ADDRESS));
        match found.and_then(|siblings| tables.rule(siblings.first)) {
            Some(rule) => self.apply(rule, arrival, Lane::Rest, Reason::EthernetWrongPort),
            None => self.judge_by_class(tables.settings()),
        }
    }

    /// What every kind of rule has in common: its side, its protection and its need of userspace.
    #[inline(always)]
    fn apply(
        &mut self,
        rule: &Rule,
        arrival: Arrival,
        lane: Lane,
        wrong_port: Reason,
    ) -> Result<(), Reason> {
        (self.rule, self.flags) = (rule.index, rule.flags);
        let origin = if self.is_reply { arrival.port().other() } else { arrival.port() };
        if arrival != Arrival::Unknown && !self.has(Rule::from_flags(Some(origin))) {
            return Err(wrong_port);
        }
        if arrival == Arrival::On(Port::Outside) && self.has(Rule::SEALED_ONLY) {
            return Err(Reason::Unprotected);
        }
        if self.has(Rule::INSPECT) || (arrival == Arrival::On(Port::Inside) && self.has(Rule::SEAL))
        {
            self.action = Action::Engine(lane);
        }
        Ok(())
    }
}
