//! What the log says of a denial: who, what, which point and why, and the rule that would allow it.

use std::net::IpAddr;

use baywall_common::Cause;

use super::indexes::Indexes;
use super::judge::{Denial, Offence};
use super::links::{self, Link};
use super::{Fragment, Reason};
use crate::policy::DNP3_FUNCTIONS;
use crate::record::Detail;
use crate::stage::{End, Flow};
use crate::wire::dnp3::library;
use crate::wire::dnp3::link::{Damage, Frame, SELF_ADDRESS};

/// The headers, and the ranges of each, that one entry names.
const MAX_OFFENCES: usize = 12;
const MAX_RANGES: usize = 16;

/// The device that sent what was denied.
pub(super) struct Speaker<'a> {
    ip: IpAddr,
    end: End,
    link: Option<&'a Link>,
}

/// A function as a policy names it: a word in quotes, or a number.
pub fn function_key(code: u8) -> String {
    function_name(code).map_or(code.to_string(), |name| format!("\"{name}\""))
}

/// A range as a policy's `indexes` has it.
pub fn index_key(&(first, last): &(u32, u32)) -> String {
    if first == last { first.to_string() } else { format!("\"{first}-{last}\"") }
}

pub(super) fn damage(damage: Damage) -> &'static str {
    match damage {
        Damage::NoStart => "bytes between frames were skipped",
        Damage::HeaderCrc => "a frame's header has a wrong CRC",
        Damage::Length => "a frame's length is below 5",
        Damage::BlockCrc(_) => "a block of a frame's data has a wrong CRC",
    }
}

impl<'a> Speaker<'a> {
    pub fn new(flow: &Flow, end: End, link: Option<&'a Link>) -> Speaker<'a> {
        let ip = if end == End::Client { flow.client.ip() } else { flow.server.ip() };
        Speaker { ip, end, link }
    }

    pub fn says(&self, message: impl Into<String>) -> Detail {
        let rule = self.link.map(|link| link.name.clone());
        Detail { rule, ..Detail::new(message).source(self.ip) }
    }

    pub fn lost(&self, reason: Reason, addresses: (u16, u16)) -> Detail {
        self.says(format!("a fragment {}: {}", self.route(addresses), meaning(reason)))
    }

    pub fn frame(&self, reason: Reason, frame: &Frame) -> Detail {
        let addresses @ (source, destination) = (frame.header.source, frame.header.destination);
        let (control, route) = (frame.header.control, self.route(addresses));
        let (master, outstation) =
            if self.end == End::Client { addresses } else { (destination, source) };
        let fix = match reason {
            Reason::WrongAddress if master.max(outstation) < SELF_ADDRESS => Some(format!(
                "add a [[dnp3]] link with master address {master} and outstation address {outstation}"
            )),
            Reason::Broadcast => Some("set broadcast = \"allow\"".into()),
            Reason::SelfAddress => Some("set self_address = true".into()),
            Reason::LinkControl if links::is_proper(self.end, frame) => {
                Some("set confirmed_link = true".into())
            }
            _ => None,
        };
        let message = format!("a frame with control {control:#04x} {route}: {}", meaning(reason));
        Detail { fix, ..self.says(message) }
    }

    pub fn fragment(&self, fragment: &Fragment, denial: &Denial) -> Detail {
        let route = self.route((fragment.source, fragment.destination));
        let Some(function) = fragment.function() else {
            return self.says(format!("a fragment {route}: it has no function code"));
        };
        let name = function_name(function).map_or(format!("function {function}"), String::from);
        let shown = &denial.offences[..denial.offences.len().min(MAX_OFFENCES)];
        let mut points = Vec::from_iter(shown.iter().map(describe));
        if shown.len() < denial.offences.len() {
            points.push(format!("{} more headers", denial.offences.len() - shown.len()));
        }
        let why = denial.malformed.map_or(meaning(denial.reason).into(), |fault| fault.to_string());
        let mut which =
            if points.is_empty() { String::new() } else { format!(": {}", points.join("; ")) };
        let has_events = denial.offences.iter().any(|offence| library::is_event(offence.group));
        if denial.reason == Reason::Withheld && has_events {
            which += ". The outstation will discard these events";
        }

        let rule = format!("[[dnp3.allow]] functions = [{}]", function_key(function));
        let mut rules =
            Vec::from_iter(shown.iter().map(|offence| format!("{rule}{}", keys(offence))));
        rules.dedup();
        if denial.malformed.is_some() || denial.needs_function && rules.is_empty() {
            rules.push(rule);
        }
        let fix = match denial.reason {
            Reason::NoSelect => {
                Some("select the same controls first, or remove require_select".into())
            }
            _ => (!rules.is_empty()).then(|| format!("add {}", rules.join(" and "))),
        };
        Detail { fix, ..self.says(format!("{name} {route}: {why}{which}")) }
    }

    fn route(&self, (source, destination): (u16, u16)) -> String {
        match self.end {
            End::Client => format!("from master {source} to outstation {destination}"),
            End::Server => format!("from outstation {source} to master {destination}"),
        }
    }
}

fn function_name(code: u8) -> Option<&'static str> {
    DNP3_FUNCTIONS.iter().find(|(_, known)| *known == code).map(|(name, _)| *name)
}

fn meaning(reason: Reason) -> &'static str {
    Cause::from(reason).meaning
}

/// "g41v2 (analog commands) index 3, value 600".
fn describe(offence: &Offence) -> String {
    let Offence { group, variation, .. } = *offence;
    let mut text = format!("g{group}v{variation} ({})", library::name(group));
    match &offence.indexes {
        None => {}
        Some(indexes) if indexes.is_every() => text += " every index",
        Some(indexes) => {
            text += &format!(" index {}", list(indexes).replace('"', ""));
            if indexes.ranges().len() > MAX_RANGES {
                text += " and more";
            }
        }
    }
    match offence.values[..] {
        [(_, value)] => text + &format!(", value {value:?}"),
        [(index, value), ..] => text + &format!(", value {value:?} at index {index}"),
        [] => text,
    }
}

/// The keys, after `functions`, of the narrowest rule that allows it.
fn keys(offence: &Offence) -> String {
    let mut keys = format!(", groups = [{}], variations = [{}]", offence.group, offence.variation);
    if let Some(indexes) = offence.indexes.as_ref().filter(|indexes| !indexes.is_every()) {
        keys += &format!(", indexes = [{}]", list(indexes));
    }
    let values = || offence.values.iter().map(|&(_, value)| value);
    if let (Some(min), Some(max)) = (values().reduce(f64::min), values().reduce(f64::max))
        && values().all(f64::is_finite)
    {
        keys += &format!(", values = {{ min = {min:?}, max = {max:?} }}");
    }
    keys
}

fn list(indexes: &Indexes) -> String {
    Vec::from_iter(indexes.ranges().iter().take(MAX_RANGES).map(index_key)).join(", ")
}
