//! The smart-meter example against the paper's tables, with every row and every row left out.

use super::*;
use crate::wire::dnp3::app::{self, READ, RESPONSE, UNSOLICITED_RESPONSE, WRITE};
use crate::wire::dnp3::library::{self, Size};

const EXAMPLE: &str = include_str!("../../../../examples/smart-meter.toml");

/// A group and its index list. An empty list is unconditional permission.
type Table = &'static [(u8, &'static [u8])];

#[rustfmt::skip]
const II: Table = &[
    (10, &[0]), (11, &[0]), (20, &[0, 1, 2]), (21, &[0, 1, 2]), (22, &[0]), (23, &[0]),
    (30, &[0]), (31, &[0]), (32, &[0]), (33, &[0]), (40, &[1, 3]), (42, &[1, 3]),
];
const III: Table = &[(41, &[3])];
#[rustfmt::skip]
const IV: Table = &[
    (10, &[]), (11, &[]), (20, &[]), (21, &[]), (22, &[]), (23, &[]), (30, &[]), (31, &[]),
    (32, &[]), (33, &[]), (34, &[2, 3, 4]), (40, &[]), (42, &[]), (87, &[]), (88, &[]),
];
const V: Table = &[(34, &[2, 3, 4]), (41, &[0])];
const VI: Table = &[(12, &[3, 4])];
const GROUPS: [u8; 19] = [1, 2, 10, 11, 12, 20, 21, 22, 23, 30, 31, 32, 33, 34, 40, 41, 42, 87, 88];

#[test]
fn the_distribution_owner_may_do_everything() {
    check(1, |_| None);
}

#[test]
fn the_retailer_has_tables_ii_and_iii() {
    check(2, |function| match function {
        READ | RESPONSE | UNSOLICITED_RESPONSE => Some(II),
        WRITE => Some(III),
        _ => Some(&[]),
    });
}

#[test]
fn the_consumer_has_tables_iv_v_and_vi() {
    check(3, |function| match function {
        READ | RESPONSE | UNSOLICITED_RESPONSE => Some(IV),
        WRITE => Some(V),
        _ if app::is_control(function) => Some(VI),
        _ => Some(&[]),
    });
}

/// `table` gives a function's table, or `None` if it has unconditional permission.
fn check(master: u16, table: fn(u8) -> Option<Table>) {
    let crosses = |rig: &mut Rig, fragment: &[u8]| {
        let (from, control, source, destination) = match app::is_response(fragment[1]) {
            true => (Server, 0x44, 10, master),
            false => (Client, 0xc4, master, 10),
        };
        let wire = framed(Header { control, source, destination }, fragment);
        let has_crossed = rig.send(from, &wire)[from.other() as usize] == wire;
        assert_eq!(rig.denied().is_empty(), has_crossed);
        has_crossed
    };
    for function in [1, 2, 3, 4, 5, 6, 7, 9, 13, 129, 130] {
        let rig = &mut Rig::open(EXAMPLE, usize::from(master) - 1, false);
        assert!(crosses(rig, &[0xc0, app::CONFIRM]));
        let head = &[0xc0, function, 0, 0][..if app::is_response(function) { 4 } else { 2 }];
        for group in GROUPS {
            let row = match table(function) {
                Some(rows) => rows.iter().find(|row| row.0 == group).map(|row| row.1),
                None => Some(&[][..]),
            };
            let what = format!("master {master}, function {function}, group {group}");
            let all_points = [head, &[group, 1, 6]].concat();
            assert_eq!(crosses(rig, &all_points), row == Some(&[]), "{what}, all points");
            for index in 0..=6 {
                let is_allowed = row.is_some_and(|list| list.is_empty() || list.contains(&index));
                let fragment = [head, &point(function, group, index)].concat();
                assert_eq!(crosses(rig, &fragment), is_allowed, "{what}, index {index}");
            }
        }
    }
}

fn point(function: u8, group: u8, index: u8) -> Vec<u8> {
    let len = match library::size(group, 1) {
        _ if matches!(function, 1 | 7 | 9) => 0,
        Some(Size::Free) => return vec![group, 1, 0x5b, 1, 2, 0, 1, index],
        Some(Size::Bytes(len)) => len.into(),
        _ => 1,
    };
    [vec![group, 1, 0, index, index], vec![0; len]].concat()
}
