//! The keys at the top of the file, `[ports]` and `[traffic]`.

use baywall_common::{MILLISECOND, Nanos};

use super::error::Parsed;
use super::table::{Table, Value};
use super::{Mode, OnFailure, Policy, Poll, Ports, Traffic, XdpMode, values, words};

const VERSION: i64 = 1;
pub(super) const DEFAULT_NAME: &str = "baywall";
pub(super) const BUDGET: Nanos = 4 * MILLISECOND;
pub(super) const TRAFFIC: Traffic =
    Traffic { arp: true, ptp: true, other: false, source_rate: 20_000 };

const MODES: &[(&str, Mode)] = &[("enforce", Mode::Enforce), ("monitor", Mode::Monitor)];
const POLLS: &[(&str, Poll)] = &[("adaptive", Poll::Adaptive), ("busy", Poll::Busy)];
const FAILURES: &[(&str, OnFailure)] = &[("closed", OnFailure::Closed), ("open", OnFailure::Open)];
const XDP_MODES: &[(&str, XdpMode)] =
    &[("auto", XdpMode::Auto), ("native", XdpMode::Native), ("generic", XdpMode::Generic)];

impl Mode {
    /// As the policy spells it.
    pub fn name(self) -> &'static str {
        words::name_of(MODES, self).unwrap_or_default()
    }
}

pub(super) fn check_version(top: &Table) -> Parsed<()> {
    let Some(value) = top.value("version") else { return Ok(()) };
    match value.integer() {
        Some(VERSION) => Ok(()),
        Some(newer) if newer > VERSION => Err(value.fault(
            format!("this is a version {newer} policy, and this baywall reads version {VERSION}"),
            "install a newer baywall; `version` numbers the file format, not your revisions",
        )),
        _ => {
            Err(value
                .must_be("the number of the file format", format!("write `version = {VERSION}`")))
        }
    }
}

pub(super) fn need_version(top: &Table) -> Parsed<()> {
    top.need("version", &VERSION.to_string()).map(drop)
}

pub(super) fn read(top: &Table, policy: &mut Policy) -> Parsed<()> {
    if let Some(name) = top.get("name", values::appliance_name)? {
        policy.name = name;
    }
    policy.mode = top.get("mode", |v| v.word(MODES))?.unwrap_or(Mode::Enforce);
    policy.budget = top.get("budget", |v| values::duration(v, 1))?.unwrap_or(BUDGET);
    policy.ports = top.get("ports", ports)?;
    policy.traffic = top.get("traffic", traffic)?.unwrap_or(TRAFFIC);
    Ok(())
}

pub(super) fn describe(policy: &Policy) -> Vec<String> {
    let mode = match policy.mode {
        Mode::Enforce => "enforces this policy",
        Mode::Monitor => "only monitors this policy",
    };
    let (name, budget) = (&policy.name, words::duration(policy.budget));
    let mut lines = vec![format!("\"{name}\" {mode}. Its latency budget is {budget}.")];
    match &policy.ports {
        None => lines.push("It names no Ethernet ports.".into()),
        Some(ports) => {
            lines.push(format!("Inside is {}, outside is {}.", ports.inside, ports.outside));
            let fate = match (policy.mode, ports.on_failure) {
                (Mode::Enforce, OnFailure::Closed) => "stops",
                _ => "is forwarded unchecked",
            };
            lines.push(format!("If baywall fails, traffic that needs userspace {fate}."));
        }
    }
    lines
}

pub(super) fn describe_traffic(policy: &Policy) -> Vec<String> {
    let Traffic { arp, ptp, source_rate, .. } = policy.traffic;
    let verdict = |allowed| if allowed { "allowed" } else { "denied" };
    vec![
        format!("ARP and IPv6 neighbour discovery are {}.", verdict(arp)),
        format!("PTP is {}.", verdict(ptp)),
        format!("Apart from GOOSE and SV, each source may send {source_rate} frames a second."),
    ]
}

pub(super) fn describe_the_rest(policy: &Policy) -> String {
    let rest = match policy.traffic.other {
        true => "Other GOOSE, SV, MMS and DNP3 is denied. Everything else is allowed.",
        false => "Everything else is denied.",
    };
    match policy.mode {
        Mode::Enforce => rest.into(),
        Mode::Monitor => format!("{rest} In monitor mode, what is denied is still forwarded."),
    }
}

pub(super) fn warn(policy: &Policy, warnings: &mut Vec<String>) {
    let has_ip = !(policy.mms.is_empty() && policy.dnp3.is_empty() && policy.ip.is_empty());
    let fails_open = policy.ports.as_ref().is_some_and(|ports| ports.on_failure == OnFailure::Open);
    let doubts = [
        (
            policy.mode == Mode::Monitor,
            "mode = \"monitor\" blocks nothing: denied traffic is counted, logged and forwarded",
        ),
        (
            policy.traffic.other,
            "other = \"allow\" forwards unknown traffic uninspected; name what you need in [[ip]] and [[ethertype]] rules",
        ),
        (
            policy.mode == Mode::Monitor && policy.seals_ethernet(),
            "in monitor mode a protected frame leaves in the clear whenever it cannot be sealed",
        ),
        (fails_open, "on_failure = \"open\" forwards traffic unchecked while baywall is down"),
        (
            !policy.traffic.arp && has_ip,
            "arp = \"deny\": the devices in the IP rules need static neighbour entries to reach each other",
        ),
    ];
    warnings.extend(doubts.iter().filter(|(holds, _)| *holds).map(|(_, text)| text.to_string()));
}

fn ports(value: Value) -> Parsed<Ports> {
    let table = value.table(&[
        "inside",
        "outside",
        "poll",
        "on_failure",
        "xdp",
        "propagate_link_loss",
        "cpus",
        "realtime_priority",
    ])?;
    let (inside, outside) = (table.need("inside", "\"eth1\"")?, table.need("outside", "\"eth2\"")?);
    let ports = Ports {
        inside: interface(inside)?,
        outside: interface(outside)?,
        poll: table.get("poll", |v| v.word(POLLS))?.unwrap_or(Poll::Adaptive),
        on_failure: table.get("on_failure", |v| v.word(FAILURES))?.unwrap_or(OnFailure::Closed),
        xdp: table.get("xdp", |v| v.word(XDP_MODES))?.unwrap_or(XdpMode::Auto),
        propagate_link_loss: table.get("propagate_link_loss", |v| v.flag())?.unwrap_or(false),
        cpus: table.get("cpus", |v| v.list(|v| v.number(0..=8191)))?.unwrap_or_default(),
        realtime_priority: table.get("realtime_priority", |v| v.number(1..=99))?,
    };
    if ports.inside == ports.outside {
        let fix = "name two ports: one towards the devices, one towards the network";
        return Err(outside
            .fault("`inside` and `outside` are the same interface", fix)
            .against(inside.at));
    }
    Ok(ports)
}

/// Linux allows 15 bytes, without slashes, colons or white space.
fn interface(value: Value) -> Parsed<String> {
    let name = values::label(value, value.text()?, 15)?;
    if name.contains(|c: char| c == '/' || c == ':' || c.is_whitespace()) {
        return Err(value.must_be("the name of an interface", "use a name that `ip link` shows"));
    }
    Ok(name)
}

fn traffic(value: Value) -> Parsed<Traffic> {
    let table = value.table(&["arp", "ptp", "other", "source_rate"])?;
    let allowed = |key| table.get(key, |v| v.word(&[("allow", true), ("deny", false)]));
    Ok(Traffic {
        arp: allowed("arp")?.unwrap_or(TRAFFIC.arp),
        ptp: allowed("ptp")?.unwrap_or(TRAFFIC.ptp),
        other: allowed("other")?.unwrap_or(TRAFFIC.other),
        source_rate: table.get("source_rate", values::rate)?.unwrap_or(TRAFFIC.source_rate),
    })
}
