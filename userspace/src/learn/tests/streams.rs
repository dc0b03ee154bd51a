//! GOOSE and SV from captures.

use baywall_common::{MAX_SIBLINGS, MAX_STREAMS};

use super::*;
use crate::capture::Packet;
use crate::learn::Learner;
use crate::streams::testing::*;
use crate::wire::{goose::Pdu, sv::Asdu};

fn named(gocb_ref: &[u8]) -> Vec<u8> {
    goose_frame(&Pdu { gocb_ref, ..trip(1, 0) })
}

fn with(at: usize, bytes: &[u8], mut frame: Vec<u8>) -> Vec<u8> {
    frame[at..at + bytes.len()].copy_from_slice(bytes);
    frame
}

fn tagged(vlan: u16, frame: &[u8]) -> Vec<u8> {
    [&frame[..12], &[0x81, 0], &vlan.to_be_bytes(), &frame[12..]].concat()
}

#[test]
fn a_stream_is_allowed_as_it_was_seen_and_in_no_other_way() {
    let (goose, sv) = (goose_frame(&trip(1, 0)), sv_frame(&[sample(0)]));
    let lesson = covering(&[goose.clone(), sv.clone()]);
    assert_warns(&lesson, &[]);
    assert!(lesson.policy.streams.iter().all(|rule| rule.is_supervised()));
    let strangers = [
        (with(5, &[9], goose.clone()), "goose.unknown_stream"),
        (with(15, &[9], goose.clone()), "goose.unknown_stream"),
        (with(11, &[9], goose.clone()), "goose.wrong_source"),
        (tagged(5, &goose), "goose.wrong_vlan"),
        (named(b"other"), "goose.wrong_reference"),
        (goose_frame(&Pdu { dat_set: b"other", ..trip(1, 0) }), "goose.wrong_data_set"),
        (goose_frame(&Pdu { conf_rev: 2, ..trip(1, 0) }), "goose.wrong_revision"),
        (sv_frame(&[Asdu { sv_id: b"other", ..sample(0) }]), "sv.wrong_id"),
        (sv_frame(&[Asdu { conf_rev: 2, ..sample(0) }]), "sv.wrong_revision"),
    ];
    for (frame, reason) in strangers {
        assert_eq!(lesson.denies(&[frame]), [(reason, 1)].into());
    }
}

#[test]
fn what_varies_is_allowed_with_a_warning() {
    let goose = goose_frame(&trip(1, 0));
    let cases = [
        (goose_frame(&Pdu { conf_rev: 2, ..trip(1, 1) }), "changes its confRev"),
        (goose_frame(&Pdu { dat_set: b"other", ..trip(1, 1) }), "no one data set"),
        (with(11, &[9], goose.clone()), "has 2 publishers"),
        (named(b"\xff"), "by its addresses alone"),
        (named(b""), "by its addresses alone"),
        (named(&[b'x'; 130]), "by its addresses alone"),
    ];
    for (other, warning) in cases {
        assert_warns(&covering(&[goose.clone(), other]), &[warning]);
    }
    covering(&[goose.clone(), tagged(7, &goose), tagged(0xfff, &goose)]);
    let mixed = sv_frame(&[sample(1), Asdu { sv_id: b"other", ..sample(1) }]);
    assert!(covering(&[sv_frame(&[sample(0)]), mixed]).policy.streams[0].is_supervised());
}

#[test]
fn text_from_the_wire_stays_text() {
    let names = [
        "\"\n[traffic]\nother = \"allow\"\n#",
        "\" # \\",
        "a\\\"\"\"'''",
        "\u{202e}x\u{2028}y",
        "\u{1b}[2J",
        " ",
        " a ",
        "a",
        "a (2)",
    ];
    // A source for each, so that one unnameable reference does not take the others with it.
    let frames = (0..).zip(names).map(|(n, name)| with(11, &[n], named(name.as_bytes())));
    let lesson = covering(&frames.collect::<Vec<_>>());
    assert!(!lesson.policy.traffic.other);
    let references: Vec<_> =
        lesson.policy.streams.iter().flat_map(|rule| &rule.reference).collect();
    assert_eq!(references.len(), names.len() - 2);
    assert!(references.iter().all(|reference| names.contains(&reference.as_str())));
    assert!(!lesson.text.contains(['\u{1b}', '\u{202e}', '\u{2028}']));

    let mut learner = Learner::new();
    learner.end_capture("a\n[traffic]\nother = 'allow'\r\u{1b}", &[]);
    let lesson = Lesson::from(learner.finish(&[]).unwrap());
    assert!(!lesson.policy.traffic.other && !lesson.warnings.concat().contains(['\n', '\u{1b}']));
}

#[test]
fn a_burst_above_the_default_raises_the_limit() {
    let burst: Vec<_> = (0..3000).map(|sq_num| goose_frame(&trip(1, sq_num))).collect();
    assert_eq!(covering(&burst).policy.streams[0].max_rate, 12_000);
    assert_eq!(covering(&burst[..9]).policy.streams[0].max_rate, 2000);
}

#[test]
fn a_malformed_frame_teaches_nothing_and_is_named() {
    let goose = goose_frame(&trip(1, 0));
    let no_reference = with(24, &[0x8f], goose.clone());
    let lesson = from_frames(&[vec![0; 5], goose[..40].to_vec(), no_reference]);
    assert!(lesson.policy.streams.is_empty());
    assert_warns(
        &lesson,
        &["1 frame as frame.short", "2 frames as goose.malformed, the first being packet 2"],
    );
}

#[test]
fn a_frame_that_the_snap_length_cut_is_allowed_by_its_addresses() {
    let whole = goose_frame(&trip(1, 0));
    let frame = with(40, &vec![0; whole.len() - 40], whole.clone());
    let mut learner = Learner::new();
    learner.add_packet(&Packet { time: 0, frame: &frame, captured: 40, made_up: false });
    let lesson = Lesson::from(learner.finish(&[]).unwrap());
    assert!(lesson.denies(&[frame, whole]).is_empty());
    assert_warns(&lesson, &["snap length"]);
}

#[test]
fn too_many_streams_on_one_address_share_a_rule() {
    let frames: Vec<_> = (0..=MAX_SIBLINGS).map(|n| named(n.to_string().as_bytes())).collect();
    assert_eq!(covering(&frames[1..]).policy.streams.len(), MAX_SIBLINGS as usize);
    let lesson = covering(&frames);
    assert_eq!(lesson.policy.streams.len(), 1);
    assert_warns(&lesson, &["129 streams share this address"]);
}

#[test]
fn more_streams_than_a_policy_holds_are_cut_off_with_a_warning() {
    let stream = |appid: u16| with(14, &appid.to_be_bytes(), named(b"x"));
    let lesson = from_frames(&(0..5000).map(stream).collect::<Vec<_>>());
    assert_eq!(lesson.policy.streams.len(), MAX_STREAMS as usize);
    assert_warns(&lesson, &["904 GOOSE or SV frames got no rule"]);
}
