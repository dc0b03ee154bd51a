//! `[[mms]]`, `[[dnp3]]` and `[[ip]]` rules, which share one limit.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::IpAddr;

use baywall_common::frame::protocol::{TCP, UDP};
use baywall_common::{Class, MAX_FLOWS, Port};

use super::dnp3;
use super::flows::{Flows, Key, ROUTED_PORT, Seen};
use super::output::{Output, count};
use super::substation::Routed;
use crate::policy::{MMS_PORT, Service, protocol_name};

/// What the client of each MMS flow asked for. `None` is something that no service covers.
pub(super) type Requests = BTreeMap<Key, BTreeSet<Option<Service>>>;

pub(super) struct Hosts<'a> {
    /// The addresses behind the inside port, if they are known.
    inside: Option<&'a HashSet<IpAddr>>,
    out: &'a mut Output,
    /// Flows that need no further rule.
    covered: BTreeSet<Key>,
    /// Each pair of hosts with a rule, and its protocol; true if it is MMS or DNP3.
    pairs: BTreeMap<(Option<IpAddr>, IpAddr, u8), bool>,
    rules: u32,
    elsewhere: u64,
    excess: u64,
}

impl<'a> Hosts<'a> {
    pub fn new(inside: Option<&'a HashSet<IpAddr>>, out: &'a mut Output) -> Hosts<'a> {
        let (covered, pairs) = Default::default();
        Hosts { inside, out, covered, pairs, rules: 0, elsewhere: 0, excess: 0 }
    }

    pub fn write(
        mut self,
        flows: &Flows,
        requests: &Requests,
        links: Vec<dnp3::Rule>,
        routed: Vec<Routed>,
    ) {
        links.iter().for_each(|link| self.dnp3(link, flows));
        for (key, seen) in flows.seen.iter().filter(|(_, seen)| seen.class == Class::Mms) {
            self.mms(*key, seen.packets, requests.get(key));
        }
        for Routed { name, publisher, group, from } in routed {
            let key = Key { protocol: UDP, port: ROUTED_PORT, server: group, client: publisher };
            if self.covered.insert(key) && self.admit(key, false) {
                self.ip(key, &name, "routable, and not supervised", from);
            }
        }
        for (&key, seen) in &flows.seen {
            if self.plain(key, seen)
                && seen.is_mutual
                && let Some(reverse) = key.reverse(key.port)
            {
                self.plain(reverse, seen);
            }
        }
        self.warn(flows);
    }

    fn dnp3(&mut self, link: &dnp3::Rule, flows: &Flows) {
        let protocol = link.transport.protocol();
        let key_of = |&server| Key { protocol, port: link.port, server, client: Some(link.client) };
        self.covered.extend(link.servers.iter().map(key_of));
        if let Some(key) = link.servers.first().map(key_of)
            && let Some(from) = self.side(key, false)
            && self.admit(key, true)
        {
            let packets = count(flows.seen.get(&key).map_or(0, |seen| seen.packets), "packet");
            self.out.rule("dnp3", &link.name, &format!("{packets} between these hosts"));
            self.out.side(from);
            self.out.line(link.body.trim_end());
        }
    }

    fn mms(&mut self, key: Key, packets: u64, requests: Option<&BTreeSet<Option<Service>>>) {
        let Key { client: Some(client), server, port, .. } = key else { return };
        if !self.covered.insert(key) {
            return;
        }
        let Some(from) = self.side(key, false).filter(|_| self.admit(key, true)) else { return };
        let requests = requests.into_iter().flatten();
        let services: Option<Vec<_>> = requests.map(|service| service.map(Service::name)).collect();
        let (services, remark) = match services {
            None => ("\"all\"".into(), ", with requests that no narrower list covers"),
            // A policy has no empty list, and this service gives away least.
            Some(none) if none.is_empty() => ("[\"browse\"]".into(), ", with no requests"),
            Some(words) => (format!("{words:?}"), ""),
        };
        let comment = count(packets, "packet") + remark;
        self.out.rule("mms", &format!("{client} to {server}"), &comment);
        self.out.line(format_args!("client = {{ ip = \"{client}\" }}"));
        let port = if port == MMS_PORT { String::new() } else { format!(", port = {port}") };
        self.out.line(format_args!("server = {{ ip = \"{server}\"{port} }}"));
        self.out.side(from);
        self.out.line(format_args!("services = {services}"));
    }

    /// Writes an `[[ip]]` rule for a flow that has none yet, and says whether it did.
    fn plain(&mut self, key: Key, seen: &Seen) -> bool {
        if !self.covered.insert(key) {
            return false;
        }
        let side = self.side(key, seen.is_group);
        let Some(from) = side.filter(|_| self.admit(key, false)) else { return false };
        let mut comment = count(seen.packets, "packet");
        if seen.class == Class::Dnp3 {
            comment += "; no DNP3 link was seen in them, so any command gets through";
        }
        self.ip(key, &name(key), &comment, from);
        true
    }

    fn ip(&mut self, key: Key, name: &str, comment: &str, from: Option<Port>) {
        self.out.rule("ip", name, comment);
        if let Some(client) = key.client {
            self.out.line(format_args!("client = {{ ip = \"{client}\" }}"));
        }
        self.out.line(format_args!("server = {{ ip = \"{}\" }}", key.server));
        match protocol_name(key.protocol) {
            Some(name) => self.out.string("protocol", name),
            None => self.out.line(format_args!("protocol = {}", key.protocol)),
        }
        if key.port != 0 {
            self.out.line(format_args!("port = {}", key.port));
        }
        self.out.side(from);
    }

    /// The `from` of a flow, or `None` if the bay has no part in it. Anybody may be listening to a
    /// group.
    fn side(&mut self, key: Key, is_group: bool) -> Option<Option<Port>> {
        let Some(inside) = self.inside else { return Some(None) };
        match key.client {
            Some(client) if inside.contains(&client) => Some(Some(Port::Inside)),
            _ if inside.contains(&key.server) => Some(Some(Port::Outside)),
            _ if is_group => Some(None),
            _ => {
                self.elsewhere += 1;
                None
            }
        }
    }

    /// Takes the room for one rule, if there is any.
    fn admit(&mut self, key: Key, is_inspected: bool) -> bool {
        if self.rules == MAX_FLOWS {
            self.excess += 1;
            return false;
        }
        self.rules += 1;
        *self.pairs.entry((key.client, key.server, key.protocol)).or_default() |= is_inspected;
        true
    }

    fn warn(self, flows: &Flows) {
        let mut stranded = 0;
        for (&(a, b, protocol), fragments) in &flows.fragments {
            let ends = [(Some(a), b), (Some(b), a), (None, b), (None, a)];
            let mut rules = ends.iter().filter_map(|&(c, s)| self.pairs.get(&(c, s, protocol)));
            let is_refused = protocol == TCP && rules.clone().any(|is_inspected| *is_inspected);
            if is_refused || (rules.next().is_none() && self.inside.is_none()) {
                stranded += fragments;
            }
        }
        let warnings = [
            (stranded, "IP fragment", "of MMS, of DNP3 over TCP, or of no flow that was seen"),
            (flows.unnameable, "packet", "with a port, protocol or address that no rule can name"),
            (flows.overflow, "packet", "of more flows than can be followed"),
            (self.excess, "flow", "beyond the most that a policy holds"),
            (self.elsewhere, "flow", "between hosts that are not --inside"),
        ];
        for (number, noun, which) in warnings.into_iter().filter(|(number, ..)| *number > 0) {
            self.out.warn(format!("the policy denies {} {which}", count(number, noun)));
        }
    }
}

fn name(key: Key) -> String {
    let service = match (key.service(), protocol_name(key.protocol), key.port) {
        (Some(service), ..) | (None, Some(service), 0) => service.to_owned(),
        (None, Some(protocol), port) => format!("{protocol} {port}"),
        (None, None, _) => format!("protocol {}", key.protocol),
    };
    let client = key.client.map_or("anyone".into(), |client| client.to_string());
    format!("{service}, {client} to {}", key.server)
}
