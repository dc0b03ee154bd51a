//! The checks that `[[mms]]`, `[[dnp3]]` and `[[ip]]` share, since one kernel map holds them all.

use std::collections::HashMap;
use std::net::IpAddr;

use baywall_common::{MAX_FLOWS, Port};

use super::error::Parsed;
use super::table::{Table, at_most};
use super::{Protect, Rollout, Sealing};

pub(super) const PLAIN: Sealing =
    Sealing { protect: Protect::None, rollout: Rollout::Done, peer: None };

/// The packets that a rule is about.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Flow {
    pub protocol: u8,
    pub client: Option<IpAddr>,
    pub server: IpAddr,
    pub port: u16,
}

/// What is decided for a whole flow, so that all its rules must agree on it.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    pub section: &'static str,
    pub from: Option<Port>,
    pub sealing: Sealing,
}

#[derive(Default)]
pub(super) struct Flows {
    first: HashMap<Flow, (Terms, usize)>,
    rules: usize,
}

impl Flows {
    pub fn add(&mut self, rule: &Table, flow: Flow, terms: Terms) -> Parsed<()> {
        self.rules += 1;
        at_most(MAX_FLOWS, self.rules, "[[mms]], [[dnp3]] and [[ip]] rules", rule)?;
        let server = flow.server;
        if let Some(client) = flow.client.filter(|client| client.is_ipv4() != server.is_ipv4()) {
            let problem = format!("{client} and {server} are of different IP versions");
            return Err(rule.fault(problem, "use IPv4 for both ends, or IPv6 for both"));
        }
        let (first, at) = *self.first.entry(flow).or_insert((terms, rule.at));
        let (difference, fix) = if first.section != terms.section {
            (format!("is in [[{}]]", first.section), "remove one: a flow carries one protocol")
        } else if first.from != terms.from {
            ("has a different `from`".into(), "give both the same `from`")
        } else if first.sealing != terms.sealing {
            (
                "is protected differently".into(),
                "give both the same `protect`, `peer` and `rollout`",
            )
        } else {
            return Ok(());
        };
        let problem = format!("another rule for the same addresses and port {difference}");
        Err(rule.fault(problem, fix).against(at))
    }
}
