//! Rate limits. The bounds are worked out from the time that a storm took, so a busy machine
//! loosens them and cannot break them.

use std::sync::Barrier;
use std::thread;
use std::time::Instant;

use baywall_tests::frames::{Frame, Stream, contains, udp};
use baywall_tests::{Appliance, Tap, cpus_for_two_queues, eventually_eq, lab, pin_to_cpu};

const LIMIT: u64 = 100;
const STORM: u64 = 20_000;

/// Waits until each frame of a storm has been dropped for `reason` or has reached `far`, and checks
/// how many got through. Returns the other frames that arrived.
#[track_caller]
fn assert_limited(
    appliance: &Appliance,
    reason: &str,
    start: Instant,
    far: &Tap,
    is_storm: impl Fn(&Frame) -> bool,
) -> Vec<Frame> {
    let (mut through, mut others) = (0, Vec::new());
    eventually_eq("the storm's frames, delivered or dropped", STORM, || {
        for frame in far.drain() {
            if is_storm(&frame) { through += 1 } else { others.push(frame) }
        }
        through + appliance.denied().get(reason).unwrap_or(&0)
    });
    // One second's burst, then the rate; and CPUs that race may each admit a frame more.
    let most = (LIMIT as f64 * (1.0 + start.elapsed().as_secs_f64())) as u64 + 3;
    assert!((LIMIT..=most).contains(&through), "{through} got through, not {LIMIT} to {most}");
    appliance.await_denied(&[(reason, STORM - through)]);
    others
}

/// Sends a storm of one frame with `quiet` spread through it, and demands all of `quiet` at `far`.
#[track_caller]
fn assert_harmless(
    appliance: &Appliance,
    reason: &str,
    (near, far): (Tap, Tap),
    storm: &Frame,
    quiet: &[Frame],
) {
    let start = Instant::now();
    for frame in quiet {
        (0..STORM / quiet.len() as u64).for_each(|_| near.send(storm));
        near.send(frame);
    }
    let mut arrived = assert_limited(appliance, reason, start, &far, |frame| frame == storm);
    arrived.extend(far.collect(quiet.len() - arrived.len()));
    assert!(arrived == quiet, "the quiet frames arrived changed or out of order");
}

#[test]
fn a_storm_is_limited_and_costs_another_stream_nothing() {
    let trip = Stream::goose(2);
    for storm in [Stream::goose(1), Stream::sv(1)] {
        let lab = lab!();
        let bay = lab.bay();
        let limit = format!("max_rate = {LIMIT}");
        let appliance = bay.start(&(storm.rule(&limit) + &trip.rule(&limit)));
        let reason = format!("{}.rate_limit", storm.class());
        assert_harmless(&appliance, &reason, bay.taps(), &storm.frame(0), &trip.frames(0..100));
    }
}

#[test]
fn a_storm_costs_another_sealed_stream_nothing() {
    let lab = lab!();
    let pair = lab.pair();
    let (storm, trip) = (Stream::goose(1), Stream::goose(2));
    let limited = storm.rule(&format!("protect = 'gmac'\nmax_rate = {LIMIT}"));
    let unlimited = storm.rule("protect = 'gmac'");
    let trip_rule = trip.rule("protect = 'gmac'");
    let [sender, _receiver] = pair.start_each(&(limited + &trip_rule), &(unlimited + &trip_rule));
    assert_harmless(
        &sender,
        "goose.rate_limit",
        pair.taps(),
        &storm.frame(0),
        &trip.frames(0..100),
    );
}

#[test]
fn each_ip_source_has_a_limit_of_its_own() {
    for [loud, quiet, server] in [
        ["198.18.0.1:40000", "198.18.0.3:40000", "198.18.0.2:514"],
        ["[2001:db8::1]:40000", "[2001:db8::3]:40000", "[2001:db8::2]:514"],
    ] {
        let lab = lab!();
        let bay = lab.bay();
        let appliance =
            bay.start(&format!("traffic = {{ other = 'allow', source_rate = {LIMIT} }}"));
        let storm = udp(loud, server, b"storm");
        // Both come through one router, so only their IP addresses tell them apart.
        let routed = |number| [&storm[..12], &udp(quiet, server, &[number])[12..]].concat();
        let quiet: Vec<Frame> = (0..100).map(routed).collect();
        assert_harmless(&appliance, "ip.rate_limit", bay.taps(), &storm, &quiet);
    }
}

#[test]
fn a_limit_holds_across_cpus_and_queues() {
    let Some(cpus) = cpus_for_two_queues() else { return };
    let stream = Stream { data: b"storm".to_vec(), ..Stream::goose(1) };
    let rules = format!(
        "traffic = {{ other = 'allow', source_rate = {LIMIT} }}\n{}",
        stream.rule(&format!("max_rate = {LIMIT}"))
    );
    for (storm, reason) in [
        (stream.frame(0), "goose.rate_limit"),
        (udp("198.18.0.1:40000", "198.18.0.2:514", b"storm"), "ip.rate_limit"),
    ] {
        let mut lab = lab!();
        lab.queues = 2;
        let bay = lab.bay();
        let appliance = bay.start(&rules);
        let (far, taps) = (bay.outside.tap(), cpus.map(|cpu| (cpu, bay.inside.tap())));

        let (start, together) = (Instant::now(), Barrier::new(2));
        thread::scope(|scope| {
            for (cpu, tap) in &taps {
                scope.spawn(|| {
                    pin_to_cpu(*cpu);
                    together.wait();
                    (0..STORM / 2).for_each(|_| tap.send(&storm));
                });
            }
        });
        assert_limited(&appliance, reason, start, &far, |frame| contains(frame, b"storm"));
        for queue in 0..2 {
            let seen = bay.ports[0].statistic(&format!("rx_queue_{queue}_xdp_packets"));
            assert_eq!(seen, STORM / 2, "frames on queue {queue}");
        }
    }
}
