//! Sources that keep no rules, made by hand: live, monitored, and in a capture.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::thread;

use baywall_tests::dnp3::raw;
use baywall_tests::frames::{self, Frame};
use baywall_tests::{Folder, PATIENCE, Run, assert_mentions, baywall, eventually, lab};
use serde_json::json;

use super::*;

/// An unsolicited response of counter events, which asks for no confirm.
fn response(values: Range<u32>) -> Vec<u8> {
    let points = values.clone().map(|value| format!("0001{:08x}", value.swap_bytes()));
    raw::response(&format!(
        "d0 82 0000 16 01 17 {:02x} {}",
        values.len(),
        String::from_iter(points)
    ))
}

fn datagram(values: Range<u32>) -> Frame {
    frames::udp(&format!("{}:20000", RELAYS[0]), &format!("{AGGREGATOR}:20000"), &response(values))
}

fn udp_rules(drained_every: &str) -> String {
    rules(50, drained_every, &[("relay", &Link::udp(AGGREGATOR, RELAYS[0]))])
}

#[test]
fn a_source_that_never_waits_is_pushed_back_and_loses_nothing() {
    const EVENTS: u32 = 30_000;
    let lab = lab!();
    let bay = lab.bay();
    add_addresses(&bay.inside, &bay.outside);
    let appliance =
        bay.start(&rules(1000, "50ms", &[("relay", &Link::tcp(AGGREGATOR, RELAYS[0]))]));
    let listener = bay.inside.namespace.enter(|| TcpListener::bind((RELAYS[0], 20_000)).unwrap());
    let mut master =
        bay.outside.namespace.enter(|| TcpStream::connect((RELAYS[0], 20_000)).unwrap());
    let (mut relay, _) = listener.accept().unwrap();
    master.set_read_timeout(Some(PATIENCE)).unwrap();
    relay.set_write_timeout(Some(PATIENCE)).unwrap();

    let flood: Vec<u8> = (0..EVENTS).step_by(200).flat_map(|n| response(n..n + 200)).collect();
    thread::scope(|scope| {
        scope.spawn(|| relay.write_all(&flood).unwrap());
        let mut next = 0u32;
        while next < EVENTS {
            for event in raw::read_fragment(&mut master)[8..].chunks(6) {
                assert_eq!(event[2..], next.to_le_bytes());
                next += 1;
            }
        }
    });
    assert_eq!(appliance.denied().get("flood.backlog_full"), None);
}

#[test]
fn a_source_that_keeps_flooding_is_throttled_in_the_kernel() {
    let lab = lab!();
    let bay = lab.bay();
    let appliance = bay.start(&udp_rules("400ms"));
    let (relay, master) = bay.taps();
    let poll = raw::request("c0 01 3c0206");
    let (from, to) = (format!("{AGGREGATOR}:20000"), format!("{}:20000", RELAYS[0]));
    master.send(&frames::udp(&from, &to, &poll));
    eventually("the kernel drops its frames", || {
        (0..200).for_each(|_| relay.send(&datagram(0..1)));
        appliance.denied().contains_key("dnp3.throttled")
    });
    assert_eq!(source(&appliance, 0)["state"], "throttled");
    appliance.await_log("flood.throttled");
}

#[test]
fn events_keep_coming_to_a_master_that_confirms_from_another_udp_port() {
    let lab = lab!();
    let bay = lab.bay();
    let _appliance = bay.start(&udp_rules("1h"));
    let (relay, master) = bay.taps();
    let outstation = format!("{}:20000", RELAYS[0]);
    let [sending, listening] = [40_000, 20_000].map(|port| format!("{AGGREGATOR}:{port}"));
    let request = |text: &str| frames::udp(&sending, &outstation, &raw::request(text));
    master.cross(&relay, &[request("c0 14 3c0206")]);
    for n in 0..3 {
        let event = raw::response(&format!("f{n} 82 0000 16 01 17 01 00 01 0{n}000000"));
        relay.cross(&master, &[frames::udp(&outstation, &listening, &event)]);
        master.cross(&relay, &[request(&format!("d{n} 00"))]);
    }
}

#[test]
fn stopping_says_that_held_events_are_lost() {
    let lab = lab!();
    let bay = lab.bay();
    let appliance = bay.start(&udp_rules("1h"));
    let (relay, _master) = bay.taps();
    for values in [0..40, 40..80] {
        relay.send(&datagram(values));
    }
    appliance.await_count("/event_sources/0/held", 30);
    let stopped = appliance.stop();
    let log = stopped.stdout + &stopped.stderr;
    assert_mentions!(log, "30 held events have no other copy, and are lost");
    assert_eq!(log.matches("no other copy").count(), 1, "{log}");
}

#[test]
fn monitor_mode_holds_nothing_and_says_what_it_would() {
    let lab = lab!();
    let bay = lab.bay();
    let appliance = bay.start(&format!("mode = 'monitor'\n{}", udp_rules("1h")));
    let (relay, master) = bay.taps();
    relay.cross(&master, &[datagram(0..40), datagram(40..80)]);
    appliance.await_count("/event_sources/0/held", 30);
    appliance.await_log("flood.held");
}

#[test]
fn replay_says_what_would_have_been_held() {
    let folder = Folder::new();
    let frames: Vec<Frame> = (0..100).map(|n| datagram(n..n + 1)).collect();
    let capture = folder.write_capture("flood.pcap", &frames, 20);
    let policy = folder.write("policy.toml", format!("version = 1\n{}", udp_rules("10s")));
    let replay = || baywall(&["replay", &capture, "--policy", &policy]);

    let mut report = replay().arg("--json").json();
    let source = report["event_sources"][0].take();
    assert_eq!([&source["events"], &source["delayed"], &source["held"]], [100, 50, 50]);
    assert_eq!((&report["denied"], &report["alerts"]), (&json!({}), &json!({"flood.held": 1})));
    assert_mentions!(replay().succeed(), "relay to 198.18.0.1: paced, share 40", "50 held");
}
