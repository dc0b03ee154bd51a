//! `baywall replay`.

use std::fs;

use baywall_tests::frames::{self, Stream};
use baywall_tests::{Folder, Run, assert_mentions, baywall, captures};
use serde_json::{Value, json};

/// `replay --json` of a capture under some rules.
fn replay(folder: &Folder, capture: &str, rules: &str, flags: &[&str]) -> Value {
    let policy = folder.write("policy.toml", format!("version = 1\n{rules}"));
    baywall(&["replay", capture, "--policy", &policy, "--json"]).args(flags).json()
}

#[test]
fn every_public_capture_gives_the_counts_that_tshark_does() {
    let folder = captures!();
    let expected: Value =
        serde_json::from_slice(&fs::read(folder.join("expected.json")).unwrap()).unwrap();
    let expected = expected.as_object().unwrap();
    assert!(!expected.is_empty());
    for (name, counts) in expected {
        let report = baywall(&["replay", "--json"]).arg(folder.join(name)).json();
        let classes = &report["classes"];
        assert_eq!(
            [&report["frames"], &classes["goose"]["frames"], &classes["sv"]["frames"]],
            [&counts["frames"], &counts["goose"], &counts["sv"]],
            "frames, GOOSE and SV in {name}"
        );
        assert_eq!(report["denied"], json!({}), "with no policy, all of {name} is allowed");
    }
}

#[test]
fn denials_change_the_exit_status_only_when_strict() {
    let folder = Folder::new();
    let (trip, stranger) = (Stream::goose(1), Stream::goose(2));
    let clean = folder.write_capture("clean.pcap", &trip.frames(0..5), 100);
    let mixed = [trip.frames(0..5), stranger.frames(0..3)].concat();
    let mixed = folder.write_capture("mixed.pcap", &mixed, 100);
    let policy = folder.write("strict.toml", format!("version = 1\n{}", trip.rule("")));

    let report = replay(&folder, &mixed, &trip.rule(""), &[]);
    let goose = &report["classes"]["goose"];
    assert_eq!([&goose["frames"], &goose["allowed"], &goose["denied"]], [8, 5, 3]);
    assert_eq!(report["denied"], json!({"goose.unknown_stream": 3}));

    let strict = |capture| baywall(&["replay", capture, "--policy", &policy, "--strict"]).finish();
    strict(&clean).exited(0);
    assert_mentions!(strict(&mixed).exited(1).stdout, "goose.unknown_stream");
}

#[test]
fn a_port_can_be_given_for_the_frames_to_arrive_on() {
    let folder = Folder::new();
    let trip = Stream::goose(1);
    let capture = folder.write_capture("trip.pcap", &trip.frames(0..4), 100);
    let denied =
        |flags| replay(&folder, &capture, &trip.rule("from = 'inside'"), flags)["denied"].take();
    assert_eq!(denied(&[]), json!({}));
    assert_eq!(denied(&["--port", "inside"]), json!({}));
    assert_eq!(denied(&["--port", "outside"]), json!({"goose.wrong_port": 4}));
}

#[test]
fn rate_limits_run_on_the_captures_clock() {
    let folder = Folder::new();
    let trip = Stream::goose(1);
    let allowed = |rate| {
        let capture = folder.write_capture("trip.pcap", &trip.frames(0..1000), rate);
        let report = replay(&folder, &capture, &trip.rule("max_rate = 100"), &[]);
        report["classes"]["goose"]["allowed"].as_u64().unwrap()
    };
    assert_eq!(allowed(100), 1000);
    // The burst, and one second at the limit.
    assert!((199..=201).contains(&allowed(1000)));
}

#[test]
fn a_loop_repeats_the_capture_and_its_clock_goes_on() {
    let folder = Folder::new();
    let trip = Stream::goose(1);
    let capture = folder.write_capture("trip.pcap", &trip.frames(0..100), 50);
    let report = replay(&folder, &capture, &trip.rule("max_rate = 100"), &["--loop", "5"]);
    assert_eq!(report["frames"], 500);
    assert_eq!(report["denied"], json!({}));
}

#[test]
fn the_engine_is_timed_against_the_budget() {
    let folder = Folder::new();
    let capture = folder.write_capture("sv.pcap", &Stream::sv(1).frames(0..100), 4800);
    let report = |flags: &[&str]| baywall(&["replay", &capture, "--json"]).args(flags).json();
    assert_eq!(report(&[])["budget_us"], 4000.0);

    let generous = report(&["--budget", "1h"]);
    assert_eq!(generous["timing"], "engine");
    assert_eq!(generous["classes"]["sv"]["over_budget"], 0);
    crate::status::assert_timed(&generous["classes"]["sv"], 100);
    assert_eq!(report(&["--budget", "0.001us"])["classes"]["sv"]["over_budget"], 100);
    assert_mentions!(baywall(&["replay", &capture]).succeed(), "engine", "4 ms", "p99.9");
}

#[test]
fn a_file_that_is_no_capture_is_status_2() {
    let folder = Folder::new();
    for contents in ["", "These are not the frames of any capture.\n"] {
        let refusal = baywall(&["replay", &folder.write("notes.txt", contents)]).finish().exited(2);
        assert_mentions!(refusal.stderr, "notes.txt");
    }
}

#[test]
fn a_long_capture_is_judged_alike_on_two_threads_and_on_one() {
    let folder = Folder::new();
    let (unit, trip) = (Stream::sv(1), Stream::goose(1));
    let arp = frames::ethernet(frames::BROADCAST, frames::device(9), 0x0806, &[0; 28]);
    let mut sent = trip.frames(0..1);
    for count in (0..4000).filter(|count| count % 1000 != 500) {
        sent.extend([unit.frame(count), Stream::goose(2).frame(0), arp.clone()]);
    }
    // The stream falls silent while only the other thread has frames.
    sent.extend(vec![arp; 6000]);
    let capture = folder.write_capture("long.pcap", &sent, 3000);
    let rules = unit.rule("conf_rev = 1") + &trip.rule("") + "[traffic]\narp = 'deny'";
    let page = folder.path("page.html");
    let [two, one] = [&["--loop", "2"][..], &["--loop", "2", "--html", &page]].map(|flags| {
        let mut report = replay(&folder, &capture, &rules, flags);
        for class in report["classes"].as_object_mut().unwrap().values_mut() {
            class
                .as_object_mut()
                .unwrap()
                .retain(|key, _| key != "latency_us" && key != "over_budget");
        }
        report
    });
    assert_eq!(two, one);
    assert_eq!(two["denied"], json!({"goose.unknown_stream": 2 * 3996, "arp.denied": 2 * 9996}));
    assert_eq!(two["alerts"], json!({"sv.gap": 8, "sv.timeout": 2}));
}
