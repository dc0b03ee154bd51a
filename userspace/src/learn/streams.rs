//! `[[goose]]` and `[[sv]]` rules: what SCL files plan, merged with what captures show.
//!
//! Where sources disagree, the rule allows both and a warning says so. A policy that is too strict
//! loses a trip; one that is too loose has a line to review.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use baywall_common::{MAX_SIBLINGS, MAX_STREAMS, Port};

use super::meter::{self, Meter};
use super::output::{Output, count};
use super::publishers::{Origin, Publishers};
use crate::policy::StreamKind;
use crate::wire::mac::Mac;

/// Reserved, so a policy cannot name it.
pub(super) const RESERVED_VLAN: u16 = 0xfff;

#[derive(Clone)]
pub(super) struct Rule {
    pub key: Key,
    pub name: String,
    /// Where it was learned.
    pub comment: String,
    pub from: Option<Port>,
    pub conf_rev: Option<u32>,
    pub dat_set: Option<String>,
    /// Frames in the busiest second.
    pub peak: u64,
    /// Its frames could not be read, so supervision would deny them.
    pub is_opaque: bool,
    /// It stands for several control blocks, so a capture of one must not narrow it.
    pub is_shared: bool,
    /// False for what `--inside` leaves out.
    pub is_wanted: bool,
}

/// The frames that a rule matches. A policy has one rule for each at most.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    pub kind: StreamKind,
    pub destination: Mac,
    pub appid: u16,
    pub reference: Option<String>,
    pub source: Option<Mac>,
    pub vlan: Option<u16>,
}

type Address = (StreamKind, Mac, u16);

/// With `is_bay`, only the wanted rules of `planned` are kept, and nothing else that was seen.
pub(super) fn write(planned: Vec<Rule>, seen: &Publishers, is_bay: bool, out: &mut Output) {
    let rules = merge(unique(planned, out), observed(seen, out), is_bay, out);
    let mut rules = within_sibling_limit(unique(rules, out), out);
    let excess = rules.split_off(rules.len().min(MAX_STREAMS as usize));
    if let Some(first) = excess.first() {
        out.warn(format!(
            "a policy holds {MAX_STREAMS} streams, so {} got no rule, {} among them; \
             learn one bay at a time, with --inside",
            count(excess.len() as u64, "stream"),
            first.name
        ));
    }
    if seen.overflow > 0 {
        let frames = count(seen.overflow, "GOOSE or SV frame");
        out.warn(format!("there are too many streams to follow, so {frames} got no rule"));
    }
    rules.sort_by(|a, b| (a.key.kind, &a.name).cmp(&(b.key.kind, &b.name)));
    rules.iter().for_each(|rule| rule.write(out));
}

impl Rule {
    fn address(&self) -> Address {
        (self.key.kind, self.key.destination, self.key.appid)
    }

    /// Widens the rule to allow what `other` does too.
    fn absorb(&mut self, other: &Rule) {
        self.conf_rev.take_if(|known| Some(*known) != other.conf_rev);
        self.dat_set.take_if(|known| Some(&*known) != other.dat_set.as_ref());
        self.from = match (self.is_wanted, other.is_wanted) {
            (true, true) => self.from.filter(|side| Some(*side) == other.from),
            (true, false) => self.from,
            (false, _) => other.from,
        };
        self.peak = self.peak.max(other.peak);
        self.is_opaque |= other.is_opaque;
        self.is_shared |= other.is_shared || self.name != other.name;
        self.is_wanted |= other.is_wanted;
    }

    fn write(&self, out: &mut Output) {
        let Key { kind, destination, appid, ref reference, source, vlan } = self.key;
        out.rule(kind.section(), &self.name, &self.comment);
        out.string("destination", destination);
        out.line(format_args!("appid = {appid:#06x}"));
        if let Some(source) = source {
            out.string("source", source);
        }
        if let Some(vlan) = vlan {
            out.line(format_args!("vlan = {vlan}"));
        }
        out.side(self.from);
        match reference {
            Some(reference) => out.string(kind.reference_key(), reference),
            None if self.is_opaque => {}
            None => out.line("supervise = true"),
        }
        if let Some(dat_set) = &self.dat_set {
            out.string("dat_set", dat_set);
        }
        if let Some(conf_rev) = self.conf_rev {
            out.line(format_args!("conf_rev = {conf_rev}"));
        }
        out.line(format_args!("max_rate = {}", meter::limit(self.peak, kind.default_rate())));
    }
}

fn observed(publishers: &Publishers, out: &mut Output) -> Vec<Rule> {
    let mut rules = Vec::new();
    let mut sources = BTreeMap::<_, BTreeSet<Mac>>::new();
    for (origin, publisher) in &publishers.seen {
        if publisher.is_nameless {
            let rule = Rule { is_opaque: publisher.is_cut, ..seen(origin, None, publisher.meter) };
            let why = match publisher.is_cut {
                true => "the snap length cut its frames short",
                false => "its frames have no one reference that a policy can name",
            };
            out.warn(format!("{} is allowed by its addresses alone: {why}", rule.name));
            rules.push(rule);
            continue;
        }
        for (reference, block) in &publisher.blocks {
            if block.conf_rev.is_none() {
                out.warn(format!("{reference} changes its confRev, so its rule allows any"));
            }
            if origin.kind == StreamKind::Goose && block.dat_set.is_none() {
                out.warn(format!("{reference} has no one data set, so its rule allows any"));
            }
            let rule = seen(origin, Some(reference), block.meter);
            sources.entry((rule.address(), reference)).or_default().insert(origin.source);
            rules.push(Rule { conf_rev: block.conf_rev, dat_set: block.dat_set.clone(), ..rule });
        }
    }
    for ((_, reference), sources) in sources.iter().filter(|(_, sources)| sources.len() > 1) {
        let some: Vec<_> = sources.iter().take(4).map(Mac::to_string).collect();
        out.warn(format!(
            "{reference} has {} publishers ({}); all are allowed, so remove any impostor",
            sources.len(),
            some.join(", ")
        ));
    }
    rules
}

fn seen(origin: &Origin, reference: Option<&String>, meter: Meter) -> Rule {
    let Origin { kind, destination, appid, source, vlan } = *origin;
    let vlan = Some(vlan).filter(|vlan| *vlan != RESERVED_VLAN);
    let reference = reference.cloned();
    let unnamed = || format!("{} {appid:#06x} from {source}", kind.section());
    Rule {
        name: reference.clone().unwrap_or_else(unnamed),
        key: Key { kind, destination, appid, reference, source: Some(source), vlan },
        comment: format!("{}, at most {} in a second", count(meter.frames, "frame"), meter.peak),
        from: None,
        conf_rev: None,
        dat_set: None,
        peak: meter.peak,
        is_opaque: false,
        is_shared: false,
        is_wanted: true,
    }
}

/// Joins the rules that match the same frames.
fn unique(rules: Vec<Rule>, out: &mut Output) -> Vec<Rule> {
    let mut joined = BTreeMap::<Key, Rule>::new();
    for mut rule in rules {
        let Some(first) = joined.get_mut(&rule.key) else {
            joined.insert(rule.key.clone(), rule);
            continue;
        };
        if first.name != rule.name {
            let names = format!("{} and {}", first.name, rule.name);
            out.warn(format!("{names} cannot be told apart on the wire, so they share a rule"));
        } else if let (Some(one), Some(other)) = (first.conf_rev, rule.conf_rev)
            && one != other
        {
            out.warn(format!(
                "{} has confRev {one} in {} and {other} in {}, so its rule allows any",
                rule.name, first.comment, rule.comment
            ));
        }
        if rule.is_wanted && !first.is_wanted {
            std::mem::swap(first, &mut rule);
        }
        first.absorb(&rule);
    }
    joined.into_values().collect()
}

/// A planned stream that was also seen keeps its name and side, and gains its source.
fn merge(planned: Vec<Rule>, observed: Vec<Rule>, is_bay: bool, out: &mut Output) -> Vec<Rule> {
    let mut plans = HashMap::<_, Vec<usize>>::new();
    let mut elsewhere = HashMap::new();
    for (index, rule) in planned.iter().enumerate() {
        plans.entry((rule.address(), rule.key.reference.clone())).or_default().push(index);
        elsewhere.extend(rule.key.reference.as_ref().map(|reference| (reference, rule)));
    }
    let mut replaced = vec![false; planned.len()];
    let mut rules = Vec::new();
    for rule in observed {
        let find = |reference| plans.get(&(rule.address(), reference));
        if let Some(candidates) = find(rule.key.reference.clone()).or_else(|| find(None)) {
            let same_vlan = candidates.iter().find(|&&at| planned[at].key.vlan == rule.key.vlan);
            let index = *same_vlan.unwrap_or(&candidates[0]);
            replaced[index] = !planned[index].is_shared;
            rules.push(confirm(&planned[index], rule, out));
            continue;
        }
        let Key { destination, appid, ref reference, .. } = rule.key;
        let sent = format!("{} is sent to {destination} with APPID {appid:#06x}", rule.name);
        let fate = if is_bay { "--inside leaves it out" } else { "it is allowed as it was seen" };
        match reference.as_ref().and_then(|reference| elsewhere.get(reference)) {
            Some(plan) => out.warn(format!("{sent}, not as {} says; {fate}", plan.comment)),
            None if is_bay || !planned.is_empty() => {
                out.warn(format!("{sent}, but is in no SCL file; {fate}"));
            }
            None => {}
        }
        rules.push(Rule { is_wanted: !is_bay, ..rule });
    }
    let unseen = planned.iter().zip(replaced).filter(|(_, is_replaced)| !is_replaced);
    rules.extend(unseen.map(|(rule, _)| rule.clone()));
    rules.retain(|rule| rule.is_wanted);
    rules
}

fn confirm(plan: &Rule, mut rule: Rule, out: &mut Output) -> Rule {
    let mut differs = |what: &str, planned: u32, seen: u32| {
        if planned != seen && plan.is_wanted {
            out.warn(format!(
                "{} has {what} {planned} in {} and {seen} in a capture, so its rule allows any",
                plan.name, plan.comment
            ));
        }
        planned != seen
    };
    let is_revised =
        |seen: &mut u32| plan.conf_rev.is_some_and(|rev| differs("confRev", rev, *seen));
    if rule.conf_rev.take_if(is_revised).is_some() {
        // The planned revision may send another data set.
        rule.dat_set = None;
    }
    let vlan = plan.key.vlan.map(u32::from);
    rule.key.vlan.take_if(|seen| vlan.is_some_and(|id| differs("VLAN", id, (*seen).into())));
    Rule {
        name: plan.name.clone(),
        comment: format!("{}; {}", plan.comment, rule.comment),
        from: plan.from,
        peak: rule.peak.max(plan.peak),
        is_wanted: plan.is_wanted,
        ..rule
    }
}

/// Where too many rules share an address, one rule for the address takes their place.
fn within_sibling_limit(rules: Vec<Rule>, out: &mut Output) -> Vec<Rule> {
    let mut kept = Vec::new();
    for siblings in rules.chunk_by(|a, b| a.address() == b.address()) {
        if siblings.len() <= MAX_SIBLINGS as usize {
            kept.extend_from_slice(siblings);
            continue;
        }
        let mut all = siblings[0].clone();
        for rule in siblings {
            all.absorb(rule);
            all.key.source.take_if(|known| Some(*known) != rule.key.source);
            all.key.vlan.take_if(|known| Some(*known) != rule.key.vlan);
        }
        all.key.reference = None;
        all.peak = siblings.iter().map(|rule| rule.peak).sum();
        let Key { kind, destination, appid, .. } = all.key;
        all.name = format!("{} {appid:#06x} to {destination}", kind.section());
        all.comment = count(siblings.len() as u64, "stream");
        out.warn(format!(
            "{}: {} share this address and only {MAX_SIBLINGS} rules may, so one rule allows all",
            all.name, all.comment
        ));
        kept.push(all);
    }
    kept
}
