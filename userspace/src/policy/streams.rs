//! `[[goose]]` and `[[sv]]`.

use std::collections::HashMap;

use baywall_common::{MAX_NAME, MAX_SIBLINGS, MAX_STREAMS, Port};

use super::error::{Parsed, quoted};
use super::table::{Table, Unique, Value, at_most};
use super::{Peer, Policy, Protect, Sealing, peers, values, words};
use crate::wire::mac::Mac;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum StreamKind {
    Goose,
    Sv,
}

/// A `[[goose]]` or `[[sv]]` rule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stream {
    pub kind: StreamKind,
    pub name: String,
    pub destination: Mac,
    pub appid: u16,
    pub source: Option<Mac>,
    /// The outermost VLAN ID. 0 matches both untagged and priority-tagged frames.
    pub vlan: Option<u16>,
    pub from: Option<Port>,
    pub sealing: Sealing,
    pub max_rate: u32,
    /// `gocb_ref` or `sv_id`.
    pub reference: Option<String>,
    pub conf_rev: Option<u32>,
    pub checks: Checks,
}

/// What a rule asks of supervision, beyond its reference and revision.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Checks {
    /// GOOSE only.
    pub dat_set: Option<String>,
    /// As written; see [`Stream::is_supervised`].
    pub supervise: Option<bool>,
    /// Sorted, with no repeats.
    pub deny: Vec<Anomaly>,
}

/// What a rule may deny, rather than alert on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Anomaly {
    Sequence,
    Test,
    Unsynchronised,
}

impl Stream {
    /// Whether frames can be denied for what only userspace reads.
    pub fn has_checks(&self) -> bool {
        let Checks { dat_set, deny, .. } = &self.checks;
        self.reference.is_some() || self.conf_rev.is_some() || dat_set.is_some() || !deny.is_empty()
    }

    /// Whether its anomalies raise alerts.
    pub fn is_supervised(&self) -> bool {
        self.checks.supervise.unwrap_or_else(|| self.has_checks())
    }

    pub fn denies(&self, anomaly: Anomaly) -> bool {
        self.checks.deny.contains(&anomaly)
    }
}

impl StreamKind {
    /// The name of its tables in a policy.
    pub fn section(self) -> &'static str {
        section(self).key
    }

    pub fn reference_key(self) -> &'static str {
        section(self).reference
    }

    pub fn default_rate(self) -> u32 {
        section(self).default_rate
    }
}

/// The keys of both sections. Each also has its own.
#[rustfmt::skip]
const KEYS: &[&str] = &[
    "name", "destination", "appid", "source", "vlan", "from", "protect", "peer", "rollout",
    "max_rate", "conf_rev", "supervise", "deny",
];

/// What differs between the two sections.
struct Section {
    key: &'static str,
    reference: &'static str,
    own_keys: &'static [&'static str],
    anomalies: &'static [(&'static str, Anomaly)],
    destination_example: &'static str,
    default_rate: u32,
    /// A limit below this is likely to drop a healthy publisher's frames.
    low_rate: u32,
}

const GOOSE: Section = Section {
    key: "goose",
    reference: "gocb_ref",
    own_keys: &["gocb_ref", "dat_set"],
    anomalies: &[("sequence", Anomaly::Sequence), ("test", Anomaly::Test)],
    destination_example: "\"01:0c:cd:01:00:01\"",
    default_rate: 2_000,
    // Each event is repeated within milliseconds, and a fault brings many events.
    low_rate: 100,
};

const SV: Section = Section {
    key: "sv",
    reference: "sv_id",
    own_keys: &["sv_id"],
    anomalies: &[
        ("sequence", Anomaly::Sequence),
        ("test", Anomaly::Test),
        ("unsynchronised", Anomaly::Unsynchronised),
    ],
    destination_example: "\"01:0c:cd:04:00:01\"",
    default_rate: 100_000,
    // 80 samples a cycle at 60 Hz, one to a frame.
    low_rate: 4_800,
};

pub(super) fn read(top: &Table, peers: &[Peer]) -> Parsed<Vec<Stream>> {
    let mut streams = Vec::new();
    let mut matches = Unique::default();
    let mut siblings = HashMap::new();
    for kind in [StreamKind::Goose, StreamKind::Sv] {
        let section = section(kind);
        for (name, table) in top.rules(section.key, &[KEYS, section.own_keys].concat())? {
            at_most(MAX_STREAMS, streams.len() + 1, "[[goose]] and [[sv]] rules", &table)?;
            let rule = stream(kind, name, &table, peers)?;
            let frames = (address(&rule), rule.source, rule.vlan, rule.reference.clone());
            matches.claim(frames, table.at, || {
                let problem =
                    format!("{} matches the same frames as an earlier rule", quoted(&rule.name));
                (
                    problem,
                    "remove one, or tell them apart by `source`, `vlan`, `gocb_ref` or `sv_id`",
                )
            })?;
            let siblings: &mut Vec<usize> = siblings.entry(address(&rule)).or_default();
            let undermined = |&other: &usize| {
                undermines(&rule, &streams[other]) || undermines(&streams[other], &rule)
            };
            if siblings.iter().any(undermined) {
                let problem = "a plain rule for any reference shares its destination and APPID with a protected rule, whose frames could be forged through it";
                return Err(table.fault(
                    problem,
                    format!("give the plain rule its own `{}`", section.reference),
                ));
            }
            siblings.push(streams.len());
            at_most(MAX_SIBLINGS, siblings.len(), "rules with one destination and APPID", &table)?;
            streams.push(rule);
        }
    }
    Ok(streams)
}

pub(super) fn describe(policy: &Policy, kind: StreamKind) -> Vec<String> {
    let mut lines = Vec::new();
    for rule in policy.streams.iter().filter(|rule| rule.kind == kind) {
        let Stream { name, destination, appid, max_rate, .. } = rule;
        let source = rule.source.map_or("any publisher".into(), |source| source.to_string());
        let side = words::side(rule.from);
        lines.push(format!(
            "{name}: {source} {side} may send to {destination} with APPID {appid:#06x}"
        ));
        let vlan = rule.vlan.map(|vlan| match vlan {
            0 => "no VLAN ID".into(),
            _ => format!("VLAN {vlan}"),
        });
        let reference =
            rule.reference.as_ref().map(|text| format!("{} \"{text}\"", section(kind).reference));
        let revision = rule.conf_rev.map(|revision| format!("configuration revision {revision}"));
        let dat_set = rule.checks.dat_set.as_ref().map(|text| format!("data set \"{text}\""));
        let conditions = [vlan, reference, dat_set, revision];
        let conditions = words::list(conditions.into_iter().flatten(), "and");
        if !conditions.is_empty() {
            lines.push(format!("  only with {conditions}"));
        }
        lines.extend(describe_checks(&rule.checks));
        let sealing = peers::describe_sealing(rule.sealing, &policy.peers);
        lines.push(format!("  at most {max_rate} frames a second; {sealing}"));
    }
    lines
}

pub(super) fn warn(policy: &Policy, warnings: &mut Vec<String>) {
    let mut protected: HashMap<_, Vec<&Stream>> = HashMap::new();
    for rule in policy.streams.iter().filter(|rule| rule.sealing.protect != Protect::None) {
        protected.entry(address(rule)).or_default().push(rule);
    }
    for rule in &policy.streams {
        let section = section(rule.kind);
        let title = format!("{} \"{}\"", section.key, rule.name);
        peers::warn_sealing(&title, rule.sealing, warnings);
        if rule.max_rate < section.low_rate {
            warnings.push(format!(
                "{title} has max_rate = {}, which a healthy publisher can exceed; the default is {}",
                rule.max_rate, section.default_rate
            ));
        }
        if rule.source.is_some_and(|source| source.0[0] & 1 == 1) {
            warnings.push(format!(
                "{title} has a multicast `source`; is it swapped with `destination`?"
            ));
        }
        let siblings = protected.get(&address(rule)).map_or(&[][..], Vec::as_slice);
        if rule.sealing.protect == Protect::None
            && rule.from != Some(Port::Inside)
            && let Some(other) = siblings.iter().find(|other| could_pass_for(rule, other))
        {
            warnings.push(format!(
                "{title} lets in plain frames that subscribers may take for the protected \"{}\"",
                other.name
            ));
        }
    }
}

fn section(kind: StreamKind) -> &'static Section {
    match kind {
        StreamKind::Goose => &GOOSE,
        StreamKind::Sv => &SV,
    }
}

fn stream(kind: StreamKind, name: String, table: &Table, peers: &[Peer]) -> Parsed<Stream> {
    let section = section(kind);
    Ok(Stream {
        kind,
        name,
        destination: values::mac(table.need("destination", section.destination_example)?)?,
        appid: values::hex16(table.need("appid", "0x0001")?)?,
        source: table.get("source", values::mac)?,
        vlan: table.get("vlan", values::vlan)?,
        from: table.get("from", values::side)?,
        sealing: peers::sealing(table, peers)?,
        max_rate: table.get("max_rate", values::rate)?.unwrap_or(section.default_rate),
        reference: table.get(section.reference, reference)?,
        conf_rev: table.get("conf_rev", |v| v.number(0..=u32::MAX))?,
        checks: checks(section, table)?,
    })
}

fn checks(section: &Section, table: &Table) -> Parsed<Checks> {
    let all = || section.anomalies.iter().map(|(_, anomaly)| *anomaly).collect();
    let deny = table.get("deny", |value| {
        // Elsewhere an empty list could mean all or nothing. Here it is the default.
        match value.raw.as_array() {
            Some(items) if items.is_empty() => Ok(Vec::new()),
            _ => Ok(value.set(|item| item.word(section.anomalies))?.unwrap_or_else(all)),
        }
    })?;
    Ok(Checks {
        dat_set: table.get("dat_set", reference)?,
        supervise: table.get("supervise", Value::flag)?,
        deny: deny.unwrap_or_default(),
    })
}

fn describe_checks(checks: &Checks) -> Vec<String> {
    let denied = checks.deny.iter().map(|anomaly| match anomaly {
        Anomaly::Sequence => "out of sequence",
        Anomaly::Test => "marked as test or simulation",
        Anomaly::Unsynchronised => "not synchronised",
    });
    let denied = words::list(denied, "or");
    let denied = (!denied.is_empty()).then(|| format!("  but no frame that is {denied}"));
    let alerts = checks.supervise.map(|is_on| match is_on {
        true => "  anomalies raise alerts".to_owned(),
        false => "  anomalies raise no alerts".to_owned(),
    });
    denied.into_iter().chain(alerts).collect()
}

/// Compared with the frame byte for byte, so it keeps any spaces at its ends.
fn reference(value: Value) -> Parsed<String> {
    value.text()?;
    values::label(value, value.raw.as_str().unwrap_or_default(), MAX_NAME)
}

fn address(rule: &Stream) -> (StreamKind, Mac, u16) {
    (rule.kind, rule.destination, rule.appid)
}

/// Of two rules with one address. The kernel reads only a frame's first reference, and in its usual
/// encoding. A subscriber might find the protected one in a frame that the plain rule has passed.
fn undermines(plain: &Stream, protected: &Stream) -> bool {
    let is_open = plain.sealing.protect == Protect::None && plain.from != Some(Port::Inside);
    is_open
        && plain.reference.is_none()
        && protected.sealing.protect != Protect::None
        && protected.reference.is_some()
}

/// Of two rules with one address. Subscribers tell streams apart by reference, not by source or VLAN.
fn could_pass_for(plain: &Stream, protected: &Stream) -> bool {
    protected.reference.is_none() || plain.reference == protected.reference
}
