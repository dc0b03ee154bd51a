use super::*;
use crate::wire::sv::Asdu;

#[test]
fn each_break_in_the_count_has_its_alert() {
    let cases: [(&[u16], &[&str]); 11] = [
        (&[3998, 3999, 0, 1], &[]),
        (&[4799, 0, 1], &[]),
        (&[79, 0, 1], &[]),
        (&[65535, 0, 1], &[]),
        (&[5, 6, 9, 10], &["sv.gap"]),
        (&[3997, 3998, 0, 1], &["sv.gap"]),
        (&[3999, 2, 3], &["sv.gap"]),
        (&[5, 6, 6, 7], &["sv.repeat"]),
        (&[5, 6, 2, 7], &["sv.repeat"]),
        (&[56, 57, 0, 1], &["sv.repeat"]),
        (&[5, 6, 1500, 7, 8], &["sv.gap"]),
    ];
    for (counts, alerts) in cases {
        assert_eq!(Rig::sv("").pass(samples(counts.iter().copied())), alerts, "{counts:?}");
    }
}

#[test]
fn a_loss_just_before_the_wrap_is_seen_once_the_wrap_is_known() {
    let counts = (0..80).chain(0..70).chain(0..80).chain(0..80);
    assert_eq!(Rig::sv("").pass(samples(counts)), ["sv.gap"]);
}

#[test]
fn every_asdu_is_checked() {
    let mut rig = Rig::sv("conf_rev = 1");
    let with = |second| sv_frame(&[sample(0), second]);
    assert_eq!(rig.offer(&with(Asdu { sv_id: b"other", ..sample(1) })), Some("sv.wrong_id"));
    assert_eq!(rig.offer(&with(Asdu { conf_rev: 2, ..sample(1) })), Some("sv.wrong_revision"));
    assert_eq!(Rig::sv("").pass([with(sample(2))]), ["sv.gap"]);
    assert_eq!(Rig::sv("").pass([with(Asdu { conf_rev: 2, ..sample(1) })]), ["sv.reconfigured"]);
}

#[test]
fn streams_that_share_a_frame_are_followed_apart() {
    let pair = |n| sv_frame(&[sample(n), Asdu { sv_id: b"other", ..sample(100 + n) }]);
    let mut rig = Rig::new(&format!("{SV_RULE}supervise = true"));
    assert_eq!(rig.pass([0, 1, 2].map(pair)), QUIET);
    assert_eq!(rig.pass([pair(4)]), ["sv.gap"; 2]);
}

#[test]
fn the_loss_of_the_clock_is_an_alert() {
    let mut rig = Rig::sv("");
    let mut run = |counts: std::ops::Range<u16>, smp_synch| {
        rig.pass(counts.map(|count| sv_frame(&[Asdu { smp_synch, ..sample(count) }])))
    };
    assert_eq!(run(0..9, 2), QUIET);
    assert_eq!(run(9..20, 1), ["sv.clock_changed"]);
    assert_eq!(run(20..99, 0), ["sv.clock_changed", "sv.unsynchronised"]);
}

#[test]
fn simulation_a_rival_and_silence_are_alerts() {
    let mut rig = Rig::sv("");
    assert_eq!(rig.pass(samples(0..9).into_iter().map(simulated)), ["sv.test"]);
    assert_eq!(rig.pass([from(2, sv_frame(&[sample(0)]))]), ["sv.two_publishers"]);
    rig.wait(2 * SECOND);
    assert!(rig.alerts().contains(&"sv.timeout"));
}

#[test]
fn second_copies_are_normal_but_do_not_hide_a_frozen_count() {
    for wrap in [over_prp, over_hsr] {
        let mut rig = Rig::sv("");
        let counts = (3990..4000).chain(0..10);
        let late = counts.clone().skip(3).zip(counts).flat_map(<[u16; 2]>::from);
        assert_eq!(rig.pass(samples(late).into_iter().map(wrap)), QUIET);
        assert_eq!(rig.pass(samples([9; 1100]).into_iter().map(wrap)), ["sv.timeout"]);
    }
}
