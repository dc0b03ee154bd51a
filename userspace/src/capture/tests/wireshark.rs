//! Public captures, and files that Wireshark's tools wrote.

use std::fs;

use super::testing::{capture_of, output, shared, tool, tshark};
use super::*;

#[test]
fn every_public_capture_has_its_expected_frames() {
    let Some(folder) = shared("captures") else { return };
    let expected = fs::read(folder.join("expected.json")).unwrap();
    let expected: BTreeMap<String, serde_json::Value> = serde_json::from_slice(&expected).unwrap();
    assert!(!expected.is_empty());
    for (name, counts) in expected {
        let got = drain(Reader::open(&folder.join(&name)));
        assert_eq!(counts["frames"], got.clean().frames.len(), "{name}");
    }
}

#[test]
fn tshark_reads_what_is_written() {
    let capture = capture_of(&[frame(1), vec![0xff; 9000]]);
    let Some(rows) = tshark(capture.path(), "eth", &["frame.time_epoch", "frame.len"]) else {
        return;
    };
    assert_eq!(rows, [["0.001000000", "61"], ["0.002000000", "9000"]]);
}

#[test]
fn editcap_changes_the_format_and_not_the_packets() {
    let frames: Vec<_> = (0..50).map(frame).collect();
    let (original, converted) = (capture_of(&frames), tempfile::NamedTempFile::new().unwrap());
    let times = read(&fs::read(&original).unwrap()).times;
    let convert = |options: &str| {
        output(tool("editcap")?.args(options.split(' ')).args([original.path(), converted.path()]));
        Some(drain(Reader::open(converted.path())))
    };
    for options in ["-F pcap", "-F nsecpcap", "-F pcapng", "-F pcapng -a 2:note"] {
        let Some(got) = convert(options).map(Outcome::clean) else { return };
        assert_eq!((&got.times, &got.frames), (&times, &frames), "{options}");
    }
    let Some(got) = convert("-F pcapng -s 30") else { return };
    let got = got.warned("snap length cut off the end of 50 packets");
    assert_eq!((got.captured[49], got.frames[49].len()), (30, 61));
}

#[test]
fn mergecap_may_mix_link_types() {
    let names = ["goose/vlan0-bursts", "dnp3/conf-sbo-q17", "other/ptp-udp6"];
    let parts = names.iter().map(|name| shared(&format!("captures/{name}.pcap")));
    let Some(parts) = parts.collect::<Option<Vec<_>>>() else { return };
    let Some(mut mergecap) = tool("mergecap") else { return };
    let merged = tempfile::NamedTempFile::new().unwrap();
    output(mergecap.args(["-F", "pcapng", "-w"]).arg(merged.path()).args(&parts));

    let got = drain(Reader::open(merged.path())).clean();
    assert!(got.made_up.contains(&true) && got.made_up.contains(&false));
    let mut expected: Vec<_> = parts.iter().flat_map(|part| testing::frames(part)).collect();
    expected.sort_by_key(|(time, _)| *time);
    assert!(got.times.iter().copied().zip(got.frames).eq(expected));

    let Some(rows) = tshark(merged.path(), "frame", &["frame.time_epoch"]) else { return };
    let times = got.times.iter().map(|time| format!("{}.{:09}", time / SECOND, time % SECOND));
    assert_eq!(times.collect::<Vec<_>>(), rows.concat());
}
