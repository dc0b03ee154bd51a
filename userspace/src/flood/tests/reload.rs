//! Events that are held when their conversation ends.

use super::*;
use crate::dnp3::{Firewall, rig};
use crate::policy::{Allow, DNP3_PORT, Policy, Transport};
use crate::stage::Flow;

/// The limiter and the rules, which let the master see only this point of the first source.
fn showing(index: u32, limiter: &mut Limiter) -> rig::Rig {
    let Setup { mut policy, entropy, .. } = Rig::new().setup;
    let link = &mut policy.dnp3[0];
    link.allow = vec![Allow { indexes: Some(vec![index..=index]), ..Allow::default() }];
    let (client, server) = ((link.master.ip, 1024).into(), (link.outstation.ip, DNP3_PORT).into());
    let flow =
        Flow { client, server, transport: Transport::Tcp, client_port: None, passive: false };
    let setup = Setup::new(policy, Vec::new(), entropy);
    limiter.reconfigure(&setup);
    let pacer = Vec::from_iter(limiter.stage(&setup, &flow));
    let stage = Firewall::default().open(&setup, &flow, pacer, Vec::new());
    rig::Rig { stage, record: Record::default(), now: 10 * WINDOW, is_reset: false }
}

#[test]
fn held_events_are_delivered_under_the_rules_that_took_them() {
    let report = |link: &mut rig::Rig, response: String| {
        let wire = rig::framed(rig::header(End::Server), &bytes(&response));
        rig::fragments(&link.send(End::Server, &wire)[0])
    };
    let mut limiter = Rig::new().limiter;
    let mut before = showing(0, &mut limiter);
    assert_eq!(report(&mut before, events("d0 82", 0..9)), [bytes(&events("d0 82", 0..6))]);
    before.stage.close(before.now, &mut before.record);

    let mut after = showing(1, &mut limiter);
    after.now += WINDOW;
    assert_eq!(report(&mut after, events("d1 82", 9..12)), [bytes("d1 82 0000")]);
    let poll = rig::framed(rig::header(End::Client), &bytes("c0 01 3c0206"));
    after.send(End::Client, &poll);
    assert_eq!(report(&mut after, "c0 81 0000".into()), [bytes(&events("c0 81", 6..9))]);
}

/// Has three events held that the source does not keep, and gives what is then said of them.
fn fates(end: impl FnOnce(&mut Rig)) -> Vec<String> {
    let mut rig = Rig::new();
    rig.relay(&events("d0 82", 0..9));
    end(&mut rig);
    let messages = rig.record.events.iter().map(|event| &event.detail.message);
    let fates = messages.filter_map(|it| it.strip_prefix("3 held events have no other copy, and "));
    fates.map(String::from).collect()
}

fn close(rig: &mut Rig) {
    rig.stages[0].close(rig.now, &mut rig.record);
}

#[test]
fn stranded_events_are_not_said_to_wait_for_a_link_that_is_gone() {
    assert_eq!(fates(close), ["wait for the next connection"]);
    let removals: [fn(&mut Policy); 2] =
        [|policy| policy.aggregators.clear(), |policy| drop(policy.dnp3.remove(0))];
    for remove in removals {
        let fates = fates(|rig| {
            let Setup { mut policy, entropy, .. } = Rig::new().setup;
            remove(&mut policy);
            rig.limiter.reconfigure(&Setup::new(policy, Vec::new(), entropy));
            close(rig);
        });
        assert_eq!(fates, ["their link is no longer paced, so they are lost"]);
    }
}

#[test]
fn events_that_wait_for_a_connection_are_reported_again_when_the_appliance_stops() {
    let fates = fates(|rig| {
        close(rig);
        rig.limiter.finish(rig.now, &mut rig.record);
    });
    assert_eq!(fates, ["wait for the next connection", "are lost, since the appliance stops"]);
}
