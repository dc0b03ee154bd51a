//! A made-up aggregator and its sources, for running the limiter with no network.

use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;

use crate::dnp3::Fragment;
use crate::flood::Limiter;
use crate::policy::{DNP3_PORT, Policy, Transport};
use crate::stage::{End, Flow, Setup, Stage};

const MASTER: u16 = 1;

/// An aggregator with these keys, and its sources. Source `n` is named "relay n", and has link
/// address 10 + `n`.
pub fn setup(sources: usize, keys: &str) -> Setup {
    let mut text = format!("version = 1\n[[aggregator]]\nip = '{}'\n{keys}\n", ip(MASTER));
    for source in 0..sources {
        text += &format!(
            "[[dnp3]]\nname = 'relay {source}'\nmaster = {{ ip = '{}', address = {MASTER} }}\n\
             outstation = {{ ip = '{}', address = {} }}\n",
            ip(MASTER),
            ip(address(source)),
            address(source),
        );
    }
    let policy = Policy::parse(text.as_bytes(), Path::new("model")).expect("the keys are valid");
    Setup::new(policy, Vec::new(), || unreachable!("the limiter has no secrets"))
}

/// Opens a conversation with a source of [`setup`].
pub fn conversation(
    limiter: &mut Limiter,
    setup: &Setup,
    source: usize,
    passive: bool,
) -> Box<dyn Stage<Fragment>> {
    let (client, server) = ((ip(MASTER), 1024).into(), (ip(address(source)), DNP3_PORT).into());
    let flow = Flow { client, server, transport: Transport::Tcp, client_port: None, passive };
    limiter.stage(setup, &flow).expect("its master is an aggregator")
}

/// A fragment that comes from one end of a source's conversation.
pub fn fragment(source: usize, from: End, bytes: Vec<u8>) -> Fragment {
    match from {
        End::Client => Fragment::new(MASTER, address(source), bytes),
        End::Server => Fragment::new(address(source), MASTER, bytes),
    }
}

/// A response with counter events (g22v1) of one point.
pub fn counters(header: [u8; 4], index: u8, values: std::ops::Range<u32>) -> Vec<u8> {
    let mut bytes = header.to_vec();
    if !values.is_empty() {
        bytes.extend([22, 1, 0x17, values.len() as u8]);
    }
    for value in values {
        bytes.extend([index, 0x01]);
        bytes.extend(value.to_le_bytes());
    }
    bytes
}

fn address(source: usize) -> u16 {
    10 + source as u16
}

fn ip(address: u16) -> IpAddr {
    Ipv4Addr::from_bits(Ipv4Addr::new(192, 0, 2, 0).to_bits() + u32::from(address)).into()
}
