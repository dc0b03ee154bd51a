//! Benchmarks and fuzz targets of TCP, UDP and MMS.

mod rig;
#[cfg(test)]
mod tests;

use std::path::Path;

use baywall_common::frame::classify;
use baywall_common::{Port, SECOND};

use self::rig::{Devices, Rig};
use super::{Area, Benchmark, FuzzTarget, time};
use crate::engine::Role;
use crate::mms::{self, samples};
use crate::policy::{Policy, Transport};
use crate::record::Record;
use crate::stage::{End, Flow, Setup, Stage, Turn};
use crate::transport::Unit;
use crate::transport::testing::{Route, Seeded, read};
use crate::wire::dnp3::link::Header;

pub const AREA: Area = Area {
    benchmarks: &[
        Benchmark { name: "splice", run: splice },
        Benchmark { name: "follow", run: follow },
        Benchmark { name: "mms", run: judge_mms },
    ],
    fuzz_targets: &[
        FuzzTarget { name: "ip", run: fuzz_packets, seeds: packet_seeds },
        FuzzTarget { name: "tcp", run: fuzz_segments, seeds: segment_seeds },
        FuzzTarget { name: "mms", run: fuzz_mms, seeds: mms_seeds },
    ],
};

const CONNECTIONS: u16 = 1000;
const MMS_POLICY: &str = "version = 1\n[[mms]]\nname = 'hmi'\nclient.ip = '198.18.0.1'\n\
    server = { ip = '198.18.0.10', port = 20000 }\nservices = ['browse', 'read', 'report']";

fn splice() -> Vec<String> {
    let (mut rig, messages) = (Rig::new(Role::Live), [poll(), answer()]);
    let exchange = |rig: &mut Rig, devices: &mut Devices| {
        for from in End::BOTH {
            rig.write(devices, from, &messages[from as usize]);
            assert_eq!(read(&rig.sent.0[0].1).1.payload, messages[from as usize]);
        }
    };
    let mut first = rig.connect(1);
    let alone = time(|| exchange(&mut rig, &mut first));

    let mut all = Vec::from_iter((0..CONNECTIONS).map(|n| rig.connect(2 + n)));
    let mut turn = 0;
    let among = time(|| {
        turn = (turn + 1) % all.len();
        exchange(&mut rig, &mut all[turn]);
    });
    vec![
        format!("a poll and its response, on one connection: {:.1} µs", alone / 1e3),
        format!("the same, in turn on {CONNECTIONS} connections: {:.1} µs", among / 1e3),
    ]
}

fn follow() -> Vec<String> {
    let (route, poll) = (Rig::route(1), poll());
    let segment =
        |n: u32| Unit { sequence: n * poll.len() as u32, payload: &poll, ..Unit::default() };
    let frames = Vec::from_iter((0..1000).map(|n| route.tcp(segment(n))));
    let figure = |(role, name)| {
        let mut rig = Rig::new(role);
        let nanos = time(|| {
            frames.iter().for_each(|frame| _ = rig.feed(End::Client, frame));
            rig.now += SECOND;
            rig.engine.finish(rig.now, &mut rig.sent);
        });
        format!("a segment with one DNP3 poll, {name}: {:.0} ns", nanos / frames.len() as f64)
    };
    [(Role::Survey, "with no policy"), (Role::Replay, "under a policy")].map(figure).to_vec()
}

fn judge_mms() -> Vec<String> {
    let (mut stage, mut record) = (mms_stage(), Record::default());
    let request = samples::packets(&samples::request(&samples::read("MMXU1$MX$TotW")), 1000);
    let nanos =
        time(|| stage.receive(End::Client, request.clone(), &mut Turn::new(0, &mut record)));
    vec![format!("judging a read request: {nanos:.0} ns")]
}

/// Frames, each behind a byte of length, in every role. Whatever leaves must be well formed.
fn fuzz_packets(input: &[u8]) {
    for role in [Role::Live, Role::Replay, Role::Survey] {
        let (mut rig, mut rest) = (Rig::new(role), input);
        while let Some(&length) = rest.split_off_first() {
            let frame = rest.split_off(..rest.len().min(length.into())).unwrap_or_default();
            rig.feed(End::Client, &with_checksums(frame));
            assert!(rig.sent.0.iter().all(|(_, frame)| classify(&&frame[..]).flaw.is_none()));
        }
        rig.engine.finish(rig.now, &mut rig.sent);
        assert_eq!(rig.shared.flows().count(), 0);
    }
}

/// Segments of an open connection, eight bytes each. They carry no DNP3, so none may cross; and
/// once both devices fall silent the connection must go.
fn fuzz_segments(input: &[u8]) {
    let mut rig = Rig::new(Role::Live);
    let mut devices = rig.connect(1);
    let (poll, answer) = (poll(), answer());
    for &[flags, length, pause, a, b, c, d, scale] in input.as_chunks().0.iter().take(200) {
        let flag = |bit: u8| flags >> bit & 1 == 1;
        let from = End::BOTH[usize::from(flag(0))];
        if flag(1) {
            // Real traffic, so that there is something in flight.
            rig.write(&mut devices, from, if from == End::Client { &poll } else { &answer });
            continue;
        }
        let offset =
            |bytes, shift: u8| (i16::from_le_bytes(bytes) as u32).rotate_left(shift.into());
        let segment = Unit {
            sequence: offset([a, b], scale & 31),
            ack: (!flag(2)).then(|| offset([c, d], scale >> 3 & 16)),
            syn: flags >> 3 == 1,
            rst: flags >> 3 == 2,
            fin: flags >> 3 == 3,
            payload: &[0xee; 1460][..1460.min(usize::from(length) * 6)],
            ..Unit::default()
        };
        rig.send(&mut devices, from, segment);
        rig.wait(u64::from(pause).pow(3) * 1000);
        let is_leak = |frame: &[u8]| read(frame).1.payload.starts_with(&[0xee; 20]);
        assert!(!rig.sent.0.iter().any(|(port, frame)| *port == Port::Inside && is_leak(frame)));
    }
    rig.wait(200 * SECOND);
    assert_eq!(rig.shared.flows().count(), 0);
}

/// As a stream and as one message. What passes must pass again, cut otherwise, with no denial.
fn fuzz_mms(input: &[u8]) {
    let judge = |stream: &[u8], size| {
        let (mut stage, mut record) = (mms_stage(), Record::default());
        let mut turn = Turn::new(0, &mut record);
        for piece in stream.chunks(size) {
            if !turn.reset {
                stage.receive(End::Client, piece.to_vec(), &mut turn);
            }
        }
        stage.receive(End::Server, stream.to_vec(), &mut turn);
        let passed = turn.sent.into_iter().filter(|(to, _)| *to == End::Server);
        (Vec::from_iter(passed.flat_map(|(_, bytes)| bytes)), record.tally.denied.is_empty())
    };
    let message = [input, &[0]].concat();
    for stream in [input, &samples::packets(&message[..input.len().max(1)], 50)] {
        let (passed, _) = judge(stream, usize::MAX);
        assert_eq!(judge(stream, 3).0, passed);
        assert_eq!(judge(&passed, 7), (passed, true));
    }
}

fn packet_seeds() -> Vec<Vec<u8>> {
    let (v4, v6) = (Rig::route(1), Route::new("[2001:db8::1]:1", "[2001:db8::10]:20000"));
    let whole = v6.udp(&poll());
    let half = |place: u8, body: &[u8]| {
        let mut frame = [&whole[..54], &[17, 0, 0, place, 0, 0, 0, 1], body].concat();
        (frame[19], frame[20]) = (8 + body.len() as u8, 44);
        frame
    };
    let segment = v4.tcp(Unit { sequence: 1, ack: Some(1), payload: &poll(), ..Unit::default() });
    let seeds = [
        [v4.tcp(Unit { syn: true, ..Unit::default() }), segment],
        [v4.udp(&poll()), whole.clone()],
        [half(1, &whole[54..70]), half(16, &whole[70..])],
    ];
    let join = |frames: [Vec<u8>; 2]| frames.map(|it| [vec![it.len() as u8], it].concat()).concat();
    seeds.map(join).to_vec()
}

fn segment_seeds() -> Vec<Vec<u8>> {
    let steps = [[2, 0], [3, 0], [0, 255], [1, 255], [24, 9], [25, 0], [0, 0], [16, 0]];
    vec![steps.map(|[flags, length]| [flags, length, 100, 0, 0, 0, 0, 0]).concat()]
}

fn mms_seeds() -> Vec<Vec<u8>> {
    let write = samples::write(&["LLN0$RP$urcb$RptEna", "CSWI1$CO$Pos$Oper"], samples::TRUE);
    let messages = [
        samples::connect(&[0xa8, 0]),
        samples::request(&samples::read("MMXU1$MX$TotW")),
        samples::request(&write),
    ];
    messages.into_iter().flat_map(|message| [samples::packets(&message, 20), message]).collect()
}

fn mms_stage() -> Box<dyn Stage<Vec<u8>>> {
    let policy = Policy::parse(MMS_POLICY.as_bytes(), Path::new("mms.toml")).expect("it is valid");
    let setup = Setup::new(policy, Vec::new(), || Box::new(Seeded(fastrand::Rng::with_seed(1))));
    let Route { from: client, to: server } = Rig::route(1);
    let flow =
        Flow { client, server, transport: Transport::Tcp, client_port: None, passive: false };
    mms::stage(&setup, &flow)
}

/// Mends the checksums of a plain IPv4 packet, so that it gets past them.
fn with_checksums(frame: &[u8]) -> Vec<u8> {
    use smoltcp::wire::{IpProtocol, Ipv4Packet, TcpPacket, UdpPacket};
    let mut frame = frame.to_vec();
    if let [_, _, _, _, _, _, _, _, _, _, _, _, 8, 0, packet @ ..] = &mut frame[..]
        && packet.starts_with(&[0x45])
        && let Ok(mut ip) = Ipv4Packet::new_checked(packet)
    {
        ip.fill_checksum();
        let (source, destination) = (ip.src_addr().into(), ip.dst_addr().into());
        if ip.next_header() == IpProtocol::Tcp {
            let tcp = TcpPacket::new_checked(ip.payload_mut());
            tcp.into_iter().for_each(|mut tcp| tcp.fill_checksum(&source, &destination));
        } else if let Ok(mut udp) = UdpPacket::new_checked(ip.payload_mut()) {
            udp.fill_checksum(&source, &destination);
        }
    }
    frame
}

/// A class 0 poll.
fn poll() -> Vec<u8> {
    link_frame(Header { control: 0xc4, destination: 10, source: 1 }, &[0xc0, 0xc0, 1, 60, 1, 6])
}

fn answer() -> Vec<u8> {
    link_frame(Header { control: 0x44, destination: 1, source: 10 }, &[0xc0, 0xc0, 129, 0, 0])
}

fn link_frame(header: Header, data: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    header.write(data, &mut frame);
    frame
}
