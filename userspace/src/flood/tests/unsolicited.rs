//! Unsolicited responses.

use super::*;

#[test]
fn within_the_share_everything_passes_as_it_is() {
    let mut rig = Rig::new();
    for (response, confirm) in [("f7 82 8000".into(), "d7 00"), (events("f8 82", 0..4), "d8 00")] {
        assert_eq!(rig.relay(&response), [to_master(&response)]);
        assert_eq!(rig.master(confirm), [to_relay(confirm)]);
    }
    assert_eq!(
        rig.status().to_string(),
        "relay 0 to 192.0.2.1: normal, share 4, rate 0.4/s, 0 held, 0 of 4 events delayed"
    );
    assert!(rig.record.events.is_empty());
}

#[test]
fn a_burst_is_split_and_confirmed_only_when_all_of_it_is() {
    let mut rig = Rig::new();
    let burst = events("fe 82", 0..14);
    assert_eq!(rig.relay(&burst), [to_master(&events("fe 82", 0..6))]);
    assert_eq!(rig.master("de 00"), NOTHING);
    assert_eq!(rig.master("de 00"), NOTHING, "a second confirm is not the source's either");
    assert_eq!(rig.wait(WINDOW - 1), NOTHING);
    assert_eq!(rig.relay(&burst), NOTHING);
    let SourceStatus { state, held, events: count, delayed, .. } = rig.status();
    assert_eq!((state, held, count, delayed), (State::Paced, 8, 14, 8));

    assert_eq!(rig.wait(1), [to_master(&events("ff 82", 6..12))]);
    assert_eq!(rig.master("df 00"), NOTHING);
    assert_eq!(rig.wait(WINDOW), [to_master(&events("f0 82", 12..14))]);
    assert_eq!(rig.master("de 00"), NOTHING, "the wrong number");
    assert_eq!(rig.master("d0 00"), [to_relay("de 00")]);

    // Each leg goes on from its own number.
    assert_eq!(rig.relay(&events("ff 82", 14..15)), [to_master(&events("f1 82", 14..15))]);
    assert_eq!(rig.master("d1 00"), [to_relay("df 00")]);
    assert_eq!(rig.relay("f0 82 8000"), [to_master("f2 82 8000")]);
    assert_eq!(rig.master("d2 00"), [to_relay("d0 00")]);
    assert_eq!(rig.alerts("flood.held"), 1);
}

#[test]
fn each_piece_has_the_common_time_and_keeps_the_order_of_types() {
    let mut rig = Rig::with(1, "buffer = 2", false);
    let (time, later) = ("33 01 07 01 010203040506", "33 02 07 01 111213141516");
    let response = format!(
        "f0 82 0000 {time} 02 03 28 0300 0100 81 0a00 0200 01 0b00 0300 81 0c00 \
         20 02 17 01 09 01 3412 {later} 04 03 17 01 05 41 0d00"
    );
    let first = format!("f0 82 0000 {time} 02 03 28 0200 0100 81 0a00 0200 01 0b00");
    assert_eq!(rig.relay(&response), [to_master(&first)]);
    rig.master("d0 00");
    let second = format!(
        "f1 82 0000 {time} 02 03 28 0100 0300 81 0c00 20 02 17 01 09 01 3412 \
         {later} 04 03 17 01 05 41 0d00"
    );
    assert_eq!(rig.wait(WINDOW), [to_master(&second)]);
}

#[test]
fn present_values_sent_unasked_are_paced_too() {
    let mut rig = Rig::with(1, "buffer = 2", false);
    let bits = |index: u8, value: u8| format!("01 01 00 {index:02x}{index:02x} {value:02x}");
    let first = format!("d0 82 0000 {} {}", bits(4, 1), bits(5, 0));
    assert_eq!(rig.relay("d0 82 0000 01 01 00 0406 05"), [to_master(&first)]);
    assert_eq!(rig.wait(WINDOW), [to_master(&format!("d1 82 0000 {}", bits(6, 1)))]);
}

#[test]
fn points_that_were_only_counted_keep_their_indexes_when_they_are_split() {
    let mut rig = Rig::with(1, "buffer = 2", false);
    let first = "d0 82 0000 1e 04 00 0000 0a00 1e 04 00 0101 0b00";
    assert_eq!(rig.relay("d0 82 0000 1e 04 07 03 0a00 0b00 0c00"), [to_master(first)]);
    assert_eq!(rig.wait(WINDOW), [to_master("d1 82 0000 1e 04 00 0202 0c00")]);
}

#[test]
fn types_have_their_own_buffers_and_share_the_poll() {
    let response = |kind: &str, count: usize| {
        format!("d0 82 0000 {kind} 17 {count:02x} {}", "00 01 0000".repeat(count))
    };
    let keys = "buffer = 10\nbuffers = { counter = 3, analog = 'latest' }\nper_poll = 8";
    let mut rig = Rig::with(1, keys, false);
    let mut passes = |kind: &str| (rig.relay(&response(kind, 7))[0].1.len() / 2 - 8) / 4;
    assert_eq!([passes("20 02"), passes("20 02"), passes("6f 03")], [7, 7, 7]);
    assert_eq!(passes("16 02"), 1, "the poll has room for one more");
    assert_eq!(rig.wait(WINDOW).len(), 1);
    assert_eq!((rig.status().held, rig.status().share), (3, 2));
}

#[test]
fn a_flood_leaves_the_other_source_its_reserve_at_once() {
    let mut rig = Rig::new();
    rig.relay(&events("d0 82", 0..200));
    rig.source = 1;
    assert_eq!(rig.relay(&events("f0 82", 0..4)), [to_master(&events("f0 82", 0..4))]);
}

#[test]
fn a_source_that_awaits_no_confirm_is_pushed_back_but_not_over_a_control() {
    let mut rig = Rig::new();
    let mut sent = 0;
    while sent < 3000 && rig.stages[0].is_ready_for(End::Server) {
        rig.relay(&events("d0 82", sent..sent + 100));
        sent += 100;
    }
    assert_eq!(sent, 2000);
    assert!(rig.stages[0].is_ready_for(End::Client));

    let control = "29 02 17 01 03 f401 00";
    let [request, response] = ["c1 05", "c1 81 0000"].map(|header| format!("{header} {control}"));
    assert_eq!(rig.master(&request), [to_relay(&request)]);
    assert!(rig.stages[0].is_ready_for(End::Server));
    assert_eq!(rig.relay(&response), [to_master(&response)]);
    assert!(!rig.stages[0].is_ready_for(End::Server));
    rig.master(&request);
    rig.wait(5 * SECOND);
    assert!(!rig.stages[0].is_ready_for(End::Server), "the answer never came");

    // Datagrams come all the same.
    (0..200).for_each(|_| drop(rig.relay(&events("d0 82", 0..100))));
    assert!((14_000..16_000).contains(&rig.status().held), "{}", rig.status());
    assert_eq!(rig.record.tally.denied["flood.backlog_full"], 68);
    rig.stages[0].close(rig.now, &mut rig.record);
    assert_eq!(rig.alerts("flood.stranded"), 1);
}

#[test]
fn events_cannot_hide_behind_an_unknown_object() {
    let mut rig = Rig::new();
    assert_eq!(rig.relay("f0 82 0000 c8 01 17 01 00 16 01 17 01 00 01 00000000"), NOTHING);
    assert_eq!(rig.record.tally.denied["flood.uncountable"], 1);
}

#[test]
fn neither_a_reload_nor_a_new_connection_renews_the_share() {
    let mut rig = Rig::new();
    rig.relay(&events("d0 82", 0..6));
    rig.limiter.reconfigure(&rig.setup);
    rig.reconnect().close(rig.now, &mut rig.record);
    assert_eq!(rig.relay(&events("d0 82", 6..8)), NOTHING);

    rig.limiter.reconfigure(&fixture::setup(2, "buffer = 20\ndrained_every = '10s'"));
    assert_eq!(rig.wait(SECOND), [to_master(&events("d0 82", 6..8))]);
}

#[test]
fn monitoring_passes_everything_and_reports_what_would_wait() {
    let mut rig = Rig::with(2, "buffer = 10", true);
    for response in [events("f0 82", 0..14), events("f0 82", 0..14), events("f1 82", 0..15)] {
        assert_eq!(rig.relay(&response), [to_master(&response)]);
    }
    assert_eq!(rig.master("d1 00"), [to_relay("d1 00")]);
    let SourceStatus { state, held, events, delayed, .. } = rig.status();
    assert_eq!((state, held, events, delayed), (State::Paced, 9, 15, 9));
    assert_eq!(rig.wait(2 * WINDOW), NOTHING);
    assert_eq!((rig.status().state, rig.status().held), (State::Normal, 0));
    assert_eq!(rig.alerts("flood.held"), 1);
}
