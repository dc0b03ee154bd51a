//! `[[ip]]`: flows that are forwarded without inspection.

use std::collections::HashMap;

use baywall_common::frame::protocol::{ICMPV6, TCP, UDP};

use super::error::{Fault, Parsed};
use super::flows::{Flow, Flows, PLAIN, Terms};
use super::table::{Table, Value};
use super::{DNP3_PORT, IpFlow, MMS_PORT, Policy, values, words};

pub const ICMP: u8 = 1;
pub const IGMP: u8 = 2;

const KEYS: &[&str] = &["name", "client", "server", "protocol", "port", "from"];
const PROTOCOLS: &[(&str, u8)] =
    &[("tcp", TCP), ("udp", UDP), ("icmp", ICMP), ("icmpv6", ICMPV6), ("igmp", IGMP)];

/// What a policy calls an IP protocol, if it has a word for it.
pub fn protocol_name(protocol: u8) -> Option<&'static str> {
    words::name_of(PROTOCOLS, protocol)
}

pub(super) fn read(top: &Table, flows: &mut Flows) -> Parsed<Vec<IpFlow>> {
    let mut rules = Vec::new();
    for (name, table) in top.rules("ip", KEYS)? {
        let flow = flow(&table)?;
        let from = table.get("from", values::side)?;
        flows.add(&table, flow, Terms { section: "ip", from, sealing: PLAIN })?;
        let Flow { protocol, client, server, port } = flow;
        rules.push(IpFlow { name, client, server, protocol, port, from });
    }
    Ok(rules)
}

pub(super) fn describe(policy: &Policy) -> Vec<String> {
    let describe = |rule: &IpFlow| {
        let IpFlow { name, server, protocol, .. } = rule;
        let client = rule.client.map_or("any client".into(), |client| client.to_string());
        let protocol =
            protocol_name(*protocol).map_or(format!("IP protocol {protocol}"), str::to_uppercase);
        let port = if rule.port == 0 { String::new() } else { format!(" port {}", rule.port) };
        let side = words::side(rule.from);
        format!("{name}: {client} {side} may send {protocol} to {server}{port}, and get replies")
    };
    policy.ip.iter().map(describe).collect()
}

pub(super) fn warn(policy: &Policy, warnings: &mut Vec<String>) {
    let mms = policy.mms.iter().map(|rule| ((TCP, rule.server, rule.port), "mms"));
    let dnp3 = policy.dnp3.iter();
    let dnp3 =
        dnp3.map(|link| ((link.transport.protocol(), link.outstation.ip, link.port), "dnp3"));
    let inspected: HashMap<_, _> = mms.chain(dnp3).collect();
    for &IpFlow { ref name, protocol, server, port, .. } in &policy.ip {
        let section = match (inspected.get(&(protocol, server, port)), protocol, port) {
            (Some(section), ..) => section,
            (None, TCP, MMS_PORT) => "mms",
            (None, _, DNP3_PORT) => "dnp3",
            _ => continue,
        };
        warnings.push(format!(
            "ip \"{name}\" opens port {port} uninspected, so any command gets through; use a [[{section}]] rule"
        ));
    }
}

fn flow(table: &Table) -> Parsed<Flow> {
    let client =
        table.get("client", |v| values::ip(v.table(&["ip"])?.need("ip", "\"192.0.2.5\"")?))?;
    let endpoint = table.need("server", "{ ip = \"192.0.2.11\" }")?.table(&["ip", "port"])?;
    let server = values::ip(endpoint.need("ip", "\"192.0.2.11\"")?)?;
    let protocol = protocol(table.need("protocol", "\"udp\"")?)?;
    if matches!((protocol, server.is_ipv4()), (ICMP | IGMP, false) | (ICMPV6, true)) {
        let problem = format!("this protocol does not run over the IP version of {server}");
        let fix = "use \"icmp\" and \"igmp\" with IPv4, and \"icmpv6\" with IPv6";
        return Err(Fault::new(table.at_key("protocol"), problem, fix));
    }
    let port = match (protocol, endpoint.value("port"), table.value("port")) {
        (_, Some(inner), Some(outer)) => {
            return Err(outer.fault("`port` is given twice", "remove one").against(inner.at));
        }
        (TCP | UDP, Some(port), None) => values::port(port)?,
        (TCP | UDP, None, _) => values::port(table.need("port", "123")?)?,
        (_, Some(port), _) | (_, _, Some(port)) => {
            return Err(port.fault("only TCP and UDP rules have a port", "remove `port`"));
        }
        (_, None, None) => 0,
    };
    Ok(Flow { protocol, client, server, port })
}

fn protocol(value: Value) -> Parsed<u8> {
    if value.raw.is_integer() { value.number(1..=u8::MAX) } else { value.word(PROTOCOLS) }
}
