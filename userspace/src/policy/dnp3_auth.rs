//! The keys of `[[dnp3]]` that tune `authenticate` and `broadcast`.

use std::net::IpAddr;

use baywall_common::{Nanos, Port, SECOND};

use super::error::{Parsed, quoted};
use super::table::Table;
use super::{Authenticate, Broadcast, Dnp3, Transport, values, words};

#[derive(Clone, Debug, PartialEq)]
pub struct AuthSettings {
    /// Where the master sends its UDP broadcasts, besides 255.255.255.255 or ff02::1.
    pub broadcast_ip: Option<IpAddr>,
    /// The user number of DNP3 Secure Authentication.
    pub user: u16,
    pub mac: MacAlgorithm,
    /// The paper's n. A chain signs one broadcast fewer.
    pub chain_length: u32,
    pub key_change_every: Nanos,
    /// Stands for the link's IP addresses and port in its update key, where NAT changes them.
    pub association: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum MacAlgorithm {
    HmacSha256,
    AesGmac,
    HmacSha1,
}

impl Default for AuthSettings {
    fn default() -> AuthSettings {
        AuthSettings {
            broadcast_ip: None,
            user: 1,
            mac: MacAlgorithm::HmacSha256,
            chain_length: 4096,
            key_change_every: 900 * SECOND,
            association: None,
        }
    }
}

impl Dnp3 {
    pub fn authenticates_broadcasts(&self) -> bool {
        matches!(self.broadcast, Broadcast::Sab | Broadcast::Signed)
    }

    /// Whether broadcasts or critical requests are authenticated.
    pub fn is_authenticated(&self) -> bool {
        self.authenticate != Authenticate::None || self.authenticates_broadcasts()
    }
}

pub(super) const KEYS: &[&str] =
    &["broadcast_ip", "user", "mac", "chain_length", "key_change_every", "association"];

const MACS: &[(&str, MacAlgorithm)] = &[
    ("hmac-sha-256", MacAlgorithm::HmacSha256),
    ("aes-gmac", MacAlgorithm::AesGmac),
    ("hmac-sha-1", MacAlgorithm::HmacSha1),
];

pub(super) fn read(table: &Table) -> Parsed<AuthSettings> {
    let usual = AuthSettings::default();
    let length = table.get("chain_length", |v| v.number(4..=65_536))?;
    let every = table.get("key_change_every", |v| values::duration(v, SECOND))?;
    Ok(AuthSettings {
        broadcast_ip: table.get("broadcast_ip", values::ip)?,
        user: table.get("user", |v| v.number(1..=u16::MAX))?.unwrap_or(usual.user),
        mac: table.get("mac", |v| v.word(MACS))?.unwrap_or(usual.mac),
        chain_length: length.unwrap_or(usual.chain_length),
        key_change_every: every.unwrap_or(usual.key_change_every),
        association: table.get("association", |v| v.number(1..=u16::MAX))?,
    })
}

/// Refuses a link that does not fit with itself or with the links before it.
pub(super) fn check(link: &Dnp3, earlier: &[Dnp3], table: &Table) -> Parsed<()> {
    if let Some(ip) = link.auth.broadcast_ip.filter(|ip| ip.is_ipv4() != link.master.ip.is_ipv4()) {
        let problem = format!("{ip} and {} are of different IP versions", link.master.ip);
        return Err(table.fault(problem, "give `broadcast_ip` the IP version of the master"));
    }
    if let Some(other) = earlier.iter().find(|other| overhears(link, other)) {
        let problem = format!(
            "this outstation and that of {} hear each other's UDP broadcasts, but do not allow \
             the same ones",
            quoted(&other.name)
        );
        let fix = "give both the same `broadcast` and `broadcast_ip`; or, at the master's \
                   appliance, set `from = \"inside\"`";
        return Err(table.fault(problem, fix));
    }
    if !link.is_authenticated() {
        return Ok(());
    }
    for other in earlier.iter().filter(|other| other.is_authenticated()) {
        let name = || quoted(&other.name);
        let signing = |link: &Dnp3| (link.broadcast, link.auth.user, link.auth.mac);
        if share_broadcasts(link, other) && signing(link) != signing(other) {
            let problem =
                format!("{} hears the same broadcasts, but checks them differently", name());
            return Err(table.fault(problem, "give both the same `broadcast`, `user` and `mac`"));
        }
        let binding = |link: &Dnp3| {
            (link.peer, link.auth.association, link.master.address, link.outstation.address)
        };
        if link.auth.association.is_some() && binding(link) == binding(other) {
            let problem = format!("{} has the same peer, link addresses and `association`", name());
            return Err(table.fault(problem, "give each link an `association` of its own"));
        }
    }
    Ok(())
}

/// The settings that are not at their defaults, in words.
pub(super) fn describe(link: &Dnp3) -> Vec<String> {
    let (ours, usual) = (&link.auth, AuthSettings::default());
    let mac = words::name_of(MACS, ours.mac).unwrap_or_default().to_uppercase();
    let every = words::duration(ours.key_change_every);
    let parts = [
        ours.broadcast_ip.map(|ip| format!("broadcasts may go to {ip}")),
        (ours.user != usual.user).then(|| format!("the user is {}", ours.user)),
        (ours.mac != usual.mac).then(|| format!("the MAC is {mac}")),
        (ours.chain_length != usual.chain_length)
            .then(|| format!("a chain has {} values", ours.chain_length)),
        (ours.key_change_every != usual.key_change_every)
            .then(|| format!("session keys change every {every}")),
        ours.association.map(|number| format!("the association is {number}")),
    ];
    parts.into_iter().flatten().collect()
}

/// Whether a datagram that only one of the links judges could reach the other's outstation, and
/// get round its protection. Links to different peers are at the master's appliance.
fn overhears(one: &Dnp3, other: &Dnp3) -> bool {
    let may_be_inside =
        |link: &Dnp3| link.transport == Transport::Udp && link.from != Some(Port::Inside);
    let reach = |link: &Dnp3| {
        (link.broadcast != Broadcast::Deny)
            .then_some((link.authenticates_broadcasts(), link.auth.broadcast_ip))
    };
    may_be_inside(one)
        && may_be_inside(other)
        && (one.master.ip, one.port) == (other.master.ip, other.port)
        && (one.needs_peer() || other.needs_peer())
        && one.peer.zip(other.peer).is_none_or(|(one, other)| one == other)
        && reach(one) != reach(other)
}

/// Whether one message carries an authenticated broadcast to both outstations.
fn share_broadcasts(one: &Dnp3, other: &Dnp3) -> bool {
    let is_one_segment = one.transport == Transport::Udp && one.peer == other.peer;
    one.authenticates_broadcasts()
        && other.authenticates_broadcasts()
        && (one.master, one.port, one.transport) == (other.master, other.port, other.transport)
        && (is_one_segment || one.outstation.ip == other.outstation.ip)
}
