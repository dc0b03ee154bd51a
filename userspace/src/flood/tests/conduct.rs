//! The overflow rule, and the throttle.

use super::*;
use crate::policy::Transport;

/// Has the aggregator answer its control centre, with or without IIN2.3.
fn answer(rig: &mut Rig, responses: &[&str]) {
    let (client, server) = ("192.0.2.99:1024".parse().unwrap(), "192.0.2.1:20000".parse().unwrap());
    let flow =
        Flow { client, server, transport: Transport::Tcp, client_port: None, passive: false };
    let mut watch = rig.limiter.stage(&rig.setup, &flow).unwrap();
    for response in responses {
        let mut turn = Turn::new(rig.now, &mut rig.record);
        watch.receive(End::Server, Fragment::new(1, 99, bytes(response)), &mut turn);
        assert_eq!(shown(turn.sent), [to_master(response)]);
    }
}

const THREE_OVERFLOWS: [&str; 3] = ["c0 81 0008", "c1 81 0008", "c2 81 0008"];

#[test]
fn three_overflows_in_a_row_quarantine_the_flooder_until_it_calms_down() {
    // The policy overstates the buffer, so the flood is within its share.
    let mut rig = Rig::with(2, "buffer = 1000", false);
    rig.relay(&events("d0 82", 0..100));
    answer(&mut rig, &["c0 81 0008", "c1 81 0008", "c2 81 0000", "c3 81 0008", "c4 81 0008"]);
    answer(&mut rig, &["80 81 0008", "01 81 0008", "42 81 0008", "c3 81 0008", "c3 81 0008"]);
    assert_eq!(rig.status().state, State::Normal);
    answer(&mut rig, &THREE_OVERFLOWS);
    assert_eq!((rig.status().state, rig.alerts("flood.quarantined")), (State::Quarantined, 1));

    rig.source = 1;
    assert_eq!(rig.relay(&events("d0 82", 0..5)).len(), 1);
    rig.source = 0;
    for _ in 0..4 {
        assert_eq!(rig.wait(WINDOW), NOTHING);
        assert_eq!(rig.relay(&events("d0 82", 0..60)), NOTHING);
    }
    assert_eq!(rig.wait(3 * WINDOW - 1), NOTHING);
    assert!(!rig.wait(SECOND).is_empty());
    assert_eq!(rig.status().held, 0);
    assert!(rig.record.events.iter().any(|event| event.name == "flood.calm"));
}

#[test]
fn an_overflow_is_not_blamed_on_a_quiet_source() {
    let mut rig = Rig::with(2, "buffer = 50", false);
    rig.relay(&events("d0 82", 0..6));
    answer(&mut rig, &THREE_OVERFLOWS);
    assert_eq!((rig.status().state, rig.alerts("flood.overflow")), (State::Normal, 1));
}

#[test]
fn a_source_that_keeps_flooding_is_throttled_and_one_long_burst_is_not() {
    let mut rig = Rig::new();
    rig.relay(&events("d0 82", 0..40));
    rig.wait(4 * WINDOW);
    assert_eq!((rig.status().state, rig.limiter.throttled(rig.now)), (State::Paced, vec![]));
    rig.relay(&events("d1 82", 40..42));
    assert_eq!(rig.status().state, State::Paced);
    rig.relay(&events("d2 82", 42..45));
    assert_eq!(rig.limiter.throttled(rig.now), [("192.0.2.10".parse().unwrap(), 100)]);
    assert_eq!((rig.status().state, rig.alerts("flood.throttled")), (State::Throttled, 1));
    rig.wait(4 * WINDOW);
    assert_eq!((rig.status().state, rig.limiter.throttled(rig.now)), (State::Normal, vec![]));
}
