//! Monitor mode and captures, which have no keys.

use baywall_common::Port;

use super::*;
use crate::auth::Authority;
use crate::auth::testing::{bay_setup, control, flow};
use crate::policy::Transport;
use crate::record::Record;
use crate::stage::{Flow, Turn};

const RULE: &str = "broadcast = 'sab'\nauthenticate = 'aggressive'";

/// What reaches the object rules from either side, and what is recorded, with no keys.
fn observe(packets: &[Packet], client_port: Option<Port>) -> (Vec<Fragment>, Record) {
    let mut setup = bay_setup(0, RULE);
    setup.keys.clear();
    let mut authority = Authority::new(&setup);
    assert_eq!(authority.status(0), []);
    let flow = Flow { passive: true, client_port, ..flow(0, Transport::Tcp, Port::Outside) };
    let mut stages = authority.stages(&setup, &flow).map(Option::unwrap);
    let mut record = Record::default();
    let mut turn = Turn::new(0, &mut record);
    for Packet { to, fragment, .. } in packets {
        stages[to.other() as usize].receive(to.other(), fragment.clone(), &mut turn);
    }
    let judged = turn.sent.into_iter().map(|(_, fragment)| fragment).collect();
    stages.iter_mut().for_each(|stage| stage.close(0, &mut record));
    (judged, record)
}

#[test]
fn the_rules_judge_the_plain_requests_of_an_authenticated_link() {
    let mut site = Site::new(1, RULE).connected();
    let requests = [control(10, 1, 1), control(10, 2, 2), control(0xffff, 3, 3)];
    requests.iter().for_each(|request| site.send(0, request.clone()));
    let (judged, record) = observe(&site.wire, Some(Port::Outside));
    let (asked, answered): (Vec<_>, Vec<_>) = judged.into_iter().partition(|it| it.source == 1);
    assert_eq!((asked, answered), (requests.into(), site.master.delivered));
    assert!(record.events.is_empty(), "{:?}", record.events);
}

#[test]
fn plain_requests_are_denied_outside_fine_inside_and_an_alert_where_the_side_is_unknown() {
    let requests = [control(10, 1, 1), control(10, 2, 2), control(0xffff, 3, 3)];
    let packets = requests.map(|fragment| Packet { path: 0, to: End::Server, fragment });
    for (port, expected) in [
        (Some(Port::Outside), (2, Some(&3), None)),
        (Some(Port::Inside), (3, None, None)),
        (None, (3, None, Some(&3))),
    ] {
        let (judged, Record { tally, .. }) = observe(&packets, port);
        let name = "auth.unsigned";
        assert_eq!((judged.len(), tally.denied.get(name), tally.alerts.get(name)), expected);
    }
}

#[test]
fn a_control_for_the_self_address_is_reported_as_a_verifier_would_deny_it() {
    let poll = Fragment::new(1, 0xfffc, vec![0xc0, 1, 60, 1, 6]);
    let packets = [control(0xfffc, 1, 1), poll.clone()].map(|fragment| Packet {
        path: 0,
        to: End::Server,
        fragment,
    });
    let (judged, Record { tally, .. }) = observe(&packets, Some(Port::Outside));
    assert_eq!((judged, tally.denied.get("auth.unsigned")), (vec![poll], Some(&1)));
}
