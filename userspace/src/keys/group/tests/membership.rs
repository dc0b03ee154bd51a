//! Peers that come, go, fail, or have another key.

use baywall_common::{MILLISECOND, SECOND};

use super::lan::{Lan, PROBE_LEN};
use crate::keys::PeerKeys;
use crate::keys::group::status::PeerState;
use crate::keys::testing::peer_keys;

const TICK: u64 = 50 * MILLISECOND;

fn events(lan: &Lan, node: usize) -> Vec<&str> {
    lan.nodes[node].notes.iter().map(|note| note.event).collect()
}

#[test]
fn one_sealed_frame_reaches_sixty_three_peers() {
    let mut lan = Lan::new(64, "", 1);
    // A star: a full mesh would only repeat the same handshake two thousand times.
    lan.nodes[1..].iter_mut().for_each(|node| node.peers.retain(|&peer, _| peer == 0));
    (0..64).for_each(|node| lan.start(node));
    lan.run(10 * MILLISECOND);
    assert!(lan.is_ready());
    let before = lan.recorded.len();
    assert_eq!(lan.reached_from(0), Vec::from_iter(1..64));
    assert_eq!(lan.recorded.len(), before + 1);
}

#[test]
fn a_peer_that_is_down_delays_nobody_and_joins_later() {
    let mut lan = Lan::new(3, "rekey_every = '200ms'", 1);
    (0..2).for_each(|node| lan.start(node));
    lan.run(2 * MILLISECOND);
    lan.expect_no_loss(&[0, 1], 3 * SECOND, TICK);
    assert_eq!(lan.status(0, 2).state, PeerState::Down);
    assert!(!lan.group(0).ready(lan.now) && lan.status(1, 0).key_changes >= 14);

    lan.start(2);
    lan.run(5 * MILLISECOND);
    lan.expect_no_loss(&[0, 1, 2], SECOND, TICK);
    lan.nodes[2].running = None;
    let before = lan.status(1, 0).key_changes;
    lan.expect_no_loss(&[0, 1], 4 * SECOND, TICK);
    assert!(lan.status(1, 0).key_changes >= before + 9, "keys go on rolling");
    let notes = lan.nodes[0].notes.iter().filter(|note| note.peer == "bay2");
    assert!(notes.map(|note| note.event).eq(["peer.down", "peer.ready", "peer.down"]));
}

#[test]
fn a_removed_peer_reads_nothing_new_and_what_it_sends_or_held_is_void() {
    let mut lan = Lan::ready(3, "");
    // What the removed peer could make with the key that it holds.
    let under_old_key = lan.intercept(0);
    for node in 0..2 {
        lan.nodes[node].peers.remove(&2);
        lan.reload(node);
    }
    lan.expect_no_loss(&[0, 1], 2 * MILLISECOND, MILLISECOND / 10);
    assert_eq!(lan.reached_from(0), [1]);
    assert_eq!(lan.reached_from(1), [0]);
    assert_eq!(lan.reached_from(2), [0; 0]);
    lan.run(500 * MILLISECOND);
    assert_eq!(lan.inject(1, &under_old_key), Err("link.unknown_key"));
}

#[test]
fn a_revoked_key_is_given_up_even_if_no_peer_takes_the_new_one() {
    for (silent_for, may_last) in [(0, SECOND), (3 * SECOND, 0)] {
        let mut lan = Lan::ready(3, "");
        lan.nodes[1].running = None;
        lan.run(silent_for);
        lan.nodes[0].peers.remove(&2);
        lan.reload(0);
        lan.run(may_last);
        assert_eq!(lan.publish(0), Err("link.no_key"));
        lan.start(1);
        lan.run(5 * MILLISECOND);
        assert_eq!(lan.reached_from(0), [1]);
    }
}

#[test]
fn the_shared_key_is_replaced_one_end_at_a_time_with_no_loss() {
    for (first, keeps_previous) in [(0, false), (1, false), (0, true), (1, true)] {
        let mut lan = Lan::ready(2, "");
        let previous = Some(lan.nodes[0].peers[&1].current.clone()).filter(|_| keeps_previous);
        let new = PeerKeys { previous, ..peer_keys(99) };
        lan.nodes[first].peers.insert(1 - first, new.clone());
        lan.reload(first);
        lan.expect_no_loss(&[0, 1], 12 * SECOND, 4 * TICK);
        assert_eq!(events(&lan, first).last(), Some(&"peer.shared_key"));
        // Only the previous key lets the pair meet again halfway.
        for node in (0..2).filter(|_| keeps_previous) {
            lan.start(node);
            lan.run(SECOND);
            assert!(lan.is_ready());
        }

        let sessions = lan.status(0, 1).sessions;
        lan.nodes[1 - first].peers.insert(first, new.clone());
        lan.reload(1 - first);
        lan.expect_no_loss(&[0, 1], 5 * MILLISECOND, MILLISECOND / 10);
        lan.expect_no_loss(&[0, 1], 4 * SECOND, 4 * TICK);
        assert!(lan.status(0, 1).sessions > sessions);
        for status in [lan.status(0, 1), lan.status(1, 0)] {
            assert_eq!((status.problem, status.key_fingerprint), (None, new.current.fingerprint()));
        }
    }
}

#[test]
fn with_a_wrong_key_both_ends_say_which_peer_and_why() {
    let mut lan = Lan::new(3, "", 1);
    lan.nodes[0].peers.insert(2, peer_keys(99));
    (0..3).for_each(|node| lan.start(node));
    lan.run(10 * SECOND);
    for (node, peer) in [(0, 2), (2, 0)] {
        let status = lan.status(node, peer);
        assert_eq!(status.state, PeerState::WrongKey);
        assert!(status.problem.unwrap().starts_with(&format!("bay{peer} has a different shared")));
        assert_eq!(events(&lan, node), ["peer.ready", "peer.wrong_key"]);
        assert_eq!(lan.reached_from(node), [1]);
    }
}

#[test]
fn a_path_too_narrow_for_sealed_frames_is_reported_until_it_is_mended() {
    let mut lan = Lan::new(2, "", 1);
    lan.faults.mtu = Some(PROBE_LEN - 1);
    (0..2).for_each(|node| lan.start(node));
    lan.run(2 * SECOND);
    assert!(lan.is_ready() && lan.status(0, 1).problem.unwrap().contains("MTU"));
    lan.faults.mtu = Some(PROBE_LEN);
    lan.run(11 * SECOND);
    assert_eq!(events(&lan, 0), ["peer.ready", "peer.path_mtu", "peer.ready"]);
}

#[test]
fn the_path_is_tested_again_when_a_reload_changes_the_longest_sealed_frame() {
    for (node, at_first) in [(0, None), (0, Some(PROBE_LEN)), (1, Some(PROBE_LEN))] {
        let mut lan = Lan::new(2, "", 1);
        lan.faults.mtu = Some(PROBE_LEN);
        lan.nodes[node].probe_len = at_first;
        (0..2).for_each(|node| lan.start(node));
        lan.run(SECOND);
        for (probe_len, is_too_long) in [(Some(PROBE_LEN + 1), true), (None, false)] {
            lan.nodes[node].probe_len = probe_len;
            lan.reload(node);
            lan.expect_no_loss(&[0, 1], 2 * SECOND, TICK);
            let problem = lan.status(node, 1 - node).problem;
            assert_eq!(problem.is_some_and(|it| it.contains("401 bytes")), is_too_long);
        }
        assert_eq!(lan.status(0, 1).sessions, 1 + u64::from(at_first.is_some()));
    }
}
