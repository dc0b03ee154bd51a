//! Engines and their groups on a simulated LAN, with a clock of its own.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use baywall_common::decide::Arrival;
use baywall_common::{Cause, Class, MILLISECOND, Nanos, Port, SECOND};

use crate::engine::{Engine, Role, Rules, Shared, Sink};
use crate::keys::group::Note;
use crate::keys::testing::{Seeded, nonces, peer_keys};
use crate::keys::{Group, Output, PeerKeys, PeerStatus};
use crate::link::address_of;
use crate::policy::Policy;
use crate::stage::Setup;
use crate::wire::goose::{Header, Pdu};

pub const PROBE_LEN: usize = 400;

pub struct Lan {
    pub now: Nanos,
    pub nodes: Vec<Node>,
    pub faults: Faults,
    pub random: fastrand::Rng,
    /// Every frame sent on an outside port, with its sender.
    pub recorded: Vec<(usize, Vec<u8>)>,
    published: HashSet<Vec<u8>>,
    /// By time of arrival and then of sending, each with its receiver.
    in_flight: BTreeMap<(Nanos, u64), (usize, Vec<u8>)>,
    sent: u64,
}

#[derive(Clone, Default)]
pub struct Faults {
    pub loss: f64,
    pub duplication: f64,
    /// The most delay beyond [`LATENCY`]. It reorders frames.
    pub jitter: Nanos,
    /// Longer frames are lost.
    pub mtu: Option<usize>,
    /// These nodes hear nothing.
    pub deaf: Vec<usize>,
}

pub struct Node {
    /// The keys of its `[link]` table.
    pub link: String,
    pub probe_len: Option<usize>,
    pub peers: BTreeMap<usize, PeerKeys>,
    pub notes: Vec<Note>,
    /// What has left its inside port, in all its lives.
    pub delivered: HashSet<Vec<u8>>,
    pub running: Option<Running>,
}

pub struct Running {
    pub group: Group,
    engine: Engine,
    due: Nanos,
}

const LATENCY: Nanos = MILLISECOND / 10;

impl Lan {
    /// Each node has all the others as peers. None runs yet.
    pub fn new(count: usize, link: &str, seed: u64) -> Lan {
        nonces::watch();
        let node = |own: usize| Node {
            link: link.to_owned(),
            probe_len: Some(PROBE_LEN),
            peers: (0..count)
                .filter(|&peer| peer != own)
                .map(|peer| (peer, peer_keys((own.min(peer) * 64 + own.max(peer)) as u64)))
                .collect(),
            notes: Vec::new(),
            delivered: HashSet::new(),
            running: None,
        };
        Lan {
            now: SECOND,
            nodes: (0..count).map(node).collect(),
            faults: Faults::default(),
            random: fastrand::Rng::with_seed(seed),
            recorded: Vec::new(),
            published: HashSet::new(),
            in_flight: BTreeMap::new(),
            sent: 0,
        }
    }

    /// As [`Lan::new`], with every node running and ready.
    pub fn ready(count: usize, link: &str) -> Lan {
        let mut lan = Lan::new(count, link, 1);
        (0..count).for_each(|node| lan.start(node));
        lan.run(10 * MILLISECOND);
        assert!(lan.is_ready());
        lan
    }

    /// Starts a node, or restarts it with no warning.
    pub fn start(&mut self, node: usize) {
        let rules = self.rules(node);
        let shared = Shared::new(&rules, Role::Live);
        let (keys, entropy) =
            (rules.setup.keys.clone(), Box::new(Seeded::new(self.random.u64(..))));
        let probe_len = self.nodes[node].probe_len;
        let group =
            Group::new(rules.policy(), keys, shared.keyring.clone(), entropy, probe_len, self.now);
        let engine = Engine::new(Role::Live, rules, shared);
        self.nodes[node].running = Some(Running { group, engine, due: self.now });
    }

    /// Has a running node take up its `link`, `probe_len` and `peers`.
    pub fn reload(&mut self, node: usize) {
        let (rules, probe_len, now) = (self.rules(node), self.nodes[node].probe_len, self.now);
        let running = self.nodes[node].running.as_mut().unwrap();
        running.group.reconfigure(rules.policy(), rules.setup.keys.clone(), probe_len, now);
        running.engine.reload(rules, now, &mut Wires::default());
        running.due = now;
    }

    pub fn run(&mut self, time: Nanos) {
        let end = self.now + time;
        loop {
            let dues = self.nodes.iter().enumerate();
            let due = dues.filter_map(|(at, node)| Some((node.running.as_ref()?.due, at))).min();
            let arrival = self.in_flight.first_key_value().map_or(Nanos::MAX, |(key, _)| key.0);
            match due {
                Some((due, node)) if due < arrival && due <= end => {
                    self.now = due;
                    self.poll(node);
                }
                _ if arrival <= end => {
                    self.now = arrival;
                    let (node, frame) = self.in_flight.pop_first().unwrap().1;
                    self.inject(node, &frame).ok();
                }
                _ => break,
            }
        }
        self.now = end;
    }

    /// Hands a frame to a node's outside port. Whatever that delivers must be real, and new to it.
    pub fn inject(&mut self, node: usize, frame: &[u8]) -> Result<(), &'static str> {
        if !is_key_frame(frame) {
            return self.process(node, frame, Port::Outside);
        }
        let running = self.nodes[node].running.as_mut().ok_or("down")?;
        let mut output = Output::default();
        let result = running.group.receive(frame, self.now, &mut output);
        running.due = self.now;
        self.take(node, output);
        result.map_err(|cause| cause.name)
    }

    /// Sends a new GOOSE frame from inside a node.
    pub fn publish(&mut self, node: usize) -> Result<Vec<u8>, &'static str> {
        let frame = goose(self.published.len() as u32);
        self.published.insert(frame.clone());
        self.process(node, &frame, Port::Inside).map(|()| frame)
    }

    /// Publishes a frame, and keeps its sealed form from everyone.
    pub fn intercept(&mut self, node: usize) -> Vec<u8> {
        let first = self.sent;
        self.publish(node).unwrap();
        self.in_flight.retain(|&(_, number), _| number <= first);
        self.recorded.last().unwrap().1.clone()
    }

    /// Publishes a frame, and returns the nodes that have delivered it a millisecond later.
    pub fn reached_from(&mut self, node: usize) -> Vec<usize> {
        let frame = self.publish(node).unwrap_or_default();
        self.run(MILLISECOND);
        (0..self.nodes.len()).filter(|&at| self.nodes[at].delivered.contains(&frame)).collect()
    }

    /// For this long, each of these nodes publishes every `period` and all the others deliver.
    #[track_caller]
    pub fn expect_no_loss(&mut self, nodes: &[usize], time: Nanos, period: Nanos) {
        let mut frames = Vec::new();
        for _ in 0..time / period {
            for &node in nodes {
                frames.push((node, self.now, self.publish(node).unwrap()));
            }
            self.run(period);
        }
        self.run(LATENCY + self.faults.jitter);
        for (from, time, frame) in frames {
            for &to in nodes.iter().filter(|&&to| to != from) {
                assert!(self.nodes[to].delivered.contains(&frame), "{from} to {to} at {time}");
            }
        }
    }

    pub fn is_ready(&self) -> bool {
        let is_ready = |running: &Running| running.group.ready(self.now);
        self.nodes.iter().all(|node| node.running.as_ref().is_some_and(is_ready))
    }

    pub fn group(&self, node: usize) -> &Group {
        &self.nodes[node].running.as_ref().unwrap().group
    }

    pub fn status(&self, node: usize, peer: usize) -> PeerStatus {
        self.group(node).status(self.now).into_iter().find(|it| it.name == name(peer)).unwrap()
    }

    fn rules(&self, own: usize) -> std::sync::Arc<Rules> {
        let Node { link, peers, .. } = &self.nodes[own];
        let mut text = format!(
            "version = 1\nname = '{}'\n[link]\n{link}\n\
             [[goose]]\ndestination = '01:0c:cd:01:00:01'\nappid = 1\nprotect = 'gcm'\n",
            name(own)
        );
        for &peer in peers.keys() {
            text += &format!("[[peer]]\nname = '{}'\nkey_file = 'unread'\n", name(peer));
        }
        let policy = Policy::parse(text.as_bytes(), Path::new("lan.toml")).unwrap();
        let keys = peers.values().cloned().collect();
        Rules::new(Setup::new(policy, keys, || Box::new(Seeded::new(0))), None)
    }

    fn poll(&mut self, node: usize) {
        let (running, mut output) = (self.nodes[node].running.as_mut().unwrap(), Output::default());
        running.due = running.group.poll(self.now, &mut output);
        assert!(running.due > self.now, "the group would spin");
        self.take(node, output);
    }

    fn process(&mut self, node: usize, frame: &[u8], port: Port) -> Result<(), &'static str> {
        let (running, mut wires) =
            (self.nodes[node].running.as_mut().ok_or("down")?, Wires::default());
        let verdict = running.engine.process(frame, Arrival::On(port), self.now, &mut wires);
        running.engine.record.events.clear();
        for (port, frame) in wires.0 {
            if port == Port::Outside {
                assert!(!self.published.contains(&frame), "a frame left unsealed");
                self.transmit(node, frame);
            } else {
                assert!(self.published.contains(&frame), "a forgery got in: {frame:02x?}");
                assert!(self.nodes[node].delivered.insert(frame), "a frame was delivered twice");
            }
        }
        verdict.denial.map_or(Ok(()), |cause| Err(cause.name))
    }

    fn take(&mut self, node: usize, output: Output) {
        self.nodes[node].notes.extend(output.notes);
        output.frames.into_iter().for_each(|frame| self.transmit(node, frame));
    }

    fn transmit(&mut self, from: usize, frame: Vec<u8>) {
        let Faults { loss, duplication, jitter, mtu, ref deaf } = self.faults;
        let everyone = (0..self.nodes.len()).filter(|to| *to != from && !deaf.contains(to));
        let receivers = match receiver_of(&frame, self.nodes.len()) {
            Some(to) => everyone.filter(|&at| at == to).collect(),
            None => Vec::from_iter(everyone),
        };
        for to in receivers {
            for _ in 0..=u8::from(self.random.f64() < duplication) {
                if self.random.f64() >= loss && mtu.is_none_or(|mtu| frame.len() <= mtu) {
                    let arrival = self.now + LATENCY + self.random.u64(..=jitter);
                    self.sent += 1;
                    self.in_flight.insert((arrival, self.sent), (to, frame.clone()));
                }
            }
        }
        self.recorded.push((from, frame));
    }
}

pub fn name(node: usize) -> String {
    format!("bay{node}")
}

pub fn is_key_frame(frame: &[u8]) -> bool {
    baywall_common::frame::classify(&frame).class == Class::Keys
}

/// The node to which a key agreement frame is addressed.
pub fn receiver_of(frame: &[u8], count: usize) -> Option<usize> {
    thread_local! {
        static ADDRESSES: [[u8; 6]; 64] = std::array::from_fn(|node| address_of(&name(node)).0);
    }
    ADDRESSES.with(|all| all[..count].iter().position(|address| frame.starts_with(address)))
}

pub fn goose(sq_num: u32) -> Vec<u8> {
    let mut frame = vec![1, 0x0c, 0xcd, 1, 0, 1, 2, 0, 0, 0, 0, 1, 0x88, 0xb8];
    let pdu = Pdu {
        header: Header::new(1),
        gocb_ref: b"g",
        time_allowed_to_live: 2000,
        dat_set: b"d",
        go_id: None,
        t: [0; 8],
        st_num: 1,
        sq_num,
        test: false,
        conf_rev: 1,
        nds_com: false,
        entries: 1,
        all_data: &[0x83, 1, 1],
    };
    pdu.write(&mut frame);
    frame
}

#[derive(Default)]
struct Wires(Vec<(Port, Vec<u8>)>);

impl Sink for Wires {
    fn send(
        &mut self,
        port: Port,
        write: impl FnOnce(&mut [u8]) -> Result<usize, Cause>,
    ) -> Result<(), Cause> {
        let mut buffer = [0; 256];
        write(&mut buffer).map(|len| self.0.push((port, buffer[..len].to_vec())))
    }
}
