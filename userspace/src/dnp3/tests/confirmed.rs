//! Confirmed link service.

use super::*;
use crate::stage::NEVER;

const POLL: &str = "c0 c001 3c0106";

fn ack() -> Vec<u8> {
    frame(0x00, "")
}

/// A link that both legs have reset.
fn reset() -> Rig {
    let mut rig = rig("confirmed_link = true", &["functions = [1, 129]"]);
    assert_eq!(rig.send(Client, &frame(0xc0, "")), [ack(), frame(0xc0, "")]);
    assert_eq!(rig.send(Server, &ack()), NOTHING);
    rig
}

fn wait(rig: &mut Rig) -> Sent {
    rig.now = rig.stage.deadline();
    rig.call(|stage, turn| stage.poll(turn))
}

#[test]
fn frames_are_acknowledged_as_they_come_and_sent_on_one_at_a_time() {
    let mut rig = reset();
    let (first, last) = (frame(0xf3, "40 c001"), frame(0xd3, "81 3c0106"));
    assert_eq!(rig.send(Client, &first), [ack(), vec![]]);
    assert_eq!(rig.send(Client, &last), [ack(), first]);
    assert_eq!(rig.send(Client, &last), [ack(), vec![]], "a repeat is only acknowledged");
    assert_eq!(rig.send(Server, &ack()), [vec![], last]);
    assert_eq!(rig.send(Server, &ack()), NOTHING);
    assert_eq!((rig.stage.deadline(), rig.denied()), (NEVER, vec![]));
    assert_eq!(rig.record.tally.fragments[&1], 1);
}

#[test]
fn the_count_bit_stays_right_after_a_denial() {
    let mut rig = reset();
    let refusal = frame(0x44, "c0 c081 0001");
    assert_eq!(rig.send(Client, &frame(0xf3, "c0 c00d")), [[ack(), refusal].concat(), vec![]]);
    assert_eq!(rig.send(Client, &frame(0xd3, POLL)), [ack(), frame(0xf3, POLL)]);
    rig.send(Server, &ack());
    assert_eq!(rig.send(Client, &frame(0xf2, "")), [ack(), vec![]]);
    assert_eq!(rig.send(Client, &frame(0xd3, POLL)), [ack(), frame(0xd3, POLL)]);
}

#[test]
fn a_leg_that_is_not_reset_is_reset_first() {
    let mut rig = reset();
    let (response, ack) = (frame(0x73, "c0 c0810000"), frame(0x80, ""));
    assert_eq!(rig.send(Server, &response), [frame(0x40, ""), ack.clone()]);
    assert_eq!(rig.send(Client, &ack), [response.clone(), vec![]]);
    assert_eq!(rig.send(Client, &frame(0x81, "")), [frame(0x40, ""), vec![]], "after a NACK");
    assert_eq!(rig.send(Client, &ack), [response, vec![]]);
}

#[test]
fn a_silent_device_is_tried_three_times_and_the_loss_is_counted() {
    let mut rig = reset();
    rig.send(Client, &frame(0xf3, POLL));
    assert_eq!(rig.send(Client, &frame(0xc4, POLL)), NOTHING, "it may not overtake");
    for _ in 0..2 {
        assert_eq!(wait(&mut rig), [vec![], frame(0xf3, POLL)]);
    }
    assert_eq!(wait(&mut rig), [vec![], frame(0xc4, POLL)]);
    assert_eq!((rig.stage.deadline(), rig.denied()), (NEVER, vec!["dnp3.link_timeout"]));
    assert_eq!(rig.send(Client, &frame(0xd3, POLL)), [ack(), frame(0xc0, "")]);
}

#[test]
fn what_waits_for_a_silent_device_is_bounded() {
    let mut rig = reset();
    rig.send(Client, &frame(0xf3, POLL));
    let long = framed(header(Client), &[1; 2000]);
    for _ in 0..27 {
        rig.send(Client, &long);
    }
    assert_eq!(End::BOTH.map(|end| rig.stage.is_ready_for(end)), [false, true]);
    assert_eq!(rig.denied(), [""; 0]);
    rig.send(Client, &long);
    assert_eq!(rig.denied(), ["dnp3.link_backlog"]);
}

#[test]
fn a_confirmed_broadcast_is_not_acknowledged_and_goes_on_unconfirmed() {
    let mut rig = Rig::new(&format!("confirmed_link = true\nbroadcast = 'allow'\n{ALL}"));
    let wire = |controls: [u8; 4]| {
        let segments = ["40 c001 14", "81 0106", "40 c001 1e", "81 0206"];
        let frame =
            |(control, data)| addressed(Header { control, source: 1, destination: 0xffff }, data);
        Vec::from_iter(controls.into_iter().zip(segments).flat_map(frame))
    };
    // By these count bits the middle two are repeats, and the others a read of g20v2.
    assert_eq!(rig.send(Client, &wire([0xf3, 0xf3, 0xf3, 0xd3])), [vec![], wire([0xc4; 4])]);
    assert_eq!(rig.stage.deadline(), NEVER);
}

#[test]
fn frames_that_are_given_up_leave_no_halves_of_fragments_to_join() {
    let mut rig = reset();
    // The first and the last would make a read of g20v2, which neither fragment is.
    let frames = [(0xc4, "40 c001 14"), (0xf3, "81 0106"), (0xd3, "40 c001 1e"), (0xc4, "81 0206")];
    let mut heard = Vec::new();
    for (control, data) in frames {
        heard.extend(rig.send(Client, &frame(control, data))[1].clone());
    }
    while rig.stage.deadline() != NEVER {
        heard.extend(wait(&mut rig)[1].clone());
    }
    assert_eq!(heard, frame(0xf3, "40 c001 14").repeat(3));
    assert_eq!(rig.denied(), ["dnp3.link_timeout"]);
}

#[test]
fn fragments_from_two_udp_ports_do_not_interleave() {
    let policy = format!("{LINK}transport = 'udp'\nconfirmed_link = true\n{ALL}");
    let [mut one, mut other] = from_two_ports(&policy);
    let (first, last) = (frame(0xf3, "40 c001"), frame(0xd3, "81 3c0106"));
    one.send(Client, &[frame(0xc0, ""), first.clone(), last.clone()].concat());
    assert_eq!(one.send(Server, &ack()), [vec![], first]);
    assert_eq!(other.send(Client, &frame(0xf3, POLL)), [ack(), vec![]], "it waits its turn");
    assert_eq!(other.send(Server, &ack()), [vec![], last]);
    assert_eq!(one.send(Server, &ack()), [vec![], frame(0xf3, POLL)]);

    // What waits ends with the conversation that times it, and with no other.
    other.stage.close(0, &mut other.record);
    assert_ne!(one.stage.deadline(), NEVER);
    one.stage.close(0, &mut one.record);
    assert_eq!(other.stage.deadline(), NEVER);
}

#[test]
fn a_self_addressed_fragment_never_straddles_another_links() {
    let keys = "confirmed_link = true\nself_address = true";
    let mut rig = gateway(keys, keys);
    let to =
        |destination, control, data| addressed(Header { control, source: 1, destination }, data);
    let ack = |source| addressed(Header { control: 0x00, source, destination: 1 }, "");
    // The first and the last would make a read of g20v2, which neither fragment is.
    let shared = [to(0xfffc, 0xf3, "40 c001 14"), to(0xfffc, 0xd3, "81 0106")].concat();
    let own = [to(11, 0xf3, "40 c001 1e"), to(11, 0xd3, "81 0206")].concat();
    let (requests, mut heard) = ([own, shared].concat(), Vec::new());
    heard.extend(&rig.send(Client, &requests)[1]);
    for outstation in [11, 10, 11, 10, 11, 10] {
        heard.extend(&rig.send(Server, &ack(outstation))[1]);
    }
    assert_eq!(fragments(&heard), [bytes("c001 140106"), bytes("c001 1e0206")]);
    assert_eq!((rig.stage.deadline(), rig.denied()), (NEVER, vec![]));

    // It would reset outstation 11 too, which would then take a new frame for a repeat.
    assert_eq!(rig.send(Client, &to(0xfffc, 0xc0, "")), [ack(10), vec![]]);
}
