//! Rules that ask to deny.

use super::*;
use crate::wire::goose::Pdu;
use crate::wire::sv::Asdu;

#[test]
fn flags_are_denied_only_as_asked() {
    let mut rig = Rig::goose("deny = ['test']");
    let flagged = [Pdu { test: true, ..trip(1, 0) }, Pdu { nds_com: true, ..trip(1, 0) }];
    for frame in flagged.iter().map(goose_frame).chain([simulated(goose_frame(&trip(1, 0)))]) {
        assert_eq!(rig.offer(&frame), Some("goose.test_denied"));
    }
    assert_eq!(rig.pass(trips(&[(1, 0)])), QUIET);

    let adrift = sv_frame(&[sample(0), Asdu { smp_synch: 0, ..sample(1) }]);
    let test = simulated(sv_frame(&[sample(2)]));
    let verdicts = |keys| [&adrift, &test].map(|frame| Rig::sv(keys).offer(frame));
    assert_eq!(verdicts("deny = ['test']"), [None, Some("sv.test_denied")]);
    assert_eq!(verdicts("deny = ['unsynchronised']"), [Some("sv.unsynchronised_denied"), None]);
}

#[test]
fn a_frame_that_nothing_leads_up_to_is_denied_and_the_publisher_is_not() {
    let mut rig = Rig::goose("deny = ['sequence']");
    for second in 0..200 {
        rig.wait(SECOND);
        rig.pass(trips(&[(50 + second / 100, second % 100)]));
    }
    let forgeries = [
        goose_frame(&Pdu { all_data: &[0x83, 1, 1], ..trip(51, 100) }),
        goose_frame(&trip(u32::MAX - 9, 0)),
        goose_frame(&trip(50, 7)),
        from(2, goose_frame(&trip(52, 0))),
    ];
    for (sq_num, forged) in (100..).zip(forgeries) {
        assert_eq!(rig.offer(&forged), Some("goose.out_of_sequence"), "before {sq_num}");
        assert_eq!(rig.pass(trips(&[(51, sq_num)])), QUIET);
    }
    // Lost frames and a reboot deny nothing, and a long loss denies one frame.
    rig.pass(trips(&[(51, 900), (54, 3), (1, 0)]));
    assert_eq!(rig.offer(&goose_frame(&trip(700, 0))), Some("goose.out_of_sequence"));
    rig.pass(trips(&[(700, 1)]));
}

#[test]
fn a_stray_sample_is_denied_and_the_stream_is_not() {
    let mut rig = Rig::sv("deny = ['sequence']");
    rig.pass(samples(1000..1300));
    for (next, stray) in [(1300, 1050), (1301, 3000)] {
        assert_eq!(rig.offer(&sv_frame(&[sample(stray)])), Some("sv.out_of_sequence"));
        assert_eq!(rig.pass(samples([next])), QUIET);
    }
    let eight = |first: u16| sv_frame(&[0, 1, 2, 3, 4, 5, 6, 7].map(|n| sample(first + n)));
    assert_eq!(rig.offer(&eight(2000)), Some("sv.out_of_sequence"));
    rig.pass([eight(2008)]);
}

/// The publisher loses frames, falls silent and reboots. The forger has its address, may speak
/// first, and stays close to its numbers, walks ahead of them or picks any.
#[test]
fn no_forged_frame_gets_a_real_one_denied() {
    let (mut denied_alone, mut forgeries_denied) = (0, 0);
    for seed in 0..24 {
        let mut random = fastrand::Rng::with_seed(seed);
        let is_goose = seed % 2 == 0;
        let rig = || if is_goose { Rig::goose("deny = 'all'") } else { Rig::sv("deny = 'all'") };
        let frame = |st_num: u32, sq_num: u32, value: u8| match is_goose {
            true => goose_frame(&Pdu { all_data: &[0x83, 1, value], ..trip(st_num, sq_num) }),
            false => sv_frame(&[sample(st_num as u16)]),
        };
        let pace = if is_goose { SECOND } else { MILLISECOND };
        let (mut alone, mut attacked) = (rig(), rig());
        let (mut st_num, mut sq_num, mut walk) = (random.u32(..9000), 0, 0);
        for step in 0..400 {
            let mut pause = pace;
            (st_num, sq_num) = match random.u8(..100) {
                0 => (1, 0),
                1 => (st_num + 50, 0),
                2 => {
                    pause *= 200;
                    (st_num + 1, 0)
                }
                3..60 if is_goose => (st_num, sq_num + 1),
                _ => (st_num + 1, 0),
            };
            alone.wait(pause);
            attacked.wait(pause);
            for _ in 0..random.u8(..4) {
                walk += 1;
                let near = st_num.wrapping_add_signed(random.i32(-3..6));
                let forged = [near, st_num + walk, random.u32(..)][random.usize(..3)];
                let forged = frame(forged, random.u32(..3), random.u8(..));
                forgeries_denied += u32::from(attacked.offer(&forged).is_some());
            }
            let real = frame(st_num, sq_num, st_num as u8);
            let (unprovoked, provoked) = (alone.offer(&real), attacked.offer(&real));
            assert!(provoked.is_none() || unprovoked.is_some(), "seed {seed}, step {step}");
            denied_alone += u32::from(unprovoked.is_some());
        }
    }
    assert!(forgeries_denied > 3000, "{forgeries_denied}");
    assert!((1..300).contains(&denied_alone), "only after a break: {denied_alone}");
}
