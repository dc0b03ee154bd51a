//! Polls, and the responses to them.

use super::*;

const CLASS_1: &str = "3c 02 06";
const CLASS_0: &str = "3c 01 06";
/// Two analog inputs.
const VALUES: &str = "1e 04 00 0001 1111 2222";

fn poll(rig: &mut Rig, sequence: u8, headers: &str) {
    let read = format!("c{sequence:x} 01 {headers}");
    assert_eq!(rig.master(&read), [to_relay(&read)]);
}

#[test]
fn a_response_of_several_fragments_within_the_share_passes_as_it_is() {
    let mut rig = Rig::new();
    poll(&mut rig, 15, &format!("{CLASS_1} {CLASS_0}"));
    for (response, confirm) in [(events("af 81", 0..3), "cf 00"), (events("20 81", 3..5), "c0 00")]
    {
        assert_eq!(rig.relay(&response), [to_master(&response)]);
        assert_eq!(rig.master(confirm), [to_relay(confirm)]);
    }
    let last = format!("41 81 0000 {VALUES}");
    assert_eq!(rig.relay(&last), [to_master(&last)]);
}

#[test]
fn every_poll_is_answered_at_once_with_what_the_share_allows() {
    let mut rig = Rig::new();
    poll(&mut rig, 0, &format!("{CLASS_1} {CLASS_0}"));
    assert_eq!(
        rig.relay(&(events("e0 81", 0..9) + VALUES)),
        [to_master(&(events("e0 81", 0..6) + VALUES))]
    );
    assert_eq!(rig.master("c0 00"), NOTHING);

    // More events are ready, but the master need not hurry back for them.
    poll(&mut rig, 1, CLASS_1);
    assert_eq!(
        rig.relay(&events("a1 81", 0..10).replacen("0000", "0200", 1)),
        [to_master("c1 81 0000")]
    );
    assert_eq!(rig.wait(WINDOW), NOTHING, "this source sends nothing unasked");

    poll(&mut rig, 2, CLASS_1);
    assert_eq!(rig.relay(&events("e2 81", 0..11)), [to_master(&events("e2 81", 6..11))]);
    assert_eq!(rig.master("c2 00"), [to_relay("c2 00")]);
    assert_eq!(rig.status().events, 11);
}

#[test]
fn an_integrity_poll_gets_the_values_that_lie_behind_held_events() {
    let mut rig = Rig::new();
    poll(&mut rig, 4, &format!("{CLASS_1} {CLASS_0}"));
    assert_eq!(rig.relay(&(events("a4 81", 0..9) + VALUES)), [to_master(&events("a4 81", 0..6))]);
    assert_eq!(rig.master("c4 00"), [to_relay(&format!("c5 01 {CLASS_0}"))]);
    assert_eq!(
        rig.relay(&format!("a5 81 0000 {VALUES}")),
        [to_master(&format!("25 81 0000 {VALUES}"))]
    );
    assert_eq!(rig.master("c5 00"), [to_relay("c5 00")]);
    let last = format!("46 81 0000 {VALUES}");
    assert_eq!(rig.relay(&last), [to_master(&last)]);
    assert_eq!(rig.status().held, 3);
}

#[test]
fn a_repeated_read_gets_the_same_piece_and_is_not_charged() {
    let mut rig = Rig::new();
    for _ in 0..2 {
        poll(&mut rig, 0, CLASS_1);
        assert_eq!(rig.relay(&events("e0 81", 0..9)), [to_master(&events("e0 81", 0..6))]);
    }
    assert_eq!(rig.relay(&events("e0 81", 0..9)), NOTHING, "nobody asked for this copy");
}

#[test]
fn a_piece_that_the_master_never_confirmed_is_sent_again() {
    let mut rig = Rig::new();
    for sequence in 0..2 {
        poll(&mut rig, sequence, CLASS_1);
        let response = events(&format!("e{sequence} 81"), 0..3);
        assert_eq!(rig.relay(&response), [to_master(&response)]);
    }
    assert_eq!(rig.master("c0 00"), NOTHING);
    assert_eq!(rig.master("c1 00"), [to_relay("c1 00")]);
}

#[test]
fn events_that_ask_for_no_confirm_wait_for_later_polls() {
    let mut rig = Rig::new();
    poll(&mut rig, 0, CLASS_1);
    assert_eq!(rig.relay(&events("c0 81", 0..9)), [to_master(&events("c0 81", 0..6))]);
    rig.wait(WINDOW);
    poll(&mut rig, 1, CLASS_1);
    assert_eq!(rig.relay("c1 81 0000"), [to_master(&events("c1 81", 6..9))]);
}

#[test]
fn a_poll_that_is_deferred_behind_a_held_response_neither_hangs_nor_doubles() {
    let mut rig = Rig::new();
    let burst = events("f0 82", 0..9);
    rig.relay(&burst);
    rig.master("d0 00");
    // The error that one request earns is not repeated in what the limiter sends later.
    rig.master("c2 17");
    assert_eq!(rig.relay("c2 81 0001"), [to_master("c2 81 0001")]);
    poll(&mut rig, 3, CLASS_1);
    assert_eq!(rig.wait(250 * MILLISECOND), [to_master("c3 81 0000")]);
    assert_eq!(rig.relay(&burst), NOTHING);
    assert_eq!(rig.wait(WINDOW), [to_master(&events("f1 82", 6..9))]);
    assert_eq!(rig.master("d1 00"), [to_relay("d0 00")]);

    // The source answers at last, to a master that has moved on.
    assert_eq!(rig.relay(&events("e3 81", 9..11)), [to_master(&events("f2 82", 9..11))]);
    assert_eq!(rig.master("d2 00"), [to_relay("c3 00")]);
}

#[test]
fn a_deferred_read_of_present_values_is_left_to_the_source() {
    let mut rig = Rig::new();
    rig.relay(&events("f0 82", 0..9));
    rig.master("d0 00");
    poll(&mut rig, 3, &format!("{CLASS_1} {CLASS_0}"));
    assert_eq!(rig.wait(5 * SECOND), NOTHING);
    let answer = rig.relay(&(events("e3 81", 0..9) + VALUES));
    assert_eq!(answer, [to_master(&format!("c3 81 0000 {VALUES}"))]);
}

#[test]
fn once_unsolicited_responses_are_disabled_held_events_wait_for_a_poll() {
    let mut rig = Rig::new();
    rig.relay(&events("f0 82", 0..9));
    rig.master("d0 00");
    rig.master(&format!("c1 15 {CLASS_1}"));
    assert_eq!(rig.relay("c1 81 0000"), [to_master("c1 81 0000")]);
    assert_eq!(rig.wait(WINDOW), NOTHING);
    poll(&mut rig, 2, CLASS_1);
    assert_eq!(rig.wait(SECOND), [to_master(&events("e2 81", 6..9))]);
    assert_eq!(rig.master("c2 00"), [to_relay("d0 00")]);
}

#[test]
fn events_in_the_answer_to_a_control_are_counted_and_do_not_delay_it() {
    let mut rig = Rig::new();
    let control = "29 02 17 01 03 f401 00";
    rig.master(&format!("c1 05 {control}"));
    let answer = rig.relay(&(events("c1 81", 0..50) + control));
    assert_eq!(answer, [to_master(&(events("c1 81", 0..6) + control))]);
}
