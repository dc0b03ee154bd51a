//! GOOSE and SV supervision: the public captures, and live streams.

use baywall_tests::frames::{self, MACSEC, Stream, prp};
use baywall_tests::{Folder, Run, baywall, capture, captures, lab};
use serde_json::{Value, json};

/// The stream of `goose_peer.py`.
const STATION: &str = r#"<SCL><Communication><SubNetwork><ConnectedAP iedName="Feeder">
  <GSE ldInst="Prot" cbName="Trip"><Address>
    <P type="MAC-Address">01-0C-CD-01-00-01</P><P type="APPID">3001</P><P type="VLAN-ID">010</P>
  </Address></GSE>
</ConnectedAP></SubNetwork></Communication>
<IED name="Feeder"><AccessPoint><Server><LDevice inst="Prot">
  <LN0><GSEControl name="Trip" datSet="Trips" confRev="7"/></LN0>
</LDevice></Server></AccessPoint></IED></SCL>"#;

/// The relays of `vlan0-bursts.pcap` put a new value into a repeat of the old state this often,
/// just before they announce it. A subscriber sees data change without a new stNum.
const EARLY_VALUES: usize = 18;

/// The alerts of a capture under the policy that is learned from another.
fn alerts(teacher: &str, capture: &str) -> Value {
    let folder = Folder::new();
    let policy = folder.write("learned.toml", baywall(&["learn", teacher]).succeed());
    let mut report = baywall(&["replay", capture, "--policy", &policy, "--json"]).json();
    assert_eq!(report["denied"], json!({}), "{capture}");
    report["alerts"].take()
}

#[test]
fn the_alerts_of_the_public_captures_are_explained() {
    let public = captures!();
    let cases = [
        ("goose/single-vlan10.pcap", json!({})),
        ("goose/untagged-with-mms.pcap", json!({})),
        ("goose/vlan0-bursts.pcap", json!({"goose.data_changed": EARLY_VALUES})),
        ("sv/le-4800hz-vlan1.pcap", json!({})),
    ];
    for (name, expected) in cases {
        let path = public.join(name).to_str().unwrap().to_owned();
        assert_eq!(alerts(&path, &path), expected, "{name}");
    }
}

#[test]
fn tshark_sees_the_same_early_values() {
    let frames = capture::read(captures!().join("goose/vlan0-bursts.pcap"), "");
    let fields = ["goose.gocbRef", "goose.stNum", "goose.boolean", "goose.bit_string"];
    let mut rows = capture::dissect(&frames, &fields);
    rows.sort_by_key(|row| row[0].clone());
    let is_early = |at: &usize| {
        let (before, row) = (&rows[at - 1], &rows[*at]);
        before[..2] == row[..2] && before[2..] != row[2..]
    };
    let early: Vec<_> = (1..rows.len()).filter(is_early).collect();
    assert_eq!(early.len(), EARLY_VALUES);
    for at in early {
        let next_state = rows[at..].iter().find(|row| row[1] != rows[at][1]).unwrap();
        assert_eq!(next_state[2..], rows[at][2..], "the next state announces the same values");
    }
}

/// Shows that these streams are supervised at all.
#[test]
fn a_frame_lost_from_a_public_capture_or_replayed_into_it_is_an_alert() {
    let (public, folder) = (captures!(), Folder::new());
    let goose = json!({
        "goose.sq_num_jump": 1, "goose.st_num_back": 1, "goose.data_changed": EARLY_VALUES
    });
    let cases = [
        ("goose/vlan0-bursts.pcap", goose),
        ("sv/le-4800hz-vlan1.pcap", json!({"sv.gap": 1, "sv.repeat": 1})),
    ];
    for (name, expected) in cases {
        let path = public.join(name).to_str().unwrap().to_owned();
        let mut frames = capture::read(&path, "");
        frames.remove(7);
        frames.insert(40, frames[0].clone());
        let spoilt = folder.write_capture("spoilt.pcap", &frames, 1000);
        assert_eq!(alerts(&path, &spoilt), expected, "{name}");
    }
}

#[test]
fn a_live_stream_passes_its_anomalies_and_loses_only_what_is_not_its_own() {
    let lab = lab!();
    let bay = lab.bay();
    let (trip, currents) = (Stream::goose(1), Stream::sv(2));
    let appliance = bay.start(&[trip.rule("conf_rev = 1"), currents.rule("conf_rev = 2")].concat());
    let (inside, outside) = bay.taps();

    let twins = [0, 0, 1, 1, 2, 5, 2, 5, 6].map(|number| prp(&trip.frame(number), number as u16));
    inside.cross(&outside, &twins);
    appliance.await_count("/alerts/goose.sq_num_jump", 1);
    inside.send(&currents.frame(0));
    appliance.await_denied(&[("sv.wrong_revision", 1)]);
    // Nothing more arrives, so only the worker's own timer can notice.
    appliance.await_log("goose.timeout");
    inside.cross(&outside, &[trip.frame(7)]);
}

#[test]
fn libiec61850_publishes_to_its_subscriber_through_a_sealed_pair() {
    let folder = Folder::new();
    let learned = baywall(&["learn", &folder.write("station.scd", STATION)]).succeed();
    let rule = &learned[learned.find("[[goose]]").unwrap()..];
    for protect in ["gmac", "gcm"] {
        let lab = lab!();
        let pair = lab.pair();
        let appliances = pair.start(&format!("{rule}protect = '{protect}'\n"));
        let link = pair.a.outside.tap();
        let [mut publisher, mut subscriber] =
            [(&pair.a, "publish"), (&pair.b, "subscribe")].map(|(bay, role)| {
                bay.inside.namespace.python("goose_peer.py", &[role, &bay.inside.name])
            });
        assert_eq!([publisher.line(), subscriber.line()], ["ready"; 2]);

        let steps = [
            ("repeat", "1 0 True False 0"),
            ("repeat", "1 1 True False 0"),
            ("event 42", "2 0 True False 42"),
            ("repeat", "2 1 True False 42"),
            ("test", "2 2 True True 42"),
        ];
        for (command, heard) in steps {
            assert_eq!(publisher.ask(command), "sent");
            assert_eq!(subscriber.line(), heard);
        }
        let on_link = link.collect(steps.len());
        assert!(on_link.iter().all(|frame| frames::ethertype(frame) == Some(MACSEC)));
        for appliance in &appliances {
            appliance.await_count("/alerts/goose.test", 1);
            assert_eq!(appliance.status()["alerts"], json!({"goose.test": 1}));
            appliance.await_denied(&[]);
        }
    }
}
