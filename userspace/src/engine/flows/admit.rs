//! Finds or opens the conversation of a whole packet, and hands the packet to it.

use baywall_common::{Cause, Class, Reason as Denial};

use super::{Conversation, Entry, Flows, Inbound, Outlet, side};
use crate::dnp3;
use crate::policy::Station;
use crate::record::Detail;
use crate::stage::{End, Flow};
use crate::transport::{self, Ending, Key, Observed, Packet, Reason, Relay, Splice, Unit};

/// A packet, with its place in a conversation.
struct Arrived<'a> {
    key: Key,
    from: End,
    packet: &'a Packet<'a>,
    unit: Unit<'a>,
}

impl Flows {
    pub(super) fn admit(
        &mut self,
        packet: &Packet<'_>,
        inbound: &Inbound<'_>,
        outlet: &mut Outlet<'_>,
    ) -> Result<(), Cause> {
        let unit = packet.unit()?;
        let sent = Key::of(packet, &unit, side(inbound.arrival));
        let from = match packet.frame {
            Some(_) if inbound.decision.is_reply => End::Server,
            Some(_) => End::Client,
            None => self.sender_of_fragments(&sent)?,
        };
        let key = if from == End::Client { sent } else { sent.reversed() };
        if !key.is_tcp && unit.payload.is_empty() && self.is_secured(&key) {
            // With nothing to seal or verify, it would pass for one that the stages left unchanged.
            return Err(dnp3::Reason::BadFrame.into());
        }
        let arrived = Arrived { key, from, packet, unit };
        if !self.is_continued_by(&arrived, outlet) {
            self.end(&key, Ending::Reset, outlet);
            let Some(entry) = self.open(&arrived, inbound, outlet)? else { return Ok(()) };
            self.insert(key, entry, outlet);
        }
        self.deliver(&arrived, outlet)?;
        self.advance(&key, from.other(), outlet);
        Ok(())
    }

    /// Whether the packet belongs to a conversation that is open, under the present policy.
    fn is_continued_by(&mut self, arrived: &Arrived<'_>, outlet: &mut Outlet<'_>) -> bool {
        let (Arrived { key, from, unit, .. }, generation) = (arrived, self.generation);
        let Some(entry) = self.table(key).get_mut(key) else { return false };
        let is_replaced = match &entry.conversation {
            Conversation::Spliced(splice) => splice.is_replaced_by(unit),
            Conversation::Observed(observed) => observed.tap.is_replaced_by(*from, unit),
            Conversation::Relayed(_) => false,
        };
        (entry.generation == generation || self.review(key, outlet)) && !is_replaced
    }

    /// Whether a DNP3 link of this conversation is protected or authenticated.
    fn is_secured(&self, key: &Key) -> bool {
        self.services.setup.dnp3(&key.flow(false)).any(|(_, link)| link.needs_peer())
    }

    /// The allow list knew only the hosts of these fragments, so their ports and side are checked
    /// here.
    fn sender_of_fragments(&self, sent: &Key) -> Result<End, Denial> {
        for (from, key) in [(End::Client, *sent), (End::Server, sent.reversed())] {
            if let Some((_, link)) = self.services.setup.dnp3(&key.flow(false)).next() {
                return match link.from.zip(key.client_port) {
                    Some((allowed, actual)) if allowed != actual => Err(Denial::IpWrongPort),
                    _ => Ok(from),
                };
            }
        }
        Err(Denial::IpFragment)
    }

    /// Nothing is opened for a late segment of a connection that has ended.
    fn open(
        &mut self,
        arrived: &Arrived<'_>,
        inbound: &Inbound<'_>,
        outlet: &mut Outlet<'_>,
    ) -> Result<Option<Entry>, Cause> {
        let Arrived { ref key, from, packet, ref unit } = *arrived;
        // During a reload, this worker's allow list may be of another policy.
        let terms = self.terms(key).ok_or(match inbound.decision.class {
            Class::Mms => Denial::MmsUnknownFlow,
            _ => Denial::Dnp3UnknownFlow,
        })?;
        let flow = key.flow(terms.is_passive);
        let conversation = if terms.is_passive {
            Conversation::Observed(Box::new(Observed::new(key.is_tcp, self.now)))
        } else if !key.is_tcp {
            let listeners = self.listeners(&flow);
            if from == End::Server && !listeners.is_empty() {
                return Err(Denial::IpWrongDirection.into());
            }
            let stages = self.services.open(&flow);
            Conversation::Relayed(Box::new(Relay::new(from, packet, key.ports, stages, listeners)))
        } else {
            let has_room = self.table(key).has_room(key);
            let protect = inbound.protect.max(terms.protect);
            let wire = &mut outlet.wire(key, protect, &mut self.buffers, self.now);
            if from == End::Server || !unit.opens() {
                let Some(&mut ending) = self.ended.get_mut(key) else {
                    transport::reset_both(from, packet, unit, wire);
                    return Err(Reason::NoConnection.into());
                };
                transport::answer_late(ending, from, packet, unit, wire);
                return Ok(None);
            }
            if !has_room {
                transport::refuse(from, packet, unit, wire);
                return Err(Reason::ConnectionLimit.into());
            }
            let splice = Splice::new(flow, packet, unit, &mut *self.entropy, wire)?;
            Conversation::Spliced(Box::new(splice))
        };
        Ok(Some(Entry { conversation, generation: self.generation, terms }))
    }

    /// The outstations behind a broadcast address, and none for any other.
    fn listeners(&self, flow: &Flow) -> Vec<Station> {
        let stations = self.services.setup.dnp3(flow).map(|(_, link)| link.outstation);
        stations.filter(|station| station.ip != flow.server.ip()).collect()
    }

    /// Adds a conversation, and accounts for any that it displaces.
    fn insert(&mut self, key: Key, entry: Entry, outlet: &mut Outlet<'_>) {
        let Some((key, entry)) = self.table(&key).insert(key, entry) else { return };
        let Flow { client, server, .. } = key.flow(entry.terms.is_passive);
        let detail = |cause: Cause| {
            Detail::new(format!("to {server}: {}", cause.meaning)).source(client.ip())
        };
        match entry.conversation {
            Conversation::Spliced(_) => {
                let cause = Reason::HalfOpenLimit.into();
                outlet.record.deny(cause, self.now, || detail(cause));
            }
            Conversation::Relayed(_) => {
                let cause = Reason::ConversationLimit.into();
                outlet.record.alert(cause, self.now, || detail(cause));
            }
            Conversation::Observed(_) => {}
        }
        self.close(&key, entry, Ending::Reset, outlet);
    }

    fn deliver(&mut self, arrived: &Arrived<'_>, outlet: &mut Outlet<'_>) -> Result<(), Reason> {
        let Arrived { ref key, from, packet, ref unit } = *arrived;
        let table = &mut self.tables[usize::from(key.is_tcp)];
        let Some(entry) = table.get_mut(key) else { return Ok(()) };
        let wire = &mut outlet.wire(key, entry.terms.protect, &mut self.buffers, self.now);
        match &mut entry.conversation {
            Conversation::Spliced(splice) => {
                splice.receive(from, packet, unit, wire);
                if splice.awaits_stages() {
                    return self.establish(key, outlet);
                }
            }
            Conversation::Relayed(relay) => relay.receive(from, packet, unit.payload, wire),
            Conversation::Observed(observed) => {
                if observed.audience.is_none() && !(key.is_tcp && unit.payload.is_empty()) {
                    let flow = key.flow(true);
                    observed.start(flow, self.services.open(&flow));
                }
                observed.receive(from, unit, &mut self.waiting, self.now, wire.record);
            }
        }
        Ok(())
    }

    /// Gives its stages to a splice whose handshake has finished, if there is still room for it.
    fn establish(&mut self, key: &Key, outlet: &mut Outlet<'_>) -> Result<(), Reason> {
        let table = &mut self.tables[usize::from(key.is_tcp)];
        if !table.has_room(key) {
            self.end(key, Ending::Reset, outlet);
            return Err(Reason::ConnectionLimit);
        }
        if let Some(Entry { conversation: Conversation::Spliced(splice), .. }) = table.get_mut(key)
        {
            splice.start(self.services.open(&key.flow(false)));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use baywall_common::decide::Arrival;
    use baywall_common::{Port, SECOND};

    use crate::dnpsec::testing::{MASTER_SIDE, setup};
    use crate::engine::{Engine, Role, Rules, Shared};
    use crate::internals::frames::{Wire, ip};
    use crate::keys::testing::peer_keys;

    #[test]
    fn an_empty_datagram_crosses_only_a_plain_link() {
        let empty = ip("192.0.2.1:40000", "192.0.2.10:20000", Some(&[]));
        for (rule, denial) in [
            ("", None),
            ("protect = 'gmac'", Some("dnp3.bad_frame")),
            ("authenticate = 'challenge'", Some("dnp3.bad_frame")),
            ("broadcast = 'sab'", Some("dnp3.bad_frame")),
        ] {
            for port in [Port::Inside, Port::Outside] {
                let rule = format!("transport = 'udp'\n{rule}");
                let rules = Rules::new(setup(MASTER_SIDE, &rule, peer_keys(1)), None);
                let shared = Shared::new(&rules, Role::Live);
                let (mut engine, mut wire) =
                    (Engine::new(Role::Live, rules, shared), Wire::default());
                let verdict = engine.process(&empty, Arrival::On(port), SECOND, &mut wire);
                assert_eq!(verdict.denial.map(|cause| cause.name), denial, "{rule}");
                assert_eq!(wire.0 == empty, denial.is_none(), "{rule}");
            }
        }
    }
}
