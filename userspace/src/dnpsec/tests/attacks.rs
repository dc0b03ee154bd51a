//! What someone on the path can try.

use super::*;
use crate::dnpsec::session::Session;
use crate::dnpsec::testing::setup;
use crate::keys::testing::{peer_keys, vectors};
use crate::policy::Cipher;
use crate::wire::dnpsec::{Frame, Head, Kind, NO_LINK, Purpose};

#[test]
fn no_changed_bit_or_cut_gets_in_or_spoils_the_real_frame() {
    for protect in ["gmac", "gcm"] {
        let mut pair = Pair::working(&format!("protect = '{protect}'\ntransport = 'udp'"));
        let sealed = pair.intercept(MASTER_SIDE, b"operate");
        for bit in 0..sealed.len() * 8 {
            let mut changed = sealed.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            for bytes in [&changed[..], &sealed[..1.max(bit / 8)]] {
                pair.inject(OUTSTATION_SIDE, bytes);
                assert!(!pair.denied(OUTSTATION_SIDE).is_empty(), "bit {bit}");
            }
        }
        assert!(pair.take(OUTSTATION_SIDE).is_empty() && pair.status(OUTSTATION_SIDE).ready);
        pair.inject(OUTSTATION_SIDE, &sealed);
        assert_eq!(pair.take(OUTSTATION_SIDE), [link_frame(MASTER_SIDE, b"operate")]);
    }
}

#[test]
fn replayed_and_reflected_frames_stay_out_and_the_session_goes_on() {
    for rule in [TCP, UDP] {
        let mut pair = Pair::working(rule);
        let sealed = pair.intercept(MASTER_SIDE, b"operate");
        pair.inject(MASTER_SIDE, &sealed);
        assert_eq!(pair.denied(MASTER_SIDE), [("dnpsec.bad_tag", 1)]);
        pair.inject(OUTSTATION_SIDE, &sealed.repeat(2));
        assert_eq!(pair.take(OUTSTATION_SIDE).len(), 1);
        assert_eq!(pair.denied(OUTSTATION_SIDE), [("dnpsec.replayed", 1)]);

        for (_, frame) in pair.recorded.clone() {
            SIDES.into_iter().for_each(|side| pair.inject(side, &frame));
            pair.run(10 * MILLISECOND);
        }
        pair.exchange(2 * MILLISECOND);
        assert_eq!(SIDES.map(|side| pair.status(side).sessions), [1, 1]);
    }
}

#[test]
fn plain_dnp3_and_null_frames_stay_out() {
    let plain = link_frame(MASTER_SIDE, b"operate");
    let null = [&Head { kind: Kind::Null, key_number: 1, link: NO_LINK }.to_bytes(2)[..], b"op"];
    for (rule, resets) in [(TCP, 1), (UDP, 0)] {
        let mut pair = Pair::working(rule);
        pair.inject(OUTSTATION_SIDE, &null.concat());
        pair.inject(OUTSTATION_SIDE, &plain);
        let denied = pair.denied(OUTSTATION_SIDE);
        assert_eq!(denied, [("dnpsec.unprotected", 1), ("dnpsec.wrong_mode", 1)]);
        assert!(pair.take(OUTSTATION_SIDE).is_empty() && pair.status(OUTSTATION_SIDE).ready);
        assert_eq!(pair.sides[OUTSTATION_SIDE].resets, resets);

        let mut pair = Pair::new(rule);
        pair.inject(OUTSTATION_SIDE, &plain);
        assert!(pair.take(OUTSTATION_SIDE).is_empty());
        assert!(pair.status(OUTSTATION_SIDE).problem.unwrap().contains("plain DNP3"));
    }
}

#[test]
fn the_peer_cannot_lower_the_mode() {
    let mut pair =
        Pair::of([setup(0, "protect = 'gmac'", peer_keys(1)), setup(1, TCP, peer_keys(1))]);
    pair.send(MASTER_SIDE, &link_frame(MASTER_SIDE, b"operate"));
    pair.run(SECOND);
    assert!(pair.take(OUTSTATION_SIDE).is_empty());
    assert!(matches!(pair.denied(OUTSTATION_SIDE)[..], [("dnpsec.wrong_mode", _)]));
    let status = pair.status(OUTSTATION_SIDE);
    assert!(!status.ready && status.problem.unwrap().contains("same protect"));
}

#[test]
fn a_connection_cannot_be_diverted_to_another_outstation() {
    let mut other = setup(OUTSTATION_SIDE, TCP, peer_keys(1));
    other.policy.dnp3[0].outstation.ip = [192, 0, 2, 11].into();
    let other = crate::stage::Setup::new(other.policy, other.keys, other.entropy);
    let mut pair = Pair::of([setup(MASTER_SIDE, TCP, peer_keys(1)), other]);
    pair.send(MASTER_SIDE, &link_frame(MASTER_SIDE, b"operate"));
    pair.run(SECOND);
    assert!(pair.take(OUTSTATION_SIDE).is_empty());
    assert!(pair.status(MASTER_SIDE).problem.unwrap().contains("tcp 192.0.2.1 192.0.2.10 20000"));
}

#[test]
fn a_frame_held_back_for_longer_than_max_delay_is_refused_and_missed() {
    for rule in [TCP, UDP] {
        let mut pair = Pair::working(&format!("{rule}[link]\nmax_delay = '4s'"));
        pair.run(600 * SECOND);
        let held = [b"1", b"2"].map(|data| pair.intercept(MASTER_SIDE, data));
        // With the path cut, no new session can retire the old one.
        pair.path = Box::new(|_| vec![]);
        pair.run(3990 * MILLISECOND);
        pair.inject(OUTSTATION_SIDE, &held[0]);
        pair.run(11 * MILLISECOND);
        pair.inject(OUTSTATION_SIDE, &held[1]);
        assert_eq!(pair.take(OUTSTATION_SIDE), [link_frame(MASTER_SIDE, b"1")]);
        assert_eq!(pair.denied(OUTSTATION_SIDE), [("dnpsec.too_late", 1)]);
        assert_eq!(pair.sides[MASTER_SIDE].record.tally.alerts["dnpsec.unacknowledged"], 2);
    }
}

#[test]
fn the_bound_on_delay_holds_when_the_clocks_drift() {
    let (_, [a, b]) = vectors::handshake("ethernet");
    for per_mille in [999, 1001] {
        let [mut ours, mut theirs] =
            [&a, &b].map(|it| Session::new(it, 1, Cipher::Aes128, true, 0));
        for now in (1..100).map(|step| step * 100 * SECOND) {
            let mut open_after = |delay: Nanos| {
                let sealed = theirs.seal(Purpose::Data, NO_LINK, &[], now / 1000 * per_mille);
                ours.open(&Frame::parse(&sealed?).ok()??, 3 * SECOND, now + delay).ok()
            };
            assert!(open_after(3200 * MILLISECOND).is_none(), "{per_mille} at {now}");
            let opened = open_after(0).expect("a fresh frame opens");
            ours.calibrate(now, opened.stamp);
        }
    }
}

#[test]
fn datagrams_from_ever_new_ports_start_few_handshakes_and_spare_a_working_conversation() {
    let mut pair = Pair::working(UDP);
    pair.run(SECOND);
    let (knock, working) = (pair.recorded[1].1.clone(), pair.sides[MASTER_SIDE].stage.take());
    pair.path = Box::new(|_| vec![]);
    for _ in 0..1000 {
        pair.inject(MASTER_SIDE, &knock);
        pair.close(MASTER_SIDE);
    }
    assert_eq!(pair.denied(MASTER_SIDE), [("keys.rate_limit", 980)]);
    (pair.sides[MASTER_SIDE].stage, pair.path) = (working, Box::new(|_| vec![MILLISECOND]));
    pair.exchange(2 * MILLISECOND);
}
