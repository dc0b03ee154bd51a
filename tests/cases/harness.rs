//! The harness itself: the other tests are worth no more than its frames and wires.

use std::fs;

use baywall_tests::frames::{self, Frame, S_TAG, SYN, Stream, hsr, prp, tagged, vlan};
use baywall_tests::{Run, capture, lab};

#[test]
fn tshark_reads_the_built_frames_as_they_are_meant() {
    let goose = Stream::goose(1).frame(200);
    let rows = [
        (goose.clone(), "goose"),
        (Stream::goose(1).frame_of_length(1514), "goose"),
        (Stream::sv(1).frame(7), "sv"),
        (tagged(&vlan(&goose, 5, 4), S_TAG, 9), "ieee8021ad:ethertype:vlan:ethertype:goose"),
        (hsr(&goose, 1), "hsr:goose"),
        (frames::ptp(frames::PTP_PRIMARY), "ptp"),
        (frames::udp("198.18.0.1:319", "198.18.0.2:319", &frames::ptp_sync()), "ip:udp:ptp"),
        (frames::tcp("[2001:db8::1]:40000", "[2001:db8::2]:102", SYN, &[]), "ipv6:tcp"),
        (frames::arp("198.18.0.1", "198.18.0.2"), "arp"),
        (frames::neighbour_solicitation("2001:db8::1", "2001:db8::2"), "ipv6:icmpv6"),
    ];
    let built: Vec<Frame> = rows.iter().map(|row| row.0.clone()).collect();
    let read = capture::dissect(&built, &["frame.protocols", "_ws.malformed"]);
    assert_eq!(read, rows.map(|row| [format!("eth:ethertype:{}", row.1), String::new()]));
}

#[test]
fn a_switch_carries_frames_untouched_until_it_is_cut() {
    let lab = lab!();
    let switch = lab.switch();
    let (near, far) = (lab.host_on(&switch).tap(), lab.host_on(&switch).tap());
    let goose = Stream::goose(1).frame(0);
    let sent = [
        vlan(&goose, 0, 0),
        tagged(&vlan(&goose, 5, 4), S_TAG, 9),
        prp(&frames::udp("198.18.0.1:1", "198.18.0.2:2", b"x"), 1),
        frames::ptp(frames::PTP_PEER_DELAY),
        vlan(&Stream::goose(1).frame_of_length(1514), 5, 4),
    ];
    near.cross(&far, &sent);

    switch.forward(false);
    near.send(&goose);
    switch.forward(true);
    near.cross(&far, &sent);
}

#[test]
fn a_lab_leaves_no_namespace_process_or_file() {
    let lab = lab!();
    let namespace = lab.namespace();
    let mut straggler = namespace.command("cat").start();
    assert_eq!(straggler.ask("running"), "running");
    let paths = [lab.folder.write("file", "text"), format!("/run/netns/{}", namespace.name)];
    assert!(paths.iter().all(|path| fs::exists(path).unwrap()));

    drop(lab);
    assert_eq!(straggler.wait().code, None, "a signal ends it");
    assert!(!paths.iter().any(|path| fs::exists(path).unwrap()));
}
