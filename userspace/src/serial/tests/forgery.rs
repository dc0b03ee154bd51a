//! Whatever is done to the line, the device accepts nothing that was not sent.

use super::*;
use crate::serial::symbols::Mark;

/// The end mark and the counter.
const TRAILER: usize = 6;

#[test]
fn a_flip_of_any_bit_is_rejected_and_the_next_message_arrives() {
    for mut rig in every_rig() {
        let protocol = rig.settings.protocol;
        let (attacked, next) = (message(protocol, &[1; 4]), message(protocol, &[2; 2]));
        for bit in 0.. {
            let mut frame = rig.intercept(&attacked);
            let Some(byte) = frame.get_mut(bit / 8) else { break };
            *byte ^= 1 << (bit % 8);
            rig.inject(&frame);
            rig.say(&next);
            // The trailer comes after the verdict.
            let expected = [attacked.clone(), next.clone()];
            let skipped = usize::from(bit / 8 < frame.len() - TRAILER);
            assert_eq!(rig.accepted(), expected[skipped..], "{:?}, bit {bit}", rig.settings);
        }
    }
}

#[test]
fn a_wrong_tag_gets_the_reset_character_or_a_wrong_crc() {
    for mut rig in every_rig() {
        let message = rig.message(1);
        let mut frame = rig.intercept(&message);
        *frame.iter_mut().nth_back(TRAILER).unwrap() ^= 1;
        rig.inject(&frame);
        let (heard, last) = (rig.heard(), message.len() - 1);
        if rig.settings.protocol == ModbusAscii {
            assert_eq!(heard, [&message[..last - 1], b":"].concat());
        } else {
            assert_eq!((heard.len(), &heard[..last]), (message.len(), &message[..last]));
            assert_ne!(heard[last], message[last]);
        }
        assert_eq!(rig.far.denied(), [("serial.bad_tag", 1)]);
    }
}

#[test]
fn a_replayed_overtaken_or_reflected_frame_is_rejected() {
    for mut rig in every_rig() {
        let frames: Vec<_> = (0..20).map(|number| rig.intercept(&rig.message(number))).collect();
        frames.iter().step_by(2).for_each(|frame| rig.inject(frame));
        assert_eq!(rig.accepted(), Vec::from_iter((0..20).step_by(2).map(|n| rig.message(n))));
        frames[..19].iter().for_each(|frame| rig.inject(frame));
        assert!(rig.accepted().is_empty());
        assert_eq!(rig.far.denied(), [("serial.replay", 19)]);

        rig.backward.send(&frames[19], rig.now);
        rig.settle();
        assert_eq!(rig.near.denied(), [("serial.bad_tag", 1)]);
        rig.cross(&rig.message(20));
    }
}

#[test]
fn a_frame_of_an_earlier_session_is_rejected() {
    for mut rig in every_rig() {
        let frame = rig.intercept(&rig.message(1));
        rig.far = Station::new("far", "near", rig.settings, 77);
        rig.run_for(5 * SECOND);
        rig.inject(&frame);
        assert!(rig.accepted().is_empty());
        assert_eq!(rig.far.denied(), [("serial.bad_tag", 1)]);
    }
}

#[test]
fn a_frame_cut_or_spliced_anywhere_is_rejected() {
    for mut rig in every_rig() {
        let [first, second, next] = [1, 2, 3].map(|number| rig.message(number));
        for at in 2.. {
            let [cut, head, tail] = [&first, &first, &second].map(|text| rig.intercept(text));
            if at >= [&cut, &head, &tail].map(Vec::len).into_iter().min().unwrap() - TRAILER {
                break;
            }
            rig.inject(&cut[..at]);
            rig.inject(&[&head[..at], &tail[at..]].concat());
            rig.say(&next);
            assert_eq!(rig.accepted(), [&next[..]], "{:?}, at {at}", rig.settings);
        }
    }
}

/// A start mark, as a forger would write it.
const START: [u8; 2] = [0xc7, 0xa1];

#[test]
fn a_whole_message_inside_a_forged_frame_never_completes() {
    for protocol in [ModbusAscii, ModbusRtu, Dnp3] {
        let inner = message(protocol, &[6; 4]);
        let covers = match protocol {
            ModbusAscii => vec![[&Mark::Text.bytes(), &inner[1..]].concat()],
            _ => vec![inner.clone(), message(protocol, &[&inner[..], &[0; 20]].concat())],
        };
        let header_only = (protocol == Dnp3).then(|| message(Dnp3, &message(Dnp3, &[])));
        for cover in covers.into_iter().chain(header_only) {
            let mut rig = rig(protocol);
            rig.inject(&[&START[..], &cover, &[b'0'; 40]].concat());
            rig.run_for(10 * SECOND);
            assert!(!rig.output.bytes.is_empty());
            assert!(rig.accepted().is_empty(), "{protocol:?}");
        }
    }
}

#[test]
fn stalls_cannot_frame_a_forged_rtu_message_of_unknown_length() {
    let mut rig = rig(ModbusRtu);
    let forged = modbus::with_crc(&[1, 0x41, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9]);
    let line = [&START[..], &[0x70; 5], &forged, &[0x70; 12]].concat();
    // The device hears each byte when the twelfth after it arrives.
    for part in [&line[..2 + 5 + 12], &line[2 + 5 + 12..]] {
        rig.inject(part);
        rig.run_for(50 * MILLISECOND);
    }
    rig.run_for(10 * SECOND);
    assert!(rig.output.bytes.len() >= 5 + forged.len() - 1);
    assert!(rig.accepted().is_empty());
}

#[test]
fn a_genuine_message_cannot_be_made_to_finish_a_forged_one() {
    let mut rig = rig(ModbusRtu);
    let genuine = modbus::with_crc(&[1, 3, 0, 0, 0, 1]);
    let write = |value: u16| modbus::with_crc(&[[1, 6], [0, 9], value.to_be_bytes()].concat());
    let forged = (0..=u16::MAX).map(write).find(|frame| frame[6..] == genuine[..2]).unwrap();
    rig.inject(&[&START[..], &[0x70; 9], &forged[..6], &[0x70; 12]].concat());
    rig.run_for(10 * SECOND);
    // It arrives at once, and so is verified before any of it has gone to the device.
    let frame = rig.intercept(&genuine);
    rig.forward.bytes.extend(frame.iter().map(|&byte| (rig.now, byte)));
    rig.settle();
    rig.say(&genuine);
    assert_eq!(rig.accepted(), [genuine]);
    assert_eq!(rig.far.denied(), [("serial.cut", 1), ("serial.spoiled", 1)]);
}

#[test]
fn a_bad_rtu_frame_of_zeros_does_not_lengthen_the_message_before_it() {
    for function in [3, 0x41] {
        let mut rig = rig(ModbusRtu);
        let genuine = modbus::with_crc(&[1, function, 0, 0, 0, 1]);
        rig.say(&genuine);
        rig.say(&[0; 14]);
        rig.run_for(SECOND);
        assert_eq!(rig.accepted(), [genuine]);
        // A broadcast starts with a zero too.
        assert!(rig.cross(&modbus::with_crc(&[0, 6, 0, 9, 0, 1])) <= 18.0);
    }
}

#[test]
fn forged_bytes_cannot_lengthen_a_genuine_rtu_message() {
    let mut rig = rig(ModbusRtu);
    let genuine = modbus::with_crc(&[1, 0x41, 9, 9]);
    let longer = modbus::with_crc(&[&genuine[..], &[0x70; 8]].concat());
    rig.say(&genuine);
    rig.inject(&[&START[..], &longer[genuine.len()..], &[0x70; 12]].concat());
    rig.run_for(10 * SECOND);
    assert!(rig.output.bytes.len() >= longer.len() - 1);
    assert_eq!(rig.accepted(), [genuine]);
}

#[test]
fn forged_bytes_cannot_finish_a_frame_that_starts_inside_a_genuine_one() {
    for protocol in [ModbusRtu, Dnp3] {
        // The inner frame runs on through the outer one's last CRC.
        let (genuine, rest) = if protocol == Dnp3 {
            // Nothing goes to a DNP3 device unless it starts with a sound header.
            let header = |length: usize| message(Dnp3, &vec![0; length])[..10].to_vec();
            let genuine = message(Dnp3, &header(14));
            let data = [&genuine[genuine.len() - 2..], &header(8), &[0x70; 2]].concat();
            (genuine, message(Dnp3, &data).split_off(12))
        } else {
            let genuine = message(ModbusRtu, &[2, 6]);
            let start = genuine.last_chunk::<4>().unwrap();
            let rest = modbus::with_crc(&[&start[..], &[0x70; 2]].concat()).split_off(4);
            (genuine, rest)
        };
        let mut rig = rig(protocol);
        rig.cross(&genuine);
        rig.inject(&[&START[..], &rest, &[0x70; 12]].concat());
        rig.run_for(10 * SECOND);
        let heard = rig.heard();
        assert!(heard.starts_with(&rest[..rest.len() - 1]), "{protocol:?}: {heard:x?}");
        assert!(!heard.starts_with(&rest), "{protocol:?}");
    }
}

#[test]
fn a_genuine_message_cannot_be_made_the_end_of_an_overlong_rtu_request() {
    let mut rig = rig(ModbusRtu);
    let genuine = modbus::with_crc(&[1, 3, 0, 0, 0, 1]);
    let stump = |pair: u16| [&[1, 6, 0, 9, 0, 1, 0x70, 0x70][..], &pair.to_be_bytes()].concat();
    let joins = |stump: &Vec<u8>| modbus::without_crc(&[&stump[..], &genuine].concat()).is_some();
    let stump = (0..=u16::MAX).map(stump).find(joins).unwrap();
    rig.inject(&[&START[..], &stump, &[0x70; 12]].concat());
    rig.run_for(10 * SECOND);
    (0..2).for_each(|_| _ = rig.say(&genuine));
    assert_eq!(rig.accepted(), [genuine]);
    assert_eq!(rig.far.denied(), [("serial.cut", 1), ("serial.spoiled", 1)]);
}

#[test]
fn a_stall_cannot_cut_another_rtu_frame_from_the_end_of_a_genuine_one() {
    let mut rig = rig(ModbusRtu);
    let tail = modbus::with_crc(&[1, 0x41, 9, 9]);
    let whole = |pair: u16| message(ModbusRtu, &[&pair.to_be_bytes(), &tail[..4]].concat());
    let genuine = (0..=u16::MAX).map(whole).find(|frame| frame.ends_with(&tail)).unwrap();
    let frame = rig.intercept(&genuine);
    let (before, after) = frame.split_at(frame.len() - TRAILER - tail.len());
    for part in [before, after] {
        rig.inject(part);
        rig.run_for(50 * MILLISECOND);
    }
    assert!(rig.accepted().is_empty());
    assert_eq!(rig.far.denied(), [("serial.spoiled", 1)]);
    rig.cross(&genuine);
}

#[test]
fn a_bad_checksum_is_never_repaired() {
    for mut rig in every_rig() {
        let good = rig.message(1);
        (0..5).for_each(|_| _ = rig.cross(&good));
        let checksum = good.len() - if rig.settings.protocol == ModbusAscii { 4 } else { 2 };
        for at in checksum - 1..checksum + 2 {
            let mut bad = good.clone();
            bad[at] = if bad[at] == b'7' { b'8' } else { b'7' };
            rig.say(&bad);
            rig.run_for(SECOND);
            assert!(!rig.heard().starts_with(&good[..checksum + 2]));
            rig.cross(&good);
        }
        assert_eq!(rig.near.denied(), [("serial.bad_checksum", 3)]);
        assert_eq!(rig.far.denied(), [("serial.abandoned", 3)]);
    }
}

#[test]
fn a_prediction_that_the_device_never_finishes_is_never_delivered() {
    let mut rig = rig(ModbusAscii);
    let usual = rig.message(1);
    (0..5).for_each(|_| _ = rig.cross(&usual));
    let whole = rig.intercept(&usual).len() - TRAILER;
    for length in 1..usual.len() {
        let frame = rig.intercept(&usual[..length]);
        assert!(frame.len() <= whole - 8, "at least 64 bits of the tag stay unsent");
        rig.inject(&frame);
        rig.run_for(10 * SECOND);
        let heard = rig.heard();
        assert!(usual[..length].starts_with(heard.strip_suffix(b":").unwrap_or(&heard)));
        assert!(!heard.contains(&b'\r'));
    }
    assert_eq!(rig.far.end.status(0).delivered, 5);
}
