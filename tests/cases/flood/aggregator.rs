//! The paper's experiment, ten times as fast: two opendnp3 relays, an opendnp3 aggregator with a
//! buffer of 50 events, and a control centre.

use std::thread::sleep;
use std::time::Duration;

use baywall_tests::dnp3::{Link, Master, Outstation};
use baywall_tests::{Interface, Process, eventually, eventually_eq, lab};

use super::*;

const HEALTHY: usize = 0;
const FLOODER: usize = 1;
/// The policy says 1 s. Polling more often leaves room for a loaded machine.
const POLL: Duration = Duration::from_millis(500);

struct Substation {
    relays: [Outstation; 2],
    aggregator: Process,
    centre: Master,
    rounds: u32,
}

fn relay(place: usize) -> Link {
    Link { buffer: 1000, timeout_ms: 700, ..Link::tcp(AGGREGATOR, RELAYS[place]) }
}

fn policy(buffer: u32) -> String {
    let upstream = Link::tcp(CENTRE, AGGREGATOR);
    let links = [("healthy", &relay(HEALTHY)), ("flooder", &relay(FLOODER)), ("centre", &upstream)];
    rules(buffer, "1s", &links)
}

impl Substation {
    fn new(inside: &Interface, outside: &Interface) -> Substation {
        add_addresses(inside, outside);
        let relays = [HEALTHY, FLOODER].map(|n| relay(n).start_outstation(&inside.namespace));
        let arguments = [AGGREGATOR, "50", RELAYS[HEALTHY], RELAYS[FLOODER]];
        let mut aggregator = outside.namespace.python("flood_aggregator.py", &arguments);
        assert_eq!(aggregator.line(), "ready");
        let mut centre = Link::tcp(CENTRE, AGGREGATOR).start_master(&inside.namespace);
        centre.await_startup();
        let mut substation = Substation { relays, aggregator, centre, rounds: 0 };
        eventually("the flooder is connected", || substation.relays[FLOODER].connections() > 0);
        substation
    }

    /// Three real events and a hundred false ones, then a poll.
    fn round(&mut self) {
        let round = self.rounds;
        self.rounds += 1;
        raise(&mut self.relays[HEALTHY], 3 * round..3 * round + 3);
        let arrived = || self.aggregator.ask(&HEALTHY.to_string());
        eventually_eq("the real events", (3 * self.rounds).to_string(), arrived);
        raise(&mut self.relays[FLOODER], 100 * round..100 * round + 100);
        sleep(POLL);
        self.centre.poll_events().unwrap();
    }

    /// The values of a relay's events that reached the control centre.
    fn reported(&mut self, relay: usize) -> Vec<(u16, f64)> {
        self.centre.events(22).into_iter().filter(|event| usize::from(event.0) == relay).collect()
    }
}

#[test]
fn without_the_appliance_a_flood_costs_the_healthy_relay_its_events() {
    let lab = lab!();
    let switch = lab.switch();
    let mut substation = Substation::new(&lab.host_on(&switch), &lab.host_on(&switch));
    (0..8).for_each(|_| substation.round());
    let reported = substation.reported(HEALTHY).len();
    assert!(reported <= 12, "{reported} of 24 real events arrived");
    assert!(substation.centre.saw_overflow());
}

#[test]
fn with_it_no_real_event_is_lost_or_delayed() {
    let lab = lab!();
    let bay = lab.bay();
    let appliance = bay.start(&policy(50));
    let mut substation = Substation::new(&bay.inside, &bay.outside);
    (0..8).for_each(|_| substation.round());

    assert_eq!(substation.reported(HEALTHY), counts(0, 0..24));
    assert!(!substation.centre.saw_overflow());
    let healthy = source(&appliance, HEALTHY);
    assert_eq!([&healthy["share"], &healthy["events"], &healthy["delayed"]], [20, 24, 0]);
    assert_eq!(healthy["state"], "normal");
    // The flood is late, and whole as far as it has come.
    let flood = substation.reported(FLOODER);
    assert_eq!(flood, counts(1, 0..flood.len() as u32));
    assert!(flood.len() >= 60 && source(&appliance, FLOODER)["delayed"].as_u64() > Some(0));
    appliance.await_log("flood.held");
    appliance.await_denied(&[]);
}

#[test]
fn overflows_that_a_wrong_policy_lets_through_quarantine_the_flooder() {
    let lab = lab!();
    let bay = lab.bay();
    let appliance = bay.start(&policy(5000));
    let mut substation = Substation::new(&bay.inside, &bay.outside);
    eventually("the flooder is quarantined", || {
        substation.round();
        source(&appliance, FLOODER)["state"] == "quarantined"
    });
    appliance.await_log("flood.quarantined");
    assert_eq!(source(&appliance, HEALTHY)["state"], "normal");

    substation.round();
    let last = 3 * substation.rounds;
    assert!(substation.reported(HEALTHY).ends_with(&counts(0, last - 3..last)));
    // It has stopped, so it is let out, and nothing of its own is missing.
    let arrived = || substation.aggregator.ask(&FLOODER.to_string());
    eventually_eq("the flooder's events", (100 * substation.rounds).to_string(), arrived);
    appliance.await_log("flood.calm");
}
