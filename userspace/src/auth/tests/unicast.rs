//! Critical requests, in challenge mode and in aggressive mode.

use baywall_common::{Port, SECOND};

use super::*;
use crate::auth::testing::{Message, control, flow};
use crate::policy::Transport;
use crate::record::Record;
use crate::stage::Turn;

fn trip(number: u8) -> Fragment {
    control(10, number, number)
}

fn request(bytes: &[u8]) -> Fragment {
    Fragment::new(1, 10, bytes.to_vec())
}

#[test]
fn controls_run_once_and_in_order_with_polls_under_each_mode_and_mac() {
    let no_ack = request(&[&[0xc2, 6], &trip(2).bytes()[2..]].concat());
    let requests = [trip(1), no_ack, request(&[0xc3, 1, 60, 1, 6]), trip(4), trip(4)];
    for mode in [CHALLENGE, AGGRESSIVE] {
        for mac in MACS {
            let mut site = Site::new(1, &format!("{mode}\n{mac}"));
            for _ in 0..2 {
                requests.iter().for_each(|request| site.queue(0, request.clone()));
                site.wait(10 * SECOND);
                site.expect_run(&requests);
            }
            assert!(site.master.delivered.iter().all(|response| response.bytes()[1] == 129));
            assert_eq!(site.master.delivered.len(), 8);
            site.master.expect_denied(&[]);
            site.bays[0].expect_denied(&[]);
        }
    }
}

#[test]
fn nothing_that_was_ever_sent_runs_again() {
    for mode in [CHALLENGE, AGGRESSIVE] {
        let mut site = Site::new(1, mode).connected();
        (1..4).for_each(|number| site.send(0, trip(number)));
        for Packet { to, fragment, .. } in site.wire.clone() {
            site.inject(0, to, fragment);
        }
        site.wait(10 * SECOND);
        site.send(0, trip(4));
        site.expect_run(&[1, 2, 3, 4].map(trip));
    }
}

#[test]
fn every_function_that_can_change_something_is_challenged() {
    let mut site = Site::new(1, CHALLENGE).connected();
    (0..=255).for_each(|function| site.inject(0, End::Server, request(&[0xc0, function])));
    site.inject(0, End::Server, control(0xfffc, 0, 1));
    site.wait(10 * SECOND);
    site.expect_run(&[0, 1, 23].map(|function| request(&[0xc0, function])));
    let denied = [("auth.malformed", 2), ("auth.unanswered", 251), ("auth.unsigned", 1)];
    site.bays[0].expect_denied(&denied);
}

#[test]
fn a_request_changed_before_its_challenge_does_not_run() {
    for mac in MACS {
        let mut site = Site::new(1, &format!("{CHALLENGE}\n{mac}")).connected();
        let sent = site.intercept(0, trip(1));
        site.inject(0, End::Server, flipped(&sent, 6));
        site.send(0, trip(2));
        site.expect_run(&[trip(2)]);
        site.bays[0].expect_denied(&[("auth.bad_mac", 1)]);
    }
}

#[test]
fn a_doubled_request_gets_one_reply_and_an_injected_one_displaces_nothing() {
    let mut site = Site::new(1, CHALLENGE).connected();
    site.queue(0, trip(1));
    site.inject(0, End::Server, trip(1));
    site.queue(0, trip(2));
    site.inject(0, End::Server, trip(9));
    site.wait(10 * SECOND);
    site.expect_run(&[trip(1), trip(2)]);
    site.bays[0].expect_denied(&[("auth.unanswered", 2)]);
}

#[test]
fn a_reply_that_is_held_back_does_not_run_late_or_out_of_order() {
    for is_overtaken in [false, true] {
        let mut site = Site::new(1, CHALLENGE).connected();
        site.passes = |packet| !has_function(packet, 32);
        site.send(0, trip(1));
        site.passes = |_| true;
        let reply = site.sent(32).pop().unwrap();
        if is_overtaken {
            site.send(0, trip(2))
        } else {
            site.wait(3 * SECOND)
        }
        site.inject(0, End::Server, reply);
        assert!(!site.bays[0].delivered.contains(&trip(1)));
        site.bays[0].expect_denied(&[("auth.unanswered", 1), ("auth.unexpected", 1)]);
    }
}

#[test]
fn no_change_to_an_aggressive_request_runs_or_spoils_the_real_one() {
    for mac in MACS {
        let mut site = Site::new(1, &format!("{AGGRESSIVE}\n{mac}")).connected();
        site.send(0, trip(1));
        let (lost, sent) = (site.intercept(0, trip(2)), site.intercept(0, trip(3)));
        for at in 0..sent.bytes().len() {
            site.inject(0, End::Server, flipped(&sent, at));
        }
        site.wait(10 * SECOND);
        site.expect_run(&[trip(1)]);
        site.bays[0].record.tally.denied.clear();
        [sent.clone(), sent, lost].into_iter().for_each(|it| site.inject(0, End::Server, it));
        site.send(0, trip(4));
        site.expect_run(&[trip(3), trip(4)]);
        site.bays[0].expect_denied(&[("auth.replay", 2)]);
    }
}

#[test]
fn a_challenge_number_is_never_answered_twice_under_one_key() {
    let mut site = Site::new(1, &format!("{CHALLENGE}\nmac = 'aes-gmac'")).connected();
    site.send(0, trip(1));
    site.intercept(0, trip(2));
    site.wire.clear();
    let again = Message::Challenge { number: 1, user: 1, mac: 6, data: b"another" }.to_bytes(2);
    site.inject(0, End::Client, Fragment::new(10, 1, again));
    let first = site.sent(32).remove(0);
    assert_eq!(Message::parse(first.bytes()), Some(Message::StatusRequest { user: 1 }));
    site.expect_run(&[trip(1), trip(2)]);
}

#[test]
fn over_udp_a_restart_costs_no_control() {
    let poll = request(&[0xc0, 1, 60, 1, 6]);
    for (mode, next) in [(CHALLENGE, vec![trip(2)]), (AGGRESSIVE, vec![poll, trip(2)])] {
        let mut site = Site::new(1, &format!("{mode}\ntransport = 'udp'"));
        site.send(0, trip(1));
        site.expect_run(&[trip(1)]);
        site.restart(0);
        next.iter().for_each(|request| site.send(0, request.clone()));
        site.expect_run(&next);
    }
}

#[test]
fn with_no_keys_confirms_pass_at_once_and_controls_wait_within_bounds() {
    let mut site = Site::new(1, CHALLENGE);
    site.passes = |packet| !has_function(packet, 32);
    let (confirm, poll) = (request(&[0xd0, 0]), request(&[0xc0, 1, 60, 1, 6]));
    [trip(1), poll.clone(), confirm.clone()].into_iter().for_each(|it| site.send(0, it));
    site.expect_run(&[confirm]);
    site.wait(4 * SECOND);
    site.expect_run(&[poll]);
    site.master.expect_denied(&[("auth.no_key", 1)]);

    site.send(0, trip(2));
    site.passes = |_| true;
    site.wait(SECOND);
    site.expect_run(&[trip(2)]);

    site.passes = |_| false;
    (0..5000).for_each(|_| site.queue(0, trip(3)));
    site.master.close(0, site.now);
    let denied = [("auth.no_key", 3826), ("auth.queue_full", 1173), ("auth.unanswered", 1)];
    site.master.expect_denied(&denied);
}

#[test]
fn a_request_moved_to_another_conversation_does_not_run_after_a_later_one() {
    let mut site = Site::new(1, CHALLENGE).connected();
    let moved = site.intercept(0, trip(1));
    let Appliance { authority, setup, .. } = &mut site.bays[0];
    let [stage, _] = authority.stages(setup, &flow(0, Transport::Tcp, Port::Outside));
    let (mut other, mut record) = (stage.unwrap(), Record::default());
    let mut turn = Turn::new(site.now, &mut record);
    other.receive(End::Client, moved, &mut turn);
    site.passes = |_| false;
    site.inject(0, End::Client, turn.sent.remove(0).1);
    site.passes = |_| true;
    let reply = site.sent(32).pop().unwrap();
    site.send(0, trip(2));
    site.expect_run(&[trip(2)]);
    other.receive(End::Client, reply, &mut turn);
    assert!(turn.sent.iter().all(|(to, _)| *to == End::Client));
    assert_eq!(record.tally.denied["auth.replay"], 1);
}
