//! For tests and fuzz targets: two tunnels joined in memory.
//!
//! ```text
//! master ── MASTER_SIDE ══ path ══ OUTSTATION_SIDE ── outstation
//! ```

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use baywall_common::{MILLISECOND, Nanos, Port, SECOND};

use super::Tunnels;
use crate::keys::testing::{Seeded, peer_keys};
use crate::keys::{Entropy, PeerKeys};
use crate::policy::{Policy, Transport};
use crate::record::Record;
use crate::stage::{End, Flow, NEVER, Setup, Stage, Turn};
use crate::wire::dnp3::link::Header;

pub const MASTER_SIDE: usize = 0;
pub const OUTSTATION_SIDE: usize = 1;

pub struct Pair {
    pub now: Nanos,
    pub sides: [Side; 2],
    /// The delays of the copies of a frame that arrive, given its sender.
    pub path: Box<dyn FnMut(usize) -> Vec<Nanos>>,
    /// Every frame sent towards the other side, with its sender.
    pub recorded: Vec<(usize, Vec<u8>)>,
    /// By time of arrival and then of sending, each with its receiver.
    in_flight: BTreeMap<(Nanos, usize, usize), (usize, Vec<u8>)>,
}

pub struct Side {
    pub tunnels: Tunnels,
    pub setup: Setup,
    pub record: Record,
    /// What its device has received.
    pub delivered: Vec<Vec<u8>>,
    pub resets: usize,
    /// Opened by the first bytes, as a conversation is.
    pub stage: Option<Box<dyn Stage<Vec<u8>>>>,
}

/// `rule` has more keys for the link, and may end with more tables.
pub fn setup(side: usize, rule: &str, keys: PeerKeys) -> Setup {
    let text = format!(
        "version = 1\nname = 'bay{}'\n[[peer]]\nname = 'bay{}'\nkey_file = 'unread'\n\
         [[dnp3]]\nname = 'rtu'\nmaster = {{ ip = '192.0.2.1', address = 1 }}\n\
         outstation = {{ ip = '192.0.2.10', address = 10 }}\n{rule}",
        1 + side,
        2 - side,
    );
    let policy = Policy::parse(text.as_bytes(), Path::new("pair.toml")).expect("a valid policy");
    Setup::new(policy, vec![keys], entropy)
}

/// The flow of a [`setup`].
pub fn flow(setup: &Setup, side: usize) -> Flow {
    let link = &setup.policy.dnp3[0];
    Flow {
        client: (link.master.ip, 40_000).into(),
        server: (link.outstation.ip, link.port).into(),
        transport: link.transport,
        client_port: Some(if side == MASTER_SIDE { Port::Inside } else { Port::Outside }),
        passive: false,
    }
}

/// A link frame from that side's device.
pub fn link_frame(side: usize, data: &[u8]) -> Vec<u8> {
    let (control, destination, source) = [(0xc4, 10, 1), (0x44, 1, 10)][side];
    let mut frame = Vec::new();
    Header { control, destination, source }.write(data, &mut frame);
    frame
}

impl Pair {
    pub fn new(rule: &str) -> Pair {
        Pair::of([MASTER_SIDE, OUTSTATION_SIDE].map(|side| setup(side, rule, peer_keys(1))))
    }

    pub fn of(setups: [Setup; 2]) -> Pair {
        let sides = setups.map(|setup| Side {
            tunnels: Tunnels::new(&setup),
            setup,
            record: Record::default(),
            delivered: Vec::new(),
            resets: 0,
            stage: None,
        });
        let (path, in_flight) = (Box::new(|_| vec![MILLISECOND]), BTreeMap::new());
        let mut pair = Pair { now: SECOND, sides, path, recorded: Vec::new(), in_flight };
        pair.sides.iter_mut().for_each(|side| side.tunnels.start(0));
        pair
    }

    /// Bytes from that side's device.
    pub fn send(&mut self, side: usize, bytes: &[u8]) {
        self.feed(side, End::BOTH[side], bytes);
    }

    /// Bytes on that side's outside port.
    pub fn inject(&mut self, side: usize, bytes: &[u8]) {
        self.feed(side, End::BOTH[side].other(), bytes);
    }

    pub fn run(&mut self, time: Nanos) {
        let end = self.now + time;
        loop {
            let due =
                |side: usize| self.sides[side].stage.as_ref().map_or(NEVER, |it| it.deadline());
            let (due, side) = (due(0), 0).min((due(1), 1));
            let arrival = self.in_flight.first_key_value().map_or(NEVER, |(key, _)| key.0);
            if due.min(arrival) > end {
                return self.now = end;
            }
            self.now = self.now.max(due.min(arrival));
            if due < arrival {
                self.act(side, |stage, turn| stage.poll(turn));
            } else if let Some((_, (side, frame))) = self.in_flight.pop_first() {
                self.inject(side, &frame);
            }
        }
    }

    /// Ends that side's conversation in good order.
    pub fn close(&mut self, side: usize) {
        let Side { stage, record, .. } = &mut self.sides[side];
        if let Some(mut stage) = stage.take() {
            stage.close(self.now, record);
        }
    }

    fn feed(&mut self, side: usize, from: End, bytes: &[u8]) {
        let is_datagram = self.sides[side].setup.policy.dnp3[0].transport == Transport::Udp;
        self.act(side, |stage, turn| {
            stage.receive(from, bytes.to_vec(), turn);
            if is_datagram {
                stage.gap(from, turn);
            }
        });
    }

    fn act(
        &mut self,
        side: usize,
        call: impl FnOnce(&mut dyn Stage<Vec<u8>>, &mut Turn<'_, Vec<u8>>),
    ) {
        let Side { tunnels, setup, record, delivered, resets, stage } = &mut self.sides[side];
        let outside = End::BOTH[side].other();
        let open = || tunnels.stage(setup, &flow(setup, side), outside).expect("a protected link");
        let (stage, mut turn) = (stage.get_or_insert_with(open), Turn::new(self.now, record));
        call(&mut **stage, &mut turn);
        assert!(stage.deadline() > self.now, "the tunnel would spin");
        for (to, bytes) in turn.sent {
            if to != outside {
                delivered.push(bytes);
                continue;
            }
            for (copy, delay) in (self.path)(side).into_iter().enumerate() {
                let key = (self.now + delay, self.recorded.len(), copy);
                self.in_flight.insert(key, (1 - side, bytes.clone()));
            }
            self.recorded.push((side, bytes));
        }
        if turn.reset {
            assert!(setup.policy.dnp3[0].transport == Transport::Tcp, "UDP has no reset");
            *resets += 1;
            self.close(side);
        }
    }
}

/// Different for each conversation. Nothing that a test observes depends on the values.
fn entropy() -> Box<dyn Entropy + Send> {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    Box::new(Seeded::new(NEXT.fetch_add(1, Ordering::Relaxed)))
}
