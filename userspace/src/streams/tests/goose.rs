use super::*;
use crate::wire::goose::Pdu;

const MAX: u32 = u32::MAX;

#[test]
fn each_break_in_the_numbers_has_its_alert() {
    let cases: [(&[_], &[&str]); 12] = [
        (&[(7, 3), (7, 4), (8, 0), (8, 1), (9, 1), (9, 2)], &[]),
        (&[(7, MAX), (7, 0), (7, 1)], &[]),
        (&[(7, MAX), (7, 1), (7, 2)], &[]),
        (&[(MAX, 5), (1, 0), (2, 0)], &[]),
        (&[(MAX, 5), (0, 0), (1, 0)], &[]),
        (&[(7, 3), (7, 6), (7, 7)], &["goose.sq_num_jump"]),
        (&[(7, 3), (8, 2), (8, 3)], &["goose.sq_num_jump"]),
        (&[(7, 3), (7, 1), (7, 4)], &["goose.sq_num_back"]),
        (&[(7, 3), (9, 0), (9, 1)], &["goose.st_num_jump"]),
        (&[(7, 3), (6, 0), (7, 4)], &["goose.st_num_back"]),
        (&[(7, 3), (1, 0), (1, 1), (2, 0)], &["goose.restarted"]),
        (&[(1, 90), (1, 0), (1, 1)], &["goose.restarted"]),
    ];
    for (positions, alerts) in cases {
        assert_eq!(Rig::goose("").pass(trips(positions)), alerts, "{positions:?}");
    }
}

#[test]
fn a_forged_high_state_is_one_alert_and_the_publisher_goes_on() {
    let frames = trips(&[(7, 3), (MAX - 9, 0), (MAX - 9, 1), (7, 4), (8, 0), (8, 1)]);
    assert_eq!(Rig::goose("").pass(frames), ["goose.st_num_jump"]);
}

#[test]
fn data_may_change_only_with_the_state() {
    let opened =
        |st_num, sq_num| goose_frame(&Pdu { all_data: &[0x83, 1, 1], ..trip(st_num, sq_num) });
    let after = |frame| Rig::goose("").pass([goose_frame(&trip(7, 3)), frame]);
    assert_eq!(after(opened(8, 0)), QUIET);
    assert_eq!(after(opened(7, 4)), ["goose.data_changed"]);
    assert_eq!(after(opened(7, 3)), ["goose.data_changed"]);
    assert_eq!(after(over_prp(opened(7, 3))), ["goose.data_changed"]);
}

#[test]
fn identity_is_denied_against_the_rule_and_an_alert_against_the_past() {
    let keys = "conf_rev = 1\ndat_set = 'F1PROT/LLN0$Trips'";
    let revised = goose_frame(&Pdu { conf_rev: 2, ..trip(1, 1) });
    let other_set = goose_frame(&Pdu { dat_set: b"other", ..trip(1, 1) });
    let stranger = goose_frame(&Pdu { gocb_ref: b"other", ..trip(1, 1) });
    let mut rig = Rig::goose(keys);
    assert_eq!(rig.pass(trips(&[(1, 0)])), QUIET);
    assert_eq!(rig.offer(&revised), Some("goose.wrong_revision"));
    assert_eq!(rig.offer(&other_set), Some("goose.wrong_data_set"));
    assert_eq!(rig.offer(&stranger), Some("goose.wrong_reference"));
    assert_eq!(rig.pass(trips(&[(1, 1)])), QUIET);
    for frame in [revised, other_set] {
        assert_eq!(Rig::goose("").pass([goose_frame(&trip(1, 0)), frame]), ["goose.reconfigured"]);
    }
}

#[test]
fn the_time_to_live_runs_out_once_whether_or_not_a_poll_comes_first() {
    let mut rig = Rig::goose("");
    rig.pass(trips(&[(1, 0)]));
    rig.wait(1990 * MILLISECOND);
    assert_eq!(rig.pass(trips(&[(1, 1)])), QUIET);
    rig.wait(1990 * MILLISECOND);
    assert_eq!(rig.alerts(), QUIET);
    rig.wait(30 * MILLISECOND);
    assert_eq!(rig.alerts(), ["goose.timeout"]);
    rig.wait(100 * SECOND);
    assert_eq!(rig.pass(trips(&[(1, 2)])), QUIET);
    rig.now += 3 * SECOND;
    assert_eq!(rig.offer(&goose_frame(&trip(1, 3))), None);
    assert_eq!(rig.alerts(), ["goose.timeout"]);
}

#[test]
fn a_flag_that_stays_set_is_raised_once_a_minute() {
    type Flag = fn(Pdu) -> Vec<u8>;
    let cases: [(Flag, _); 3] = [
        (|pdu| goose_frame(&Pdu { test: true, ..pdu }), "goose.test"),
        (|pdu| simulated(goose_frame(&pdu)), "goose.test"),
        (|pdu| goose_frame(&Pdu { nds_com: true, ..pdu }), "goose.needs_commissioning"),
    ];
    for (flagged, alert) in cases {
        let (mut rig, mut alerts) = (Rig::goose(""), Vec::new());
        for second in 0..100 {
            rig.wait(SECOND);
            alerts.extend(rig.pass([flagged(trip(1, second))]));
        }
        assert_eq!(alerts, [alert; 2]);
        assert_eq!(Rig::goose("supervise = false").pass([flagged(trip(1, 0))]), QUIET);
    }
}

#[test]
fn a_second_publisher_is_an_alert_and_a_replacement_is_not() {
    let mut rig = Rig::goose("");
    let both = (0..9).flat_map(|n| [goose_frame(&trip(7, n)), from(2, goose_frame(&trip(90, n)))]);
    assert_eq!(rig.pass(both), ["goose.two_publishers"]);
    for sq_num in 9..200 {
        rig.wait(SECOND);
        assert_eq!(rig.pass(trips(&[(7, sq_num)])), QUIET, "the rival's silence is no timeout");
    }
    rig.wait(10 * SECOND);
    assert_eq!(rig.pass([from(3, goose_frame(&trip(1, 0)))]), ["goose.timeout"]);
}

#[test]
fn a_flood_of_sources_does_not_push_out_the_publisher() {
    let mut rig = Rig::goose("");
    rig.pass(trips(&[(7, 0)]));
    rig.pass((2..200).map(|device| from(device, goose_frame(&trip(1, 0)))));
    assert_eq!(rig.pass(trips(&[(7, 5)])), ["goose.sq_num_jump"]);
}

#[test]
fn second_copies_are_normal_and_an_old_frame_is_not() {
    let late = [(7, 0), (7, 0), (7, 1), (8, 0), (7, 1), (8, 1), (8, 0), (8, 1), (8, 2)];
    for wrap in [over_prp, over_hsr] {
        let mut rig = Rig::goose("");
        assert_eq!(rig.pass(trips(&late).into_iter().map(wrap)), QUIET);
        rig.wait(SECOND);
        assert_eq!(rig.pass([wrap(goose_frame(&trip(7, 1)))]), ["goose.st_num_back"]);
    }
    let mut rig = Rig::goose("");
    assert_eq!(rig.pass(trips(&[(7, 0), (7, 0), (7, 1), (7, 1)])), QUIET);
    rig.wait(SECOND);
    assert_eq!(rig.pass(trips(&[(7, 1)])), ["goose.sq_num_back"]);
}
