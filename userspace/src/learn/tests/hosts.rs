//! IP flows and EtherTypes from captures.

use std::net::{IpAddr, SocketAddr};

use baywall_common::frame::protocol::{ICMPV6, TCP, UDP};
use baywall_common::{MAX_ETHERTYPES, MAX_FLOWS, Port};

use super::*;
use crate::policy::Service;
use crate::scl::EXAMPLE;
use crate::wire::dnp3::{app, link, transport};

const SYN: u8 = 0x02;
const ACK: u8 = 0x10;
const A: &str = "198.18.0.1";
const B: &str = "198.18.0.2";

fn ethernet(destination: [u8; 6], ethertype: u16, payload: &[u8]) -> Vec<u8> {
    [&destination[..], &[2, 0, 0, 0, 0, 1], &ethertype.to_be_bytes(), payload].concat()
}

fn ip(from: &str, to: &str, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let (ethertype, header) = match (from.parse().unwrap(), to.parse().unwrap()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let (length, number) = (payload.len() as u16, protocol.into());
            let header =
                etherparse::Ipv4Header::new(length, 64, number, from.octets(), to.octets());
            let header = header.unwrap();
            let header_checksum = header.calc_header_checksum();
            (0x0800, etherparse::Ipv4Header { header_checksum, ..header }.to_bytes().to_vec())
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let fixed = [0x60, 0, 0, 0, 0, payload.len() as u8, protocol, 64];
            (0x86dd, [&fixed[..], &from.octets(), &to.octets()].concat())
        }
        _ => unreachable!("the two ends have one version"),
    };
    let destination = if to.ends_with(".255") { [0xff; 6] } else { [2, 0, 0, 0, 0, 2] };
    ethernet(destination, ethertype, &[&header, payload].concat())
}

fn udp((from, source): (&str, u16), (to, destination): (&str, u16), data: &[u8]) -> Vec<u8> {
    let header = [source, destination, 8 + data.len() as u16, 0].map(u16::to_be_bytes);
    ip(from, to, UDP, &[header.as_flattened(), data].concat())
}

fn tcp(
    (from, source): (&str, u16),
    (to, destination): (&str, u16),
    flags: u8,
    data: &[u8],
) -> Vec<u8> {
    let sequence = u16::from(flags & SYN == 0);
    let header = [source, destination, 0, sequence, 0, 1, 0x5000 | u16::from(flags), 9999, 0, 0];
    ip(from, to, TCP, &[header.map(u16::to_be_bytes).as_flattened(), data].concat())
}

/// Of an IPv4 packet: the first fragment, or one further on.
fn fragment(is_first: bool, mut frame: Vec<u8>) -> Vec<u8> {
    frame[20..22].copy_from_slice(if is_first { &[0x20, 0] } else { &[0, 1] });
    frame
}

fn link_status(from_master: bool) -> Vec<u8> {
    let header = match from_master {
        true => link::Header { control: 0xc9, destination: 10, source: 1 },
        false => link::Header { control: 0x0b, destination: 1, source: 10 },
    };
    let mut bytes = Vec::new();
    header.write(&[], &mut bytes);
    bytes
}

fn flows(lesson: &Lesson) -> Vec<String> {
    let flows = lesson.policy.ip.iter().map(|flow| {
        let client = flow.client.map_or("any".into(), |client| client.to_string());
        format!("{client} > {}", SocketAddr::new(flow.server, flow.port))
    });
    flows.collect()
}

#[test]
fn a_flow_faces_its_server_whoever_speaks_first() {
    let (client, other) = ((A, 50_000), (A, 50_001));
    let cases = [
        (vec![udp((B, 123), client, b""), udp(other, (B, 123), b"")], 123),
        (vec![udp((A, 123), (B, 123), b""), udp((B, 123), (A, 123), b"")], 123),
        (vec![udp((A, 9000), (B, 9100), b""), udp((B, 9100), (A, 9000), b"")], 9100),
        (vec![tcp((B, 2404), (A, 1030), ACK, b"x"), tcp((A, 1031), (B, 2404), SYN, b"")], 2404),
        (vec![tcp((B, 7000), client, ACK, b"x"), tcp(other, (B, 7000), ACK, b"x")], 7000),
        (
            vec![tcp((A, 700), (B, 60_000), SYN, b""), tcp((B, 60_000), (A, 700), SYN | ACK, b"")],
            60_000,
        ),
        (
            vec![tcp((B, 60_000), (A, 700), SYN | ACK, b""), tcp((A, 701), (B, 60_000), SYN, b"")],
            60_000,
        ),
        (vec![ip(A, B, 1, &[8; 8]), ip(B, A, 1, &[0; 8])], 0),
    ];
    for (frames, port) in cases {
        let lesson = covering(&frames);
        assert_eq!(flows(&lesson), [format!("{A} > {B}:{port}")]);
        let strangers =
            [udp(("198.18.0.3", 50_000), (B, port.max(1)), b""), tcp((B, port), client, SYN, b"")];
        assert_eq!(lesson.denies(&strangers).values().sum::<u64>(), 2);
    }
}

#[test]
fn broadcasts_dhcp_and_ipv6_chatter_get_rules() {
    let listener_report = [ICMPV6, 0, 5, 2, 0, 0, 1, 0, 143, 0, 0, 0];
    let lesson = covering(&[
        udp(("0.0.0.0", 68), ("255.255.255.255", 67), b""),
        udp((B, 67), ("255.255.255.255", 68), b""),
        udp((B, 67), (A, 68), b""),
        udp((B, 123), ("198.18.0.255", 40_000), b""),
        udp((A, 102), ("239.1.1.2", 102), b""),
        udp((A, 319), ("224.0.1.129", 319), b""),
        ip(A, "224.0.0.22", 2, &[0x22; 8]),
        ip("::", "ff02::16", 0, &listener_report),
        ip("::", "ff02::1:ff00:1", ICMPV6, &[135; 24]),
        ip("fe80::1", "ff02::2", ICMPV6, &[133; 8]),
        udp(("fe80::1", 546), ("ff02::1:2", 547), b""),
    ]);
    assert_warns(&lesson, &[]);
    let expected = [
        "198.18.0.1 > 224.0.0.22:0",
        "198.18.0.1 > 198.18.0.2:67",
        "any > 255.255.255.255:67",
        "198.18.0.2 > 255.255.255.255:68",
        "198.18.0.1 > 239.1.1.2:102",
        "fe80::1 > [ff02::1:2]:547",
        "198.18.0.2 > 198.18.0.255:40000",
        "fe80::1 > [ff02::2]:0",
        "any > [ff02::16]:0",
    ];
    assert_eq!(flows(&lesson), expected);
}

#[test]
fn fragments_pass_with_their_flow_in_any_order() {
    for port in [161, 320] {
        let datagram = udp((B, port), (A, port), &[0; 8]);
        let lesson = covering(&[fragment(false, datagram.clone()), fragment(true, datagram)]);
        assert_warns(&lesson, &[]);
    }
    covering(&[fragment(false, ip(A, B, 1, &[0; 8]))]);
}

#[test]
fn what_no_rule_can_allow_is_a_warning() {
    let cases = [
        (fragment(false, udp((A, 5), (B, 5), b"")), "1 IP fragment"),
        (fragment(true, tcp((A, 50_000), (B, 102), ACK, &[0; 4])), "1 IP fragment"),
        (udp((A, 0), (B, 0), b""), "no rule can name"),
        (ip(A, B, ICMPV6, &[128; 8]), "no rule can name"),
        (tcp((A, 5), ("0.0.0.0", 5), SYN, b""), "no rule can name"),
        (ip(A, B, TCP, &[0; 9]), "ip.malformed"),
    ];
    for (frame, warning) in cases {
        let frames = [frame];
        let lesson = from_frames(&frames);
        assert_warns(&lesson, &[warning]);
        assert_eq!(lesson.denies(&frames).len(), 1, "{warning}");
    }
}

/// Few hosts and ports, so that flows overlap in every way.
#[test]
fn whatever_plain_flows_are_mixed_none_is_denied() {
    let hosts = [A, B, "198.18.0.3", "198.18.0.255", "239.1.1.2", "0.0.0.0"];
    let ports = [67, 68, 123, 319, 502, 5000, 5001, 50_000, 50_001];
    for seed in 0..150 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut packet = || {
            let from = (hosts[random.usize(..6)], ports[random.usize(..ports.len())]);
            let to = (hosts[random.usize(..5)], ports[random.usize(..ports.len())]);
            let on_dnp3 =
                |end: (&'static str, u16)| (end.0, if end.1 % 2 == 1 { 20_000 } else { end.1 });
            match random.u8(..7) {
                0 => ip(from.0, to.0, [1, 2, 47, 112][random.usize(..4)], &[0; 8]),
                1 => fragment(true, udp(from, to, &[0; 8])),
                2 => udp(on_dnp3(from), on_dnp3(to), b""),
                3 | 4 => udp(from, to, b""),
                _ => tcp(from, to, [SYN, SYN | ACK, ACK][random.usize(..3)], b""),
            }
        };
        covering(&(0..40).map(|_| packet()).collect::<Vec<_>>());
    }
}

#[test]
fn dnp3_gets_no_uninspected_rule_on_any_port() {
    let (ask, answer) = (link_status(true), link_status(false));
    let cases = [
        [tcp((B, 30_001), (A, 4000), ACK, &answer), tcp((A, 4000), (B, 30_001), ACK, &ask)],
        [udp((B, 20_000), (A, 20_000), &answer), udp((A, 20_000), (B, 20_000), &ask)],
        [udp((B, 5000), (A, 5000), &answer), udp((A, 5000), (B, 5000), &ask)],
    ];
    for frames in cases {
        let Lesson { policy, text, .. } = covering(&frames);
        let masters: Vec<_> = policy.dnp3.iter().map(|link| link.master.ip.to_string()).collect();
        assert!(masters == [A] && policy.ip.is_empty(), "{text}");
    }
}

#[test]
fn a_broadcast_of_many_points_is_not_copied_to_many_links_without_bound() {
    let read = |destination, objects: &[u8]| {
        let header = link::Header { control: 0xc4, destination, source: 1 };
        let request = [&[0xc0, app::READ], objects].concat();
        udp((A, 20_000), (B, 20_000), &transport::frames(header, &request, &mut 0))
    };
    let polls = (10..260).map(|outstation| read(outstation, &[60, 1, 0x06]));
    let broadcasts = (0..10).map(|batch| {
        // A hundred analog inputs, no two of them neighbours.
        let indexes = (0..100u16).flat_map(|n| (200 * batch + 2 * n).to_le_bytes());
        read(0xffff, &[30, 1, 0x28, 100, 0].into_iter().chain(indexes).collect::<Vec<_>>())
    });
    let lesson = from_frames(&polls.chain(broadcasts).collect::<Vec<_>>());
    let rules = lesson.policy.dnp3.iter().flat_map(|link| &link.allow);
    let ranges = rules.flat_map(|rule| rule.indexes.iter().flatten()).count();
    assert!((190_000..=200_000).contains(&ranges), "{ranges}");
    assert_eq!(lesson.policy.dnp3.len(), 250);
    assert_warns(&lesson, &["too many DNP3 links or points"]);
}

#[test]
fn a_bare_handshake_gives_mms_the_least_and_dnp3_a_warning() {
    let lesson = covering(&[102, 20_000].map(|port| tcp((A, 50_000), (B, port), SYN, b"")));
    assert_eq!(lesson.policy.mms[0].services, Some(vec![Service::Browse]));
    assert!(lesson.policy.warnings().concat().contains("port 20000 uninspected"));
}

#[test]
fn a_bay_keeps_the_flows_of_its_own_hosts() {
    let feeder = "198.18.0.11";
    let frames = [
        tcp((A, 50_000), (feeder, 102), SYN, b""),
        udp((feeder, 50_000), (B, 123), b""),
        udp((B, 123), ("198.18.0.255", 123), b""),
        udp((A, 50_000), (B, 123), b""),
    ];
    let lesson = from_files(&[EXAMPLE], &frames, &["Feeder"]).unwrap();
    assert_eq!(lesson.policy.mms[0].from, Some(Port::Outside));
    let sides: Vec<_> = lesson.policy.ip.iter().map(|flow| flow.from).collect();
    assert_eq!(sides, [Some(Port::Inside), None]);
    assert_warns(&lesson, &["1 flow between hosts that are not --inside"]);
}

#[test]
fn a_scan_is_cut_off_at_the_limit_and_does_not_crowd_out_mms() {
    let scan = (30_000..47_000).map(|port| tcp((A, 50_000), (B, port), SYN, b""));
    let frames: Vec<_> = scan.chain([tcp((A, 50_000), (B, 102), SYN, b"")]).collect();
    let lesson = from_frames(&frames);
    assert_eq!((lesson.policy.mms.len(), lesson.policy.ip.len()), (1, MAX_FLOWS as usize - 1));
    assert_eq!(lesson.policy.traffic.source_rate, 69_000);
    assert_warns(&lesson, &["616 packets of more flows", "1 flow beyond"]);
}

#[test]
fn ethertypes_are_held_to_their_destinations_while_the_limit_allows() {
    let to = |last: u8, ethertype| ethernet([0x01, 0x80, 0xc2, 0, 0, last], ethertype, &[0; 46]);
    let lesson = covering(&[to(0, 38), to(0x0e, 0x88cc)]);
    let names: Vec<_> = lesson.policy.ethertypes.iter().map(|rule| &rule.name).collect();
    assert_eq!(names, ["spanning tree", "lldp"]);
    assert_eq!(lesson.denies(&[to(1, 0x88cc), to(0, 0x88cd)]), [("other.denied", 2)].into());

    let many = covering(&(0..20).map(|last| to(last, 0x88cc)).collect::<Vec<_>>());
    assert_eq!(many.policy.ethertypes.len(), 1);
    let pairs: Vec<_> = (0..600).map(|n| to(n as u8 % 2, 0xa000 + n / 2)).collect();
    covering(&pairs[..2 * MAX_ETHERTYPES as usize]);
    assert_warns(&from_frames(&pairs), &["88 frames of further ones got no rule"]);
}
