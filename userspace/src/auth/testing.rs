//! A master's appliance and those of its outstations, joined in memory on a fake clock.

use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use baywall_common::{Nanos, Port, SECOND};

use super::Authority;
pub use super::crypto::work;
pub use super::objects::Message;
use crate::dnp3::Fragment;
use crate::keys::testing::{Seeded, peer_keys};
use crate::keys::{Entropy, PeerKeys};
use crate::policy::{Policy, Transport};
use crate::record::Record;
use crate::stage::{End, Flow, NEVER, Setup, Stage, Turn};
use crate::wire::dnp3::app::{RESPONSE, is_answered};
use crate::wire::dnp3::link::is_broadcast;

pub const MASTER: u16 = 1;
/// In place of an outstation's number: the UDP broadcast address.
pub const ALL: usize = 255;

pub struct Site {
    pub now: Nanos,
    pub master: Appliance,
    pub bays: Vec<Appliance>,
    /// What the appliances have sent each other, whether or not it arrived.
    pub wire: Vec<Packet>,
    /// Says which packets arrive.
    pub passes: fn(&Packet) -> bool,
    transport: Transport,
    moving: VecDeque<Packet>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Packet {
    /// The number of the outstation whose conversation it is on, or [`ALL`].
    pub path: usize,
    pub to: End,
    pub fragment: Fragment,
}

pub struct Appliance {
    pub authority: Authority,
    pub setup: Setup,
    pub record: Record,
    /// What it has handed to its own device.
    pub delivered: Vec<Fragment>,
    /// By path, each with its deadline. As in the engine, that is read only after a call.
    stages: BTreeMap<usize, (Box<dyn Stage<Fragment>>, Nanos)>,
    master_port: Port,
}

/// A direct operate of one point.
pub fn control(destination: u16, sequence: u8, point: u8) -> Fragment {
    let objects = [12, 1, 0x17, 1, point, 3, 1, 100, 0, 0, 0, 100, 0, 0, 0, 0];
    Fragment::new(MASTER, destination, [&[0xc0 | sequence & 15, 5][..], &objects].concat())
}

/// The link address of an outstation.
pub const fn address(outstation: usize) -> u16 {
    10 + outstation as u16
}

/// The setup of the master's appliance, with a link to each of these outstations.
pub fn master_setup(outstations: impl Iterator<Item = usize>, rule: &str) -> Setup {
    setup("master", &Vec::from_iter(outstations.map(|it| (it, bay_name(it), rule))))
}

pub fn bay_setup(outstation: usize, rule: &str) -> Setup {
    setup(&bay_name(outstation), &[(outstation, "master".into(), rule)])
}

/// Each link is an outstation's number, the peer's name, and further keys of its rule.
pub fn setup(name: &str, links: &[(usize, String, &str)]) -> Setup {
    let mut text = format!("version = 1\nname = '{name}'\n");
    let mut peers: Vec<(&str, PeerKeys)> = Vec::new();
    for (outstation, peer, rule) in links {
        text += &format!(
            "[[dnp3]]\nmaster = {{ ip = '198.18.1.1', address = {MASTER} }}\n\
             outstation = {{ ip = '198.18.0.{outstation}', address = {} }}\n\
             peer = '{peer}'\n{rule}\n",
            address(*outstation)
        );
        if !peers.iter().any(|(known, _)| known == peer) {
            text += &format!("[[peer]]\nname = '{peer}'\nkey_file = '{peer}.key'\n");
            peers.push((peer, peer_keys((outstation % NAMES) as u64)));
        }
    }
    let policy = Policy::parse(text.as_bytes(), Path::new("policy.toml"));
    let policy = policy.unwrap_or_else(|error| panic!("{error}"));
    Setup::new(policy, peers.into_iter().map(|(_, keys)| keys).collect(), entropy)
}

pub fn flow(path: usize, transport: Transport, master_port: Port) -> Flow {
    let server = if path == ALL { Ipv4Addr::BROADCAST } else { [198, 18, 0, path as u8].into() };
    Flow {
        client: SocketAddr::from(([198, 18, 1, 1], 40_000)),
        server: SocketAddr::from((server, 20_000)),
        transport,
        client_port: Some(master_port),
        passive: false,
    }
}

impl Site {
    /// An appliance for each outstation, whose links all have these keys in their rules.
    pub fn new(outstations: usize, rule: &str) -> Site {
        let bays = (0..outstations).map(|outstation| bay_setup(outstation, rule));
        Site::of(master_setup(0..outstations, rule), bays.collect())
    }

    pub fn of(master: Setup, bays: Vec<Setup>) -> Site {
        let now = 1000 * SECOND;
        Site {
            now,
            transport: master.policy.dnp3[0].transport,
            master: Appliance::new(master, Port::Inside, now),
            bays: bays.into_iter().map(|bay| Appliance::new(bay, Port::Outside, now)).collect(),
            wire: Vec::new(),
            passes: |_| true,
            moving: VecDeque::new(),
        }
    }

    /// Opens a conversation with each outstation.
    pub fn connected(mut self) -> Site {
        (0..self.bays.len()).for_each(|path| self.connect(path));
        self
    }

    pub fn connect(&mut self, path: usize) {
        self.master.close(path, self.now);
        self.bays.iter_mut().for_each(|bay| bay.close(path, self.now));
        self.master.open(path, self.transport);
        self.wait(0);
    }

    /// The appliance of this bay starts again, and remembers nothing.
    pub fn restart(&mut self, bay: usize) {
        self.now += SECOND / 100;
        let bay = &mut self.bays[bay];
        bay.stages.clear();
        bay.authority = Authority::new(&bay.setup);
        bay.authority.awaken(self.now);
        self.now += SECOND / 100;
    }

    /// The master sends a request.
    pub fn send(&mut self, path: usize, request: Fragment) {
        self.queue(path, request);
        self.wait(0);
    }

    /// As [`Site::send`], but what follows from it stays on its way.
    pub fn queue(&mut self, path: usize, request: Fragment) {
        let packet = Packet { path, to: End::Server, fragment: request };
        let sent = self.master.receive(packet, self.transport, self.now);
        self.transmit(sent);
    }

    /// The master broadcasts: one datagram, or a copy on each connection.
    pub fn broadcast(&mut self, request: &Fragment) {
        match self.transport {
            Transport::Udp => self.queue(ALL, request.clone()),
            Transport::Tcp => (0..self.bays.len()).for_each(|it| self.queue(it, request.clone())),
        }
        self.wait(0);
    }

    /// Someone else puts a fragment on the wire.
    pub fn inject(&mut self, path: usize, to: End, fragment: Fragment) {
        self.moving.push_back(Packet { path, to, fragment });
        self.wait(0);
    }

    /// Carries what is on its way, and runs the timers for this long.
    pub fn wait(&mut self, time: Nanos) {
        let end = self.now + time;
        for _ in 0..1_000_000 {
            if let Some(packet) = self.moving.pop_front() {
                self.deliver(packet);
                continue;
            }
            let appliances = self.bays.iter_mut().chain([&mut self.master]);
            let Some(next) = appliances.min_by_key(|appliance| appliance.deadline()) else { break };
            if next.deadline() > end {
                self.now = end;
                return;
            }
            self.now = self.now.max(next.deadline());
            let sent = next.poll(self.now);
            self.transmit(sent);
        }
        panic!("the appliances never come to rest");
    }

    fn deliver(&mut self, packet: Packet) {
        if packet.to == End::Client {
            let sent = self.master.receive(packet, self.transport, self.now);
            return self.transmit(sent);
        }
        for bay in 0..self.bays.len() {
            let sent = self.bays[bay].receive(packet.clone(), self.transport, self.now);
            self.transmit(sent);
        }
    }

    fn transmit(&mut self, packets: Vec<Packet>) {
        self.wire.extend_from_slice(&packets);
        self.moving.extend(packets.into_iter().filter(self.passes));
    }
}

impl Appliance {
    fn new(setup: Setup, master_port: Port, now: Nanos) -> Appliance {
        let mut authority = Authority::new(&setup);
        authority.awaken(now);
        let (record, delivered, stages) = Default::default();
        Appliance { authority, setup, record, delivered, stages, master_port }
    }

    /// Gives what it sends to the far end. An outstation answers what it is handed.
    pub fn receive(&mut self, packet: Packet, transport: Transport, now: Nanos) -> Vec<Packet> {
        let Packet { path, to, fragment } = packet;
        if !self.stages.contains_key(&path) {
            self.open(path, transport);
        }
        self.call(path, now, |stage, turn| stage.receive(to.other(), fragment, turn))
    }

    pub fn close(&mut self, path: usize, now: Nanos) {
        if let Some((mut stage, _)) = self.stages.remove(&path) {
            stage.close(now, &mut self.record);
        }
    }

    fn open(&mut self, path: usize, transport: Transport) {
        let stages = self.authority.stages(&self.setup, &flow(path, transport, self.master_port));
        if let Some(stage) = stages.into_iter().flatten().next() {
            let deadline = stage.deadline();
            self.stages.insert(path, (stage, deadline));
        }
    }

    fn deadline(&self) -> Nanos {
        self.stages.values().map(|(_, deadline)| *deadline).min().unwrap_or(NEVER)
    }

    fn poll(&mut self, now: Nanos) -> Vec<Packet> {
        let due = self.stages.iter().find(|(_, (_, deadline))| *deadline <= now);
        let path = due.map(|(path, _)| *path);
        path.map_or(Vec::new(), |path| self.call(path, now, |stage, turn| stage.poll(turn)))
    }

    fn call(
        &mut self,
        path: usize,
        now: Nanos,
        call: impl FnOnce(&mut dyn Stage<Fragment>, &mut Turn<'_, Fragment>),
    ) -> Vec<Packet> {
        let Some((stage, deadline)) = self.stages.get_mut(&path) else { return Vec::new() };
        let mut turn = Turn::new(now, &mut self.record);
        call(&mut **stage, &mut turn);
        let device = if self.master_port == Port::Inside { End::Client } else { End::Server };
        let mut packets = Vec::new();
        while !turn.sent.is_empty() {
            for (to, fragment) in std::mem::take(&mut turn.sent) {
                if to == device {
                    if let Some(response) = respond(&fragment).filter(|_| to == End::Server) {
                        stage.receive(End::Server, response, &mut turn);
                    }
                    self.delivered.push(fragment);
                } else {
                    let is_answer = to == End::Client;
                    let path = if is_answer { (fragment.source - address(0)).into() } else { path };
                    packets.push(Packet { path, to, fragment });
                }
            }
        }
        *deadline = stage.deadline();
        packets
    }
}

/// A policy has room for fewer peers than the largest test has outstations.
const NAMES: usize = 50;

fn bay_name(outstation: usize) -> String {
    format!("bay{}", outstation % NAMES)
}

/// What an outstation answers.
pub fn respond(request: &Fragment) -> Option<Fragment> {
    let &[control, function] = request.bytes().first_chunk()?;
    let response = vec![control, RESPONSE, 0, 0];
    (is_answered(function) && !is_broadcast(request.destination))
        .then(|| Fragment::new(request.destination, request.source, response))
}

/// Differs from call to call, and not from run to run.
fn entropy() -> Box<dyn Entropy + Send> {
    thread_local!(static SEED: Cell<u64> = const { Cell::new(0) });
    Box::new(Seeded::new(SEED.replace(SEED.get() + 1) + 1_000))
}
