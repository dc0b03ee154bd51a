//! Learning DNP3 links from captures.
//!
//! Each fragment is put to the firewall's own judge, with no rules. What it would deny is what the
//! policy must allow.

mod print;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::dnp3::{
    self, Asked, Denial, Fragment, Indexes, Judge, Observer, Offence, Reason, Rules,
};
use crate::policy::{LAST_DNP3_ADDRESS, Transport};
use crate::stage::{End, Flow, Stage};
use crate::wire::dnp3::app;
use crate::wire::dnp3::link::{self, Header, SELF_ADDRESS};

/// As many as a policy may have.
const MAX_LINKS: usize = baywall_common::MAX_FLOWS as usize;
/// The index ranges and analog outputs of all links together.
const MAX_ENTRIES: usize = 200_000;
const MAX_WARNINGS: usize = 20;
const TOO_MANY: &str = "the captures hold too many DNP3 links or points; some have no rule";

#[derive(Default)]
pub(super) struct Learner(Arc<Mutex<Seen>>);

/// One `[[dnp3]]` table.
pub(super) struct Rule {
    pub client: IpAddr,
    /// The outstation, then any broadcast addresses that the rule covers.
    pub servers: Vec<IpAddr>,
    pub port: u16,
    pub transport: Transport,
    pub name: String,
    /// From `master = ...` to the end of its `[[dnp3.allow]]` tables.
    pub body: String,
}

impl Learner {
    pub fn stage(&self, flow: &Flow) -> Box<dyn Stage<Vec<u8>>> {
        dnp3::observe(flow, Watcher { flow: *flow, seen: self.0.clone(), asked: BTreeMap::new() })
    }

    pub fn rules(&self, warnings: &mut Vec<String>) -> Vec<Rule> {
        let seen = lock(&self.0);
        warnings.extend(seen.warnings.iter().cloned());
        let (mut links, mut shared) = (BTreeMap::new(), Vec::new());
        for (key, usage) in &seen.links {
            if key.outstation >= SELF_ADDRESS {
                shared.push((key, usage));
            } else {
                links.insert(*key, usage.clone());
            }
        }
        let mut entries = seen.entries;
        // A broadcast must be allowed by every link that it reaches.
        for (key, usage) in shared {
            let is_ip_broadcast = key.is_udp
                && link::is_broadcast(key.outstation)
                && !links.keys().any(|link| link.server == key.server);
            let mut reached =
                links.iter_mut().filter(|(link, _)| key.reaches(link, is_ip_broadcast)).peekable();
            if reached.peek().is_none() {
                warnings.push(format!(
                    "DNP3 master {} at {} sent to address {} at {}, but no outstation there was heard, so it has no rule",
                    key.master, key.client, key.outstation, key.server
                ));
            }
            for (_, link) in reached {
                entries += usage.entries();
                if entries > MAX_ENTRIES {
                    warnings.push(TOO_MANY.into());
                    break;
                }
                link.add(usage);
                link.broadcast |= link::is_broadcast(key.outstation);
                link.self_address |= key.outstation == SELF_ADDRESS;
                link.broadcast_ips.extend(is_ip_broadcast.then_some(key.server.ip()));
            }
        }
        links.iter().map(|(key, usage)| print::rule(key, usage)).collect()
    }
}

#[derive(Default)]
struct Seen {
    links: BTreeMap<Key, Usage>,
    entries: usize,
    warnings: BTreeSet<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    client: IpAddr,
    server: SocketAddr,
    is_udp: bool,
    master: u16,
    outstation: u16,
}

/// What one link was seen to do.
#[derive(Clone, Default)]
struct Usage {
    housekeeping: bool,
    confirmed_link: bool,
    broadcast: bool,
    self_address: bool,
    broadcast_ips: BTreeSet<IpAddr>,
    /// The functions that came with no objects, and those whose objects could not be parsed.
    bare: BTreeSet<u8>,
    unparsed: BTreeSet<u8>,
    /// By function, group and variation. `None` stands for any variation, and for no index.
    objects: BTreeMap<(u8, u8, Option<u8>), Option<Indexes>>,
    /// The least and greatest value of each analog output, by function, group, variation and index.
    values: BTreeMap<(u8, u8, u8, u32), (f64, f64)>,
}

/// Follows one conversation.
struct Watcher {
    flow: Flow,
    seen: Arc<Mutex<Seen>>,
    asked: BTreeMap<Key, Asked>,
}

impl Key {
    fn reaches(&self, link: &Key, is_ip_broadcast: bool) -> bool {
        (self.client, self.master, self.is_udp) == (link.client, link.master, link.is_udp)
            && self.server.port() == link.server.port()
            && (is_ip_broadcast || self.server == link.server)
    }
}

impl Seen {
    fn warn(&mut self, warning: String) {
        if self.warnings.len() < MAX_WARNINGS {
            self.warnings.insert(warning);
        }
    }

    fn link(&mut self, key: Key) -> Option<&mut Usage> {
        if self.entries >= MAX_ENTRIES || self.links.len() >= MAX_LINKS {
            self.warn(TOO_MANY.into());
            return None;
        }
        Some(self.links.entry(key).or_default())
    }
}

impl Usage {
    /// What it takes of [`MAX_ENTRIES`].
    fn entries(&self) -> usize {
        let ranges = |indexes: &Option<Indexes>| indexes.as_ref().map_or(1, |it| it.ranges().len());
        self.objects.values().map(ranges).sum::<usize>() + self.values.len()
    }

    /// Says by how many entries it may have grown.
    fn allow(&mut self, function: u8, denial: &Denial) -> usize {
        if denial.malformed.is_some() {
            self.unparsed.insert(function);
        } else if denial.needs_function && denial.offences.is_empty() {
            self.bare.insert(function);
        }
        denial.offences.iter().map(|offence| self.allow_objects(function, offence)).sum()
    }

    fn allow_objects(&mut self, function: u8, offence: &Offence) -> usize {
        let &Offence { group, variation, ref indexes, ref values, .. } = offence;
        if !values.is_empty() && values.iter().all(|(_, value)| value.is_finite()) {
            let before = self.values.len();
            for &(index, value) in values {
                self.widen((function, group, variation, index), (value, value));
            }
            return self.values.len() - before;
        }
        // An outstation changes variation when a point's flags do, which a capture may not show.
        let variation = Some(variation).filter(|_| !app::is_response(function));
        self.merge((function, group, variation), indexes)
    }

    fn add(&mut self, other: &Usage) {
        self.housekeeping |= other.housekeeping;
        self.confirmed_link |= other.confirmed_link;
        self.bare.extend(&other.bare);
        self.unparsed.extend(&other.unparsed);
        for (&key, indexes) in &other.objects {
            self.merge(key, indexes);
        }
        other.values.iter().for_each(|(&key, &range)| self.widen(key, range));
    }

    fn merge(&mut self, key: (u8, u8, Option<u8>), indexes: &Option<Indexes>) -> usize {
        let is_new = !self.objects.contains_key(&key);
        let known = self.objects.entry(key).or_default();
        let Some(indexes) = indexes else { return is_new.into() };
        let known = known.get_or_insert_default();
        let before = known.ranges().len();
        known.add(indexes);
        known.ranges().len().saturating_sub(before)
    }

    fn widen(&mut self, key: (u8, u8, u8, u32), (min, max): (f64, f64)) {
        let range = self.values.entry(key).or_insert((min, max));
        *range = (range.0.min(min), range.1.max(max));
    }
}

impl Watcher {
    /// The link of a frame. The direction bit says which end is the master.
    fn key(&self, from: End, header: Header) -> Result<Key, String> {
        let Flow { mut client, mut server, transport, .. } = self.flow;
        let is_udp = transport == Transport::Udp;
        if header.is_from_master() != (from == End::Client) {
            if !is_udp {
                return Err(format!(
                    "the DNP3 outstation at {} connects to its master at {server}, which a [[dnp3]] link cannot express",
                    client.ip()
                ));
            }
            (client, server) = (server, client);
        }
        let Header { source, destination, .. } = header;
        let (master, outstation) =
            if header.is_from_master() { (source, destination) } else { (destination, source) };
        let is_shared = header.is_from_master() && outstation >= SELF_ADDRESS;
        if master > LAST_DNP3_ADDRESS || outstation > LAST_DNP3_ADDRESS && !is_shared {
            return Err(format!(
                "DNP3 frames for {server} use reserved addresses, and have no rule"
            ));
        }
        Ok(Key { client: client.ip(), server, is_udp, master, outstation })
    }
}

impl Observer for Watcher {
    fn frame(&mut self, from: End, header: Header) {
        let mut seen = lock(&self.seen);
        match self.key(from, header).map(|key| seen.link(key)) {
            Ok(Some(usage)) => {
                usage.confirmed_link |= !dnp3::is_unconfirmed_service(header.control)
            }
            Ok(None) => {}
            Err(warning) => seen.warn(warning),
        }
    }

    fn fragment(&mut self, from: End, header: Header, fragment: &Fragment) {
        let (Ok(key), bytes @ &[_, function, ..]) = (self.key(from, header), fragment.bytes())
        else {
            return;
        };
        let mut seen = lock(&self.seen);
        let Some(usage) = seen.link(key) else { return };
        let role = if header.is_from_master() { End::Client } else { End::Server };
        let (rules, asked) = (Rules::default(), self.asked.entry(key).or_default());
        let [with, without] = [true, false]
            .map(|housekeeping| Judge { rules: &rules, housekeeping }.fragment(role, bytes, asked));
        if role == End::Client {
            asked.note(bytes);
        }
        let needs = |denial: &Denial| (denial.needs_function, denial.offences.len());
        usage.housekeeping |= with.as_ref().map_err(needs) != without.as_ref().map_err(needs);
        match with {
            Ok(()) => {}
            Err(denial) if denial.reason == Reason::WrongDirection => seen.warn(format!(
                "DNP3 function {function} came from the wrong end of {}, which no rule can allow",
                key.server
            )),
            Err(denial) => seen.entries += usage.allow(function, &denial),
        }
    }
}

fn lock(seen: &Mutex<Seen>) -> MutexGuard<'_, Seen> {
    seen.lock().unwrap_or_else(PoisonError::into_inner)
}
