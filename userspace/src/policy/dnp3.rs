//! `[[dnp3]]`: a link between one master and one outstation.

use std::net::IpAddr;

use baywall_common::{MILLISECOND, Nanos, Port, SECOND};

use super::error::{Parsed, quoted};
use super::flows::{Flow, Flows, PLAIN, Terms};
use super::table::{Table, Unique, Value};
use super::{Allow, AuthSettings, Peer, Policy, Protect, Sealing, Transport};
use super::{dnp3_allow, dnp3_auth, peers, values, words};
use crate::wire::dnp3::app::{READ, RESPONSE};

#[derive(Clone, Debug, PartialEq)]
pub struct Dnp3 {
    pub name: String,
    pub master: Station,
    pub outstation: Station,
    /// The outstation's port.
    pub port: u16,
    pub transport: Transport,
    pub from: Option<Port>,
    /// Allows confirms, clearing the restart bit and enabling unsolicited responses.
    pub housekeeping: bool,
    pub on_deny: OnDeny,
    /// The appliance at the far end, as an index into [`Policy::peers`]. Always set when
    /// [`Dnp3::needs_peer`].
    pub peer: Option<usize>,
    pub protect: Protect,
    pub authenticate: Authenticate,
    pub broadcast: Broadcast,
    pub auth: AuthSettings,
    pub session: SessionSettings,
    pub allow: Vec<Allow>,
}

/// What a link opts in to, beyond its rules.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SessionSettings {
    /// Allows link resets, confirmed frames and their acknowledgements.
    pub confirmed_link: bool,
    /// Allows requests to address 0xfffc.
    pub self_address: bool,
    /// An OPERATE must repeat a SELECT that is at most this old.
    pub require_select: Option<Nanos>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Station {
    pub ip: IpAddr,
    /// The DNP3 link address.
    pub address: u16,
}

pub const DNP3_PORT: u16 = 20_000;

/// What happens to a request that no rule allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnDeny {
    /// The master gets an error response.
    Refuse,
    Drop,
    /// The connection is reset.
    Reset,
}

/// How two appliances authenticate critical requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Authenticate {
    None,
    Challenge,
    Aggressive,
}

/// What becomes of requests to the broadcast addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Broadcast {
    Deny,
    Allow,
    /// Authenticated by a hash chain and a group key.
    Sab,
    /// Authenticated by a signature.
    Signed,
}

impl Dnp3 {
    /// Whether the link uses keys shared with an appliance at the far end.
    pub fn needs_peer(&self) -> bool {
        self.protect != Protect::None || self.is_authenticated()
    }
}

/// The addresses above this are reserved, or mean "self" or "broadcast".
pub const LAST_DNP3_ADDRESS: u16 = 0xffef;

#[rustfmt::skip]
const KEYS: &[&str] = &[
    "name", "master", "outstation", "transport", "from", "housekeeping", "on_deny", "peer",
    "protect", "authenticate", "broadcast", "confirmed_link", "self_address", "require_select",
    "allow",
];
/// What `require_select = true` means.
const SELECT_AGE: Nanos = 10 * SECOND;
const TRANSPORTS: &[(&str, Transport)] = &[("tcp", Transport::Tcp), ("udp", Transport::Udp)];
const DENIALS: &[(&str, OnDeny)] =
    &[("refuse", OnDeny::Refuse), ("drop", OnDeny::Drop), ("reset", OnDeny::Reset)];
const AUTHENTICATIONS: &[(&str, Authenticate)] = &[
    ("none", Authenticate::None),
    ("challenge", Authenticate::Challenge),
    ("aggressive", Authenticate::Aggressive),
];
const BROADCASTS: &[(&str, Broadcast)] = &[
    ("deny", Broadcast::Deny),
    ("allow", Broadcast::Allow),
    ("sab", Broadcast::Sab),
    ("signed", Broadcast::Signed),
];

pub(super) fn read(top: &Table, peers: &[Peer], flows: &mut Flows) -> Parsed<Vec<Dnp3>> {
    let mut links = Vec::new();
    let mut declared = Unique::default();
    for (name, table) in top.rules("dnp3", &[KEYS, dnp3_auth::KEYS].concat())? {
        let link = link(name, &table, peers)?;
        declared.claim(
            (link.master, link.outstation, link.port, link.transport),
            table.at,
            || {
                let problem =
                    format!("{} declares the same link as an earlier rule", quoted(&link.name));
                (problem, "put all the link's [[dnp3.allow]] rules under one [[dnp3]]")
            },
        )?;
        let flow = Flow {
            protocol: link.transport.protocol(),
            client: Some(link.master.ip),
            server: link.outstation.ip,
            port: link.port,
        };
        let peer = link.peer.filter(|_| link.protect != Protect::None);
        let sealing = Sealing { protect: link.protect, peer, ..PLAIN };
        flows.add(&table, flow, Terms { section: "dnp3", from: link.from, sealing })?;
        dnp3_auth::check(&link, &links, &table)?;
        links.push(link);
    }
    Ok(links)
}

pub(super) fn describe(policy: &Policy) -> Vec<String> {
    let mut lines = Vec::new();
    for link in &policy.dnp3 {
        let Dnp3 { name, master, outstation, port, .. } = link;
        let transport =
            words::name_of(TRANSPORTS, link.transport).unwrap_or_default().to_uppercase();
        lines.push(format!(
            "{name}: master {} at {} {} may talk to outstation {} at {}, {transport} port {port}",
            master.address,
            master.ip,
            words::side(link.from),
            outstation.address,
            outstation.ip,
        ));
        lines.extend(
            link.allow.iter().map(|rule| format!("  allows {}", dnp3_allow::describe(rule))),
        );
        if link.housekeeping {
            lines.push(
                "  allows confirms, clearing the restart bit and enabling unsolicited responses"
                    .into(),
            );
        }
        if link.session.confirmed_link {
            lines.push("  allows confirmed link service".into());
        }
        if link.session.self_address {
            lines.push("  allows requests to the self address".into());
        }
        lines.extend(link.session.require_select.map(|age| {
            format!("  an operate must match a select of the last {}", words::duration(age))
        }));
        let denial = match link.on_deny {
            OnDeny::Refuse => "is refused with an error response",
            OnDeny::Drop => "is dropped",
            OnDeny::Reset => "resets the connection",
        };
        lines.push(format!(
            "  any other request {denial}, and any other point is withheld from responses"
        ));
        lines.push(format!("  {}", describe_protection(link, &policy.peers)));
    }
    lines
}

pub(super) fn warn(policy: &Policy, warnings: &mut Vec<String>) {
    for link in &policy.dnp3 {
        let name = &link.name;
        if link.allow.is_empty() {
            warnings.push(format!(
                "dnp3 \"{name}\" has no [[dnp3.allow]] rule, so it allows no poll or control"
            ));
        }
        let allows = |code| {
            let mut lists = link.allow.iter().map(|rule| rule.functions.as_ref());
            lists.any(|list| list.is_none_or(|list| list.contains(&code)))
        };
        if allows(READ) && !allows(RESPONSE) {
            warnings.push(format!(
                "dnp3 \"{name}\" allows `read` and no `response`, so polls bring no data and lose their events"
            ));
        }
        if link.broadcast == Broadcast::Allow {
            warnings.push(format!("dnp3 \"{name}\" accepts broadcasts that are not authenticated"));
        }
    }
}

fn link(name: String, table: &Table, peers: &[Peer]) -> Parsed<Dnp3> {
    let master = table.need("master", "{ ip = \"192.0.2.1\", address = 1 }")?;
    let outstation = table.need("outstation", "{ ip = \"192.0.2.10\", address = 10 }")?;
    let outstation = outstation.table(&["ip", "address", "port"])?;
    let mut link = Dnp3 {
        name,
        master: station(&master.table(&["ip", "address"])?)?,
        outstation: station(&outstation)?,
        port: outstation.get("port", values::port)?.unwrap_or(DNP3_PORT),
        transport: table.get("transport", |v| v.word(TRANSPORTS))?.unwrap_or(Transport::Tcp),
        from: table.get("from", values::side)?,
        housekeeping: table.get("housekeeping", |v| v.flag())?.unwrap_or(false),
        on_deny: table.get("on_deny", |v| v.word(DENIALS))?.unwrap_or(OnDeny::Refuse),
        peer: table.get("peer", |v| peers::index(v, peers))?,
        protect: peers::protect(table, peers)?,
        authenticate: table
            .get("authenticate", |v| v.word(AUTHENTICATIONS))?
            .unwrap_or(Authenticate::None),
        broadcast: table.get("broadcast", |v| v.word(BROADCASTS))?.unwrap_or(Broadcast::Deny),
        auth: dnp3_auth::read(table)?,
        session: SessionSettings {
            confirmed_link: table.get("confirmed_link", |v| v.flag())?.unwrap_or(false),
            self_address: table.get("self_address", |v| v.flag())?.unwrap_or(false),
            require_select: table.get("require_select", select_age)?.flatten(),
        },
        allow: dnp3_allow::read(table)?,
    };
    if link.needs_peer() {
        link.peer = Some(peers::far_end(table, peers)?);
    }
    Ok(link)
}

fn station(table: &Table) -> Parsed<Station> {
    Ok(Station {
        ip: values::ip(table.need("ip", "\"192.0.2.10\"")?)?,
        address: table.need("address", "10")?.number(0..=LAST_DNP3_ADDRESS)?,
    })
}

fn select_age(value: Value) -> Parsed<Option<Nanos>> {
    match value.raw.as_bool() {
        Some(is_required) => Ok(is_required.then_some(SELECT_AGE)),
        None => values::duration(value, MILLISECOND).map(Some),
    }
}

fn describe_protection(link: &Dnp3, peers: &[Peer]) -> String {
    let mut parts = vec![peers::describe_protect(link.protect).to_string()];
    match link.authenticate {
        Authenticate::None => {}
        Authenticate::Challenge => parts.push("critical requests are challenged".into()),
        Authenticate::Aggressive => parts.push("critical requests carry a MAC".into()),
    }
    let broadcasts = match link.broadcast {
        Broadcast::Deny => "are denied",
        Broadcast::Allow => "are allowed",
        Broadcast::Sab => "are authenticated (SAB)",
        Broadcast::Signed => "are signed",
    };
    parts.push(format!("broadcasts {broadcasts}"));
    parts.extend(dnp3_auth::describe(link));
    parts.extend(link.peer.map(|peer| format!("the far end is {}", peers[peer].name)));
    parts.join("; ")
}
