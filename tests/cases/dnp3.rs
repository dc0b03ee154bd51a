//! The DNP3 object firewall, live: opendnp3, and frames made by hand. The master is outside.

mod captures;

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use baywall_tests::dnp3::raw::{self, hex, read_fragment, read_frame, request};
use baywall_tests::dnp3::{Control, Link, Master, Outstation};
use baywall_tests::{Bay, PATIENCE, assert_mentions, eventually_eq, lab, uninterrupted};

const MASTER: &str = "198.18.0.1";
const OUTSTATION: &str = "198.18.0.10";

const RULES: &str = r#"
    housekeeping = true
    require_select = true
    [[dnp3.allow]]
    functions = ["read"]
    groups = [60]
    [[dnp3.allow]]
    functions = ["read", "response", "unsolicited_response"]
    groups = [30, 32]
    indexes = ["0-2", 7]
    [[dnp3.allow]]
    functions = ["select", "operate"]
    groups = [12]
    indexes = [3]
    [[dnp3.allow]]
    functions = ["direct_operate"]
    groups = [41]
    indexes = [1]
    values = { min = 0, max = 500 }
"#;

fn add_addresses(bay: &Bay, master: &str) {
    bay.outside.add_address(&format!("{master}/24"));
    bay.inside.add_address(&format!("{OUTSTATION}/24"));
}

fn start(bay: &Bay, link: &Link) -> (Master, Outstation) {
    let outstation = link.start_outstation(&bay.inside.namespace);
    let mut master = link.start_master(&bay.outside.namespace);
    master.await_startup();
    (master, outstation)
}

/// The group and index of each point of an integrity poll.
fn polled(master: &mut Master) -> Vec<(u8, u16)> {
    master.poll().unwrap().iter().map(|point| (point.group, point.index)).collect()
}

/// Both ends of a connection through the appliance: the master's, then the outstation's.
fn connect(bay: &Bay) -> [TcpStream; 2] {
    let address = (OUTSTATION, 20_000);
    let listener = bay.inside.namespace.enter(|| TcpListener::bind(address)).unwrap();
    let master = bay.outside.namespace.enter(|| TcpStream::connect(address)).unwrap();
    [master, listener.accept().unwrap().0].map(|stream| {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        stream
    })
}

#[track_caller]
fn expect(stream: &mut TcpStream, bytes: &[u8]) {
    let mut got = vec![0; bytes.len()];
    stream.read_exact(&mut got).unwrap();
    assert_eq!(got, bytes);
}

fn works_and_is_held_to_its_rules(link: Link) {
    let lab = lab!();
    let bay = lab.bay();
    add_addresses(&bay, MASTER);
    let appliance = bay.start(&(link.table("scada") + RULES));
    let (mut master, mut outstation) = start(&bay, &link);
    for task in ["CLEAR_RESTART", "STARTUP_INTEGRITY_POLL", "ENABLE_UNSOLICITED"] {
        assert!(master.tasks().contains(&(task.into(), "SUCCESS".into())), "{task}");
    }
    let visible = [(30, 0), (30, 1), (30, 2), (30, 7)];
    assert_eq!(polled(&mut master), visible);

    // The outstation sends the next events only once these have been confirmed.
    outstation.raise("analog", &[(5, 50.0)]);
    outstation.raise("analog", &[(1, 11.0), (4, 40.0), (7, 77.0)]);
    eventually_eq("events", vec![(1, 11.0), (7, 77.0)], || master.events(32));
    outstation.raise("analog", &[(2, 22.0)]);
    eventually_eq("events", vec![(1, 11.0), (7, 77.0), (2, 22.0)], || master.events(32));
    assert!(master.points().iter().all(|point| point.unsolicited == (point.group == 32)));

    assert_eq!(master.select_and_operate(3, Control::Latch(true)), "SUCCESS");
    assert_eq!(master.direct_operate(1, Control::Float(2.5)), "SUCCESS");
    assert_eq!(master.select_and_operate(4, Control::Latch(true)), "NOT_AUTHORIZED");
    assert_eq!(master.direct_operate(3, Control::Latch(true)), "NOT_AUTHORIZED");
    assert_eq!(master.direct_operate(1, Control::Int32(501)), "NOT_AUTHORIZED");
    assert_eq!(master.cold_restart(), "FAILURE_BAD_RESPONSE");
    assert_eq!((master.read(30, 0, 3), master.iin()), (Ok(vec![]), 0x0004));

    assert_eq!(polled(&mut master), visible);
    assert_eq!(
        outstation.controls(),
        ["select latch 3 1", "operate latch 3 1", "operate analog 1 2.5"]
    );
    assert_eq!([master.connections(), outstation.connections()], [1, 1]);
    let expected = [("index", 2), ("object", 1), ("value", 1), ("function", 1)];
    for (reason, count) in expected {
        appliance.await_count(&format!("/denied/dnp3.{reason}"), count);
    }
    appliance.await_count("/dnp3/fragments/3", 2);
    appliance.await_log("g12v1 (binary commands) index 4");
    assert_mentions!(appliance.log(), MASTER, "scada", "indexes = [4]");
}

#[test]
fn opendnp3_works_over_tcp_and_is_held_to_its_rules() {
    works_and_is_held_to_its_rules(Link::tcp(MASTER, OUTSTATION));
}

#[test]
fn opendnp3_works_over_udp_and_is_held_to_its_rules() {
    works_and_is_held_to_its_rules(Link::udp(MASTER, OUTSTATION));
}

#[test]
fn events_that_may_not_come_unsolicited_come_with_the_next_poll() {
    let lab = lab!();
    let bay = lab.bay();
    add_addresses(&bay, MASTER);
    let link = Link::tcp(MASTER, OUTSTATION);
    let rules = "housekeeping = true\nallow = [{ functions = ['read', 'response'] }]";
    let appliance = bay.start(&(link.table("scada") + rules));
    // The outstation defers a read until it gives up on the confirm, which the master must outlast.
    let mut outstation =
        Link { timeout_ms: 2000, ..link.clone() }.start_outstation(&bay.inside.namespace);
    let mut master = link.start_master(&bay.outside.namespace);
    master.await_startup();
    outstation.raise("analog", &[(1, 11.0), (7, 77.0)]);
    appliance.await_log("unsolicited_response from outstation 10");
    for _ in 0..2 {
        master.poll_events().unwrap();
        assert_eq!(master.events(32), [(1, 11.0), (7, 77.0)]);
    }
    assert!(master.points().iter().all(|point| !point.unsolicited));
}

#[test]
fn opendnp3_takes_a_long_response_that_was_rebuilt_in_more_fragments() {
    let lab = lab!();
    let bay = lab.bay();
    add_addresses(&bay, MASTER);
    let link = Link { points: 1500, ..Link::tcp(MASTER, OUTSTATION) };
    let even = Vec::from_iter((0..1500).step_by(2));
    let rules =
        format!("housekeeping = true\nallow = [{{ groups = [1, 30, 60], indexes = {even:?} }}]");
    let _appliance = bay.start(&(link.table("scada") + &rules));
    let (mut master, _outstation) = start(&bay, &link);
    let expected = [1, 30].map(|group| Vec::from_iter(even.iter().map(|&index| (group, index))));
    assert_eq!(polled(&mut master), expected.concat());
}

#[test]
fn the_smart_meters_consumer_has_its_local_overrides_and_no_others() {
    let lab = lab!();
    let bay = lab.bay();
    add_addresses(&bay, "198.18.0.3");
    let example = include_str!("../../examples/smart-meter.toml").replace("192.0.2.", "198.18.0.");
    let _appliance = bay.start(&example[example.find("[[dnp3]]").unwrap()..]);
    let link = Link { master_address: 3, ..Link::tcp("198.18.0.3", OUTSTATION) };
    let (mut master, mut outstation) = start(&bay, &link);
    let statuses =
        [0, 1, 2, 3, 4, 5].map(|index| master.direct_operate(index, Control::Latch(true)));
    assert_eq!(statuses.map(|it| it == "SUCCESS"), [false, false, false, true, true, false]);
    assert_eq!(outstation.controls(), ["operate latch 3 1", "operate latch 4 1"]);
    let mut groups = Vec::from_iter(polled(&mut master).into_iter().map(|(group, _)| group));
    groups.sort();
    groups.dedup();
    assert_eq!(groups, [10, 20, 21, 30, 40]);
}

#[test]
fn monitor_mode_counts_the_same_denial_and_stops_nothing() {
    let lab = lab!();
    let bay = lab.bay();
    add_addresses(&bay, MASTER);
    let link = Link::tcp(MASTER, OUTSTATION);
    let appliance = bay.start(&format!("mode = 'monitor'\n{}{RULES}", link.table("scada")));
    let (mut master, mut outstation) = start(&bay, &link);
    assert_eq!(master.direct_operate(2, Control::Int16(9)), "SUCCESS");
    assert_eq!(outstation.controls(), ["operate analog 2 9"]);
    appliance.await_count("/denied/dnp3.index", 1);
    assert_eq!(Vec::from_iter(appliance.denied().into_keys()), ["dnp3.index", "dnp3.withheld"]);
}

#[test]
fn a_read_that_waits_behind_an_unsolicited_response_loses_and_doubles_no_event() {
    let lab = lab!();
    let bay = lab.bay();
    add_addresses(&bay, MASTER);
    let link = Link::tcp(MASTER, OUTSTATION);
    let _appliance = bay.start(&(link.table("scada") + RULES));
    let mut outstation = link.start_outstation(&bay.inside.namespace);
    let mut master =
        bay.outside.namespace.enter(|| TcpStream::connect((OUTSTATION, 20_000))).unwrap();
    master.set_read_timeout(Some(PATIENCE)).unwrap();
    outstation.raise("analog", &[(1, 11.0), (4, 40.0), (7, 77.0)]);
    master.write_all(&request("c014 3c0206")).unwrap();

    // A master that polls when it first sees the events, and confirms only after that.
    let (mut has_polled, mut is_answered, mut confirmed) = (false, false, Vec::new());
    while !is_answered {
        let fragment = read_fragment(&mut master);
        if fragment.len() > 4 && !std::mem::replace(&mut has_polled, true) {
            master.write_all(&request("c101 3c0206")).unwrap();
        }
        if fragment[0] & 0x20 != 0 {
            master.write_all(&request(&format!("{:02x}00", fragment[0] & 0xdf))).unwrap();
            confirmed.push(fragment[4..].to_vec());
        }
        is_answered = fragment[0] & 0x1f == 1;
    }
    // A retry after a timeout has the same events.
    confirmed.retain(|objects| !objects.is_empty());
    confirmed.dedup();
    assert_eq!(confirmed, [hex("2001 28 0200 0100 010b000000 0700 014d000000")]);
    master.write_all(&request("c201 3c0206")).unwrap();
    let mut later = std::iter::repeat_with(|| read_fragment(&mut master));
    assert_eq!(later.find(|fragment| fragment[0] & 0x1f == 2).unwrap().len(), 4, "none is left");
}

#[test]
fn only_allowed_frames_reach_the_outstation_and_byte_for_byte() {
    let lab = lab!();
    let bay = lab.bay();
    add_addresses(&bay, MASTER);
    let appliance = bay.start(&(Link::tcp(MASTER, OUTSTATION).table("scada") + RULES));
    let [mut master, mut outstation] = connect(&bay);
    let wrapped = [(0x7e, "c001"), (0x3f, "3c02"), (0x00, "06"), (0x81, "1e01 000002")];
    let wrapped =
        wrapped.map(|(head, rest)| raw::frame(0xc4, 1, 10, &[vec![head], hex(rest)].concat()));
    let (keep_alive, poll) = (raw::frame(0xc9, 1, 10, &[]), request("c201 3c0106"));
    let mut damaged = request("c00d");
    damaged[8] ^= 1;
    let latch = "0301 64000000 64000000 00";
    let stream = [
        wrapped.concat(),
        damaged,
        keep_alive.clone(),
        request(&format!("c103 0c01 17 03 03{latch} 03{latch} 09{latch}")),
        raw::fragment(0xc4, 2, 10, &hex("c001 3c0106")),
        raw::fragment(0xc4, 1, 0xffff, &hex("c001 3c0106")),
        poll.clone(),
    ];
    stream.concat().chunks(7).for_each(|piece| master.write_all(piece).unwrap());
    expect(&mut outstation, &[wrapped.concat(), keep_alive, poll].concat());
    let refused = latch.replace(" 00", " 09");
    let refusal = format!("c181 0000 0c01 17 03 03{refused} 03{refused} 09{refused}");
    assert_eq!(read_fragment(&mut master), hex(&refusal));
    let reasons = ["dnp3.bad_frame", "dnp3.index", "dnp3.wrong_address", "dnp3.broadcast"];
    appliance.await_denied(&reasons.map(|reason| (reason, 1)));
    appliance.await_log("index 9");
}

#[test]
fn confirmed_link_service_goes_on_after_a_denial() {
    let lab = lab!();
    let bay = lab.bay();
    add_addresses(&bay, MASTER);
    let link = Link { unsolicited: false, ..Link::tcp(MASTER, OUTSTATION) };
    let appliance = bay.start(&format!("{}confirmed_link = true\n{RULES}", link.table("scada")));
    let mut outstation = link.start_outstation(&bay.inside.namespace);
    let mut master =
        bay.outside.namespace.enter(|| TcpStream::connect((OUTSTATION, 20_000))).unwrap();
    master.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut send = |control, data| {
        master.write_all(&raw::frame(control, 1, 10, &hex(data))).unwrap();
        assert_eq!(read_frame(&mut master), (hex("0564 05 00 0100 0a00"), vec![]), "an ACK");
        let is_last = data.starts_with(['8', 'c']);
        if is_last { read_fragment(&mut master) } else { Vec::new() }
    };
    send(0xc0, "");
    assert_eq!(send(0xf3, "c0 c00d"), hex("c081 0001"));
    // opendnp3 would take these for repeats if they kept the master's count bits.
    send(0xd3, "41 c101");
    assert_eq!(send(0xf3, "82 1e02 000101")[4..9], hex("1e02 000101"));
    assert_eq!(send(0xd3, "c3 c201 1e02 000707")[4..9], hex("1e02 000707"));
    assert_eq!(outstation.controls(), [""; 0]);
    appliance.await_denied(&[("dnp3.function", 1)]);
}

#[test]
fn on_deny_reset_ends_both_legs() {
    let lab = lab!();
    let bay = lab.bay();
    add_addresses(&bay, MASTER);
    let table = Link::tcp(MASTER, OUTSTATION).table("scada");
    let _appliance = bay.start(&format!("{table}on_deny = 'reset'\n{RULES}"));
    let mut ends = connect(&bay);
    ends[0].write_all(&request("c00d")).unwrap();
    for mut end in ends {
        assert_eq!(
            uninterrupted(|| end.read(&mut [0])).unwrap_err().kind(),
            std::io::ErrorKind::ConnectionReset
        );
    }
}
