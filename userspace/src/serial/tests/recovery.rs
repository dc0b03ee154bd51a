//! The line recovers by itself.

use super::*;
use crate::serial::seal::COUNTERS;
use crate::serial::{Medium, Side};

#[test]
fn after_noise_or_a_lost_byte_on_either_side_at_most_the_next_message_is_lost() {
    let mut rng = fastrand::Rng::with_seed(4);
    for mut rig in every_rig() {
        let [first, second, third] = [1, 2, 3].map(|number| rig.message(number));
        for round in 0..80 {
            let on_line = round % 2 == 0;
            let mut bytes = if on_line { rig.intercept(&first) } else { first.clone() };
            let at = rng.usize(..bytes.len());
            match rng.u8(..3) {
                0 => _ = bytes.remove(at),
                1 => bytes.truncate(at),
                _ => _ = bytes.splice(at..at, (0..rng.u8(1..40)).map(|_| rng.u8(..))),
            }
            if on_line {
                rig.inject(&bytes);
            } else {
                rig.say(&bytes);
            }
            rig.say(&second);
            rig.say(&third);
            let accepted = rig.accepted();
            assert_eq!(accepted.last(), Some(&third), "{:?}, {bytes:x?}", rig.settings);
            assert!(accepted.iter().all(|found| [&first, &second, &third].contains(&found)));
        }
    }
}

#[test]
fn seven_lost_messages_cost_no_other_and_more_at_most_the_next() {
    for mut rig in every_rig() {
        for lost in [1, 7, 8, 100] {
            (0..lost).for_each(|_| _ = rig.intercept(&rig.message(1)));
            rig.say(&rig.message(2));
            let garbled = lost > 7 && rig.settings.encrypt && rig.settings.protocol == ModbusRtu;
            assert_eq!(rig.accepted(), [rig.message(2)][usize::from(garbled)..]);
            rig.cross(&rig.message(3));
        }
    }
}

#[test]
fn after_a_restart_of_either_end_at_most_the_next_message_is_lost() {
    for mut rig in every_rig() {
        for seed in 10..14 {
            match seed % 2 {
                0 => rig.near = Station::new("near", "far", rig.settings, seed),
                _ => rig.far = Station::new("far", "near", rig.settings, seed),
            }
            let messages = [1, 2, 3, 4].map(|number| rig.message(number));
            for message in &messages {
                rig.input.send(message, rig.now);
                rig.run_for(200 * MILLISECOND);
            }
            rig.run_for(SECOND);
            assert!(rig.accepted().ends_with(&messages[1..]), "{:?}, {seed}", rig.settings);
        }
    }
}

#[test]
fn keys_are_agreed_within_a_second_and_despite_losses() {
    let is_ready = |rig: &Rig| [&rig.near, &rig.far].iter().all(|end| end.end.status(0).ready);
    let mut rig = Rig::cold(settings(Dnp3, false), 1);
    rig.run_for(SECOND);
    assert!(is_ready(&rig));
    for lost_at in (10..700).step_by(45) {
        let mut rig = Rig::cold(settings(Dnp3, false), lost_at);
        rig.run_for(lost_at * MILLISECOND);
        rig.forward.bytes.pop_front();
        rig.backward.bytes.pop_front();
        rig.run_for(3 * SECOND);
        assert!(is_ready(&rig), "{lost_at}");
        rig.cross(&rig.message(1));
    }
}

#[test]
fn ends_that_differ_agree_no_keys_and_say_so() {
    let mut rig = Rig::cold(settings(ModbusRtu, false), 1);
    rig.far = Station::new("far", "near", settings(ModbusRtu, true), 9);
    rig.say(&rig.message(1));
    rig.run_for(5 * SECOND);
    let status = rig.near.end.status(rig.now);
    assert!(!status.ready && status.problem.unwrap().contains("encrypt"));
    assert_eq!(rig.near.record.tally.denied["serial.no_session"], 1);
    assert!(rig.heard().is_empty());
}

#[test]
fn keys_are_renewed_before_the_counter_runs_out() {
    for next in [COUNTERS / 2 - 1, COUNTERS] {
        let mut rig = Rig::new(settings(ModbusAscii, true), 1);
        rig.near.end.sender.skip_to(next);
        rig.say(&rig.message(1));
        rig.run_for(2 * SECOND);
        assert_eq!(rig.accepted(), [rig.message(1)]);
        assert!(!rig.near.end.sender.is_worn());
        rig.cross(&rig.message(2));
    }
}

#[test]
fn a_message_for_a_closed_tty_is_counted_and_the_session_outlives_it() {
    for mut rig in every_rig() {
        rig.near.end.attach(Side::Secured, None);
        rig.say(&rig.message(1));
        rig.run_for(5 * SECOND);
        rig.near.end.attach(Side::Secured, Some(Medium::Uart));
        rig.far.end.attach(Side::Plain, None);
        assert!(!rig.far.end.status(0).ready);
        rig.say(&rig.message(2));
        rig.far.end.attach(Side::Plain, Some(Medium::Uart));
        assert!(rig.heard().is_empty());
        assert_eq!([rig.near.denied(), rig.far.denied()], [[("serial.port_down", 1)]; 2]);
        rig.cross(&rig.message(3));
    }
}

#[test]
fn a_message_that_is_under_way_when_the_secured_tty_closes_is_sent_again_or_counted() {
    for (down_for, is_lost) in [(0, false), (SECOND, false), (5 * SECOND, true)] {
        for mut rig in every_rig() {
            let message = rig.message(1);
            rig.input.send(&message, rig.now);
            rig.run_for(5 * BYTE_TIME);
            rig.near.end.attach(Side::Secured, None);
            rig.run_for(down_for + 4 * BYTE_TIME);
            rig.near.end.attach(Side::Secured, Some(Medium::Uart));
            rig.run_for(SECOND);
            let expected = match is_lost {
                true => (vec![], vec![("serial.port_down", 1)]),
                false => (vec![message], vec![]),
            };
            assert_eq!((rig.accepted(), rig.near.denied()), expected, "{:?}", rig.settings);
        }
    }
}

#[test]
fn a_message_that_is_under_way_when_the_plain_tty_closes_begins_again() {
    for mut rig in every_rig() {
        let message = message(rig.settings.protocol, &[0x70; 240]);
        rig.input.send(&message, rig.now);
        rig.run_for(30 * BYTE_TIME);
        rig.far.end.attach(Side::Plain, None);
        rig.run_for(200 * MILLISECOND);
        assert!(!rig.heard().is_empty());
        rig.far.end.attach(Side::Plain, Some(Medium::Uart));
        rig.settle();
        assert_eq!(rig.heard(), message, "{:?}", rig.settings);
    }
}
