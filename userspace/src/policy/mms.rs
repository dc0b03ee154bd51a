//! `[[mms]]`.

use std::collections::HashMap;
use std::net::IpAddr;

use baywall_common::Port;
use baywall_common::frame::protocol::TCP;

use super::error::Parsed;
use super::flows::{Flow, Flows, Terms};
use super::table::Table;
use super::{Peer, Policy, Sealing, peers, values, words};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mms {
    pub name: String,
    pub client: IpAddr,
    pub server: IpAddr,
    pub port: u16,
    pub from: Option<Port>,
    pub sealing: Sealing,
    /// Sorted, with no repeats. `None` is `"all"`, which covers services that have no name here too.
    pub services: Option<Vec<Service>>,
}

/// ISO transport over TCP (RFC 1006).
pub const MMS_PORT: u16 = 102;

/// A kind of request that a client may make.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Service {
    Browse,
    Read,
    Report,
    Write,
    Control,
    File,
}

const KEYS: &[&str] =
    &["name", "client", "server", "from", "protect", "peer", "rollout", "services"];
const SERVICES: &[(&str, Service)] = &[
    ("browse", Service::Browse),
    ("read", Service::Read),
    ("report", Service::Report),
    ("write", Service::Write),
    ("control", Service::Control),
    ("file", Service::File),
];

impl Service {
    /// As the policy spells it.
    pub fn name(self) -> &'static str {
        words::name_of(SERVICES, self).unwrap_or_default()
    }
}

pub(super) fn read(top: &Table, peers: &[Peer], flows: &mut Flows) -> Parsed<Vec<Mms>> {
    let mut rules = Vec::new();
    let mut services = HashMap::new();
    for (name, table) in top.rules("mms", KEYS)? {
        let rule = mms(name, &table, peers)?;
        let flow =
            Flow { protocol: TCP, client: Some(rule.client), server: rule.server, port: rule.port };
        flows.add(
            &table,
            flow,
            Terms { section: "mms", from: rule.from, sealing: rule.sealing },
        )?;
        if let Some((other, at)) = services.insert(flow, (rule.services.clone(), table.at))
            && other != rule.services
        {
            let problem = "another rule for the same client and server has different `services`";
            return Err(table.fault(problem, "list them all in one rule").against(at));
        }
        rules.push(rule);
    }
    Ok(rules)
}

pub(super) fn describe(policy: &Policy) -> Vec<String> {
    let mut lines = Vec::new();
    for rule in &policy.mms {
        let Mms { name, client, server, port, .. } = rule;
        let side = words::side(rule.from);
        lines.push(format!("{name}: {client} {side} may connect to {server} port {port}"));
        let services = rule.services.as_ref().map_or("every service".into(), |services| {
            let names = services.iter().map(|service| service.name());
            format!("only {}", words::list(names, "and"))
        });
        lines.push(format!(
            "  {services}; {}",
            peers::describe_sealing(rule.sealing, &policy.peers)
        ));
    }
    lines
}

pub(super) fn warn(policy: &Policy, warnings: &mut Vec<String>) {
    for rule in &policy.mms {
        peers::warn_sealing(&format!("mms \"{}\"", rule.name), rule.sealing, warnings);
    }
}

fn mms(name: String, table: &Table, peers: &[Peer]) -> Parsed<Mms> {
    let client = table.need("client", "{ ip = \"192.0.2.5\" }")?.table(&["ip"])?;
    let server = table.need("server", "{ ip = \"192.0.2.11\" }")?.table(&["ip", "port"])?;
    Ok(Mms {
        name,
        client: values::ip(client.need("ip", "\"192.0.2.5\"")?)?,
        server: values::ip(server.need("ip", "\"192.0.2.11\"")?)?,
        port: server.get("port", values::port)?.unwrap_or(MMS_PORT),
        from: table.get("from", values::side)?,
        sealing: peers::sealing(table, peers)?,
        services: table.get("services", |v| v.set(|item| item.word(SERVICES)))?.flatten(),
    })
}
