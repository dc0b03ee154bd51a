//! The demo's wiring. Each box is a network namespace, and each line a veth pair.
//!
//! ```text
//! publisher          bay1              link              bay2          subscriber
//!    eth0 ── inside      outside ── bay1  bay2 ── outside    inside ── eth0
//!                                   └ bridge ┘
//! ```

use std::io::{self, ErrorKind};
use std::net::Ipv4Addr;
use std::process::Command;

use anyhow::{Context, Result};

use super::process::output;
use crate::io::netns;
use crate::lab::TestPort;

/// The subscriber is also a DNP3 master, and the publisher two outstations.
pub const MASTER: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
pub const OUTSTATIONS: [Ipv4Addr; 2] =
    [Ipv4Addr::new(198, 18, 0, 10), Ipv4Addr::new(198, 18, 0, 11)];

/// Room for a full-size frame once it is sealed.
const LINK_MTU: u32 = 1600;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Node {
    Publisher,
    Bay1,
    Link,
    Bay2,
    Subscriber,
}

impl Node {
    const ALL: [Node; 5] = [Node::Publisher, Node::Bay1, Node::Link, Node::Bay2, Node::Subscriber];

    pub fn name(self) -> &'static str {
        match self {
            Node::Publisher => "publisher",
            Node::Bay1 => "bay1",
            Node::Link => "link",
            Node::Bay2 => "bay2",
            Node::Subscriber => "subscriber",
        }
    }

    pub fn namespace(self) -> String {
        format!("baywall-{}-{}", std::process::id(), self.name())
    }

    pub fn port(self, interface: &str) -> TestPort {
        TestPort { namespace: Some(self.namespace()), interface: interface.to_owned() }
    }

    /// Opens a socket in this node.
    pub fn open<T: Send>(self, open: impl FnOnce() -> io::Result<T> + Send) -> Result<T> {
        Ok(netns::within(&self.namespace(), open)??)
    }

    /// Runs iproute2's `ip` in this node.
    pub fn ip(self, arguments: &str) -> Result<()> {
        ip(&format!("-n {} {arguments}", self.namespace()))
    }
}

/// Dropping it removes the namespaces, and with them every interface.
pub struct Network {
    made: Vec<Node>,
}

impl Network {
    pub fn build() -> Result<Network> {
        let mut network = Network { made: Vec::new() };
        for node in Node::ALL {
            ip(&format!("netns add {}", node.namespace()))?;
            network.made.push(node);
            netns::within(&node.namespace(), stop_ipv6_autoconfiguration)??;
        }
        Node::Link.ip("link add switch up type bridge mcast_snooping 0")?;
        for (bay, host) in [(Node::Bay1, Node::Publisher), (Node::Bay2, Node::Subscriber)] {
            wire(bay, "inside", host, "eth0", 1500)?;
            wire(bay, "outside", Node::Link, bay.name(), LINK_MTU)?;
            Node::Link.ip(&format!("link set {} master switch", bay.name()))?;
        }
        let hosts = OUTSTATIONS.map(|address| (Node::Publisher, address));
        for (host, address) in hosts.into_iter().chain([(Node::Subscriber, MASTER)]) {
            host.ip(&format!("address add {address}/24 dev eth0"))?;
        }
        Ok(network)
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        for node in &self.made {
            if let Err(error) = ip(&format!("netns delete {}", node.namespace())) {
                super::warn(&error);
            }
        }
    }
}

fn wire(bay: Node, port: &str, far: Node, far_port: &str, mtu: u32) -> Result<()> {
    let namespace = far.namespace();
    bay.ip(&format!(
        "link add {port} mtu {mtu} type veth peer name {far_port} mtu {mtu} netns {namespace}"
    ))?;
    netns::within(&namespace, || netns::make_wire_like(far_port))??;
    far.ip(&format!("link set {far_port} up"))?;
    bay.ip(&format!("link set {port} up"))
}

/// With no link-local address an interface sends nothing of its own.
fn stop_ipv6_autoconfiguration() -> Result<()> {
    match std::fs::write("/proc/sys/net/ipv6/conf/default/addr_gen_mode", "1") {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        other => other.context("cannot turn IPv6 autoconfiguration off"),
    }
}

fn ip(arguments: &str) -> Result<()> {
    output(Command::new("ip").args(arguments.split(' '))).map(drop)
}
