//! A policy that has passed every check. Defaults are filled in and paths are resolved.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use baywall_common::frame::protocol::{TCP, UDP};
use baywall_common::{Nanos, Port};

use super::{Aggregator, Dnp3, LogSettings, Mms, Serial, Stream};
use crate::wire::mac::Mac;

#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    pub name: String,
    pub mode: Mode,
    /// The latency above which a frame counts as late.
    pub budget: Nanos,
    pub ports: Option<Ports>,
    pub traffic: Traffic,
    pub link: LinkSettings,
    pub peers: Vec<Peer>,
    /// The `[[goose]]` rules, then the `[[sv]]` rules.
    pub streams: Vec<Stream>,
    pub mms: Vec<Mms>,
    pub dnp3: Vec<Dnp3>,
    pub ip: Vec<IpFlow>,
    pub ethertypes: Vec<EtherType>,
    pub aggregators: Vec<Aggregator>,
    pub serial: Vec<Serial>,
    pub log: LogSettings,
    /// Where Prometheus metrics are served.
    pub metrics: Option<SocketAddr>,
    /// Who, besides root, may use the control socket.
    pub control_group: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Enforce,
    /// Counts and logs the same verdicts, and forwards everything.
    Monitor,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ports {
    pub inside: String,
    pub outside: String,
    pub poll: Poll,
    pub on_failure: OnFailure,
    pub xdp: XdpMode,
    /// A port that loses its link takes the other down.
    pub propagate_link_loss: bool,
    /// The workers are pinned to these in turn.
    pub cpus: Vec<u16>,
    /// The workers' `SCHED_FIFO` priority.
    pub realtime_priority: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Poll {
    Adaptive,
    Busy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnFailure {
    Closed,
    Open,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XdpMode {
    /// Native where both drivers have it, else generic.
    Auto,
    Native,
    Generic,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Traffic {
    pub arp: bool,
    pub ptp: bool,
    pub other: bool,
    /// Frames a second for each source of anything but GOOSE and SV.
    pub source_rate: u32,
}

/// The `[link]` table: how sealed frames and key agreement travel on the outside port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LinkSettings {
    pub cipher: Cipher,
    pub rekey_every: Nanos,
    /// A sealed frame that was held back for longer is refused.
    pub max_delay: Nanos,
    /// The VLAN of key agreement frames; untagged if none.
    pub vlan: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cipher {
    Aes128,
    Aes256,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    pub name: String,
    pub key_file: PathBuf,
    /// Also accepted, while a shared key is being replaced.
    pub previous_key_file: Option<PathBuf>,
    /// See [`Policy::lan_peers`].
    pub lan: Option<bool>,
}

/// Ordered by strength.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Protect {
    None,
    Gmac,
    Gcm,
}

/// How a rule's frames are sealed on the outside port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sealing {
    pub protect: Protect,
    pub rollout: Rollout,
    /// The only peer that may send them, as an index into [`Policy::peers`].
    pub peer: Option<usize>,
}

/// The stages by which a stream moves from plain to protected, one appliance at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rollout {
    /// Sends plain; accepts plain and sealed.
    Receive,
    /// Sends sealed; accepts plain and sealed.
    Send,
    /// Sends sealed; accepts only sealed.
    Done,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Transport {
    Tcp,
    Udp,
}

impl Transport {
    /// Its IP protocol number.
    pub fn protocol(self) -> u8 {
        match self {
            Transport::Tcp => TCP,
            Transport::Udp => UDP,
        }
    }
}

/// An `[[ip]]` rule: a flow and its replies, forwarded without inspection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IpFlow {
    pub name: String,
    /// Any client if none.
    pub client: Option<IpAddr>,
    pub server: IpAddr,
    /// The IP protocol number.
    pub protocol: u8,
    /// The server's port for TCP and UDP, else 0.
    pub port: u16,
    pub from: Option<Port>,
}

/// An `[[ethertype]]` rule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EtherType {
    pub name: String,
    /// 0 stands for `"llc"`: 802.3 frames with a length field, such as spanning tree.
    pub ethertype: u16,
    /// Any destination if none.
    pub destination: Option<Mac>,
    pub from: Option<Port>,
}
