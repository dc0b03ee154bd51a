//! A splice between two TCP stacks, on a simulated network and clock.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use baywall_common::{MILLISECOND, Port};
use fastrand::Rng;

use super::*;
use crate::policy::{Protect, Transport};
use crate::record::Record;
use crate::stage::Stage;
use crate::transport::Buffers;
use crate::transport::testing::{Route, Seeded, read};

struct Network {
    route: Route,
    devices: [Leg; 2],
    splice: Option<Splice>,
    ending: Option<Ending>,
    /// Each frame with its arrival time, its leg, and whether it goes to the splice.
    flying: Vec<(Nanos, End, bool, Vec<u8>)>,
    /// The percentage of frames that is lost on each leg; and as many again are doubled.
    loss: [u8; 2],
    reading: [bool; 2],
    received: [Vec<u8>; 2],
    is_ready: Arc<AtomicBool>,
    now: Nanos,
    due: Nanos,
    record: Record,
    rng: Rng,
}

/// Passes everything, while it is ready.
struct Valve(Arc<AtomicBool>);

impl Stage<Vec<u8>> for Valve {
    fn receive(&mut self, from: End, bytes: Vec<u8>, turn: &mut Turn<'_, Vec<u8>>) {
        turn.reset = bytes == b"reset";
        turn.send(from.other(), if turn.reset { Vec::new() } else { bytes });
    }

    fn is_ready_for(&self, _: End) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

impl Network {
    fn new(seed: u64) -> Network {
        let route = match seed % 2 {
            0 => Route::new("198.18.0.1:40000", "198.18.0.2:20000"),
            _ => Route::new("[2001:db8::1]:40000", "[2001:db8::2]:20000"),
        };
        let device = |end, route: Route| {
            Leg::new(end, Envelope::like(&read(&route.udp(&[])).0), seed + end as u64, 0)
        };
        let mut devices = [device(End::Client, route), device(End::Server, route.back())];
        assert!(devices[0].connect(route.from, route.to));
        devices[1].socket_mut().listen(route.to).unwrap();
        Network {
            route,
            devices,
            splice: None,
            ending: None,
            flying: Vec::new(),
            loss: [0; 2],
            reading: [true; 2],
            received: Default::default(),
            is_ready: Arc::new(true.into()),
            now: SECOND,
            due: NEVER,
            record: Record::default(),
            rng: Rng::with_seed(seed),
        }
    }

    fn connected() -> Network {
        let mut network = Network::new(0);
        network.run(SECOND);
        assert_eq!(network.states(), [State::Established; 2]);
        network
    }

    fn states(&self) -> [State; 2] {
        self.devices.each_ref().map(|device| device.socket().state())
    }

    fn run(&mut self, span: Nanos) {
        let end = self.now + span;
        loop {
            self.step();
            let now = self.now;
            let devices = self.devices.each_mut().map(|device| device.deadline(now));
            let frames = self.flying.iter().map(|frame| frame.0);
            self.now = frames.chain(devices).fold(self.due.min(end), Nanos::min).max(now);
            if self.now == end {
                return;
            }
        }
    }

    fn step(&mut self) {
        let now = self.now;
        let next = self.flying.iter().position(|frame| frame.0 <= now);
        let arrival = next.map(|index| self.flying.remove(index));
        let (mut sent, mut record) = (Vec::new(), std::mem::take(&mut self.record));
        for is_splice in [true, false] {
            let wire = &mut Wire {
                now,
                record: &mut record,
                emit: &mut |port, frame, _, _| sent.push((port, !is_splice, frame.to_vec())),
                buffers: &mut Buffers::default(),
                client_port: Port::Inside,
                protect: Protect::None,
            };
            let arrival = arrival.as_ref().filter(|frame| frame.2 == is_splice);
            let arrival = arrival.map(|(_, leg, _, frame)| (*leg, read(frame)));
            match is_splice {
                true => self.step_splice(arrival, wire),
                false => self.step_devices(arrival, wire),
            }
        }
        self.record = record;
        for (port, to_splice, frame) in sent {
            assert!(frame.len() <= 1514);
            let leg = End::BOTH[port as usize];
            let loss = self.loss[leg as usize];
            for percent in [100 - loss, loss % 100] {
                // Where there is loss, the delay varies too, which reorders.
                let delay = MILLISECOND + self.rng.u64(0..=loss.into()) * MILLISECOND;
                if self.rng.u8(0..100) < percent {
                    self.flying.push((now + delay, leg, to_splice, frame.clone()));
                }
            }
        }
    }

    fn step_splice(&mut self, arrival: Option<(End, (Packet<'_>, Unit<'_>))>, wire: &mut Wire<'_>) {
        if let Some((from, (packet, segment))) = &arrival {
            if let Some(ending) = self.ending {
                return answer_late(ending, *from, packet, segment, wire);
            }
            let Route { from: client, to: server } = self.route;
            let (transport, client_port) = (Transport::Tcp, Some(Port::Inside));
            let flow = Flow { client, server, transport, client_port, passive: false };
            let splice = self.splice.get_or_insert_with(|| {
                Splice::new(flow, packet, segment, &mut Seeded(self.rng.fork()), wire).unwrap()
            });
            splice.receive(*from, packet, segment, wire);
            if splice.awaits_stages() {
                splice.start(Box::new(Valve(self.is_ready.clone())));
            }
        } else if self.due > wire.now {
            return;
        }
        match self.splice.as_mut().map(|splice| splice.advance(End::Server, wire)) {
            Some(Ok(due)) => {
                assert!(due > wire.now);
                self.due = due;
            }
            Some(Err(ending)) => {
                self.splice.take().unwrap().close(wire);
                (self.ending, self.due) = (Some(ending), NEVER);
            }
            None => {}
        }
    }

    fn step_devices(
        &mut self,
        arrival: Option<(End, (Packet<'_>, Unit<'_>))>,
        wire: &mut Wire<'_>,
    ) {
        if let Some((end, (packet, segment))) = &arrival {
            self.devices[*end as usize].receive(packet, segment, wire);
        }
        for (index, device) in self.devices.iter_mut().enumerate() {
            while self.reading[index] && device.socket().can_recv() {
                let take = |bytes: &mut [u8]| (bytes.len(), bytes.to_vec());
                self.received[index].extend(device.socket_mut().recv(take).unwrap());
            }
            device.fill();
            device.transmit(wire);
        }
    }

    fn write(&mut self, from: End, bytes: &[u8]) {
        self.devices[from as usize].backlog.extend(bytes);
    }

    fn socket(&mut self, end: End) -> &mut smoltcp::socket::tcp::Socket<'static> {
        self.devices[end as usize].socket_mut()
    }

    fn alerts(&self) -> Vec<&str> {
        self.record.tally.alerts.keys().copied().collect()
    }
}

#[test]
fn loss_doubling_reordering_and_cutting_do_not_change_the_bytes() {
    for seed in 0..24 {
        let mut network = Network::new(seed);
        network.loss = [(seed % 7) as u8, (seed % 5) as u8];
        let mut written = [Vec::new(), Vec::new()];
        for _ in 0..40 {
            let from = End::BOTH[network.rng.usize(..2)];
            let mut bytes = vec![0; network.rng.usize(6..3000)];
            network.rng.fill(&mut bytes);
            network.write(from, &bytes);
            written[from.other() as usize].extend(bytes);
            let pause = network.rng.u64(1..200);
            network.run(pause * MILLISECOND);
        }
        network.run(300 * SECOND);
        assert!(network.received == written, "seed {seed}");
        network.socket(End::Client).close();
        network.run(60 * SECOND);
        assert_eq!(network.states(), [State::FinWait2, State::CloseWait], "seed {seed}");
        network.socket(End::Server).close();
        network.run(60 * SECOND);
        assert_eq!(network.ending, Some(Ending::Closed), "seed {seed}");
        assert!(network.alerts().is_empty(), "seed {seed}");
    }
}

#[test]
fn a_dead_server_looks_dead_and_a_closed_port_closed() {
    let mut network = Network::new(0);
    network.loss = [0, 100];
    network.run(30 * SECOND);
    network.flying.clear();
    assert_eq!((network.states()[0], network.alerts()), (State::SynSent, vec!["tcp.timeout"]));

    let mut network = Network::new(0);
    network.socket(End::Server).abort();
    network.run(SECOND / 10);
    assert_eq!(network.states()[0], State::Closed);
}

#[test]
fn a_forged_syn_never_becomes_a_connection_at_the_server() {
    let mut network = Network::new(0);
    network.run(MILLISECOND / 2);
    network.loss = [100, 0];
    for _ in 0..15 {
        network.run(SECOND);
        assert_eq!(network.states()[1], State::SynReceived);
    }
    network.run(10 * SECOND);
    assert_eq!((network.states()[1], network.ending), (State::Listen, Some(Ending::Reset)));
}

#[test]
fn a_reset_crosses_behind_the_bytes_that_were_acknowledged() {
    let mut network = Network::connected();
    network.reading[1] = false;
    network.write(End::Client, &[7; 9000]);
    network.run(SECOND);
    network.socket(End::Client).abort();
    network.run(SECOND / 10);
    network.reading[1] = true;
    network.run(SECOND / 10);
    assert_eq!((network.received[1].len(), network.states()[1]), (9000, State::Closed));
    assert!(network.alerts().is_empty());
}

#[test]
fn bytes_that_a_restarted_device_answers_with_a_reset_are_reported() {
    let mut network = Network::connected();
    network.loss = [0, 100];
    network.socket(End::Server).abort();
    network.run(SECOND);
    network.loss = [0; 2];
    network.write(End::Client, b"operate");
    network.run(SECOND);
    assert_eq!((network.states()[0], network.alerts()), (State::Closed, vec!["tcp.undelivered"]));
    assert!(network.record.events[0].detail.message.ends_with("did not acknowledge 7 bytes"));
}

#[test]
fn a_stage_can_reset_both_legs() {
    let mut network = Network::connected();
    network.write(End::Client, b"reset");
    network.run(SECOND / 10);
    assert_eq!((network.states(), network.received[1].len()), ([State::Closed; 2], 0));
}

#[test]
fn an_idle_connection_lives_and_a_dead_one_is_ended() {
    let mut network = Network::connected();
    network.run(600 * SECOND);
    assert_eq!(network.states(), [State::Established; 2]);
    network.loss = [0, 100];
    network.write(End::Client, b"lost");
    network.run(80 * SECOND);
    assert_eq!(network.states()[0], State::Closed);
    assert_eq!(network.alerts(), ["tcp.timeout", "tcp.undelivered"]);
}

#[test]
fn a_slow_reader_or_a_busy_stage_closes_the_senders_window() {
    for is_stage in [false, true] {
        let mut network = Network::connected();
        network.reading[1] = is_stage;
        network.is_ready.store(!is_stage, Ordering::Relaxed);
        network.write(End::Client, &[7; 200_000]);
        network.run(600 * SECOND);
        assert!(network.devices[0].backlog.len() > 160_000);
        network.reading[1] = true;
        network.is_ready.store(true, Ordering::Relaxed);
        network.run(30 * SECOND);
        assert_eq!(network.received[1].len(), 200_000);
    }
}

#[test]
fn guessed_segments_neither_end_nor_divert_a_connection() {
    let mut network = Network::connected();
    network.write(End::Client, b"a");
    network.step();
    let real = network.flying[0].3.clone();
    let real = read(&real).1;
    network.run(SECOND);
    let offsets = [2, 100, 5000, 1 << 20, (1 << 31) - 1, 1 << 31, (1 << 31) + 1, u32::MAX - 9];
    for offset in offsets {
        for (syn, rst) in [(false, true), (true, false), (false, false)] {
            let (sequence, ack) = (real.sequence.wrapping_add(offset), real.ack.filter(|_| !syn));
            let mut frame = network.route.tcp(Unit { sequence, ack, syn, rst, ..Unit::default() });
            frame[0] = 0xee;
            network.flying.push((network.now, End::Client, true, frame));
            network.run(SECOND);
            assert_eq!(network.splice.as_ref().unwrap().legs[1].envelope.ethernet()[0], 2);
        }
    }
    network.write(End::Client, b"b");
    network.run(SECOND);
    assert_eq!(network.received[1], b"ab");
}
