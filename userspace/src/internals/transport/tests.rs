//! The conversations of a whole engine, on a simulated clock.

use fastrand::Rng;

use super::rig::POLICY;
use super::*;

fn count(rig: &Rig) -> usize {
    rig.shared.flows().count()
}

fn resets(rig: &Rig) -> usize {
    rig.sent.0.iter().filter(|(_, frame)| read(frame).1.rst).count()
}

#[test]
fn mutated_inputs_break_no_invariant() {
    let mut rng = Rng::with_seed(1);
    for target in AREA.fuzz_targets {
        let seeds = (target.seeds)();
        for round in 0..200 {
            let mut input = seeds[round % seeds.len()].clone();
            for _ in 0..round % 7 {
                let place = rng.usize(..input.len());
                input[place] = rng.u8(..);
            }
            (target.run)(&input);
        }
    }
}

#[test]
fn a_reload_resets_many_connections_a_few_at_a_time_and_none_is_served_meanwhile() {
    let mut rig = Rig::new(Role::Live);
    let mut all = Vec::from_iter((1..=100).map(|port| rig.connect(port)));
    rig.sent.0.clear();
    let stricter = Rig::rules(&POLICY.replace("\"read\", ", ""));
    rig.engine.reload(stricter, rig.now, &mut rig.sent);
    assert_eq!((count(&rig), resets(&rig)), (84, 32));

    rig.write(&mut all[0], End::Client, &poll());
    assert!(rig.sent.0.iter().all(|(_, frame)| read(frame).1.rst));
    rig.sent.0.clear();
    rig.wait(1);
    assert_eq!((count(&rig), resets(&rig)), (0, 2 * 83));
}

#[test]
fn a_segment_from_the_wrong_side_does_not_reach_a_connection() {
    let mut rig = Rig::new(Role::Live);
    let mut devices = rig.connect(1);
    let (sequence, ack) = devices.numbers[0];
    let forged = Unit { sequence, ack: Some(ack), payload: &poll(), ..Unit::default() };
    assert_eq!(rig.feed(End::Server, &Rig::route(1).tcp(forged)), Some("tcp.no_connection"));
    rig.write(&mut devices, End::Client, &poll());
    assert_eq!(read(&rig.sent.0[0].1).1.payload, poll());
}

#[test]
fn a_master_that_restarts_on_the_same_port_gets_a_new_connection() {
    let mut rig = Rig::new(Role::Live);
    rig.connect(1);
    let syn = Rig::route(1).tcp(Unit { sequence: 1 << 31, syn: true, ..Unit::default() });
    rig.feed(End::Client, &syn);
    let sequence = read(&rig.sent.0[0].1).1.ack.unwrap();
    rig.feed(End::Client, &Rig::route(1).tcp(Unit { sequence, rst: true, ..Unit::default() }));
    assert_eq!((count(&rig), resets(&rig)), (0, 1));
    rig.connect(1);
    assert_eq!(count(&rig), 1);
}

#[test]
fn a_repeated_fin_is_acknowledged_after_the_connection_has_gone() {
    let mut rig = Rig::new(Role::Live);
    let mut devices = rig.connect(1);
    let fin = Unit { fin: true, ack: Some(0), ..Unit::default() };
    rig.send(&mut devices, End::Client, fin);
    rig.send(&mut devices, End::Server, fin);
    rig.write(&mut devices, End::Client, &[]);
    assert_eq!(count(&rig), 0);
    rig.send(&mut devices, End::Server, Unit { sequence: u32::MAX, ..fin });
    assert_eq!((rig.sent.0.len(), resets(&rig)), (1, 0));
    assert!(rig.engine.record.tally.denied.is_empty());
}

#[test]
fn unanswered_datagrams_displace_no_answered_conversation_and_all_expire() {
    let mut rig = Rig::new(Role::Live);
    rig.feed(End::Client, &Rig::route(1).udp(&poll()));
    rig.feed(End::Server, &Rig::route(1).back().udp(&answer()));
    for port in 2..2000 {
        rig.feed(End::Client, &Rig::route(port).udp(&poll()));
    }
    assert_eq!(count(&rig), 1 + 1024);
    assert_eq!(rig.engine.record.tally.alerts["udp.conversation_limit"], 1998 - 1024);
    rig.wait(901 * SECOND);
    assert_eq!(count(&rig), 0);
}

#[test]
fn the_end_of_a_capture_judges_what_waited_behind_a_gap() {
    for role in [Role::Replay, Role::Survey] {
        let mut rig = Rig::new(role);
        for sequence in [0, 0, 100] {
            let segment = Unit { sequence, payload: &poll(), ..Unit::default() };
            rig.feed(End::Client, &Rig::route(1).tcp(segment));
        }
        assert_eq!(rig.engine.record.tally.fragments[&1], 1);
        rig.engine.finish(rig.now, &mut rig.sent);
        let tally = &rig.engine.record.tally;
        assert_eq!((tally.fragments[&1], tally.alerts["tcp.gap"]), (2, 1));
    }
}
