//! The paper's table II, for N outstations and n commands, and what a broadcast costs to check.

use super::*;
use crate::auth::chain::MAX_MISSED;
use crate::auth::testing::work::{self, Work};
use crate::auth::testing::{ALL, address, control};

const COMMANDS: usize = 20;

/// The messages between the appliances, once every outstation has run `commands`.
fn messages(outstations: usize, rule: &str, commands: usize) -> usize {
    let mut site = Site::new(outstations, rule).connected();
    for command in 0..commands as u8 {
        if rule == UDP_SAB {
            site.broadcast(&control(0xffff, command, 1));
        } else {
            (0..outstations).for_each(|it| site.send(it, control(address(it), command, 1)));
        }
    }
    assert!(site.bays.iter().all(|bay| bay.delivered.len() == commands));
    site.wire.len()
}

#[test]
fn messages_are_as_many_as_in_table_two() {
    for outstations in [3, 10, 100] {
        let count = |rule, commands| messages(outstations, rule, commands);
        assert_eq!(count(UDP_SAB, COMMANDS), 4 * outstations + COMMANDS);
        assert_eq!(count(CHALLENGE, COMMANDS), 4 * outstations * (COMMANDS + 1));
        // The table counts a challenged command before the n aggressive ones.
        assert_eq!(count(AGGRESSIVE, 1 + COMMANDS), 8 * outstations + 2 * outstations * COMMANDS);
    }
}

#[test]
fn signing_takes_one_mac_however_many_outstations_there_are() {
    for (outstations, rule) in [(3, SAB), (30, SAB), (3, UDP_SAB), (30, UDP_SAB)] {
        let mut site = Site::new(outstations, rule).connected();
        site.passes = |_| false;
        assert_eq!(
            work::of(|| site.broadcast(&control(0xffff, 0, 1))),
            Work { macs: 1, hashes: 0 }
        );
    }
}

#[test]
fn a_forgery_takes_one_mac_at_most_and_no_hash() {
    let mut site = Site::new(1, UDP_SAB).connected();
    let signed = (0..=MAX_MISSED).map(|_| site.intercept(ALL, control(0xffff, 0, 1))).last();
    let signed = signed.unwrap();
    site.passes = |_| false;
    for at in 0..signed.bytes().len() {
        let work = work::of(|| site.inject(ALL, End::Server, flipped(&signed, at)));
        assert!(work.macs <= 1 && work.hashes == 0, "{work:?} for byte {at}");
    }
    let mut cost = || work::of(|| site.inject(ALL, End::Server, signed.clone()));
    assert_eq!(cost(), Work { macs: 1, hashes: u64::from(MAX_MISSED) + 1 });
    assert_eq!(cost(), Work::default(), "a replay");
}
