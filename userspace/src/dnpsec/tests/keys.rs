//! Agreeing keys, replacing them, and doing without.

use super::*;
use crate::dnpsec::testing::setup;
use crate::keys::testing::peer_keys;
use crate::stage::End;

#[test]
fn no_frame_is_lost_or_reordered_through_a_hundred_sessions() {
    for rule in [TCP, UDP] {
        let mut pair = Pair::working(&format!("{rule}[link]\nrekey_every = '100ms'"));
        let frames =
            |side| Vec::from_iter((0..4000u16).map(|n| link_frame(side, &n.to_be_bytes())));
        for (request, response) in frames(0).iter().zip(&frames(1)) {
            pair.send(MASTER_SIDE, request);
            pair.send(OUTSTATION_SIDE, response);
            pair.run(3 * MILLISECOND);
        }
        for side in SIDES {
            assert!(pair.take(1 - side) == frames(side));
            assert!((100..130).contains(&pair.status(side).sessions), "{:?}", pair.status(side));
            assert_eq!(pair.denied(side), []);
        }
    }
}

#[test]
fn keys_are_agreed_over_a_satellite_path() {
    let mut pair = Pair::new(TCP);
    pair.path = Box::new(|_| vec![400 * MILLISECOND]);
    pair.exchange(5 * SECOND);
    assert_eq!(SIDES.map(|side| pair.status(side).sessions), [1, 1]);
}

#[test]
fn the_loss_of_any_one_datagram_of_the_handshake_loses_no_link_frame() {
    let count = Pair::working(UDP).recorded.iter().take_while(|(_, it)| it[3] != 0x2f).count();
    assert!(count >= 9);
    for lost in 0..count {
        let (mut pair, mut number) = (Pair::new(UDP), 0..);
        pair.path = Box::new(move |_| Vec::from_iter((number.next() != Some(lost)).then_some(1)));
        pair.exchange(SECOND);
    }
}

#[test]
fn after_either_end_restarts_or_forgets_a_udp_flow_the_next_frame_crosses_and_old_ones_do_not() {
    for (side, forget) in SIDES.into_iter().flat_map(|side| [(side, false), (side, true)]) {
        for first in SIDES {
            let mut pair = Pair::working(UDP);
            pair.run(SECOND);
            let recorded = pair.recorded.clone();
            let held = pair.intercept(side, b"held back");
            if forget {
                pair.close(side)
            } else {
                pair.restart(side)
            }
            pair.run(10 * MILLISECOND);
            pair.send(first, &link_frame(first, b"next"));
            pair.run(20 * MILLISECOND);
            assert_eq!(pair.take(1 - first), [link_frame(first, b"next")], "{side} {first}");

            pair.inject(1 - side, &held);
            recorded.iter().for_each(|(from, frame)| pair.inject(1 - from, frame));
            pair.exchange(2 * MILLISECOND);
        }
    }
}

#[test]
fn a_frame_that_may_have_been_delivered_before_a_restart_is_not_sent_again() {
    let mut pair = Pair::working(UDP);
    pair.path = Box::new(|from| Vec::from_iter((from == MASTER_SIDE).then_some(MILLISECOND)));
    pair.send(MASTER_SIDE, &link_frame(MASTER_SIDE, b"operate"));
    pair.run(2 * MILLISECOND);
    assert_eq!(pair.take(OUTSTATION_SIDE).len(), 1);
    pair.restart(OUTSTATION_SIDE);
    pair.path = Box::new(|_| vec![MILLISECOND]);
    pair.run(15 * SECOND);
    assert_eq!(pair.status(OUTSTATION_SIDE).conversations, 1, "silence leads to a new session");
    assert!(pair.take(OUTSTATION_SIDE).is_empty());
    assert_eq!(pair.sides[MASTER_SIDE].record.tally.alerts["dnpsec.unacknowledged"], 1);
}

#[test]
fn nor_is_one_that_another_conversation_can_still_open() {
    let mut pair = Pair::working(UDP);
    let first = pair.sides[OUTSTATION_SIDE].stage.take();
    pair.send(MASTER_SIDE, &link_frame(MASTER_SIDE, b"operate"));
    pair.run(SECOND);
    assert_eq!(pair.status(MASTER_SIDE).sessions, 2);
    assert!(first.is_some() && pair.take(OUTSTATION_SIDE).is_empty());
}

#[test]
fn the_shared_key_is_replaced_under_an_open_connection() {
    for first in SIDES {
        let mut pair = Pair::working(TCP);
        for side in [first, 1 - first] {
            pair.sides[side].tunnels.reconfigure(&setup(side, TCP, peer_keys(2)));
            (0..20).for_each(|_| pair.exchange(500 * MILLISECOND));
            let status = pair.status(first);
            assert!(status.ready);
            assert_eq!(status.problem.is_some(), side == first, "{status:?}");
        }
        assert_eq!(SIDES.map(|side| pair.status(side).sessions), [2, 2]);
    }
}

#[test]
fn with_a_wrong_key_both_ends_say_so_until_it_is_put_right() {
    let mut pair = Pair::of([setup(0, TCP, peer_keys(1)), setup(1, TCP, peer_keys(2))]);
    assert!(pair.status(MASTER_SIDE).ready, "nothing has failed yet");
    pair.send(MASTER_SIDE, &link_frame(MASTER_SIDE, b"read"));
    pair.run(5 * SECOND);
    assert!(pair.denied(MASTER_SIDE).contains(&("dnpsec.no_key", 1)));
    for side in SIDES {
        let (status, expected) =
            (pair.status(side), format!("bay{} has a different shared key", 2 - side));
        assert!(!status.ready && status.to_string().contains(&expected), "{status}");
        let events = &pair.sides[side].record.events;
        let mut notes = events.iter().filter(|event| event.name == "dnpsec.failed");
        assert!(notes.next().unwrap().detail.message.contains(&expected) && notes.next().is_none());
        pair.close(side);
    }
    pair.sides[1].tunnels.reconfigure(&setup(1, TCP, peer_keys(1)));
    pair.exchange(SECOND);
    assert!(SIDES.into_iter().all(|side| pair.status(side).ready));
}

#[test]
fn without_keys_the_queue_is_bounded_and_every_frame_is_accounted_for() {
    for is_answered in [true, false] {
        let mut pair = Pair::new(TCP);
        pair.path = Box::new(move |_| Vec::from_iter(is_answered.then_some(MILLISECOND)));
        let frames =
            Vec::from_iter((0..1000u16).map(|n| link_frame(0, &n.to_be_bytes().repeat(125))));
        pair.send(MASTER_SIDE, &frames.concat());
        assert!(!pair.sides[MASTER_SIDE].stage.as_ref().unwrap().is_ready_for(End::Client));
        pair.run(5 * SECOND);
        let delivered = pair.take(OUTSTATION_SIDE);
        assert!(if is_answered {
            (400..525).contains(&delivered.len())
        } else {
            delivered.is_empty()
        });
        assert!(frames.starts_with(&delivered));
        assert_eq!(pair.denied(MASTER_SIDE), [("dnpsec.no_key", 1000 - delivered.len() as u64)]);
        assert_eq!(pair.status(MASTER_SIDE).ready, is_answered);
        assert_eq!(pair.sides[MASTER_SIDE].resets, usize::from(!is_answered));
    }
}

#[test]
fn a_far_end_that_falls_silent_is_reported_and_found_again() {
    let mut pair = Pair::working(UDP);
    pair.path = Box::new(|_| vec![]);
    pair.send(MASTER_SIDE, &link_frame(MASTER_SIDE, b"read"));
    pair.run(20 * SECOND);
    assert!(pair.status(MASTER_SIDE).problem.unwrap().contains("bay2 does not answer"));
    pair.path = Box::new(|_| vec![MILLISECOND]);
    pair.exchange(2 * MILLISECOND);
    assert!(pair.status(MASTER_SIDE).ready);
}

#[test]
fn an_unanswered_udp_flow_falls_silent_and_wakes_with_its_next_frame() {
    let mut pair = Pair::new(UDP);
    pair.path = Box::new(|_| vec![]);
    pair.send(MASTER_SIDE, &link_frame(MASTER_SIDE, b"read"));
    pair.run(600 * SECOND);
    assert!(pair.recorded.len() < 20 && !pair.status(MASTER_SIDE).ready);
    pair.path = Box::new(|_| vec![MILLISECOND]);
    pair.exchange(20 * MILLISECOND);
    assert!(pair.status(MASTER_SIDE).ready);
}
