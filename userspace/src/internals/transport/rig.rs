//! An engine between an imaginary master, outside, and its outstation.

use std::path::Path;
use std::sync::Arc;

use baywall_common::decide::Arrival;
use baywall_common::{Cause, Nanos, Port, SECOND};

use crate::engine::{Engine, Role, Rules, Shared, Sink};
use crate::policy::Policy;
use crate::stage::{End, Setup};
use crate::transport::Unit;
use crate::transport::testing::{Route, Seeded, read};

pub const POLICY: &str = r#"
    version = 1
    traffic.source_rate = 1000000
    [[dnp3]]
    name = "tcp"
    master = { ip = "198.18.0.1", address = 1 }
    outstation = { ip = "198.18.0.10", address = 10 }
    allow = [{ functions = ["read", "response"] }]
    [[dnp3]]
    name = "udp"
    master = { ip = "198.18.0.1", address = 1 }
    outstation = { ip = "198.18.0.10", address = 10 }
    transport = "udp"
    allow = [{ functions = ["read", "response"] }]
    [[dnp3]]
    name = "udp6"
    master = { ip = "2001:db8::1", address = 1 }
    outstation = { ip = "2001:db8::10", address = 10 }
    transport = "udp"
    allow = [{ functions = ["read", "response"] }]
"#;

pub struct Rig {
    pub engine: Engine,
    pub shared: Arc<Shared>,
    pub now: Nanos,
    pub sent: Sent,
}

#[derive(Default)]
pub struct Sent(pub Vec<(Port, Vec<u8>)>);

/// Both devices of a connection.
pub struct Devices {
    route: Route,
    /// The next sequence and acknowledgement numbers of each.
    pub numbers: [(u32, u32); 2],
}

impl Rig {
    pub fn new(role: Role) -> Rig {
        let rules = Rig::rules(POLICY);
        let shared = Shared::new(&rules, role);
        let engine = Engine::new(role, rules, shared.clone());
        Rig { engine, shared, now: SECOND, sent: Sent::default() }
    }

    pub fn rules(policy: &str) -> Arc<Rules> {
        let policy = Policy::parse(policy.as_bytes(), Path::new("rig.toml")).expect("it is valid");
        let entropy = || Box::new(Seeded(fastrand::Rng::with_seed(1))) as _;
        Rules::new(Setup::new(policy, Vec::new(), entropy), None)
    }

    pub fn route(port: u16) -> Route {
        let (master, outstation) = (([198, 18, 0, 1], port), ([198, 18, 0, 10], 20_000));
        Route { from: master.into(), to: outstation.into() }
    }

    /// `sent` then holds what followed from it.
    pub fn feed(&mut self, from: End, frame: &[u8]) -> Option<&'static str> {
        let port = if from == End::Client { Port::Outside } else { Port::Inside };
        self.sent.0.clear();
        let verdict = self.engine.process(frame, Arrival::On(port), self.now, &mut self.sent);
        verdict.denial.map(|cause| cause.name)
    }

    pub fn wait(&mut self, span: Nanos) {
        let end = self.now + span;
        while self.engine.deadline() <= end {
            self.now = self.now.max(self.engine.deadline());
            self.engine.poll(self.now, &mut self.sent);
        }
        self.now = end;
    }

    pub fn connect(&mut self, port: u16) -> Devices {
        let mut devices = Devices { route: Rig::route(port), numbers: [(1000, 0), (5000, 0)] };
        let syn = Unit { syn: true, ..Unit::default() };
        self.send(&mut devices, End::Client, syn);
        self.send(&mut devices, End::Server, Unit { ack: Some(0), ..syn });
        self.write(&mut devices, End::Client, &[]);
        devices
    }

    pub fn write(&mut self, devices: &mut Devices, from: End, payload: &[u8]) {
        self.send(devices, from, Unit { ack: Some(0), payload, ..Unit::default() });
    }

    /// The numbers in `segment` count from those that the device would use.
    pub fn send(&mut self, devices: &mut Devices, from: End, segment: Unit<'_>) {
        let (sequence, ack) = devices.numbers[from as usize];
        let actual = Unit {
            sequence: sequence.wrapping_add(segment.sequence),
            ack: segment.ack.map(|offset| ack.wrapping_add(offset)),
            ..segment
        };
        if segment.sequence == 0 {
            devices.numbers[from as usize].0 = actual.end();
        }
        let route = if from == End::Client { devices.route } else { devices.route.back() };
        self.feed(from, &route.tcp(actual));
        for (port, frame) in &self.sent.0 {
            devices.numbers[usize::from(*port == Port::Inside)].1 = read(frame).1.end();
        }
    }
}

impl Sink for Sent {
    fn send(
        &mut self,
        port: Port,
        write: impl FnOnce(&mut [u8]) -> Result<usize, Cause>,
    ) -> Result<(), Cause> {
        let mut frame = [0; 2048];
        write(&mut frame).map(|length| self.0.push((port, frame[..length].to_vec())))
    }
}
