//! Ordinary traffic that has broken other tools.

use super::*;
use crate::wire::goose::Pdu;
use crate::wire::{ber, sv};

#[test]
fn control_blocks_with_one_address_are_told_apart() {
    let names = ["A/LLN0$GO$one", "A/LLN0$GO$two", "B/LLN0$GO$one"];
    let frame = |block: usize, sq_num| {
        let gocb_ref = names[block].as_bytes();
        goose_frame(&Pdu { gocb_ref, ..trip(100 * block as u32 + 5, sq_num) })
    };
    let named = names.map(|name| format!("{GOOSE_RULE}gocb_ref = '{name}'\n")).concat();
    for rules in [named, format!("{GOOSE_RULE}supervise = true")] {
        let mut rig = Rig::new(&rules);
        assert_eq!(rig.pass((0..30).map(|n| frame(n % 3, n as u32 / 3))), QUIET);
        assert_eq!(rig.pass([frame(0, 10), frame(1, 12), frame(2, 10)]), ["goose.sq_num_jump"]);
    }
}

#[test]
fn any_appid_and_destination_pass_when_the_policy_names_them() {
    for destination in [[0x01, 0x15, 0x4e, 0, 0, 1], [2, 0, 0, 0, 0, 9], [0xff; 6]] {
        for appid in [0u16, 0x8000, 0xbfff] {
            for (section, mut frame) in [("goose", trips(&[(1, 0)])), ("sv", samples([0]))] {
                frame[0][..6].copy_from_slice(&destination);
                frame[0][14..16].copy_from_slice(&appid.to_be_bytes());
                let destination = hex::encode(destination);
                let keys =
                    format!("destination = '{destination}'\nappid = {appid:#x}\nconf_rev = 1");
                assert_eq!(Rig::new(&format!("[[{section}]]\n{keys}")).pass(frame), QUIET);
            }
        }
    }
}

#[test]
fn wraps_and_reboots_drop_nothing_even_under_a_rule_that_denies() {
    const MAX: u32 = u32::MAX;
    for keys in ["", "deny = 'all'"] {
        let mut rig = Rig::goose(keys);
        for sq_num in 0..70 {
            rig.wait(SECOND);
            rig.pass(trips(&[(MAX - 1, sq_num)]));
        }
        rig.pass(trips(&[(MAX - 1, MAX), (MAX - 1, 0), (MAX, 0), (MAX, MAX), (MAX, 1)]));
        rig.pass(trips(&[(1, 0), (2, 0), (3, 0), (4, 0), (5, 0), (6, 0)]));
        rig.wait(300 * SECOND);
        assert_eq!(rig.pass(trips(&[(1, 0), (1, 1)])), ["goose.restarted", "goose.timeout"]);
    }
}

#[test]
fn every_length_of_data_and_deep_nesting_pass() {
    let (mut goose, mut sv) = (Rig::goose(""), Rig::sv(""));
    let mut nested = Vec::new();
    for number in 0..300 {
        let mut flat = Vec::new();
        ber::write(&mut flat, 0x89, &vec![1; number]);
        let inner = std::mem::take(&mut nested);
        ber::write(&mut nested, 0xa2, &inner);
        for (st_num, all_data) in (2 * number as u32..).zip([&flat, &nested]) {
            assert_eq!(goose.pass([goose_frame(&Pdu { all_data, ..trip(st_num, 0) })]), QUIET);
        }
        assert_eq!(
            sv.pass([sv_frame(&[sv::Asdu { data: &flat, ..sample(number as u16) }])]),
            QUIET
        );
    }
}

#[test]
fn long_forms_of_short_lengths_pass() {
    /// Every length becomes two bytes behind 0x82.
    fn stretch(bytes: &[u8]) -> Vec<u8> {
        let (mut elements, mut out) = (ber::Cursor::new(bytes), Vec::new());
        while let Ok(ber::Element { tag, value }) = elements.read() {
            let value = if tag & 0x20 == 0 { value.to_vec() } else { stretch(value) };
            out.extend([tag as u8, 0x82, (value.len() >> 8) as u8, value.len() as u8]);
            out.extend(value);
        }
        out
    }
    for (mut rig, frames) in [(Rig::goose(""), trips(&[(1, 0)])), (Rig::sv(""), samples([0]))] {
        let mut frame = [&frames[0][..22], &stretch(&frames[0][22..])].concat();
        let length = frame.len() as u16 - 14;
        frame[16..18].copy_from_slice(&length.to_be_bytes());
        assert_eq!(rig.pass([frame]), QUIET);
    }
}

#[test]
fn one_two_or_eight_samples_share_a_frame() {
    for size in [1, 2, 8] {
        let all: Vec<_> = (3920..4000).chain(0..80).map(sample).collect();
        assert_eq!(Rig::sv("").pass(all.chunks(size).map(sv_frame)), QUIET);
    }
}

#[test]
fn a_wrong_length_or_count_is_an_alert_and_not_a_drop() {
    let spoil = |at: usize, mut frames: Vec<Vec<u8>>| {
        frames.iter_mut().for_each(|frame| frame[at] += 1);
        frames
    };
    let (length, no_asdu) = (17, 26);
    let mut rig = Rig::goose("deny = 'all'");
    assert_eq!(rig.pass(spoil(length, trips(&[(1, 0), (1, 1)]))), ["goose.wrong_length"]);
    for at in [length, no_asdu] {
        assert_eq!(Rig::sv("deny = 'all'").pass(spoil(at, samples(0..9))), ["sv.wrong_length"]);
    }
}
