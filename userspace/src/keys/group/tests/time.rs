//! Keys over time: rolling, restarts, and frames that are held back.

use std::collections::VecDeque;

use baywall_common::{MILLISECOND, SECOND};

use super::lan::{Lan, is_key_frame};

#[test]
fn no_frame_is_lost_through_a_hundred_key_changes_on_a_link_that_reorders() {
    let mut lan = Lan::ready(3, "rekey_every = '100ms'");
    lan.faults.jitter = 5 * MILLISECOND;
    lan.expect_no_loss(&[0, 1, 2], 12 * SECOND, 20 * MILLISECOND);
    let status = lan.status(1, 0);
    assert!(status.key_changes >= 100 && status.sessions == 1, "{status:?}");
}

#[test]
fn a_key_rolls_when_half_of_its_packet_numbers_are_used() {
    let mut lan = Lan::ready(2, "");
    lan.expect_no_loss(&[0, 1], SECOND, 50 * MILLISECOND);
    assert_eq!(lan.status(1, 0).key_changes, 0);
    lan.group(0).own.sealer().unwrap().skip_to(1 << 31);
    lan.expect_no_loss(&[0, 1], SECOND, 50 * MILLISECOND);
    assert_eq!(lan.status(1, 0).key_changes, 1);
    assert!(lan.group(0).own.sealer().unwrap().next_pn() < 100);
}

#[test]
fn the_cipher_changes_one_end_at_a_time_with_no_loss() {
    let mut lan = Lan::ready(2, "");
    for node in 0..2 {
        let key_len = |lan: &Lan| lan.group(node).own.announcement().keys[0].bytes.as_slice().len();
        assert_eq!(key_len(&lan), 16);
        lan.nodes[node].link = "cipher = 'aes-256'".into();
        lan.reload(node);
        lan.expect_no_loss(&[0, 1], 10 * MILLISECOND, MILLISECOND / 10);
        assert_eq!(key_len(&lan), 32);
    }
}

#[test]
fn after_either_end_restarts_traffic_is_back_at_once_and_recorded_frames_are_refused() {
    for (node, down_for) in [(0, 0), (1, 0), (0, 60 * SECOND), (1, 60 * SECOND)] {
        let mut lan = Lan::ready(2, "");
        lan.expect_no_loss(&[0, 1], SECOND, 100 * MILLISECOND);
        // Even those that were never delivered.
        lan.intercept(0);
        lan.intercept(1);
        let recorded = lan.recorded.clone();
        lan.nodes[node].running = None;
        lan.run(down_for);
        lan.start(node);
        lan.run(5 * MILLISECOND);
        assert!(lan.is_ready(), "{node} after {down_for}");
        for (from, frame) in &recorded {
            let result = lan.inject(1 - from, frame);
            assert!(is_key_frame(frame) || result.is_err(), "from {from} after {node} restarted");
        }
        lan.expect_no_loss(&[0, 1], SECOND, 100 * MILLISECOND);
    }
}

#[test]
fn a_frame_may_be_late_by_a_second_but_not_by_three_while_heartbeats_pass() {
    let mut lan = Lan::ready(2, "");
    for _ in 0..5 {
        let held = [lan.intercept(0), lan.intercept(0)];
        lan.run(999 * MILLISECOND);
        assert_eq!(lan.inject(1, &held[0]), Ok(()));
        lan.run(2 * SECOND + 130 * MILLISECOND);
        assert_eq!(lan.inject(1, &held[1]), Err("link.too_late"));
    }
}

/// The cuts run from harmless to longer than `max_delay`, through those that end as a mark does.
#[test]
fn a_frame_may_be_late_by_a_second_as_soon_as_a_cut_link_is_ready_again() {
    for deaf in [vec![0], vec![1], vec![0, 1]] {
        for cut in (0..20).map(|step| step * 270 * MILLISECOND) {
            let mut lan = Lan::ready(2, "max_delay = '4s'");
            lan.run(2 * SECOND);
            lan.faults.deaf = deaf.clone();
            lan.run(cut);
            lan.faults.deaf.clear();
            let is_back = (0..1000).any(|_| {
                lan.run(MILLISECOND);
                lan.is_ready()
            });
            assert!(is_back, "{deaf:?} deaf for {cut}");
            let mut held = VecDeque::new();
            for _ in 0..30 {
                held.push_back(lan.intercept(0));
                lan.run(99 * MILLISECOND);
                if held.len() == 10 {
                    let late = held.pop_front().unwrap();
                    assert_eq!(lan.inject(1, &late), Ok(()), "{deaf:?} deaf for {cut}");
                }
            }
        }
    }
}

#[test]
fn holding_the_heartbeats_back_too_gains_no_more_than_max_delay() {
    let mut lan = Lan::ready(2, "max_delay = '4s'");
    lan.run(SECOND);
    lan.faults.deaf = vec![1];
    let start = lan.recorded.len();
    lan.run(SECOND);
    let held = [lan.intercept(0), lan.intercept(0)];
    let heartbeats: Vec<_> = lan.recorded[start..]
        .iter()
        .filter(|(from, frame)| *from == 0 && is_key_frame(frame))
        .map(|(_, frame)| frame.clone())
        .collect();
    lan.run(SECOND);
    assert_eq!(lan.inject(1, &held[0]), Ok(()), "a short silence costs nothing");
    lan.run(3 * SECOND);
    assert!(!heartbeats.is_empty());
    heartbeats.iter().for_each(|frame| lan.inject(1, frame).unwrap());
    assert_eq!(lan.inject(1, &held[1]), Err("link.too_late"));

    lan.faults.deaf.clear();
    lan.run(SECOND);
    assert_eq!(lan.inject(1, &held[1]), Err("link.too_late"));
    assert_eq!(lan.reached_from(0), [1]);
}

#[test]
fn replayed_key_frames_cost_one_answer_at_most_and_disturb_nothing() {
    let mut lan = Lan::ready(2, "");
    let recorded = lan.recorded.clone();
    for _ in 0..20 {
        for (from, frame) in &recorded {
            let before = lan.recorded.len();
            lan.inject(1 - from, frame).ok();
            assert!(lan.recorded.len() <= before + 1);
        }
        lan.expect_no_loss(&[0, 1], 100 * MILLISECOND, 50 * MILLISECOND);
    }
    assert_eq!([lan.status(0, 1).sessions, lan.status(1, 0).sessions], [1, 1]);
}
