//! Attacks that play one conversation of a link off against another.

use super::*;
use crate::dnpsec::testing::setup;
use crate::keys::PeerKeys;
use crate::keys::eke::Step;
use crate::keys::testing::peer_keys;
use crate::stage::Stage;
use crate::wire::dnpsec::{Frame, Kind};

type Frames = Vec<Vec<u8>>;
type Stages = [Option<Box<dyn Stage<Vec<u8>>>>; 2];

/// Just over a handshake's patience and the default `max_delay`.
const GRACE: Nanos = 13 * SECOND + 100 * MILLISECOND;

impl Pair {
    /// Gives a side these frames, and returns what it sends back.
    fn answers(&mut self, side: usize, frames: &[Vec<u8>]) -> Frames {
        let first = self.recorded.len();
        frames.iter().for_each(|frame| self.inject(side, frame));
        self.recorded[first..].iter().map(|(_, frame)| frame.clone()).collect()
    }

    /// Cuts the path, and relays a handshake from a knock on. Returns step 6 and the responder's
    /// hello, which are withheld.
    fn relay_handshake(&mut self, knock: &[u8]) -> Frames {
        self.path = Box::new(|_| vec![]);
        let is_last = |frame: &Vec<u8>| {
            Frame::parse(frame).unwrap().unwrap().head.kind == Kind::Handshake(Step::Six as u8)
        };
        let mut frames = vec![knock.to_vec()];
        while !frames.iter().any(is_last) {
            let steps = self.answers(MASTER_SIDE, &frames);
            frames = self.answers(OUTSTATION_SIDE, &steps);
            assert!(!frames.is_empty(), "the handshake has stalled");
        }
        frames
    }

    /// Sets the present conversation aside, and takes up another.
    fn switch(&mut self, other: Stages) -> Stages {
        let present = self.sides.each_mut().map(|side| side.stage.take());
        self.sides.iter_mut().zip(other).for_each(|(side, stage)| side.stage = stage);
        present
    }

    fn reload(&mut self, side: usize, rule: &str, keys: PeerKeys) {
        let side_setup = setup(side, rule, keys);
        self.sides[side].tunnels.reconfigure(&side_setup);
        self.sides[side].setup = side_setup;
    }

    /// Starts the master's side afresh with this key. Its earlier conversations keep theirs.
    fn call_with(&mut self, rule: &str, keys: PeerKeys) {
        self.sides[MASTER_SIDE].setup = setup(MASTER_SIDE, rule, keys);
        self.restart(MASTER_SIDE);
    }

    #[track_caller]
    fn assert_shut_out(&mut self) {
        let forged = self.intercept(MASTER_SIDE, b"operate");
        self.denied(OUTSTATION_SIDE);
        self.inject(OUTSTATION_SIDE, &forged);
        assert_eq!(self.take(OUTSTATION_SIDE), Frames::new());
        assert!(!self.denied(OUTSTATION_SIDE).is_empty());
    }
}

#[test]
fn two_handshakes_that_finish_out_of_order_deliver_no_frame_twice() {
    let (mut pair, frame) = (Pair::new(UDP), link_frame(OUTSTATION_SIDE, b"event"));
    pair.send(OUTSTATION_SIDE, &frame);
    let knock = pair.recorded[0].1.clone();
    let for_first = pair.relay_handshake(&knock);
    let first = pair.sides[MASTER_SIDE].stage.take();
    let for_second = pair.relay_handshake(&knock);
    // The second finishes first, so its hellos tell of a vacancy.
    let from_second = pair.answers(MASTER_SIDE, &for_second);
    let second = std::mem::replace(&mut pair.sides[MASTER_SIDE].stage, first);
    let from_first = pair.answers(MASTER_SIDE, &for_first);

    let sealed = pair.answers(OUTSTATION_SIDE, &from_first);
    pair.answers(MASTER_SIDE, &sealed);
    pair.sides[MASTER_SIDE].stage = second;
    let sealed = pair.answers(OUTSTATION_SIDE, &from_second);
    pair.answers(MASTER_SIDE, &sealed);
    assert_eq!(pair.take(MASTER_SIDE), [frame]);
}

#[test]
fn a_thiefs_own_conversation_ends_once_another_has_the_new_shared_key() {
    for rule in [TCP, UDP] {
        let mut pair = Pair::working(rule);
        let thiefs = pair.switch([None, None]);
        pair.reload(OUTSTATION_SIDE, rule, peer_keys(2));
        pair.call_with(rule, peer_keys(2));
        pair.exchange(SECOND);
        pair.run(GRACE);
        let real = pair.switch(thiefs);
        let path = std::mem::replace(&mut pair.path, Box::new(|_| vec![]));
        pair.assert_shut_out();
        assert_eq!(pair.status(OUTSTATION_SIDE).conversations, 1);

        // It no longer counts as holding a session, so a frame for a forgotten flow is recalled.
        pair.close(OUTSTATION_SIDE);
        pair.switch(real);
        pair.close(OUTSTATION_SIDE);
        pair.path = path;
        pair.run(10 * MILLISECOND);
        pair.exchange(SECOND);
    }
}

#[test]
fn so_does_one_that_he_opened_last_when_the_previous_key_is_removed() {
    let mut pair = Pair::new(TCP);
    let both = PeerKeys { previous: Some(peer_keys(1).current), ..peer_keys(2) };
    pair.reload(OUTSTATION_SIDE, TCP, both);
    let _real = [2, 1].map(|key| {
        let earlier = pair.switch([None, None]);
        pair.call_with(TCP, peer_keys(key));
        pair.exchange(GRACE);
        earlier
    });
    pair.reload(OUTSTATION_SIDE, TCP, peer_keys(2));
    pair.assert_shut_out();
    let status = pair.status(OUTSTATION_SIDE);
    assert_eq!((status.conversations, status.problem), (1, None));
}

#[test]
fn withholding_the_hellos_of_a_new_session_does_not_keep_a_stolen_one_alive() {
    let mut pair = Pair::working(UDP);
    let thief = pair.sides[MASTER_SIDE].stage.take();
    pair.reload(OUTSTATION_SIDE, UDP, peer_keys(2));
    pair.call_with(UDP, peer_keys(2));
    pair.path = Box::new(|_| vec![]);
    pair.run(MILLISECOND);
    let knock = pair.recorded.last().unwrap().1.clone();
    pair.relay_handshake(&knock);
    pair.run(GRACE);
    pair.sides[MASTER_SIDE].stage = thief;
    pair.assert_shut_out();
}

#[test]
fn a_real_conversation_that_is_slower_to_take_the_new_shared_key_loses_nothing() {
    let mut pair = Pair::working(TCP);
    let under_way = pair.intercept(MASTER_SIDE, b"operate");
    let slower = pair.switch([None, None]);
    SIDES.into_iter().for_each(|side| pair.reload(side, TCP, peer_keys(2)));
    pair.exchange(SECOND);
    pair.switch(slower);
    pair.inject(OUTSTATION_SIDE, &under_way);
    assert_eq!(pair.take(OUTSTATION_SIDE), [link_frame(MASTER_SIDE, b"operate")]);
    (0..20).for_each(|_| pair.exchange(500 * MILLISECOND));
}
