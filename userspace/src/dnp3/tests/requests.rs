//! Which requests pass, and how the others are refused.

use baywall_common::SECOND;

use super::*;

const READS: &str = "functions = ['read'], groups = [30], indexes = ['0-2', 7]";
const RELAYS: &str = "functions = [3, 4, 5, 6], groups = [12], indexes = [3, 4]";

#[test]
fn every_header_and_every_index_of_a_read_is_judged() {
    let mut rig = rig("", &[READS, "functions = ['read'], groups = [30], indexes = [3]"]);
    for allowed in
        ["1e01 00 0003", "1e00 01 07000700", "1e01 17 02 0700", "1e01 00 0001 1e02 00 0707"]
    {
        rig.passes(Client, &format!("c001 {allowed}"));
    }
    for (objects, reason) in [
        ("1e01 00 0007", "dnp3.index"),
        ("1e01 06", "dnp3.index"),
        ("1e01 07 01", "dnp3.index"),
        ("1e01 03 0000", "dnp3.index"),
        ("1e01 17 00", "dnp3.index"),
        ("1e01 17 03 000104", "dnp3.index"),
        ("1e01 02 00000000 ffffffff", "dnp3.index"),
        ("1e01 39 01000000 00000100", "dnp3.index"),
        ("1e01 00 0002 1401 00 0000", "dnp3.object"),
        ("3c01 06", "dnp3.object"),
        ("1e01 00 0002 00", "dnp3.malformed"),
    ] {
        assert_eq!(rig.stops(Client, &format!("c501 {objects}"), reason), bytes("c581 0004"));
    }
    assert_eq!(rig.stops(Client, "c60d", "dnp3.function"), bytes("c681 0001"));
}

#[test]
fn one_denied_control_refuses_all_three_and_is_named() {
    let mut rig = rig("", &[RELAYS]);
    let controls = |status| {
        let block = format!("0301 64000000 64000000 {status}");
        format!("0c01 28 0300 0300{block} 0400{block} 0500{block}")
    };
    let answer = rig.stops(Client, &format!("c703 {}", controls("00")), "dnp3.index");
    assert_eq!(answer, bytes(&format!("c781 0000 {}", controls("09"))));
    let expected = Detail::new(
        "select from master 1 to outstation 10: no rule allows this function on this point or \
         data set: g12v1 (binary commands) index 5",
    );
    let fix = r#"add [[dnp3.allow]] functions = ["select"], groups = [12], variations = [1], indexes = [5]"#;
    assert_eq!(*rig.logged(), expected.rule("rtu").source("198.18.0.1").fix(fix));
    assert_eq!(rig.stops(Client, &format!("c806 {}", controls("00")), "dnp3.index"), [0; 0]);
}

#[test]
fn a_control_cannot_hide_its_index() {
    let mut rig = rig("", &[RELAYS]);
    rig.passes(Client, &format!("c005 0c02 0701 {LATCH} 0c03 00 0304 03"));
    for (objects, reason) in [
        (format!("0c01 0701 {LATCH}"), "dnp3.index"),
        ("0c01 06".into(), "dnp3.index"),
        (format!("0c02 0701 {LATCH} 0c03 00 0305 07"), "dnp3.index"),
        (format!("0c02 1701 05 {LATCH}"), "dnp3.index"),
        (format!("0c01 5b01 0b00 {LATCH}"), "dnp3.malformed"),
        (format!("0c01 1702 03 {LATCH}"), "dnp3.malformed"),
        (format!("0c01 1701 03 {LATCH} 05 {LATCH}"), "dnp3.malformed"),
    ] {
        rig.stops(Client, &format!("c005 {objects}"), reason);
    }
}

#[test]
fn analog_values_are_held_to_the_limits_of_their_own_index() {
    let rule = |rest| format!("functions = [2, 5], groups = [40, 41], {rest}");
    let rules = [
        rule("indexes = [3], values = { min = -5, max = 500 }"),
        rule("indexes = [4], values = { max = 0.1 }"),
        rule("indexes = [5]"),
    ];
    let mut rig = rig("", &rules.each_ref().map(String::as_str));
    let request = |variation: u8, index: u8, value: &[u8]| {
        format!("c005 29{variation:02x} 1701 {index:02x} {} 00", hex::encode(value))
    };
    for allowed in [
        request(1, 3, &500i32.to_le_bytes()),
        request(2, 3, &(-5i16).to_le_bytes()),
        request(3, 4, &0.1f32.to_le_bytes()),
        request(4, 3, &499.9f64.to_le_bytes()),
        request(3, 5, &f32::NAN.to_le_bytes()),
    ] {
        rig.passes(Client, &allowed);
    }
    for denied in [
        request(1, 3, &0x1_0000i32.to_le_bytes()),
        request(2, 3, &(-6i16).to_le_bytes()),
        request(2, 4, &1i16.to_le_bytes()),
        request(3, 3, &f32::NAN.to_le_bytes()),
        request(4, 3, &f64::NAN.to_le_bytes()),
        request(4, 4, &f64::NEG_INFINITY.to_le_bytes()),
        request(4, 3, &500.001f64.to_le_bytes()),
    ] {
        assert_eq!(rig.stops(Client, &denied, "dnp3.value").last(), Some(&9));
    }
    assert!(rig.logged().message.ends_with("index 3, value 500.001"));
    rig.stops(Client, "c002 2802 1701 03 01f501", "dnp3.value");
}

#[test]
fn variations_and_data_sets_are_limited() {
    let sets = "functions = [1, 2, 5], groups = [87], indexes = [1]";
    let mut rig = rig("", &["functions = [1], groups = [30], variations = [1]", sets]);
    for allowed in ["c001 1e0106", "c001 5701 000101", "c005 5701 5b01 0300 010100"] {
        rig.passes(Client, allowed);
    }
    rig.stops(Client, "c001 1e0206", "dnp3.object");
    rig.stops(Client, "c001 1e0006", "dnp3.object");
    rig.stops(Client, "c001 5701 06", "dnp3.index");
    let answer = rig.stops(Client, "c005 5701 5b02 0300 010100 0300 010200", "dnp3.index");
    assert_eq!(answer, bytes("c081 0004"));
}

#[test]
fn the_controls_inside_aggressive_mode_are_judged() {
    let mut rig = rig("", &[RELAYS]);
    let (open, mac) = ("7803 0701 090000000100", "7809 5b01 0400 aabbccdd");
    rig.passes(Client, &format!("c005 {open} 0c01 1701 03 {LATCH} {mac}"));
    let answer =
        rig.stops(Client, &format!("c005 {open} 0c01 1701 05 {LATCH} {mac}"), "dnp3.index");
    assert_eq!(answer, bytes("c081 0000 0c01 1701 05 0301 64000000 64000000 09"));
    rig.stops(Client, &format!("c005 {open} {mac} 0c01 1701 03 {LATCH}"), "dnp3.object");
    let stuffed = format!("7803 0704 090000000100 0c01 2801000500 {LATCH}");
    rig.stops(Client, &format!("c005 {stuffed} 0c01 1701 03 {LATCH} {mac}"), "dnp3.object");
    rig.stops(Client, &format!("c00d {open} {mac}"), "dnp3.function");
    rig.stops(Client, "c020 7804 0701 0100", "dnp3.function");
}

#[test]
fn a_rule_for_points_allows_no_restart_file_or_clock() {
    let mut rig = rig("", &["groups = [30]", "functions = [1, 2], indexes = ['0-9']"]);
    rig.passes(Client, "c001 3c0106");
    rig.passes(Client, "c000");
    rig.stops(Client, "c00d", "dnp3.function");
    rig.stops(Client, "c00d 1e0106", "dnp3.function");
    rig.stops(Client, "c002 3201 0701 000000000000", "dnp3.object");
    rig.stops(Client, "c002 4605 5b01 0800 0000000000000000", "dnp3.object");
}

#[test]
fn only_an_unconditional_rule_passes_what_cannot_be_parsed() {
    let mut rig = rig("", &["functions = ['write', 70]", "functions = ['read'], variations = [1]"]);
    rig.passes(Client, "c002 c801 0701 ffff");
    rig.passes(Client, "c046 ff");
    rig.stops(Client, "c001 1e01 0a", "dnp3.malformed");
    assert!(rig.logged().message.ends_with("g30v1 cannot have qualifier 0x0a"));
    rig.stops(Client, "c0", "dnp3.malformed");
    rig.stops(Client, "8001 1e0106", "dnp3.malformed");
}

#[test]
fn no_rule_lets_an_outstation_command_or_a_master_respond() {
    let mut rig = Rig::new(ALL);
    assert_eq!(rig.stops(Server, "c00d", "dnp3.wrong_direction"), [0; 0]);
    assert_eq!(rig.stops(Client, "c0810000", "dnp3.wrong_direction"), [0; 0]);
}

#[test]
fn housekeeping_allows_its_own_few_requests_and_no_more() {
    let chores = [
        (Server, "f0828000"),
        (Client, "d000"),
        (Client, "c002 5001 00 0707 00"),
        (Client, "c114 3c0206 3c0306 3c0406"),
        (Client, "c215 3c0206"),
    ];
    let (mut with, mut without) = (rig("housekeeping = true", &[READS]), rig("", &[READS]));
    for (from, chore) in chores {
        with.passes(from, chore);
        without.stops(from, chore, "dnp3.function");
    }
    for more in [
        "c002 5001 00 0707 01",
        "c002 5001 00 0407 00",
        "c002 5001 00 0707 00 0a02 000000 81",
        "c014 1e0106",
        "c000 3c0106",
    ] {
        with.stops(Client, more, "dnp3.function");
    }
}

#[test]
fn repeats_pass_and_a_confirm_may_come_between_select_and_operate() {
    let mut rig = rig("housekeeping = true\nrequire_select = true", &[READS, RELAYS]);
    let control = format!("0c01 1701 03 {LATCH}");
    for _ in 0..2 {
        rig.passes(Client, "ce01 1e01 000000");
    }
    for _ in 0..2 {
        rig.passes(Client, &format!("cf03 {control}"));
    }
    rig.passes(Server, &format!("ef81 0000 {control}"));
    rig.passes(Client, "cf00");
    for _ in 0..2 {
        rig.passes(Client, &format!("c004 {control}"));
        rig.passes(Server, &format!("c081 0000 {control}"));
    }
}

#[test]
fn an_operate_must_match_a_recent_select_only_if_asked() {
    let control = |head: &str, index: u8| format!("{head} 0c01 1701 {index:02x} {LATCH}");
    rig("", &[RELAYS]).passes(Client, &control("c104", 3));

    let mut rig = rig("require_select = '2s'", &[READS, RELAYS]);
    assert_eq!(rig.stops(Client, &control("c104", 3), "dnp3.no_select").last(), Some(&9));
    for (delay, operate) in [
        (0, control("c104", 4)),
        (0, control("c204", 3)),
        (0, control("c104", 3).replace("0301", "0401")),
        (2 * SECOND + 1, control("c104", 3)),
    ] {
        rig.passes(Client, &control("c003", 3));
        rig.now += delay;
        rig.stops(Client, &operate, "dnp3.no_select");
    }
    rig.passes(Client, &control("c003", 3));
    rig.passes(Client, "c001 1e01 000000");
    rig.stops(Client, &control("c104", 3), "dnp3.no_select");
    rig.passes(Client, &control("c003", 3));
    rig.now += 2 * SECOND;
    rig.passes(Client, &control("c104", 3));
}

#[test]
fn on_deny_may_drop_or_reset() {
    let mut dropping = rig("on_deny = 'drop'", &[READS]);
    assert_eq!(dropping.stops(Client, "c00d", "dnp3.function"), [0; 0]);
    assert!(!dropping.is_reset);
    dropping.passes(Client, "c001 1e01 000000");

    let mut resetting = rig("on_deny = 'reset'", &[READS]);
    let stream = [frame(0xc4, "c0 c00d"), frame(0xc4, "c1 c001 1e01 000000")].concat();
    assert_eq!(resetting.send(Client, &stream), NOTHING);
    assert!(resetting.is_reset);
}

#[test]
fn a_refusal_keeps_the_outstations_standing_indications() {
    let mut rig = rig("housekeeping = true", &[READS]);
    rig.passes(Server, "f082 ee08");
    assert_eq!(rig.stops(Client, "c30d", "dnp3.function"), bytes("c381 6001"));
}
