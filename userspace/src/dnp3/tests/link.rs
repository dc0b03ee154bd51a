//! Link frames, their addresses, and how they join into fragments.

use std::net::Ipv4Addr;

use super::*;
use crate::wire::dnp3::transport::MAX_FRAGMENT;

const POLL: &str = "c0 c001 3c0106";

fn from_to(source: u16, destination: u16, data: &str) -> Vec<u8> {
    addressed(Header { control: 0xc4, source, destination }, data)
}

#[test]
fn only_the_papers_control_values_pass_and_each_from_its_own_end() {
    let mut passed = Vec::new();
    let mut rig = Rig::new(ALL);
    for (from, fragment) in [(Client, POLL), (Server, "c0 c0810000")] {
        for (control, data) in (0..=255).flat_map(|control| [(control, ""), (control, fragment)]) {
            let wire = addressed(Header { control, ..header(from) }, data);
            if rig.send(from, &wire)[from.other() as usize] == wire {
                passed.push((control, !data.is_empty()));
            } else {
                assert_eq!(rig.denied(), ["dnp3.link_control"]);
            }
        }
    }
    let expected = [0x8b, 0xc4, 0xc9, 0x0b, 0x44, 0x49].map(|control| (control, control & 15 == 4));
    assert_eq!(passed, expected);
    let mut rig = Rig::new(ALL);
    rig.send(Client, &frame(0xc0, ""));
    assert_eq!(rig.logged().fix.as_deref(), Some("set confirmed_link = true"));
}

#[test]
fn addresses_must_be_the_links_own() {
    let mut rig = Rig::new(ALL);
    for (source, destination, reason) in [
        (2, 10, "dnp3.wrong_address"),
        (1, 11, "dnp3.wrong_address"),
        (10, 1, "dnp3.wrong_address"),
        (1, 0xfff0, "dnp3.wrong_address"),
        (2, 0xffff, "dnp3.wrong_address"),
        (1, 0xfffc, "dnp3.self_address"),
        (1, 0xfffd, "dnp3.broadcast"),
        (1, 0xfffe, "dnp3.broadcast"),
        (1, 0xffff, "dnp3.broadcast"),
    ] {
        assert_eq!(rig.send(Client, &from_to(source, destination, POLL)), NOTHING);
        assert_eq!(rig.denied(), [reason]);
    }
    assert_eq!(rig.record.tally.fragments[&1], 9);
    for (source, destination) in [(11, 1), (10, 0xffff), (0xfffc, 1), (0xffff, 1)] {
        let response = addressed(Header { control: 0x44, source, destination }, "c0 c0810000");
        assert_eq!(rig.send(Server, &response), NOTHING);
        assert_eq!(rig.denied(), ["dnp3.wrong_address"]);
    }
}

#[test]
fn a_broadcast_needs_the_leave_of_every_outstation_that_it_reaches() {
    let open = "broadcast = 'allow'\nself_address = true";
    for address in [0xfffc, 0xffff] {
        let (poll, restart) = (from_to(1, address, POLL), from_to(1, address, "c0 c00d"));
        assert_eq!(gateway(open, "").send(Client, &poll), NOTHING);
        let mut rig = gateway(open, open);
        assert_eq!(rig.send(Client, &poll), [vec![], poll]);
        let [answer, onward] = rig.send(Client, &restart);
        assert_eq!((answer.is_empty(), onward), (address == 0xffff, vec![]));
        assert_eq!(rig.denied(), ["dnp3.function"]);
    }
}

#[test]
fn interleaved_addresses_do_not_mix() {
    let mut rig = gateway("on_deny = 'drop'", "");
    let (to_10, to_11) = (|data| from_to(1, 10, data), |data| from_to(1, 11, data));
    let stream = [to_10("40 c0"), to_11("40 c0"), to_10("81 0d"), to_11("81 0d")];
    assert_eq!(rig.send(Client, &stream.concat())[1], [to_11("40 c0"), to_11("81 0d")].concat());
    assert_eq!(rig.denied(), ["dnp3.function"]);
    assert_eq!(rig.send(Client, &[to_11("40 c0"), to_10("81 0d")].concat()), NOTHING);
    assert_eq!(rig.denied(), ["dnp3.bad_segment"]);
}

#[test]
fn only_two_unfinished_fragments_of_strangers_are_held() {
    let mut rig = Rig::new(READS);
    for (segment, sources) in [("40 c001", [2, 3, 4, 5]), ("81 3c0106", [5, 4, 3, 2])] {
        for source in sources {
            assert_eq!(rig.send(Client, &from_to(source, 10, segment)), NOTHING);
        }
    }
    assert_eq!(rig.denied(), ["dnp3.wrong_address"; 8]);
    assert_eq!(rig.record.tally.fragments[&1], 2);
}

#[test]
fn no_part_of_a_fragment_leaves_before_its_last() {
    let mut rig = rig("on_deny = 'drop'", &["functions = [1], groups = [60]"]);
    let opening =
        [frame(0xc4, "7e c001"), frame(0xc4, "3f 3c0106"), frame(0xc4, "00 3c0206")].concat();
    assert_eq!(rig.send(Client, &opening), NOTHING);
    assert_eq!(rig.send(Client, &frame(0xc4, "81 1e0106")), NOTHING);
    assert_eq!(rig.denied(), ["dnp3.object"]);
    let whole = [opening, frame(0xc4, "81 3c0306")].concat();
    assert_eq!(rig.send(Client, &whole), [vec![], whole]);
    assert_eq!(rig.record.tally.fragments[&1], 2);
}

#[test]
fn skipped_bytes_and_broken_fragments_never_leave() {
    let (good, restart) = (frame(0xc4, POLL), frame(0xc4, "c0 c00d"));
    let mut bad_header = restart.clone();
    bad_header[9] ^= 1;
    let mut bad_block = restart.clone();
    bad_block[14] ^= 1;
    let long = framed(header(Client), &[1; MAX_FRAGMENT + 1000]);
    for (between, reason) in [
        (bad_header, "dnp3.bad_frame"),
        (bad_block, "dnp3.bad_frame"),
        (restart[..12].to_vec(), "dnp3.bad_frame"),
        (b"GET / HTTP/1.1\r\n".to_vec(), "dnp3.bad_frame"),
        (frame(0xc4, "40 c00d"), "dnp3.incomplete"),
        (
            [frame(0xc4, "40 c001"), frame(0xc4, "02 3c"), frame(0xc4, "83 0106")].concat(),
            "dnp3.bad_segment",
        ),
        (frame(0xc4, "81 c00d"), "dnp3.bad_segment"),
        (long, "dnp3.too_long"),
    ] {
        let mut rig = Rig::new(READS);
        let sent = rig.send(Client, &[&good[..], &between, &good].concat());
        assert_eq!((rig.denied(), sent), (vec![reason], [vec![], good.repeat(2)]));
    }
}

#[test]
fn a_repeated_segment_leaves_once() {
    let (first, last) = (frame(0xc4, "40 c001"), frame(0xc4, "81 3c0106"));
    let sent = Rig::new(READS).send(Client, &[&first[..], &first, &last].concat());
    assert_eq!(sent[1], [first, last].concat());
}

#[test]
fn a_capture_may_miss_bytes_and_end_anywhere() {
    let mut rig = Rig::open(&format!("{LINK}{READS}"), 0, true);
    let long = framed(header(Client), &[1; 700]);
    rig.send(Client, &long[..300]);
    rig.call(|stage, turn| stage.gap(Client, turn));
    rig.send(Client, &[&long[400..], &frame(0xc4, POLL), &long[..300]].concat());
    rig.stage.close(0, &mut rig.record);
    assert_eq!((rig.denied(), rig.record.tally.fragments[&1]), (vec![], 1));

    let mut inline = Rig::new(READS);
    inline.send(Client, &long[..300]);
    inline.stage.close(0, &mut inline.record);
    assert_eq!(inline.denied(), ["dnp3.bad_frame", "dnp3.incomplete"]);
}

#[test]
fn a_fragment_may_span_datagrams_and_a_frame_may_not() {
    let mut rig = Rig::new(&format!("transport = 'udp'\n{READS}"));
    let (first, last) = (frame(0xc4, "40 c001"), frame(0xc4, "81 3c0106"));
    let mut datagrams = Vec::new();
    for datagram in [&first[..], &last[..11], &last] {
        rig.call(|stage, turn| {
            stage.receive(Client, datagram.to_vec(), turn);
            stage.gap(Client, turn);
            datagrams.append(&mut turn.sent);
        });
    }
    assert_eq!(datagrams, [(Server, first), (Server, last)]);
    assert_eq!(rig.denied(), ["dnp3.bad_frame"]);
}

#[test]
fn an_ip_broadcast_carries_only_dnp3_broadcasts() {
    let keys = "transport = 'udp'\nbroadcast = 'allow'\nself_address = true";
    let to_all = |flow| Flow { server: (Ipv4Addr::BROADCAST, 20_000).into(), ..flow };
    let [mut rig] = Rig::several(&format!("{LINK}{keys}\n{READS}"), 0, |flow| [to_all(flow)]);
    for address in [10, 0xfffc] {
        assert_eq!(rig.send(Client, &from_to(1, address, POLL)), NOTHING);
        assert_eq!(rig.denied(), ["dnp3.wrong_address"]);
    }
    let poll = from_to(1, 0xfffd, POLL);
    assert_eq!(rig.send(Client, &poll), [vec![], poll]);
}
