//! Which responses pass, and how the others are rebuilt.

use super::*;
use crate::wire::dnp3::app::Apdu;

const POLLS: &str = "functions = ['read'], groups = [60]";
const SEES: &str = "functions = [129, 130], groups = [1, 2, 30, 32], indexes = ['0-1', 3]";

#[test]
fn a_response_loses_only_what_the_master_may_not_see() {
    let mut rig = rig("housekeeping = true", &[POLLS, SEES]);
    rig.passes(Client, "c401 3c0206 3c0106");
    rig.passes(Server, "a481 0200 1e04 00 0001 0a000b00");
    rig.rebuilds(
        "6581 0200 0102 000000 81 1e04 00 0004 0a000b000c000d000e00 1406 000000 0700 0101 000303 01",
        "6581 0200 0102 000000 81 1e04 00 0001 0a000b00 1e04 00 0303 0d00 0101 000303 01",
    );
    let named = "g30v4 (analog inputs) index 2, 4; g20v6 (counters) index 0";
    assert!(rig.logged().message.ends_with(named), "{:?}", rig.logged());
    rig.passes(Client, "c500");
}

#[test]
fn events_that_are_all_withheld_leave_a_response_to_confirm() {
    let mut rig = rig("housekeeping = true", &[SEES]);
    rig.rebuilds("f982 0000 0201 17 02 0281 0381", "f982 0000 0201 17 01 0381");
    rig.rebuilds("fa82 0000 0201 17 01 0281", "fa82 0000");
    rig.rebuilds("fb82 0000 0201 07 01 81", "fb82 0000");
    rig.passes(Client, "db00");
}

#[test]
fn relative_times_keep_their_common_time() {
    let time = "3301 0701 010203040506";
    let events = format!("f082 0000 {time} 0203 17 02 02810100 03810200");
    rig("", &[SEES]).rebuilds(&events, &format!("f082 0000 {time} 0203 17 01 03810200"));
    rig("", &["groups = [30]"]).rebuilds(&events, "f082 0000");
}

#[test]
fn a_response_under_a_mac_passes_or_stops_whole() {
    let mut rig = rig("", &[SEES]);
    let signed =
        |index| format!("f082 0000 7803 0701 010000000100 0201 1701 {index}81 7809 5b01 0200 aabb");
    rig.passes(Server, &signed("03"));
    rig.stops(Server, &signed("02"), "dnp3.cannot_rebuild");
    rig.stops(Server, "f082 0000 0201 1702 0381", "dnp3.malformed");
}

#[test]
fn what_only_answers_an_allowed_request_needs_no_rule() {
    let mut rig = rig("", &["functions = [5], groups = [12]", "functions = [13, 27, 32, 131]"]);
    let echo = format!("81 0000 0c01 1701 03 {LATCH}");
    rig.stops(Server, &format!("c1{echo}"), "dnp3.function");
    rig.passes(Client, &format!("c105 0c01 1701 03 {LATCH}"));
    rig.passes(Server, "c183 0000 7801 5b01 0200 0000");
    rig.passes(Client, "c120 7802 5b01 0200 0000");
    rig.passes(Server, &format!("c1{echo}"));
    rig.rebuilds(&format!("c2{echo}"), "c281 0000");
    rig.rebuilds(&format!("c1{echo} 0102 000000 81"), &format!("c1{echo}"));
    rig.passes(Client, "c20d");
    rig.passes(Server, "c281 0000 3402 0701 6400");
    rig.passes(Client, "c31b 4603 5b01 0100 00");
    rig.passes(Server, "c381 0000 4604 5b01 0100 00");
    rig.stops(Server, "f082 0000", "dnp3.function");
}

#[test]
fn a_passive_denial_is_counted_once_and_sends_nothing() {
    let mut rig = Rig::open(&format!("{LINK}on_deny = 'reset'"), 0, true);
    let control = format!("0c01 1701 03 {LATCH}");
    assert_eq!(rig.stops(Client, &format!("c105 {control}"), "dnp3.function"), [0; 0]);
    assert_eq!(rig.send(Server, &frame(0x44, &format!("c0 c181 0000 {control}"))), NOTHING);
    assert_eq!((rig.denied(), rig.is_reset), (vec![], false));
}

#[test]
fn a_response_that_grows_comes_in_pieces_and_is_confirmed_once() {
    let even = Vec::from_iter((0..2000).step_by(2));
    let mut rig =
        rig("housekeeping = true", &[POLLS, &format!("groups = [1], indexes = {even:?}")]);
    rig.passes(Client, "ce01 3c0106");
    let first = format!("ae81 0000 0102 01 0000cf07 {}", "81".repeat(2000));
    let mut pieces = rig.exchange(Server, &first)[0].clone();
    for confirm in ["ce00", "cf00", "c000"] {
        let [next, onward] = rig.exchange(Client, confirm);
        assert_eq!(onward.len(), 0);
        pieces.extend(next);
        if confirm == "ce00" {
            assert_eq!(rig.exchange(Client, confirm).concat().len(), 0, "a repeated confirm");
        }
    }
    assert_eq!(Vec::from_iter(pieces.iter().map(|piece| piece[0])), [0xae, 0x2f, 0x20, 0x21]);
    assert!(pieces.iter().all(|piece| piece.len() <= 2048));
    let headers = pieces.iter().flat_map(|piece| Apdu::parse(piece).unwrap().headers());
    let points = headers.flat_map(|objects| objects.unwrap().points());
    assert_eq!(Vec::from_iter(points.map(|point| point.index.unwrap())), even);

    assert_eq!(rig.exchange(Client, "c100"), [vec![], vec![bytes("ce00")]]);
    let last = rig.exchange(Server, "6f81 0000 0102 000000 81");
    assert_eq!(last, [vec![bytes("6281 0000 0102 000000 81")], vec![]]);
    assert_eq!(rig.exchange(Client, "c200"), [vec![], vec![bytes("cf00")]]);
    assert_eq!(rig.denied(), ["dnp3.withheld"]);
    rig.passes(Client, "c301 3c0106");
    rig.passes(Server, "e381 0000");
    rig.passes(Client, "c300");

    let unconfirmed = rig.exchange(Server, &first.replacen("ae", "84", 1))[0].clone();
    assert_eq!(Vec::from_iter(unconfirmed.iter().map(|piece| piece[0])), [0x84, 5, 6, 7]);
}

#[test]
fn events_that_only_a_poll_may_bring_are_left_with_the_outstation() {
    let mut rig = rig("housekeeping = true", &["functions = [1, 129], indexes = [1]"]);
    rig.passes(Server, "f082 8000");
    rig.stops(Server, "f182 0000 0201 17 02 0181 0281", "dnp3.function");
    assert!(rig.logged().fix.as_ref().unwrap().contains("unsolicited_response"));
    rig.rebuilds("f282 0000 0201 17 01 0281", "f282 0000");
}

#[test]
fn a_rule_for_every_function_on_other_points_does_not_cost_events_that_a_poll_may_bring() {
    let polled = "functions = [1, 129], groups = [2], indexes = [1]";
    let mut rig = rig("housekeeping = true", &[polled, "groups = [32]"]);
    let analog = "2002 17 01 00 010700";
    rig.stops(Server, "f082 0000 0201 17 01 0181", "dnp3.function");
    rig.stops(Server, &format!("f182 0000 {analog} 0201 17 01 0181"), "dnp3.function");
    rig.passes(Server, &format!("f282 0000 {analog}"));
    rig.rebuilds(&format!("f382 0000 {analog} 0201 17 01 0281"), &format!("f382 0000 {analog}"));
}

#[test]
fn the_log_says_when_withheld_points_are_events() {
    let mut rig = rig("housekeeping = true", &[SEES]);
    rig.rebuilds("f082 0000 0201 17 01 0281", "f082 0000");
    assert!(rig.logged().message.ends_with("index 2. The outstation will discard these events"));
}

#[test]
fn the_retry_of_an_unsolicited_response_is_rebuilt_alike_while_a_read_waits() {
    let mut rig = rig("housekeeping = true", &[POLLS, SEES]);
    let (events, seen) = ("f382 0000 0201 17 02 0281 0381", "f382 0000 0201 17 01 0381");
    rig.rebuilds(events, seen);
    rig.passes(Client, "c301 3c0206");
    rig.rebuilds(events, seen);
    rig.passes(Client, "d300");
    rig.passes(Server, "c381 0000");
}

#[test]
fn the_ports_of_a_master_share_a_session_over_udp_and_not_over_tcp() {
    let control = format!("0c01 1701 03 {LATCH}");
    for transport in ["udp", "tcp"] {
        let keys = "require_select = true\nallow = [{ functions = [3, 4], groups = [12] }]";
        let policy = format!("{LINK}transport = '{transport}'\n{keys}");
        let [mut first, mut second] = from_two_ports(&policy);
        first.passes(Client, &format!("c103 {control}"));
        let (echo, operate) = (format!("c181 0000 {control}"), format!("c204 {control}"));
        if transport == "udp" {
            second.passes(Server, &echo);
            second.passes(Client, &operate);
        } else {
            second.stops(Server, &echo, "dnp3.function");
            second.stops(Client, &operate, "dnp3.no_select");
        }
    }
}
