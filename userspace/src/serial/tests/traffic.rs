//! Ordinary and odd traffic arrives unchanged, and on time.

use super::*;

#[test]
fn any_message_crosses_unchanged() {
    let mut rng = fastrand::Rng::with_seed(2);
    for mut rig in every_rig() {
        let mut data = vec![0; 8];
        for round in 0..120 {
            // Repeats and near repeats exercise prediction, and these bytes the stuffing.
            match rng.u8(..4) {
                0 => data.resize(rng.usize(1..if round % 8 == 0 { 246 } else { 20 }), 0),
                1 => *rng.choice(&mut data).unwrap() = rng.u8(..),
                2 => *rng.choice(&mut data).unwrap() = rng.choice([0xc7, 0xa1, 0]).unwrap(),
                _ => {}
            }
            rig.cross(&message(rig.settings.protocol, &data));
        }
        assert_eq!((rig.near.denied(), rig.far.denied()), (vec![], vec![]));
        assert!(rig.far.record.tally.alerts.is_empty());
    }
}

#[test]
fn wrong_guesses_and_legal_oddities_never_show_in_modbus_ascii() {
    let mut rng = fastrand::Rng::with_seed(3);
    for predict in [false, true] {
        let mut rig = Rig::new(Settings { predict, ..settings(ModbusAscii, true) }, 1);
        for _ in 0..1500 {
            // So few kinds of message make wrong lengths and false LRCs common.
            let mut bytes = vec![0, rng.choice([3, 3, 0x41, 0x83]).unwrap()];
            bytes.extend((0..rng.u8(..6)).map(|_| rng.choice([0, 0, 0, 2, 0xfd, 0xbf]).unwrap()));
            let mut text = Case::Upper.spell(&bytes);
            match rng.u8(..16) {
                0 | 1 => text.make_ascii_lowercase(),
                2 => rng.choice(&mut text).unwrap().make_ascii_lowercase(),
                3 => *text.last_mut().unwrap() = rng.choice(*b"!0\r").unwrap(),
                _ => {}
            }
            // The text comes in two parts, which a pause may separate.
            let (first, second) = text.split_at(rng.usize(..text.len()));
            let pause = rng.choice([0, 0, 3 * BYTE_TIME, 300 * MILLISECOND]).unwrap();
            let end = rig.input.send(first, rig.now);
            rig.input.send(second, end + pause);
            rig.settle();
            assert_eq!(rig.heard().escape_ascii().to_string(), text.escape_ascii().to_string());
        }
    }
}

#[test]
fn a_reply_with_gaps_of_a_second_arrives_whole_with_no_longer_gaps() {
    for case in [Case::Upper, Case::Lower] {
        let mut rig = Rig::new(settings(ModbusAscii, true), 1);
        let reply = case.spell(&[0x1a, 3, 4, 0xab, 0xcd, 0xef, 0x01]);
        (0..3).for_each(|_| _ = rig.cross(&reply));
        for fast in 1..reply.len() {
            let mut end = rig.input.send(&reply[..fast], rig.now);
            reply[fast..].iter().for_each(|&byte| end = rig.input.send(&[byte], end + SECOND));
            rig.settle();
            assert!(rig.longest_gap() <= SECOND + 16 * BYTE_TIME, "slow from {fast}");
            assert_eq!(rig.heard(), reply);
        }
    }
}

#[test]
fn rtu_frames_keep_their_silences() {
    let mut rig = rig(ModbusRtu);
    let frames = [
        modbus::with_crc(&[1, 3, 0x40, 0x82, 0, 2]),
        modbus::with_crc(&[1, 0x41, 1, 2, 3, 4, 5]),
        message(ModbusRtu, &[5; 246]),
        modbus::with_crc(&[1, 7]),
    ];
    for frame in &frames {
        for gap in [0, BYTE_TIME, BYTE_TIME * 7 / 5] {
            let mut end = rig.now;
            frame.iter().for_each(|&byte| end = rig.input.send(&[byte], end + gap));
            rig.settle();
            assert!(rig.longest_gap() <= rig.settings.t1_5(), "{frame:x?}, {gap}");
            assert_eq!(rig.heard(), *frame);
        }
    }
    // A modem may hand over several frames at once.
    let burst = frames.each_ref().map(|frame| rig.intercept(frame)).concat();
    rig.forward.bytes.extend(burst.iter().map(|&byte| (rig.now, byte)));
    rig.run_for(SECOND);
    let heard = Vec::from(std::mem::take(&mut rig.output.bytes));
    let apart = heard.chunk_by(|a, b| b.0 - a.0 < BYTE_TIME + rig.settings.t3_5());
    assert!(apart.map(|frame| Vec::from_iter(frame.iter().map(|byte| byte.1))).eq(frames));
}

#[test]
fn an_rtu_reply_whose_crc_ends_in_zero_is_not_taken_for_a_request() {
    let reply = |value: u8| modbus::with_crc(&[1, 3, 4, 0, 0, 0, value]);
    let reply = (0..=u8::MAX).map(reply).find(|frame| frame[8] == 0).unwrap();
    let mut rig = rig(ModbusRtu);
    rig.cross(&reply);
    rig.cross(&reply[..8]);
    rig.cross(&reply);
}

#[test]
fn usb_latency_timers_split_no_rtu_frame() {
    let mut rig = Rig::cold(settings(ModbusRtu, false), 1);
    rig.input.latency_timer = 15_900_000;
    rig.forward.latency_timer = 16 * MILLISECOND;
    rig.backward.latency_timer = 16 * MILLISECOND;
    rig.run_for(5 * SECOND);
    for length in (4..246).step_by(8) {
        let frame = message(ModbusRtu, &vec![0x70; length]);
        rig.say(&frame);
        assert!(rig.longest_gap() <= rig.settings.t1_5(), "{length}");
        assert_eq!(rig.heard(), frame);
    }
}

#[test]
fn back_to_back_messages_wait_in_a_bounded_queue_and_the_rest_are_counted() {
    for protocol in [ModbusAscii, ModbusRtu, Dnp3] {
        let mut rig = rig(protocol);
        let messages = Vec::from_iter((0..900u16).map(|n| message(protocol, &n.to_be_bytes())));
        let gap = if protocol == ModbusRtu { rig.settings.t3_5() } else { 0 };
        let mut end = rig.now;
        messages.iter().for_each(|message| end = rig.input.send(message, end + gap));
        rig.run_for(end - rig.now + 5500 * BYTE_TIME);
        let accepted = rig.accepted();
        let mut sent = messages.iter();
        assert!(accepted.iter().all(|message| sent.any(|sent| sent == message)), "in order");
        let lost = (messages.len() - accepted.len()) as u64;
        assert!(accepted.len() > 400 && lost > 0, "{protocol:?}: {lost}");
        assert_eq!(rig.near.denied(), [("serial.overflow", lost)]);
        assert_eq!(rig.near.end.status(0).overflows, lost);
        rig.cross(&messages[0]);
    }
}
