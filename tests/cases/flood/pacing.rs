//! A burst from one opendnp3 relay to an opendnp3 master.

use baywall_tests::dnp3::{Control, Link, Master, Outstation};
use baywall_tests::{Bay, eventually, eventually_eq, lab};

use super::*;

/// An unsolicited relay waits 200 ms for a confirm, far less than it will have to. A polled one
/// keeps the link's timeout: it would abandon a long response if the machine stalled for 200 ms.
fn start(bay: &Bay, link: Link, drained_every: &str) -> (Appliance, Outstation, Master) {
    add_addresses(&bay.inside, &bay.outside);
    let appliance = bay.start(&rules(20, drained_every, &[("relay", &link)]));
    let timeout_ms = if link.unsolicited { 200 } else { link.timeout_ms };
    let relay = Link { timeout_ms, buffer: 500, ..link.clone() };
    let relay = relay.start_outstation(&bay.inside.namespace);
    let mut master = link.start_master(&bay.outside.namespace);
    master.await_startup();
    (appliance, relay, master)
}

/// The relay defers each READ until it is confirmed or gives up, and retries with the same data.
fn a_burst_arrives_whole_while_the_master_polls(link: Link) {
    let lab = lab!();
    let bay = lab.bay();
    let (appliance, mut relay, mut master) = start(&bay, link, "500ms");
    raise(&mut relay, 0..90);
    eventually("the first piece has come", || !master.events(22).is_empty());
    let mut polls = 0;
    eventually("the burst has come", || {
        polls += 1;
        if polls % 3 == 0 { master.poll() } else { master.poll_events() }.unwrap();
        master.events(22).len() >= 90
    });
    // Whatever the relay still has would come with or before this one.
    raise(&mut relay, 90..91);
    eventually("the next event has come", || {
        master.poll_events().unwrap();
        master.events(22).last() == Some(&(0, 90.0))
    });
    assert_eq!(master.events(22), counts(0, 0..91));
    let source = source(&appliance, 0);
    assert!(source["events"] == 91 && source["delayed"].as_u64() >= Some(70), "{source}");
    assert_eq!(master.connections(), 1);
}

#[test]
fn a_held_response_and_a_deferred_poll_do_not_deadlock_over_tcp() {
    a_burst_arrives_whole_while_the_master_polls(Link::tcp(AGGREGATOR, RELAYS[0]));
}

#[test]
fn a_held_response_and_a_deferred_poll_do_not_deadlock_over_udp() {
    a_burst_arrives_whole_while_the_master_polls(Link::udp(AGGREGATOR, RELAYS[0]));
}

#[test]
fn polls_and_controls_go_on_while_events_are_held_and_a_reload_frees_them() {
    let lab = lab!();
    let bay = lab.bay();
    let link = Link::tcp(AGGREGATOR, RELAYS[0]);
    let (mut appliance, mut relay, mut master) = start(&bay, link.clone(), "1h");
    raise(&mut relay, 0..60);
    eventually_eq("the held events", 40.into(), || source(&appliance, 0)["held"].take());

    assert_eq!(master.select_and_operate(3, Control::Latch(true)), "SUCCESS");
    assert_eq!(master.poll_events(), Ok(vec![]));
    assert_eq!(master.direct_operate(1, Control::Int16(7)), "SUCCESS");
    assert_eq!(master.events(22), counts(0, 0..20));

    bay.write_policy(&rules(100, "1h", &[("relay", &link)]));
    appliance.signal(libc::SIGHUP);
    eventually_eq("the events", counts(0, 0..60), || master.events(22));
    assert_eq!(master.connections(), 1);
}

#[test]
fn a_long_polled_response_comes_over_several_polls_each_with_every_value() {
    let lab = lab!();
    let bay = lab.bay();
    let link = Link { unsolicited: false, fragment: 249, ..Link::tcp(AGGREGATOR, RELAYS[0]) };
    let (_appliance, mut relay, mut master) = start(&bay, link, "300ms");
    let values = |master: &mut Master| {
        let points = master.poll().unwrap();
        points.iter().filter(|point| point.group != 22).count()
    };
    let all = values(&mut master);
    raise(&mut relay, 0..100);
    assert_eq!(values(&mut master), all);
    assert!((20..100).contains(&master.events(22).len()));
    eventually("the events have come", || {
        assert_eq!(values(&mut master), all);
        master.events(22).len() >= 100
    });
    assert_eq!(master.poll_events(), Ok(vec![]));
    assert_eq!(master.events(22), counts(0, 0..100));
}
