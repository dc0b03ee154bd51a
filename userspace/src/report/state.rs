//! The parts of a report that tell how things stand, rather than count what has happened.

use std::fmt::Display;

use baywall_common::Nanos;
use serde::{Deserialize, Serialize};

use super::text::grouped;
use crate::auth::AuthStatus;
use crate::dnpsec::TunnelStatus;
use crate::engine::Flows;
use crate::flood::SourceStatus;
use crate::keys::PeerStatus;
use crate::policy::text::printable;
use crate::serial::LineStatus;

/// `status` and `replay` have this.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Conversations {
    /// The inspected TCP connections and UDP conversations that are open.
    pub connections: usize,
    pub event_sources: Vec<SourceStatus>,
    pub tunnels: Vec<TunnelStatus>,
    pub authentication: Vec<AuthStatus>,
}

/// Only `status` has this.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Appliance {
    pub name: String,
    pub version: String,
    pub mode: String,
    pub uptime_s: u64,
    pub reloads: u64,
    /// Why the latest reload failed, if it did.
    pub reload_error: Option<String>,
    /// Frames of the host's own stack that were kept off the ports.
    pub silenced: u64,
    /// Events that the log could not take.
    pub unlogged: u64,
    pub ports: Vec<PortStatus>,
    pub peers: Vec<PeerStatus>,
    pub serial: Vec<LineStatus>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PortStatus {
    /// `inside` or `outside`.
    pub side: String,
    pub interface: String,
    pub link: bool,
    /// `native` or `generic`.
    pub xdp: String,
    /// `zero-copy` or `copy`.
    pub af_xdp: String,
    pub queues: u32,
    pub buffers: u32,
    /// In copy mode an idle port has nearly all its buffers free.
    pub buffers_free: u32,
}

impl Conversations {
    pub fn new(flows: &Flows, now: Nanos) -> Conversations {
        let services = &flows.services;
        Conversations {
            connections: flows.count(),
            event_sources: services.limiter.status(now),
            tunnels: services.tunnels.status(),
            authentication: services.authority.status(now),
        }
    }

    pub fn is_ready(&self) -> bool {
        self.tunnels.iter().all(|tunnel| tunnel.ready)
            && self.authentication.iter().all(|link| link.ready)
    }

    pub(super) fn text(&self) -> String {
        let open = match self.connections {
            0 => String::new(),
            count => format!("Open connections: {}\n", grouped(count as u64)),
        };
        open + &list("Event sources", &self.event_sources)
            + &list("DNPsec", &self.tunnels)
            + &list("Authentication", &self.authentication)
    }
}

impl Appliance {
    pub(super) fn text(&self) -> String {
        let Appliance { version, mode, uptime_s, reloads, .. } = self;
        let (hours, minutes, seconds) = (uptime_s / 3600, uptime_s / 60 % 60, uptime_s % 60);
        let head = format!(
            "{}: baywall {version}, mode {mode}, up {hours}:{minutes:02}:{seconds:02}, reloads {reloads}\n",
            printable(&self.name)
        );
        let peers = self.peers.iter().map(|peer| {
            let problem = peer.problem.as_ref().map(|problem| format!("; {problem}"));
            format!("{}: {}{}", peer.name, peer.state, problem.unwrap_or_default())
        });
        let unlogged = match self.unlogged {
            0 => String::new(),
            count => format!("Events that the log could not take: {}\n", grouped(count)),
        };
        head + &unlogged
            + &list("Ports", &self.ports)
            + &list("Peers", peers)
            + &list("Serial lines", &self.serial)
    }
}

impl Display for PortStatus {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let PortStatus { side, interface, xdp, af_xdp, queues, .. } = self;
        let (link, plural) =
            (if self.link { "up" } else { "DOWN" }, if *queues == 1 { "" } else { "s" });
        write!(
            out,
            "{side} is {interface}: link {link}, {xdp} XDP, AF_XDP in {af_xdp} mode, {queues} queue{plural}"
        )
    }
}

fn list(title: &str, entries: impl IntoIterator<Item = impl Display>) -> String {
    let lines: String =
        entries.into_iter().map(|entry| format!("  {}\n", printable(&entry.to_string()))).collect();
    if lines.is_empty() { lines } else { format!("{title}\n{lines}") }
}
