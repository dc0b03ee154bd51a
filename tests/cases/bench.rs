//! `baywall bench`, over a sealed pair, a bare cable or a Linux bridge.

use std::process::Command;
use std::time::Duration;

use baywall_tests::frames::{self, Frame, S_TAG, Stream, tagged, vlan};
use baywall_tests::{Interface, Lab, Run, assert_mentions, baywall, binary, capture, lab};
use serde_json::{Value, json};

use crate::status::assert_timed;

#[test]
fn bench_times_what_crosses_a_sealed_pair_and_counts_what_does_not() {
    let lab = lab!();
    let pair = lab.pair();
    let (trip, samples, stranger) = (Stream::goose(1), Stream::sv(1), Stream::goose(2));
    let [sender, _receiver] =
        pair.start(&(trip.rule("protect = 'gmac'") + &samples.rule("protect = 'gcm'")));
    let tagged: Vec<Frame> = samples.frames(0..200).iter().map(|frame| vlan(frame, 1, 4)).collect();
    let frames = [stranger.frames(0..10), trip.frames(0..100), tagged].concat();
    let capture = lab.folder.write_capture("bay.pcap", &frames, 1);
    let (tx, rx) = (pair.a.inside.to_string(), pair.b.inside.to_string());

    let report =
        baywall(&["bench", &capture, "--tx", &tx, "--rx", &rx, "--rate", "2000", "--json"]).json();
    assert_eq!(report["timing"], "end_to_end");
    assert_eq!([&report["sent"], &report["received"], &report["lost"]], [310, 300, 10]);
    assert_eq!([&report["unexpected"], &report["duplicated"]], [0, 0]);
    let classes = &report["classes"];
    assert_eq!([&classes["goose"]["lost"], &classes["sv"]["lost"]], [10, 0]);
    assert_timed(&classes["goose"], 100);
    assert_timed(&classes["sv"], 200);
    assert!(report["frames_per_second"].as_f64().unwrap() > 0.0);
    sender.await_denied(&[("goose.unknown_stream", 10)]);
}

#[test]
fn every_frame_crosses_a_cable_unchanged_and_is_timed() {
    let lab = lab!();
    let (tx, rx) = cable(&lab);
    let goose = Stream::goose(1).frame(0);
    let sent = [
        vlan(&goose, 0, 0),
        tagged(&vlan(&goose, 5, 4), S_TAG, 9),
        vlan(&Stream::goose(1).frame_of_length(1514), 5, 4),
        Stream::sv(2).frame(0),
        frames::arp("198.18.0.1", "198.18.0.2"),
    ];
    let tap = rx.tap();
    let report = bench(&lab, &sent, &tx, &rx).args(["--loop", "3", "--budget", "1us"]).json();
    (0..3).for_each(|_| tap.expect(&sent));

    assert_eq!(totals(&report), json!([15, 15, 0, 0, 0]));
    assert_eq!((&report["timing"], &report["budget_us"]), (&json!("end_to_end"), &json!(1.0)));
    for (class, frames) in [("goose", 9), ("sv", 3), ("arp", 3)] {
        let class = &report["classes"][class];
        assert_eq!([&class["frames"], &class["timed"], &class["lost"]], [frames, frames, 0]);
        assert!(class["latency_us"]["p50"].as_f64().unwrap() > 0.0);
    }
    assert!(report["seconds"].as_f64().unwrap() >= 0.014, "it keeps the capture's timing");
}

#[test]
fn the_text_says_what_was_timed() {
    let lab = lab!();
    let (tx, rx) = cable(&lab);
    let capture = lab.folder.write_capture("trip.pcap", &Stream::goose(1).frames(0..20), 1000);
    let mut command =
        baywall(&["bench", &capture, "--tx", &tx.to_string(), "--rx", &rx.to_string()]);
    assert_mentions!(command.succeed(), "end to end", "goose", "p99.9");
}

#[test]
fn a_flood_is_counted_exactly_as_the_ring_wraps() {
    let lab = lab!();
    let (tx, rx) = cable(&lab);
    let sent = [vlan(&Stream::goose(1).frame_of_length(1500), 5, 4)];
    let report = bench(&lab, &sent, &tx, &rx).args(["--rate", "0", "--loop", "50000"]).json();
    assert_eq!(totals(&report), json!([50_000, 50_000, 0, 0, 0]));
}

#[test]
fn loss_is_counted_in_its_own_class() {
    let lab = lab!();
    let switch = lab.switch();
    let (tx, rx) = (lab.host_on(&switch), lab.host_on(&switch));
    // A bridge drops a frame from a multicast address.
    let dropped = Stream { source: [1; 6], ..Stream::sv(2) }.frame(0);
    let sent = [Stream::goose(1).frame(0), dropped];
    tx.tap().cross(&rx.tap(), &sent[..1]);
    let report = bench(&lab, &sent, &tx, &rx).args(["--loop", "10"]).json();
    assert_eq!(totals(&report), json!([20, 10, 10, 0, 0]));
    let [goose, sv] = ["goose", "sv"].map(|class| &report["classes"][class]);
    assert_eq!([&goose["lost"], &goose["timed"], &sv["lost"], &sv["timed"]], [0, 10, 10, 0]);
}

#[test]
fn frames_that_the_port_cannot_take_are_explained() {
    let lab = lab!();
    let (tx, rx) = cable(&lab);
    rx.set("mtu 1000");
    let sent = [200, 2000, 1400, 201].map(|length| Stream::goose(1).frame_of_length(length));
    let report = bench(&lab, &sent, &tx, &rx).args(["--rate", "0"]).json();
    assert_eq!((totals(&report), &report["not_sent"]), (json!([2, 2, 0, 0, 0]), &json!(2)));
    assert_mentions!(report["warnings"].to_string(), "an MTU of 1986", "refused");
}

#[test]
fn a_rate_that_cannot_be_kept_is_a_warning() {
    let lab = lab!();
    let (tx, rx) = cable(&lab);
    let flags = ["--rate", "1000000000", "--loop", "100000"];
    let report = bench(&lab, &[Stream::sv(1).frame(0)], &tx, &rx).args(flags).json();
    assert_mentions!(report["warnings"].to_string(), "could not keep the rate");
}

#[test]
fn ctrl_c_gives_the_report_so_far() {
    let lab = lab!();
    let (tx, rx) = cable(&lab);
    let tap = rx.tap();
    let flags = ["--rate", "10", "--loop", "1000"];
    let mut process = bench(&lab, &[Stream::goose(1).frame(0)], &tx, &rx).args(flags).start();
    tap.collect(2);
    process.signal(libc::SIGINT);
    let report = process.wait().exited(0).json();
    assert_eq!(report["received"], 2 + tap.drain().len());
    assert_mentions!(report["warnings"].to_string(), "interrupted");
}

#[test]
fn a_port_with_a_default_route_is_refused_unless_forced() {
    for (address, family) in [("198.18.0.1/24", "-4"), ("2001:db8::1/64", "-6")] {
        let lab = lab!();
        let (tx, rx) = cable(&lab);
        let sent = [Stream::goose(1).frame(0)];
        tx.add_address(address);
        assert_eq!(bench(&lab, &sent, &tx, &rx).json()["received"], 1);

        tx.namespace.run(&format!("ip {family} route add default dev {}", tx.name));
        let tap = rx.tap().keeping(|frame| frames::ethertype(frame) == Some(frames::GOOSE));
        let refusal = bench(&lab, &sent, &tx, &rx).finish().exited(2);
        assert_mentions!(refusal.stderr, "default route", "--force");
        tap.expect_nothing();
        assert_eq!(bench(&lab, &sent, &tx, &rx).arg("--force").json()["received"], 1);
    }
}

#[test]
fn what_is_missing_is_named() {
    let lab = lab!();
    let (tx, rx) = cable(&lab);
    let sent = [Stream::goose(1).frame(0)];
    let complaint = |command: &mut Command| command.finish().exited(2).stderr;

    let mut nowhere = rx.clone();
    nowhere.namespace.name += "-not";
    let named = complaint(&mut bench(&lab, &sent, &tx, &nowhere));
    assert_mentions!(named, "--rx", "no network namespace", &nowhere.namespace.name);
    let absent = tx.namespace.interface("eth7");
    assert_mentions!(complaint(&mut bench(&lab, &sent, &absent, &rx)), "--tx", "\"eth7\"");
    assert_mentions!(complaint(&mut bench(&lab, &[], &tx, &rx)), "no frames");
    assert_mentions!(complaint(bench(&lab, &sent, &tx, &rx).args(["--budget", "4"])), "4ms");

    let mut powerless = Command::new("setpriv");
    powerless.args(["--bounding-set", "-net_raw", "--inh-caps", "-net_raw"]).arg(binary());
    powerless.args(bench(&lab, &sent, &tx, &rx).get_args());
    assert_mentions!(complaint(&mut powerless), "CAP_NET_RAW");

    rx.set("down");
    assert_mentions!(complaint(&mut bench(&lab, &sent, &tx, &rx)), "--rx", "is down");
}

fn cable(lab: &Lab) -> (Interface, Interface) {
    let rx = lab.namespace().interface("eth0");
    (lab.host(&rx), rx)
}

/// The command for a capture of `frames`, a millisecond apart.
fn bench(lab: &Lab, frames: &[Frame], tx: &Interface, rx: &Interface) -> Command {
    let path = lab.folder.path("bench.pcap");
    capture::write(&path, frames, Duration::from_millis(1));
    baywall(&["bench", &path, "--tx", &tx.to_string(), "--rx", &rx.to_string(), "--json"])
}

fn totals(report: &Value) -> Value {
    ["sent", "received", "lost", "duplicated", "unexpected"].map(|key| report[key].clone()).into()
}
