//! A policy compiled into the tables that the fast path reads. The kernel's maps get a copy.

use std::collections::BTreeMap;
use std::net::IpAddr;

use baywall_common::Class;
use baywall_common::frame::{Ip, address, digest, ethertype, protocol};
use baywall_common::links::{Layout, Link, LinkKey, places_for};
use baywall_common::rate::Rate;
use baywall_common::tables::{FlowKey, Lane, Rule, Settings, Siblings, Tables};
use foldhash::HashMap;

use crate::link::address_of;
use crate::policy::{
    DNP3_PORT, MMS_PORT, Mode, OnFailure, Policy, Protect, Rollout, Sealing, Stream, StreamKind,
};
use crate::stage::Setup;
use crate::streams;

/// Handshake messages in one peer's name. A handshake has six.
const HANDSHAKES: Rate = Rate::per_second(200);

pub struct Compiled {
    pub settings: Box<Settings>,
    /// The index of [`Settings::layout`].
    pub links: Vec<Link>,
    pub rules: Vec<Rule>,
    pub flows: HashMap<FlowKey, Rule>,
    /// The frames that the rule in each slot matches. By this its buckets are found after a reload,
    /// so that a storm cannot take a publisher's place then.
    pub matches: Vec<Match>,
}

pub type Match = (LinkKey, u64, u64, u16);

/// The rules for streams, EtherTypes and peers, before they are indexed.
#[derive(Default)]
struct LinkRules {
    links: BTreeMap<LinkKey, Siblings>,
    rules: Vec<Rule>,
    matches: Vec<Match>,
}

impl Compiled {
    pub fn new(policy: &Policy) -> Compiled {
        let LinkRules { links, rules, matches } = LinkRules::new(policy);
        let entries: Vec<_> =
            links.iter().map(|(key, siblings)| Link::new(*key, *siblings)).collect();
        let mut links = vec![Link::VACANT; places_for(entries.len() as u32) as usize];
        let settings = settings(policy, Layout::arrange(&entries, &mut links));
        let mut compiled = Compiled { settings, links, rules, flows: HashMap::default(), matches };
        compiled.add_flows(policy);
        compiled
    }

    /// Where two hosts have several rules, the last added judges their fragments. So the inspected
    /// ones come last.
    fn add_flows(&mut self, policy: &Policy) {
        let rule = |index: u16, flags: u32| Rule::new(index, flags, Rate::default());
        for (index, flow) in (0..).zip(&policy.ip) {
            let entry = rule(index, Rule::from_flags(flow.from));
            self.add_flow(flow.client, flow.server, flow.protocol, flow.port, entry);
        }
        for (index, mms) in (0..).zip(&policy.mms) {
            let inspect = if mms.services.is_some() { Rule::INSPECT } else { 0 };
            let flags =
                Rule::MMS | Rule::from_flags(mms.from) | sealing_flags(mms.sealing) | inspect;
            self.settings.set_service(mms.port, Class::Mms);
            self.add_flow(
                Some(mms.client),
                mms.server,
                protocol::TCP,
                mms.port,
                rule(index, flags),
            );
        }
        for (index, link) in (0..).zip(&policy.dnp3) {
            let protocol = link.transport.protocol();
            let guarded = if link.needs_peer() { Rule::GUARDED } else { 0 };
            let secret = if link.protect == Protect::Gcm { Rule::SECRET } else { 0 };
            let flags = Rule::DNP3 | Rule::INSPECT | Rule::from_flags(link.from) | guarded | secret;
            self.settings.set_service(link.port, Class::Dnp3);
            for server in Setup::servers_of(link) {
                self.add_flow(
                    Some(link.master.ip),
                    server,
                    protocol,
                    link.port,
                    rule(index, flags),
                );
            }
        }
    }

    fn add_flow(
        &mut self,
        client: Option<IpAddr>,
        server: IpAddr,
        protocol: u8,
        port: u16,
        rule: Rule,
    ) {
        let (client, server) = (client.map_or(FlowKey::ANY_CLIENT, Ip::words), Ip::words(server));
        // Links that share a flow share its entry, which keeps the precautions of each.
        let mut insert = |key: FlowKey, mut rule: Rule| {
            let earlier = self.flows.get(&key).map_or(0, |earlier| earlier.flags);
            rule.flags |= earlier & (Rule::GUARDED | Rule::SECRET);
            self.flows.insert(key, rule);
        };
        insert(FlowKey::new(client, server, protocol, port), rule);
        insert(FlowKey::fragments(client, server, protocol), rule);
        // A fragment does not show that it is a reply, so its entry names the server's side.
        let sides = Rule::FROM_INSIDE | Rule::FROM_OUTSIDE;
        let flags = if rule.flags & sides == sides { rule.flags } else { rule.flags ^ sides };
        insert(FlowKey::fragments(server, client, protocol), Rule { flags, ..rule });
    }
}

impl LinkRules {
    fn new(policy: &Policy) -> LinkRules {
        let mut compiled = LinkRules::default();
        compiled.add_streams(policy);
        for (index, rule) in (0..).zip(&policy.ethertypes) {
            let destination = rule.destination.map_or(Rule::ANY_ADDRESS, |mac| address(mac.0));
            let entry = Rule::new(index, Rule::from_flags(rule.from), Rate::default());
            compiled.add_siblings(LinkKey::new(destination, rule.ethertype, 0), &[entry]);
        }
        for (index, peer) in (0..).zip(&policy.peers) {
            let key = LinkKey::peer(address(address_of(&peer.name).0));
            compiled.add_siblings(key, &[Rule::new(index, 0, HANDSHAKES)]);
        }
        compiled
    }

    fn add_streams(&mut self, policy: &Policy) {
        let mut groups = BTreeMap::<_, Vec<Rule>>::new();
        for (index, stream) in (0..).zip(&policy.streams) {
            let (ethertype, lane) = match stream.kind {
                StreamKind::Goose => (ethertype::GOOSE, Lane::Goose),
                StreamKind::Sv => (ethertype::SV, Lane::Sv),
            };
            let destination = address(stream.destination.0);
            groups
                .entry((destination, ethertype, stream.appid))
                .or_default()
                .push(stream_rule(index, stream));
            if stream.sealing.protect != Protect::None {
                // GOOSE rules come first, so a destination that both kinds use gets their lane.
                let entry = Siblings { first: lane as u32, count: 0 };
                self.links.entry(LinkKey::sealed_to(destination)).or_insert(entry);
            }
        }
        for ((destination, ethertype, appid), mut rules) in groups {
            rules.sort_by_key(|rule| {
                (rule.reference == 0, rule.source == Rule::ANY_ADDRESS, rule.vlan == Rule::ANY_VLAN)
            });
            self.add_siblings(LinkKey::new(destination, ethertype, appid), &rules);
        }
    }

    fn add_siblings(&mut self, key: LinkKey, rules: &[Rule]) {
        self.links
            .insert(key, Siblings { first: self.rules.len() as u32, count: rules.len() as u32 });
        self.rules.extend(rules);
        self.matches.extend(rules.iter().map(|rule| (key, rule.reference, rule.source, rule.vlan)));
    }
}

impl Tables for Compiled {
    fn settings(&self) -> &Settings {
        &self.settings
    }

    fn link(&self, place: u32) -> Option<&Link> {
        self.links.get(place as usize)
    }

    fn rule(&self, slot: u32) -> Option<&Rule> {
        self.rules.get(slot as usize)
    }

    fn flow(&self, key: FlowKey) -> Option<&Rule> {
        self.flows.get(&key)
    }
}

fn settings(policy: &Policy, layout: Layout) -> Box<Settings> {
    let fails_open = policy.ports.as_ref().is_some_and(|ports| ports.on_failure == OnFailure::Open);
    let flags = [
        (policy.mode == Mode::Monitor, Settings::MONITOR),
        (fails_open, Settings::FAIL_OPEN),
        (policy.traffic.arp, Settings::ALLOW_ARP),
        (policy.traffic.ptp, Settings::ALLOW_PTP),
        (policy.traffic.other, Settings::ALLOW_OTHER),
    ];
    let flags = flags.iter().filter(|(is_set, _)| *is_set).map(|(_, flag)| flag).sum();
    let own_address = if policy.peers.is_empty() { 0 } else { address(address_of(&policy.name).0) };
    let rate = Rate::per_second(policy.traffic.source_rate);
    let mut settings = Box::new(Settings::new(layout, policy.budget, own_address, rate, flags));
    settings.set_service(DNP3_PORT, Class::Dnp3);
    settings.set_service(MMS_PORT, Class::Mms);
    settings
}

fn stream_rule(index: u16, stream: &Stream) -> Rule {
    let inspect = if streams::needs_userspace(stream) { Rule::INSPECT } else { 0 };
    let flags = Rule::from_flags(stream.from) | sealing_flags(stream.sealing) | inspect;
    let reference =
        stream.reference.as_ref().and_then(|name| digest(&name.as_bytes(), 0, name.len()));
    Rule {
        source: stream.source.map_or(Rule::ANY_ADDRESS, |mac| address(mac.0)),
        reference: reference.unwrap_or(0),
        vlan: stream.vlan.unwrap_or(Rule::ANY_VLAN),
        ..Rule::new(index, flags, Rate::per_second(stream.max_rate))
    }
}

fn sealing_flags(sealing: Sealing) -> u32 {
    let secret = if sealing.protect == Protect::Gcm { Rule::SECRET } else { 0 };
    match sealing.rollout {
        _ if sealing.protect == Protect::None => 0,
        Rollout::Receive => 0,
        Rollout::Send => Rule::SEAL,
        Rollout::Done => Rule::SEAL | Rule::SEALED_ONLY | secret,
    }
}
