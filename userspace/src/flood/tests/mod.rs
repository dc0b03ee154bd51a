//! The limiter as a stage, on a fake clock: scripted conversations, and random ones.

mod conduct;
mod devices;
mod polled;
mod random;
mod reload;
mod repeats;
mod self_address;
mod udp;
mod unsolicited;

use std::ops::Range;

use baywall_common::{MILLISECOND, SECOND};

use super::model::fixture::{self, counters};
use super::status::State;
use super::*;
use crate::stage::{End, Turn};

/// `drained_every` is 10 s throughout.
const WINDOW: Nanos = 11 * SECOND;
const NOTHING: [Sent; 0] = [];

/// What the limiter sent, and to whom.
type Sent = (End, String);

/// Two sources, each with a reserve of 4 events and 2 more to borrow. Scripts speak for the first.
struct Rig {
    setup: Setup,
    limiter: Limiter,
    stages: Vec<Box<dyn Stage<Fragment>>>,
    source: usize,
    record: Record,
    now: Nanos,
}

impl Rig {
    fn new() -> Rig {
        Rig::with(2, "buffer = 10", false)
    }

    fn with(sources: usize, keys: &str, passive: bool) -> Rig {
        let setup = fixture::setup(sources, &format!("drained_every = '10s'\n{keys}"));
        let mut limiter = Limiter::new(&setup);
        let open = |source| fixture::conversation(&mut limiter, &setup, source, passive);
        let stages = (0..sources).map(open).collect();
        Rig { setup, limiter, stages, source: 0, record: Record::default(), now: 10 * WINDOW }
    }

    /// The source says this, in hex.
    fn relay(&mut self, text: &str) -> Vec<Sent> {
        self.say(End::Server, text)
    }

    fn master(&mut self, text: &str) -> Vec<Sent> {
        self.say(End::Client, text)
    }

    fn say(&mut self, from: End, text: &str) -> Vec<Sent> {
        let fragment = fixture::fragment(self.source, from, bytes(text));
        let mut turn = Turn::new(self.now, &mut self.record);
        self.stages[self.source].receive(from, fragment, &mut turn);
        shown(turn.sent)
    }

    fn wait(&mut self, time: Nanos) -> Vec<Sent> {
        let (end, mut sent) = (self.now + time, Vec::new());
        let stage = &mut self.stages[self.source];
        while stage.deadline() <= end {
            self.now = self.now.max(stage.deadline());
            let mut turn = Turn::new(self.now, &mut self.record);
            stage.poll(&mut turn);
            sent.extend(shown(turn.sent));
        }
        self.now = end;
        sent
    }

    /// Returns the old conversation, still open.
    fn reconnect(&mut self) -> Box<dyn Stage<Fragment>> {
        let stage = fixture::conversation(&mut self.limiter, &self.setup, self.source, false);
        std::mem::replace(&mut self.stages[self.source], stage)
    }

    fn status(&self) -> SourceStatus {
        self.limiter.status(self.now).remove(self.source)
    }

    fn alerts(&self, name: &str) -> u64 {
        self.record.tally.alerts.get(name).copied().unwrap_or(0)
    }
}

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

fn shown(sent: Vec<(End, Fragment)>) -> Vec<Sent> {
    sent.into_iter().map(|(to, fragment)| (to, hex::encode(fragment.bytes()))).collect()
}

fn to_master(text: &str) -> Sent {
    (End::Client, text.replace(' ', ""))
}

fn to_relay(text: &str) -> Sent {
    (End::Server, text.replace(' ', ""))
}

/// A response that opens with this control byte and function, and has counter events.
fn events(header: &str, values: Range<u32>) -> String {
    let header = bytes(header);
    hex::encode(counters([header[0], header[1], 0, 0], 0, values))
}
