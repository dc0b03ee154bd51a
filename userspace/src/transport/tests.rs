//! Following, the table, IP fragments, the UDP relay and the survey.

use std::sync::{Arc, Mutex};

use baywall_common::frame::classify;
use baywall_common::{Class, Port, SECOND};
use fastrand::Rng;

use super::follow::{Follower, Piece};
use super::packet::Place;
use super::testing::{Route, read};
use super::*;
use crate::policy::{Protect, Station};
use crate::record::Record;
use crate::stage::{End, Flow};
use crate::wire::dnp3::link;

fn route() -> Route {
    Route::new("198.18.0.1:40000", "198.18.0.2:20000")
}

fn data(sequence: u32, payload: &[u8]) -> Unit<'_> {
    Unit { sequence, payload, ..Unit::default() }
}

fn syn(sequence: u32) -> Unit<'static> {
    Unit { sequence, syn: true, ..Unit::default() }
}

/// The pieces as text, with `|` for a break and the length of what was lost.
fn follow(segments: &[(End, Unit<'_>)]) -> String {
    let (mut follower, mut text) = (Follower::default(), String::new());
    let sink = &mut |_, piece: Piece<'_>| match piece {
        Piece::Bytes(bytes) => text += str::from_utf8(bytes).unwrap(),
        Piece::Break => text += "|",
        Piece::Lost(count) => text += &format!("<{count}>"),
    };
    segments.iter().for_each(|(from, segment)| follower.take(*from, segment, sink));
    follower.flush(sink);
    assert_eq!(follower.waiting(), 0);
    text
}

#[test]
fn cutting_repeating_overlapping_and_reordering_do_not_change_what_is_followed() {
    for seed in 0..300 {
        let mut rng = Rng::with_seed(seed);
        let text: String = (0..2000).map(|_| rng.alphabetic()).collect();
        // Half of the streams wrap around.
        let origin = 0u32.wrapping_sub(rng.u32(..4000));
        let (mut segments, mut done) = (Vec::new(), 0usize);
        while done < text.len() {
            let start = done.saturating_sub(rng.usize(..3) * rng.usize(..50));
            done = text.len().min(done + rng.usize(1..200));
            let segment =
                data(origin.wrapping_add(1 + start as u32), &text.as_bytes()[start..done]);
            segments.extend(vec![(End::Client, segment); rng.usize(1..3)]);
        }
        rng.shuffle(&mut segments);
        segments.insert(0, (End::Client, syn(origin)));
        assert_eq!(follow(&segments), text, "seed {seed}");
    }
}

#[test]
fn a_hole_is_given_up_when_it_is_acknowledged_or_at_the_end() {
    let answer = |ack| (End::Server, Unit { ack: Some(ack), ..data(9, b"R") });
    let [a, c] = [data(100, b"aa"), data(105, b"cc")].map(|segment| (End::Client, segment));
    assert_eq!(follow(&[a, c, answer(107)]), "|aa<3>cc|R");
    assert_eq!(follow(&[a, c, answer(102)]), "|aa|R<3>cc");
    assert_eq!(follow(&[a, (End::Client, data(1 << 30, b"zz")), a]), "|aa|zz|aa");
}

#[test]
fn what_waits_behind_a_hole_is_bounded() {
    let (mut follower, mut delivered) = (Follower::default(), 0);
    for index in 0..100_000 {
        follower.take(End::Client, &data(index * 2, b"x"), &mut |_, piece| {
            delivered += usize::from(piece == Piece::Bytes(b"x"));
        });
        assert!(follower.waiting() <= 256 * 1024);
    }
    assert!(delivered > 95_000);
}

#[test]
fn a_flood_displaces_only_its_own_and_never_the_settled() {
    let key = |host: u8, port| Key {
        hosts: [[198, 18, 0, host].into(), [198, 18, 0, 200].into()],
        ports: [port, 20_000],
        client_port: None,
        is_tcp: true,
    };
    let mut table = Table::new(8);
    for known in [key(1, 0), key(2, 0), key(2, 1)] {
        table.insert(known, ());
    }
    table.update(&key(1, 0), SECOND, true);
    let displaced = (1..100).filter_map(|port| table.insert(key(1, port), ()));
    assert!(displaced.map(|(key, ())| key).eq((1..94).map(|port| key(1, port))));
    assert_eq!(table.insert(key(3, 0), ()), Some((key(1, 94), ())));
    assert_eq!((table.count(), table.settled()), (9, 1));
    assert_eq!((table.next_due(SECOND - 1), table.next_due(SECOND)), (None, Some(key(1, 0))));

    for (host, room) in [(4, 2048), (5, 2047), (6, 0)] {
        let before = table.settled();
        for port in 0..2100 {
            table.insert(key(host, port), ());
            table.update(&key(host, port), SECOND, true);
        }
        assert_eq!(table.settled() - before, room);
    }
    table.remove(&key(4, 0));
    assert!(table.has_room(&key(4, 0)));
}

/// Adds pieces of a 24-byte datagram, and gives the last result.
fn assemble(pieces: &[(usize, &[u8], bool)]) -> Result<Option<Vec<u8>>, &'static str> {
    let (frame, mut fragments) = (route().udp(&[]), Fragments::new());
    let results = pieces.iter().map(|&(offset, body, is_last)| {
        let mut packet = read(&frame).0;
        (packet.fragment, packet.body) = (Some(Place { datagram: 1, offset, is_last }), body);
        fragments.add(&packet, None, 0).map_err(|cause| cause.name)
    });
    results.collect::<Vec<_>>().pop().unwrap()
}

#[test]
fn fragments_come_in_any_order_but_may_not_overlap_or_disagree() {
    let [a, b, c] = [(0, &[1; 8][..], false), (8, &[2; 8], false), (16, &[3; 8], true)];
    assert_eq!(assemble(&[c, a, a, b]), Ok(Some([[1; 8], [2; 8], [3; 8]].concat())));
    assert_eq!(assemble(&[c, a]), Ok(None));
    let bad: [(usize, &[u8], bool); 5] = [
        (0, &[9; 8], false),
        (0, &[1; 16], false),
        (8, &[2; 8], true),
        (24, &[4; 8], false),
        (8, &[], false),
    ];
    for piece in bad {
        assert_eq!(assemble(&[a, c, piece]), Err("ip.bad_fragment"), "{piece:?}");
    }
    assert_eq!(assemble(&[(65_528, &[1; 8], true)]), Err("ip.bad_fragment"));
}

/// Writes down what it hears, and does with a datagram what its first byte says.
#[derive(Clone, Default)]
struct Scripted(Arc<Mutex<Heard>>);

type Heard = Vec<(End, Vec<u8>)>;

impl Stage<Vec<u8>> for Scripted {
    fn receive(&mut self, from: End, bytes: Vec<u8>, turn: &mut Turn<'_, Vec<u8>>) {
        match bytes.first() {
            Some(b'p') => bytes.chunks(2).for_each(|two| turn.send(from.other(), two.to_vec())),
            Some(b'a') => turn.send(from, bytes.clone()),
            Some(b'g') => turn.send(from.other(), bytes.repeat(1000)),
            _ => {}
        }
        self.0.lock().unwrap().push((from, bytes));
    }
}

fn relay(frame: &[u8], listeners: Vec<Station>) -> Vec<(Port, Vec<u8>)> {
    let (packet, unit) = read(frame);
    let ports = [unit.source_port, unit.destination_port];
    let mut sent = Vec::new();
    let wire = &mut Wire {
        now: SECOND,
        record: &mut Record::default(),
        emit: &mut |port, frame, _, _| sent.push((port, frame.to_vec())),
        buffers: &mut Buffers::default(),
        client_port: Port::Outside,
        protect: Protect::None,
    };
    let mut relay =
        Relay::new(End::Client, &packet, ports, Box::new(Scripted::default()), listeners);
    relay.receive(End::Client, &packet, unit.payload, wire);
    sent
}

#[test]
fn an_unchanged_datagram_keeps_its_hsr_tag_and_trailer_and_an_answer_has_neither() {
    const VLAN: [u8; 4] = [0x81, 0, 0x80, 10];
    let dress = |frame: Vec<u8>| {
        [&frame[..12], &VLAN, &[0x89, 0x2f, 0, 50, 0, 1], &frame[12..], b"\0\x01\xa0\x32\x88\xfb"]
            .concat()
    };
    let passing = dress(route().udp(b"pass"));
    assert_eq!(relay(&passing, vec![]), [(Port::Inside, passing)]);
    assert_eq!(relay(&dress(route().udp(b"deny")), vec![]), []);

    let [(Port::Outside, answer)] = &relay(&dress(route().udp(b"answer")), vec![])[..] else {
        panic!("there is not one answer");
    };
    let (packet, unit) = read(answer);
    assert_eq!(packet.ethernet, [&route().back().udp(&[])[..12], &VLAN, &[8, 0]].concat());
    assert_eq!((packet.source, unit.source_port), (route().to.ip(), 20_000));
    assert_eq!((unit.payload, answer.len()), (&b"answer"[..], 60));
}

#[test]
fn a_broadcast_is_answered_in_the_name_of_the_outstation() {
    let listener = |address, host| Station { address, ip: [198, 18, 0, host].into() };
    let frame = Route::new("198.18.0.1:40000", "255.255.255.255:20000").udp(b"answer\x0b\0");
    let sent = relay(&frame, vec![listener(10, 2), listener(11, 3)]);
    let (packet, _) = read(&sent[0].1);
    assert_eq!((packet.source, packet.ethernet[11]), ([198, 18, 0, 3].into(), 3));
}

#[test]
fn a_datagram_for_a_stand_in_address_is_readdressed_on_its_way_inside() {
    let mut frame = route().udp(b"pass");
    frame[..6].copy_from_slice(&[0x02, 0xba, 198, 18, 0, 2]);
    let sent = relay(&frame, vec![]);
    let (packet, unit) = read(&sent[0].1);
    assert_eq!((&packet.ethernet[..6], packet.destination), (&[0xff; 6][..], route().to.ip()));
    assert_eq!(unit.payload, b"pass");
}

#[test]
fn a_long_datagram_leaves_in_fragments_that_fit() {
    for route in [route(), Route::new("[2001:db8::1]:40000", "[2001:db8::2]:20000")] {
        let mut fragments = Fragments::new();
        let sent = relay(&route.udp(b"grow"), vec![]);
        let bodies = sent.iter().filter_map(|(_, frame)| {
            assert!(frame.len() <= 1514);
            let packet = Packet::read(frame, &classify(&&frame[..])).unwrap();
            let body = fragments.add(&packet, None, 0).unwrap()?;
            assert_eq!((packet.verify(), packet.completed(&body).verify()), (Ok(()), Ok(())));
            Some(body[8..].to_vec())
        });
        assert_eq!(bodies.collect::<Vec<_>>(), [b"grow".repeat(1000)]);
    }
}

#[test]
fn bad_checksums_and_source_routes_are_refused() {
    let verdict = |frame: &[u8]| {
        Packet::read(frame, &classify(&frame)).unwrap().verify().map_err(|cause| cause.name)
    };
    for sound in [route().udp(b"data"), route().tcp(data(1, b"data"))] {
        for place in [22, sound.len() - 1] {
            let mut frame = sound.clone();
            frame[place] ^= 1;
            assert_eq!(verdict(&frame), Err("ip.bad_checksum"));
        }
    }
    let mut frame = route().udp(b"data");
    (frame[14], frame[17]) = (0x47, frame[17] + 8);
    frame.splice(34..34, [1, 131, 7, 4, 198, 18, 0, 9]);
    assert_eq!(verdict(&frame), Err("ip.source_route"));
}

#[test]
fn a_survey_finds_dnp3_on_any_port_and_its_roles_from_the_middle() {
    let header = [0x05, 0x64, 5, 0x0b, 1, 0, 10, 0];
    let status = [&header[..], &link::crc(&header)].concat();
    let poll = Route::new("198.18.0.9:40000", "198.18.0.2:4242");
    let other = Route::new("198.18.0.9:40001", "198.18.0.2:80");
    let frames = [
        other.tcp(data(1, &[&header[..], b"no CRC"].concat())),
        poll.back().tcp(data(1, &[b"tail", &status[..3]].concat())),
        poll.back().tcp(data(8, &status[3..])),
        poll.tcp(data(1, b"more")),
    ];
    let (mut survey, heard, mut opened) = (Survey::new(), Scripted::default(), Vec::new());
    let classes = frames.map(|frame| {
        let open = &mut |flow: &Flow, _| -> Stages {
            opened.push((flow.client, flow.server));
            Box::new(heard.clone())
        };
        survey.receive(&frame, &classify(&&frame[..]), SECOND, &mut Record::default(), open)
    });
    assert_eq!(classes, [Class::Other, Class::Other, Class::Dnp3, Class::Dnp3]);
    assert_eq!(opened, [(poll.from, poll.to)]);
    let mut heard = heard.0.lock().unwrap();
    heard.retain(|(_, bytes)| !bytes.is_empty());
    assert_eq!(*heard, [(End::Server, status), (End::Client, b"more".to_vec())]);
}
