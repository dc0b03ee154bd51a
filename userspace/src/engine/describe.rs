//! What the log says about a denied frame.

use std::net::SocketAddr;

use baywall_common::decide::{Arrival, Decision};
use baywall_common::frame::{Frame, Ip, ethertype, protocol};
use baywall_common::tables::Rule;
use baywall_common::{Cause, Class, Reason};

use crate::policy::Policy;
use crate::record::Detail;
use crate::wire::mac::Mac;

pub fn denial(
    policy: &Policy,
    bytes: &[u8],
    frame: &Frame,
    decision: &Decision,
    arrival: Arrival,
    cause: Cause,
) -> Detail {
    let way = match arrival {
        Arrival::On(port) => format!(" on {}", port.name()),
        Arrival::Opened => " out of a sealed frame".to_owned(),
        Arrival::Unknown => String::new(),
    };
    let source = match frame.is_ip() && frame.flaw.is_none() {
        true => Ip::address(frame.ip.source).to_string(),
        false => Mac::from_word(frame.source).to_string(),
    };
    Detail {
        rule: rule_name(policy, frame, decision).cloned(),
        source: Some(source),
        message: format!("{}{way}: {}", subject(frame, decision.class), cause.meaning),
        fix: fix(frame, cause),
        frame: Some(bytes.to_vec()),
    }
}

fn subject(frame: &Frame, class: Class) -> String {
    let destination = Mac::from_word(frame.destination);
    let vlan = if frame.vlan == 0 { String::new() } else { format!(" in VLAN {}", frame.vlan) };
    match class {
        Class::Goose => format!("GOOSE to {destination} with APPID {:#06x}{vlan}", frame.appid),
        Class::Sv => format!("SV to {destination} with APPID {:#06x}{vlan}", frame.appid),
        Class::Sealed => {
            format!("a frame to {destination}{vlan} sealed by {}", Mac::from_word(frame.sender))
        }
        _ if frame.is_ip() && frame.flaw.is_none() => {
            let address = Ip::address(frame.ip.destination);
            let socket = SocketAddr::new(address, frame.ip.destination_port);
            match frame.ip.protocol {
                protocol::TCP => format!("TCP to {socket}{vlan}"),
                protocol::UDP => format!("UDP to {socket}{vlan}"),
                other => format!("IP protocol {other} to {address}{vlan}"),
            }
        }
        _ => format!("EtherType {:#06x} to {destination}{vlan}", frame.ethertype),
    }
}

/// Every rule but a peer's has flags, so none means that no rule matched.
fn rule_name<'a>(policy: &'a Policy, frame: &Frame, decision: &Decision) -> Option<&'a String> {
    let index = usize::from(decision.rule);
    match decision.class {
        _ if decision.flags == 0 => None,
        Class::Goose | Class::Sv => policy.streams.get(index).map(|rule| &rule.name),
        _ if decision.has(Rule::DNP3) => policy.dnp3.get(index).map(|rule| &rule.name),
        _ if decision.has(Rule::MMS) => policy.mms.get(index).map(|rule| &rule.name),
        _ if frame.is_ip() => policy.ip.get(index).map(|rule| &rule.name),
        _ => policy.ethertypes.get(index).map(|rule| &rule.name),
    }
}

fn fix(frame: &Frame, cause: Cause) -> Option<String> {
    let is = |reason: Reason| cause == reason.into();
    if is(Reason::GooseUnknownStream) || is(Reason::SvUnknownStream) {
        let (section, destination) = (frame.class.name(), Mac::from_word(frame.destination));
        Some(format!("[[{section}]] destination = \"{destination}\", appid = {:#06x}", frame.appid))
    } else if is(Reason::OtherDenied) && !frame.is_ip() {
        Some(match frame.ethertype {
            ethertype::LLC => "[[ethertype]] ethertype = \"llc\"".to_owned(),
            other => format!("[[ethertype]] ethertype = {other:#06x}"),
        })
    } else {
        None
    }
}
