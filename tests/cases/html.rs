//! The pages of `--html`, as Chromium reads them.

use std::fs;
use std::time::Duration;

use baywall_tests::frames::{self, Stream};
use baywall_tests::{Lab, Run, assert_mentions, baywall, lab};

const MARKUP: &str = "</td><img src=x onerror=alert(1)>";

#[test]
fn the_page_of_a_replay_leads_with_the_verdict_and_keeps_names_as_text() {
    let lab = lab!();
    let (trip, samples) = (Stream::goose(1), Stream::sv(1));
    let stranger = Stream { reference: MARKUP.into(), ..Stream::goose(2) };
    let frames = [trip.frames(0..30), stranger.frames(0..7), samples.frames(0..1200)].concat();
    let capture = lab.folder.write_capture("bay.pcap", &frames, 1000);
    let policy = format!("version = 1\nbudget = '1h'\n{}{}", trip.rule(""), samples.rule(""));
    let (policy, page) = (lab.folder.write("bay.toml", policy), lab.folder.path("bay.html"));
    baywall(&["replay", &capture, "--policy", &policy, "--html", &page]).succeed();

    let document = open(&lab, &page);
    let parts =
        ["Within the", "id=\"budget\"", "Traffic over time", "id=\"streams\"", "id=\"denials\""];
    let places =
        parts.map(|part| document.find(part).unwrap_or_else(|| panic!("{part}: {document}")));
    assert!(places.is_sorted(), "{document}");
    for fetched in ["<img", "<script", "<link", "url(", "://"] {
        assert!(!document.contains(fetched), "{fetched} in {document}");
    }
    let shown = MARKUP.replace('<', "&lt;").replace('>', "&gt;");
    let addresses = "02:00:00:00:00:02 01:0c:cd:01:00:02";
    assert_mentions!(
        text(&document),
        &format!("goose {shown}, APPID 0x8002 {addresses} 7 7 1,000"),
        "sv 1,200 1,200 0",
        "goose 37 30 7",
        "goose.unknown_stream",
    );
}

#[test]
fn the_page_of_a_bench_shows_which_stream_was_lost() {
    let lab = lab!();
    let switch = lab.switch();
    let (tx, rx) = (lab.host_on(&switch), lab.host_on(&switch));
    // A bridge drops a frame from a multicast address.
    let dropped = Stream { source: [1; 6], ..Stream::sv(2) }.frame(0);
    let sent = [
        Stream::goose(1).frame(0),
        dropped,
        frames::udp("198.18.0.1:50000", "198.18.0.2:123", b""),
    ];
    tx.tap().cross(&rx.tap(), &sent[..1]);
    let capture = lab.folder.write_capture("bay.pcap", &sent, 1000);
    let bench = |page: &str| {
        let (tx, rx) = (tx.to_string(), rx.to_string());
        baywall(&["bench", &capture, "--tx", &tx, "--rx", &rx, "--loop", "10", "--html", page])
            .finish()
    };
    let page = lab.folder.path("bay.html");
    bench(&page).exited(0);
    let document = open(&lab, &page);
    assert_mentions!(document, "class=\"bad\"><h1>LOST 10 of 30 frames");
    assert_mentions!(
        text(&document),
        "sv MU2, APPID 0x4002 01:01:01:01:01:01 01:0c:cd:04:00:02 10 10",
        "01:0c:cd:01:00:01 10 0",
        "other UDP port 123 198.18.0.1 198.18.0.2 10 0",
    );

    let (before, tap) = (fs::read(&capture).unwrap(), rx.tap());
    for page in [&lab.folder.path("nowhere/bay.html"), &capture] {
        assert_mentions!(bench(page).exited(2).stderr, "--html", page);
    }
    tap.expect_nothing();
    assert_eq!(fs::read(&capture).unwrap(), before);
}

/// The document that Chromium makes of a file, in a namespace with no network.
fn open(lab: &Lab, page: &str) -> String {
    let mut chromium = lab.namespace().command("chromium");
    chromium.env("HOME", lab.folder.path("")).env("TMPDIR", lab.folder.path(""));
    // Its sandbox refuses to run as root.
    chromium.args(["--headless", "--no-sandbox", "--disable-gpu", "--dump-dom", page]);
    chromium.start().wait_up_to(Duration::from_secs(300)).exited(0).stdout
}

/// The words between the tags.
fn text(document: &str) -> String {
    let pieces = document.split('<').filter_map(|piece| Some(piece.split_once('>')?.1));
    pieces.flat_map(str::split_whitespace).collect::<Vec<_>>().join(" ")
}
