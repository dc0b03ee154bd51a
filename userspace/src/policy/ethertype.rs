//! `[[ethertype]]`: other layer 2 protocols, forwarded without inspection.

use baywall_common::MAX_ETHERTYPES;
use baywall_common::frame::ethertype::{
    ARP, GOOSE, HSR, IPV4, IPV6, KEYS, LLC, MACSEC, OLD_SERVICE_VLAN, PTP, SERVICE_VLAN, SV, VLAN,
};

use super::error::{Parsed, quoted};
use super::table::{Table, Unique, Value, at_most};
use super::{EtherType, Policy, values, words};

/// Below this, the field is an 802.3 length.
const FIRST_ETHERTYPE: u16 = 0x0600;
/// Sealed frames and key agreement.
const BETWEEN_PEERS: [u16; 2] = [MACSEC, KEYS];

pub(super) fn read(top: &Table) -> Parsed<Vec<EtherType>> {
    let mut rules = Vec::new();
    let mut matches = Unique::default();
    for (name, table) in top.rules("ethertype", &["name", "ethertype", "destination", "from"])? {
        at_most(MAX_ETHERTYPES, rules.len() + 1, "[[ethertype]] rules", &table)?;
        let rule = EtherType {
            name,
            ethertype: ethertype(table.need("ethertype", "0x88cc")?)?,
            destination: table.get("destination", values::mac)?,
            from: table.get("from", values::side)?,
        };
        matches.claim((rule.ethertype, rule.destination), table.at, || {
            let problem =
                format!("{} matches the same frames as an earlier rule", quoted(&rule.name));
            (problem, "keep one; without `from`, it allows both directions")
        })?;
        rules.push(rule);
    }
    Ok(rules)
}

pub(super) fn describe(policy: &Policy) -> Vec<String> {
    let describe = |rule: &EtherType| {
        let frames = match rule.ethertype {
            LLC => "802.3 LLC frames".into(),
            number => format!("EtherType {number:#06x}"),
        };
        let destination = rule.destination.map_or("any address".into(), |mac| mac.to_string());
        format!(
            "{}: any device {} may send {frames} to {destination}",
            rule.name,
            words::side(rule.from)
        )
    };
    policy.ethertypes.iter().map(describe).collect()
}

pub(super) fn warn(policy: &Policy, warnings: &mut Vec<String>) {
    for EtherType { name, ethertype, .. } in &policy.ethertypes {
        if BETWEEN_PEERS.contains(ethertype) && !policy.peers.is_empty() {
            warnings.push(format!(
                "ethertype \"{name}\" lets nothing in from the outside, where {ethertype:#06x} \
                 is taken for traffic between peers"
            ));
        }
    }
}

fn ethertype(value: Value) -> Parsed<u16> {
    if value.is("llc") {
        return Ok(LLC);
    }
    let number = values::hex16(value)?;
    let (what, fix) = match number {
        ..FIRST_ETHERTYPE => ("a length", "write \"llc\" for 802.3 frames, such as spanning tree"),
        IPV4 | IPV6 => ("IP", "use [[ip]], [[mms]] or [[dnp3]] rules"),
        ARP => ("ARP", "use `arp` under [traffic]"),
        GOOSE => ("GOOSE", "use a [[goose]] rule"),
        SV => ("Sampled Values", "use an [[sv]] rule"),
        PTP => ("PTP", "use `ptp` under [traffic]"),
        VLAN | SERVICE_VLAN | OLD_SERVICE_VLAN => {
            ("a VLAN tag", "name the EtherType behind the tag")
        }
        HSR => ("an HSR tag", "name the EtherType behind the tag"),
        _ => return Ok(number),
    };
    Err(value
        .fault(format!("{number:#06x} is {what}, which an [[ethertype]] rule cannot allow"), fix))
}
