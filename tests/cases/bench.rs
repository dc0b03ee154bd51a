//! `baywall bench`.

use baywall_tests::frames::{Frame, Stream, vlan};
use baywall_tests::{Run, assert_mentions, baywall, lab};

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
fn bench_says_what_it_timed_and_names_a_missing_port() {
    let lab = lab!();
    let far = lab.namespace().interface("eth0");
    let near = lab.host(&far);
    let capture = lab.folder.write_capture("trip.pcap", &Stream::goose(1).frames(0..20), 1000);
    let bench =
        |rx: &str| baywall(&["bench", &capture, "--tx", &near.to_string(), "--rx", rx]).finish();

    assert_mentions!(bench(&far.to_string()).exited(0).stdout, "end to end", "goose", "p99.9");
    assert_mentions!(
        bench(&far.namespace.interface("gone7").to_string()).exited(2).stderr,
        "gone7"
    );
}
