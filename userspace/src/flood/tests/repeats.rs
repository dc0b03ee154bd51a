//! Telling an event that is offered again from a new one like it.

use super::*;

/// Changes of one binary input, with no times.
fn changes(control: &str, states: &[u8]) -> String {
    let points = states.iter().map(|state| format!("00{:02x}", state << 7 | 1));
    format!("{control} 82 0000 02 01 17 {:02x} {}", states.len(), points.collect::<String>())
}

/// Has the first response held, delivered and confirmed late. Returns how many events of the second
/// are taken for new.
fn new_after_a_late_confirm(first: &str, pause: Nanos, second: &str) -> u64 {
    let mut rig = Rig::new();
    rig.relay(&changes("d0", &[0; 6]));
    rig.relay(&events("d1 82", 100..106));
    assert_eq!(rig.relay(first), NOTHING);
    assert_eq!(rig.wait(WINDOW).len(), 1);
    assert_eq!(rig.master("d2 00"), [to_relay("d2 00")]);
    let before = rig.status().events;
    rig.wait(pause);
    rig.relay(second);
    rig.status().events - before
}

#[test]
fn a_retry_is_passed_on_only_when_the_master_has_long_been_silent() {
    let mut rig = Rig::new();
    let response = events("f0 82", 0..6);
    rig.relay(&response);
    assert_eq!(rig.relay(&response), NOTHING);
    rig.wait(2 * SECOND);
    assert_eq!(rig.relay(&response), [to_master(&response)]);
    assert_eq!(rig.master("d0 00"), [to_relay("d0 00")]);
    assert_eq!(rig.relay(&response), [to_relay("d0 00")], "the confirm was lost");
    assert_eq!(rig.status().events, 6);
}

#[test]
fn like_events_after_a_prompt_confirm_are_new() {
    let mut rig = Rig::new();
    for sequence in 0..3 {
        let response = changes(&format!("f{sequence}"), &[1]);
        assert_eq!(rig.relay(&response), [to_master(&response)]);
        rig.master(&format!("d{sequence} 00"));
        rig.wait(SECOND);
    }
}

#[test]
fn the_next_response_shows_whether_a_late_confirm_was_heard() {
    let timed = |control: &str| {
        format!("{control} 82 0000 02 02 17 02 00 81 010000000000 00 01 020000000000")
    };
    let relative = |control: &str, base: u8, offset: u8| {
        format!(
            "{control} 82 0000 33 01 07 01 {base:02x}0000000000 02 03 17 01 00 81 {offset:02x}00"
        )
    };
    let cases = [
        (events("f2 82", 0..3), 0, events("f3 82", 0..5), 2),
        (events("f2 82", 0..3), 0, events("f3 82", 3..5), 2),
        (timed("f2"), 0, timed("f3"), 0),
        (relative("f2", 5, 4), 0, relative("f3", 9, 0), 0),
        (relative("f2", 5, 4), 0, relative("f3", 9, 4), 1),
        // A point does not change to the state that it has, unless events are forced.
        (changes("f2", &[1]), SECOND, changes("f3", &[1]), 0),
        (changes("f2", &[1]), 0, changes("f3", &[1]), 1),
        // A chattering contact does repeat itself.
        (changes("f2", &[1, 0]), SECOND, changes("f3", &[1, 0, 1]), 3),
    ];
    for (first, pause, second, expected) in cases {
        assert_eq!(new_after_a_late_confirm(&first, pause, &second), expected, "{first}, {second}");
    }
}

#[test]
fn a_new_connection_goes_on_where_the_old_one_was() {
    for is_closed in [true, false] {
        let mut rig = Rig::new();
        rig.relay(&events("f5 82", 0..9));
        rig.master("d5 00");
        let mut old = rig.reconnect();
        if is_closed {
            old.close(rig.now, &mut rig.record);
        }
        rig.wait(WINDOW);
        assert_eq!(rig.relay(&events("f0 82", 0..10)), [to_master(&events("f0 82", 6..10))]);
        old.close(rig.now, &mut rig.record);
        assert_eq!(rig.master("d0 00"), [to_relay("d0 00")]);
        assert_eq!(rig.alerts("flood.stranded"), 0);
    }
}

#[test]
fn after_a_restart_old_events_still_arrive_and_like_ones_are_new() {
    let mut rig = Rig::new();
    rig.relay(&events("f5 82", 0..8));
    rig.master("d5 00");
    assert_eq!(rig.relay("f0 82 8000"), [to_master("f6 82 8000")]);
    rig.master("d6 00");
    rig.relay(&events("f1 82", 0..2));
    assert_eq!((rig.status().events, rig.status().held), (10, 4));
}

#[test]
fn a_restart_bit_that_nobody_clears_is_no_restart() {
    let mut rig = Rig::new();
    let restarted = |header| events(header, 0..8).replacen("0000", "8000", 1);
    rig.relay(&restarted("f5 82"));
    rig.master("d5 00");
    rig.master("c0 0d");
    rig.relay("c0 81 0001");
    rig.relay(&restarted("f6 82"));
    assert_eq!(rig.status().events, 8);
}

#[test]
fn an_event_that_the_source_has_dropped_hides_no_later_one() {
    let mut rig = Rig::new();
    rig.relay(&changes("d0", &[0; 6]));
    for (control, states) in [("f1", [1]), ("f2", [0]), ("f3", [1])] {
        rig.relay(&changes(control, &states));
    }
    assert_eq!(rig.status().held, 3);
}
