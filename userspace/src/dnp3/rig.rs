//! One conversation of the firewall, driven by hand, for tests, benchmarks and fuzzing.

use std::path::Path;

use baywall_common::Nanos;

use super::Firewall;
use crate::policy::Policy;
use crate::record::Record;
use crate::stage::{End, Flow, Setup, Stage, Turn};
use crate::wire::dnp3::link::{Frame, Header};
use crate::wire::dnp3::transport::{self, Reassembler, Step};

/// Master 1 and outstation 10. Keys and rules follow.
pub const LINK: &str = "version = 1\n[[dnp3]]\nname = 'rtu'\n\
    master = { ip = '198.18.0.1', address = 1 }\noutstation = { ip = '198.18.0.10', address = 10 }\n";

pub struct Rig {
    pub stage: Box<dyn Stage<Vec<u8>>>,
    pub record: Record,
    pub now: Nanos,
    pub is_reset: bool,
}

/// What one call sent to the master, and to the outstation.
pub type Sent = [Vec<u8>; 2];

impl Rig {
    /// [`LINK`], inline.
    pub fn new(rest: &str) -> Rig {
        Rig::open(&format!("{LINK}{rest}"), 0, false)
    }

    /// The flow of one link of a whole policy.
    pub fn open(policy: &str, link: usize, passive: bool) -> Rig {
        let [rig] = Rig::several(policy, link, |flow| [Flow { passive, ..flow }]);
        rig
    }

    /// Conversations of one firewall, whose flows `vary` makes from that of the link.
    pub fn several<const N: usize>(
        policy: &str,
        link: usize,
        vary: impl FnOnce(Flow) -> [Flow; N],
    ) -> [Rig; N] {
        let policy = Policy::parse(policy.as_bytes(), Path::new("rig.toml"));
        let policy = policy.unwrap_or_else(|error| panic!("{error}"));
        let link = &policy.dnp3[link];
        let flows = vary(Flow {
            client: (link.master.ip, 40_000).into(),
            server: (link.outstation.ip, link.port).into(),
            transport: link.transport,
            client_port: None,
            passive: false,
        });
        let setup =
            Setup::new(policy, Vec::new(), || unreachable!("the firewall needs no entropy"));
        let mut firewall = Firewall::default();
        flows.map(|flow| {
            let stage = firewall.open(&setup, &flow, Vec::new(), Vec::new());
            Rig { stage, record: Record::default(), now: 0, is_reset: false }
        })
    }

    pub fn send(&mut self, from: End, bytes: &[u8]) -> Sent {
        self.call(|stage, turn| stage.receive(from, bytes.to_vec(), turn))
    }

    pub fn call(&mut self, call: impl FnOnce(&mut dyn Stage<Vec<u8>>, &mut Turn<Vec<u8>>)) -> Sent {
        let mut turn = Turn::new(self.now, &mut self.record);
        call(&mut *self.stage, &mut turn);
        self.is_reset |= turn.reset;
        let mut sent = Sent::default();
        turn.sent.into_iter().for_each(|(to, bytes)| sent[to as usize].extend(bytes));
        sent
    }
}

pub fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).expect("hex digits")
}

/// The header of unconfirmed data on [`LINK`].
pub fn header(from: End) -> Header {
    match from {
        End::Client => Header { control: 0xc4, source: 1, destination: 10 },
        End::Server => Header { control: 0x44, source: 10, destination: 1 },
    }
}

pub fn framed(header: Header, fragment: &[u8]) -> Vec<u8> {
    transport::frames(header, fragment, &mut 62)
}

/// The fragments of a stream, which must hold only sound frames and whole fragments.
pub fn fragments(mut stream: &[u8]) -> Vec<Vec<u8>> {
    let (mut joiner, mut fragments) = (Reassembler::default(), Vec::new());
    while !stream.is_empty() {
        let frame = Frame::parse(stream).expect("a sound frame").expect("a whole frame");
        stream = &stream[frame.bytes.len()..];
        match frame.has_data().then(|| joiner.push(&frame.data())) {
            Some(Step::Whole(fragment)) => fragments.push(fragment),
            step => assert!(matches!(step, None | Some(Step::Partial)), "{step:?}"),
        }
    }
    assert!(!joiner.is_open());
    fragments
}
