//! SIGHUP.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use baywall_tests::dnp3::Link;
use baywall_tests::frames::{Frame, Stream};
use baywall_tests::{assert_mentions, eventually, lab};

#[test]
fn a_hundred_reloads_under_traffic_lose_nothing_and_keep_the_keys() {
    let lab = lab!();
    let pair = lab.pair();
    let streams = [Stream::goose(1), Stream::sv(1), Stream::goose(2)];
    // Other rules come and go in front, so the slots move. The last stream changes its path too.
    let rules = |round: u8| {
        let others = (0..round % 7).map(|n| Stream::goose(100 + n).rule(""));
        let checked = if round.is_multiple_of(2) { "conf_rev = 1" } else { "" };
        let kept =
            [streams[0].rule("protect = 'gmac'"), streams[1].rule(""), streams[2].rule(checked)];
        others.chain(kept).collect::<String>()
    };
    let mut appliances = pair.start(&rules(0));
    let (a, b) = pair.taps();
    let is_done = AtomicBool::new(false);
    let mut sent: Vec<Frame> = thread::scope(|scope| {
        let publisher = scope.spawn(|| {
            let frames = (0..60_000).flat_map(|n| streams.each_ref().map(|stream| stream.frame(n)));
            let send = |frame: &Frame| {
                a.send(frame);
                thread::sleep(Duration::from_micros(300));
            };
            frames.take_while(|_| !is_done.load(Relaxed)).inspect(send).collect()
        });
        for round in 1..=100 {
            for bay in [&pair.a, &pair.b] {
                bay.write_policy(&rules(round));
            }
            appliances.iter_mut().for_each(|appliance| appliance.reload());
        }
        is_done.store(true, Relaxed);
        publisher.join().unwrap()
    });
    let mut arrived = b.collect(sent.len());
    arrived.sort();
    sent.sort();
    assert!(sent.len() > 300 && arrived == sent);
    for appliance in &appliances {
        appliance.await_denied(&[]);
        assert_eq!(appliance.count("/peers/0/sessions"), 1);
        assert_eq!(appliance.count("/peers/0/key_changes"), 0);
    }
}

#[test]
fn a_reload_takes_effect_and_a_bad_one_leaves_the_old_policy_running() {
    let lab = lab!();
    let bay = lab.bay();
    let (old, new) = (Stream::goose(1), Stream::goose(2));
    let mut appliance = bay.start(&old.rule(""));
    let (inside, outside) = bay.taps();
    for (bad, complaint) in
        [("[[goose]]\napid = 1", "a.toml:6"), ("ports.xdp = 'generic'", "restart")]
    {
        bay.write_policy(bad);
        appliance.signal(libc::SIGHUP);
        appliance.await_log(complaint);
        assert_mentions!(appliance.status()["reload_error"].to_string(), complaint);
        inside.cross(&outside, &[old.frame(0)]);
    }

    bay.write_policy(&new.rule(""));
    appliance.reload();
    assert!(appliance.status()["reload_error"].is_null());
    inside.send(&old.frame(1));
    appliance.await_denied(&[("goose.unknown_stream", 1)]);
    inside.cross(&outside, &[new.frame(0)]);
}

#[test]
fn a_connection_outlives_a_reload_unless_its_rule_has_changed() {
    let lab = lab!();
    let bay = lab.bay();
    bay.outside.add_address("198.18.0.1/24");
    bay.inside.add_address("198.18.0.10/24");
    let link = Link::tcp("198.18.0.1", "198.18.0.10");
    let rule = |functions: &str| {
        format!(
            "{}housekeeping = true\n[[dnp3.allow]]\nfunctions = {functions}\n",
            link.table("scada")
        )
    };
    let mut appliance = bay.start(&rule("'all'"));
    let _outstation = link.start_outstation(&bay.inside.namespace);
    let mut master = link.start_master(&bay.outside.namespace);
    master.await_startup();

    bay.write_policy(&(Stream::goose(1).rule("") + &rule("'all'")));
    appliance.reload();
    master.poll().unwrap();
    assert_eq!(master.connections(), 1);

    bay.write_policy(&rule("['read', 'response', 'unsolicited_response']"));
    appliance.reload();
    eventually("the master has connected again", || master.connections() == 2);
    master.poll().unwrap();
}
