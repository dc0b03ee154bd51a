//! Tests of the firewall, through its stage.

mod confirmed;
mod link;
mod meter;
mod properties;
mod requests;
mod responses;

use super::rig::{LINK, Rig, Sent, bytes, fragments, framed, header};
use crate::record::Detail;
use crate::stage::End::{self, Client, Server};
use crate::stage::Flow;
use crate::wire::dnp3::link::Header;

const ALL: &str = "[[dnp3.allow]]";
const READS: &str = "[[dnp3.allow]]\nfunctions = ['read']\n";
/// The value of a control relay output block: latch on.
const LATCH: &str = "0301 64000000 64000000 00";
const NOTHING: Sent = [Vec::new(), Vec::new()];

impl Rig {
    /// Sends a fragment, and gives the fragments that reach the master and the outstation.
    fn exchange(&mut self, from: End, text: &str) -> [Vec<Vec<u8>>; 2] {
        self.send(from, &framed(header(from), &bytes(text))).map(|stream| fragments(&stream))
    }

    /// The reasons counted since the last call.
    fn denied(&mut self) -> Vec<&'static str> {
        let counts = std::mem::take(&mut self.record.tally.denied);
        counts.into_iter().flat_map(|(name, count)| vec![name; count as usize]).collect()
    }

    fn logged(&self) -> &Detail {
        &self.record.events.last().unwrap().detail
    }

    /// The fragment crosses in its own frames, and nothing else happens.
    #[track_caller]
    fn passes(&mut self, from: End, text: &str) {
        let (wire, mut expected) = (framed(header(from), &bytes(text)), NOTHING);
        expected[from.other() as usize] = wire.clone();
        let sent = self.send(from, &wire);
        assert_eq!((self.denied(), sent), (vec![], expected), "{text}");
    }

    /// No byte of the fragment crosses. Gives any answer.
    #[track_caller]
    fn stops(&mut self, from: End, text: &str, reason: &str) -> Vec<u8> {
        let sent = self.send(from, &framed(header(from), &bytes(text)));
        assert_eq!(self.denied(), [reason], "{text}");
        assert_eq!(sent[from.other() as usize], [0; 0], "{text}");
        fragments(&sent[from as usize]).concat()
    }

    #[track_caller]
    fn rebuilds(&mut self, response: &str, expected: &str) {
        assert_eq!(self.exchange(Server, response), [vec![bytes(expected)], vec![]], "{response}");
        assert_eq!(self.denied(), ["dnp3.withheld"]);
    }
}

/// A link with these rules, each the inside of an inline table.
fn rig(keys: &str, rules: &[&str]) -> Rig {
    let rules = String::from_iter(rules.iter().map(|rule| format!("{{ {rule} }},")));
    Rig::new(&format!("{keys}\nallow = [{rules}]"))
}

/// Outstations 10 and 11 behind one address. The first may be read, and the second also restarted.
fn gateway(first: &str, second: &str) -> Rig {
    let other = LINK.replace("version = 1", "").replace("rtu", "other").replace("= 10", "= 11");
    Rig::new(&format!("{first}\n{READS}{other}{second}\n[[dnp3.allow]]\nfunctions = [1, 13]"))
}

/// Two conversations of a policy's first link.
fn from_two_ports(policy: &str) -> [Rig; 2] {
    Rig::several(policy, 0, |flow| {
        [flow, Flow { client: (flow.client.ip(), 20_000).into(), ..flow }]
    })
}

/// One frame between master 1 and outstation 10, in the direction that its control byte gives.
fn frame(control: u8, data: &str) -> Vec<u8> {
    let from = if control & 0x80 == 0 { Server } else { Client };
    addressed(Header { control, ..header(from) }, data)
}

fn addressed(header: Header, data: &str) -> Vec<u8> {
    let mut out = Vec::new();
    header.write(&bytes(data), &mut out);
    out
}
