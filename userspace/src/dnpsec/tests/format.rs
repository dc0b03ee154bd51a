//! What goes on the wire.

use super::*;
use crate::dnpsec::session::Session;
use crate::keys::testing::vectors;
use crate::policy::Cipher;
use crate::wire::dnp3::link;
use crate::wire::dnpsec::{Frame, NO_LINK, Purpose};

#[test]
fn the_documented_frames_are_sealed_and_opened() {
    let (messages, [a, b]) = vectors::handshake("dnpsec tcp 192.0.2.1 192.0.2.10 20000 bay1");
    let knock = vectors::get("knock_frame");
    assert_eq!(Frame::parse(&knock).unwrap().unwrap().payload, messages[0].body);
    let plain = vectors::get("link_frame");
    let plain = link::Frame::parse(&plain).unwrap().unwrap();
    let (word, now) = (|value: u32| value.to_be_bytes().to_vec(), 1500 * MILLISECOND);
    let (from_a, from_b) = ((&a, &b, Cipher::Aes128), (&b, &a, Cipher::Aes256));
    for (name, (from, to, cipher), encrypts, sequence, purpose, header, payload) in [
        ("hello", from_a, true, 1, Purpose::Hello, NO_LINK, word(60_000)),
        ("gcm_request", from_a, true, 2, Purpose::Data, plain.header, plain.data()),
        ("gmac_request", from_a, false, 3, Purpose::Data, plain.header, plain.data()),
        ("gcm_response", from_b, true, 1, Purpose::Acknowledgement, NO_LINK, word(2)),
        ("gmac_response", from_b, false, 2, Purpose::Acknowledgement, NO_LINK, word(3)),
    ] {
        let (mut sender, documented) =
            (Session::new(from, 1, cipher, encrypts, 0), vectors::get(name));
        sender.sequence = sequence - 1;
        assert_eq!(
            sender.seal(purpose, header, &payload, now).as_ref(),
            Some(&documented),
            "{name}"
        );
        let frame = Frame::parse(&documented).unwrap().unwrap();
        let opened = Session::new(to, 7, Cipher::Aes128, false, 0).open(&frame, SECOND, now);
        assert_eq!(opened.map(|opened| opened.payload), Ok(payload), "{name}");

        sender.sequence = u32::MAX;
        assert_eq!(sender.seal(purpose, header, &[], now), None, "the numbers do not wrap");
    }
}

#[test]
fn a_tunnel_answers_the_documented_knock() {
    let text = format!("baywall-key-v1 {}", hex::encode(vectors::get("shared_key")));
    let mut pair = Pair::new(TCP);
    let side = &mut pair.sides[MASTER_SIDE];
    side.setup.keys[0].current = crate::keys::SharedKey::from_text(text.as_bytes()).unwrap();
    side.tunnels.reconfigure(&side.setup);
    pair.inject(MASTER_SIDE, &vectors::get("knock_frame"));
    assert_eq!(pair.denied(MASTER_SIDE), []);
    assert_eq!(pair.recorded[0].1[2..4], [0x81, 1]);
}

#[test]
fn frames_of_every_length_cross_and_are_acknowledged_and_only_gcm_hides_them() {
    for (protect, codes) in [("gmac", [0x30, 0x90]), ("gcm", [0x2f, 0x8f])] {
        for (transport, cipher) in [("tcp", "aes-128"), ("udp", "aes-256")] {
            let mut pair = Pair::working(&format!(
                "protect = '{protect}'\ntransport = '{transport}'\n[link]\ncipher = '{cipher}'"
            ));
            for side in SIDES {
                let frames =
                    Vec::from_iter((0..=250).map(|len| link_frame(side, &vec![0x5a; len])));
                pair.recorded.clear();
                pair.send(side, &frames.concat());
                pair.run(15 * SECOND);
                assert_eq!(pair.take(1 - side), frames);
                assert_eq!((pair.status(side).acknowledged, pair.recorded.len()), (252, 502));
                assert!(pair.sides[side].record.tally.alerts.is_empty());
                assert_eq!(pair.denied(side), []);
                for (from, frame) in &pair.recorded {
                    assert_eq!(frame[3], codes[usize::from(*from != side)]);
                    assert_eq!(frame[2] & 0x08 != 0, cipher == "aes-256");
                }
                let is_readable = pair.recorded[250].1.windows(8).any(|bytes| bytes == [0x5a; 8]);
                assert_eq!(is_readable, protect == "gmac");
            }
        }
    }
}

#[test]
fn a_stream_may_be_cut_anywhere() {
    let mut pair = Pair::working(TCP);
    let sealed = [&b"first"[..], b"", b"third"].map(|data| pair.intercept(MASTER_SIDE, data));
    sealed.concat().chunks(1).for_each(|byte| pair.inject(OUTSTATION_SIDE, byte));
    let frames = [&b"first"[..], b"", b"third"].map(|data| link_frame(MASTER_SIDE, data));
    assert_eq!(pair.take(OUTSTATION_SIDE), frames);
    frames.concat().chunks(1).for_each(|byte| pair.send(MASTER_SIDE, byte));
    pair.run(SECOND);
    assert_eq!(pair.take(OUTSTATION_SIDE), frames);
}
