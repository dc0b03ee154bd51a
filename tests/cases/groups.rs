//! Groups of appliances on one switch, and their keys over time.

use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use baywall_tests::frames::{self, Frame, KEYS, MACSEC, Stream};
use baywall_tests::{
    Appliance, Bay, PATIENCE, Run, Tap, assert_mentions, eventually, eventually_eq, lab,
};
use serde_json::Value;

const GMAC: &str = "protect = 'gmac'";
const GCM: &str = "protect = 'gcm'";

fn start_all<const N: usize>(bays: &[Bay; N], rules: &str) -> [Appliance; N] {
    let mut appliances = bays.each_ref().map(|bay| bay.spawn(rules, &[]));
    appliances.iter_mut().for_each(Appliance::await_ready);
    appliances
}

/// What an appliance's status says of a peer.
fn peer(appliance: &Appliance, name: &str) -> Value {
    let status = appliance.status();
    let peers = status["peers"].as_array().expect("the status lists the peers");
    peers.iter().find(|peer| peer["name"] == name).cloned().unwrap_or_default()
}

fn key_changes(appliance: &Appliance, name: &str) -> u64 {
    peer(appliance, name)["key_changes"].as_u64().expect("a count")
}

fn reload(bay: &Bay, appliance: &mut Appliance, rules: &str) {
    bay.write_policy(rules);
    appliance.reload();
}

/// While `work` runs, the streams are published without a break. Every subscriber must get every
/// frame, once and in order.
fn without_loss(publisher: &Bay, subscribers: &[&Bay], streams: &[&Stream], work: impl FnOnce()) {
    struct Finish<'a>(&'a AtomicBool);
    impl Drop for Finish<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let (from, is_done) = (publisher.inside.tap(), AtomicBool::new(false));
    let to = Vec::from_iter(subscribers.iter().map(|bay| bay.inside.tap()));
    let cross = |number: u32| {
        for stream in streams {
            let frames = stream.frames(4 * number..4 * number + 4);
            from.send_paced(&frames, 2000);
            to.iter().for_each(|tap| tap.expect(&frames));
        }
    };
    cross(0);
    thread::scope(|scope| {
        scope.spawn(|| {
            let last =
                (1..).take_while(|_| !is_done.load(Ordering::Relaxed)).inspect(|&n| cross(n));
            cross(1 + last.count() as u32);
        });
        let _finish = Finish(&is_done);
        work();
    });
    to.iter().for_each(Tap::expect_nothing);
}

fn link_drops(appliance: &Appliance) -> u64 {
    let denied = appliance.denied().into_iter();
    denied.filter(|(reason, _)| reason.starts_with("link.")).map(|(_, count)| count).sum()
}

#[test]
fn the_test_vectors_in_the_docs_are_those_of_a_second_implementation() {
    let root = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
    for (protocol, page) in [("link", "link-protocol.md"), ("dnpsec", "dnpsec.md")] {
        let script = format!("{root}/tests/peers/link_vectors.py");
        let vectors = Command::new(baywall_tests::python()).args([&script, protocol]).succeed();
        let page = fs::read_to_string(format!("{root}/docs/{page}")).unwrap();
        assert_mentions!(page, &format!("```text\n{vectors}```"));
    }
}

#[test]
fn a_publisher_reaches_three_subscribers_through_a_hundred_key_changes() {
    let lab = lab!();
    let (bays, _switch) = lab.group(["a", "b", "c", "d"]);
    let (trip, samples) = (Stream::goose(1), Stream::sv(2));
    let rules = format!("link.rekey_every = '100ms'\n{}{}", trip.rule(GMAC), samples.rule(GCM));
    let appliances = start_all(&bays, &rules);
    let ([a, b, c, d], link) = (&bays, bays[0].outside.tap());

    let first = key_changes(&appliances[1], "a");
    without_loss(a, &[b, c, d], &[&trip, &samples], || {
        for changes in (1..=10).map(|step| first + 10 * step) {
            eventually("the key has changed", || key_changes(&appliances[1], "a") >= changes);
        }
    });
    assert_eq!(appliances.each_ref().map(link_drops), [0; 4]);

    // The association number shows that the keys were used, and not only handed over.
    let sealed = link.drain();
    assert!(sealed.iter().all(|frame| frames::ethertype(frame) == Some(MACSEC)));
    assert!(sealed.chunk_by(|one, next| one[14] & 3 == next[14] & 3).count() > 20);
    let published =
        ["goose", "sv"].map(|it| appliances[0].count(&format!("/classes/{it}/allowed")));
    assert_eq!(sealed.len() as u64, published.iter().sum::<u64>(), "each frame is sealed once");
}

#[test]
fn a_stream_tied_to_a_peer_is_taken_from_no_other() {
    let lab = lab!();
    let ([a, b, c], _switch) = lab.group(["a", "b", "c"]);
    let trip = Stream::goose(1);
    let mut appliances = [(&a, ""), (&b, "peer = 'a'"), (&c, "")]
        .map(|(bay, tie)| bay.spawn(&trip.rule(&format!("{GMAC}\n{tie}")), &[]));
    appliances.iter_mut().for_each(Appliance::await_ready);
    let [at_a, at_b, at_c] = [&a, &b, &c].map(|bay| bay.inside.tap());

    at_c.cross(&at_a, &[trip.frame(0)]);
    eventually_eq("its drop", Some(1), || appliances[1].denied().get("link.wrong_peer").copied());
    at_a.cross(&at_b, &[trip.frame(1)]);
}

#[test]
fn a_peer_that_is_down_or_dies_costs_the_others_nothing() {
    let lab = lab!();
    let ([a, b, c], _switch) = lab.group(["a", "b", "c"]);
    let trip = Stream::goose(1);
    let rules = format!("link.rekey_every = '200ms'\n{}", trip.rule(GCM));
    let [sender, receiver] = [&a, &b].map(|bay| bay.spawn(&rules, &[]));
    sender.await_log("keys agreed with b");
    receiver.await_log("keys agreed with a");
    assert_eq!(sender.status()["ready"], false);

    without_loss(&a, &[&b], &[&trip], || {
        sender.await_log("no keys agreed with c");
        let mut late = c.start(&rules);
        eventually("all are ready", || sender.status()["ready"] == true);
        late.signal(libc::SIGKILL);
        eventually("it is missed", || peer(&sender, "c")["state"] == "down");
        let before = key_changes(&receiver, "a");
        eventually("keys go on changing", || key_changes(&receiver, "a") > before + 2);
    });
}

#[test]
fn after_either_end_crashes_protection_is_back_and_recorded_frames_stay_out() {
    let lab = lab!();
    let pair = lab.pair();
    let trip = Stream::goose(1);
    let rules = format!("link.cipher = 'aes-256'\n{}", trip.rule(GCM));
    let mut appliances = pair.start(&rules);
    let ((a, b), at_a, at_b) = (pair.taps(), pair.a.outside.tap(), pair.b.outside.tap());

    let mut recorded = Vec::new();
    for (end, bay) in [&pair.a, &pair.b].into_iter().enumerate() {
        a.cross(&b, &[trip.frame(0)]);
        recorded.push(at_a.receive());
        appliances[end].signal(libc::SIGKILL);
        appliances[end].process.wait();
        let sessions = peer(&appliances[1 - end], &bay.name)["sessions"].as_u64();
        appliances[end] = bay.start(&rules);
        eventually("the other end has the new keys", || {
            let peer = peer(&appliances[1 - end], &bay.name);
            peer["sessions"].as_u64() > sessions && peer["ready"] == true
        });

        let before = link_drops(&appliances[1]);
        at_b.send_all(&recorded);
        eventually_eq("their drops", before + recorded.len() as u64, || link_drops(&appliances[1]));
        b.expect_nothing();
    }
    a.cross(&b, &[trip.frame(1)]);
    // Both have packet number 1 and the same plaintext.
    assert_ne!(recorded[0][28..], recorded[1][28..], "the key outlived the crash");
}

#[test]
fn a_frame_that_was_held_back_stays_out() {
    let lab = lab!();
    let pair = lab.pair();
    let trip = Stream::goose(1);
    let [mut sender, receiver] = pair.start(&format!("link.max_delay = '3s'\n{}", trip.rule(GMAC)));
    let ((a, b), at_a, at_b) = (pair.taps(), pair.a.outside.tap(), pair.b.outside.tap());
    pair.switch.forward(false);
    a.send(&trip.frame(0));
    let (held, sealed_by) = (at_a.receive(), Instant::now());

    eventually("max_delay has passed", || sealed_by.elapsed() > Duration::from_secs(3));
    at_b.send(&held);
    eventually_eq("its drop", Some(1), || receiver.denied().get("link.too_late").copied());
    pair.switch.forward(true);
    sender.await_ready();
    eventually("both are ready", || receiver.status()["ready"] == true);
    at_b.send(&held);
    eventually_eq("its drop", Some(2), || receiver.denied().get("link.too_late").copied());
    a.cross(&b, &[trip.frame(1)]);
}

#[test]
fn a_removed_peer_can_neither_read_nor_send() {
    let lab = lab!();
    let (bays, _switch) = lab.group(["a", "b", "c"]);
    let (trip, other) = (Stream::goose(1), Stream::goose(2));
    let rules = format!("link.max_delay = '10min'\n{}{}", trip.rule(GCM), other.rule(GCM));
    let [mut sender, mut receiver, removed] = start_all(&bays, &rules);
    let [mut a, mut b, c] = bays;
    let policies = [(&mut a, &mut sender), (&mut b, &mut receiver)].map(|(bay, appliance)| {
        bay.peers.retain(|(name, _)| name != "c");
        (&*bay, appliance)
    });
    let (publisher, subscriber) = (policies[0].0, policies[1].0);
    without_loss(publisher, &[subscriber], &[&trip], || {
        policies.into_iter().for_each(|(bay, appliance)| reload(bay, appliance, &rules));
        eventually("it meets a key that it lacks", || {
            removed.denied().contains_key("link.unknown_key")
        });
    });

    let [at_a, at_b, at_c] = [&a, &b, &c].map(|bay| bay.inside.tap());
    let published = sender.count("/classes/goose/allowed");
    at_a.cross(&at_b, &[trip.frame(0)]);
    eventually_eq("what it has seen", published + 1, || {
        removed.count("/classes/goose/allowed") + link_drops(&removed)
    });
    at_c.expect_nothing();

    let link = c.outside.tap();
    at_c.send(&other.frame(0));
    link.receive();
    at_a.cross(&at_b, &[trip.frame(1)]);
    at_a.expect_nothing();
    assert_eq!(receiver.count("/classes/goose/allowed"), published + 2);
}

#[test]
fn the_shared_key_is_replaced_with_no_loss() {
    let lab = lab!();
    let pair = lab.pair();
    let trip = Stream::goose(1);
    let rules = trip.rule(GCM);
    let [mut a, mut b] = pair.start(&rules);
    let old = peer(&a, "b")["key_fingerprint"].clone();

    without_loss(&pair.a, &[&pair.b], &[&trip], || {
        fs::rename(lab.key("new.key"), &pair.a.peers[0].1).unwrap();
        reload(&pair.b, &mut b, &rules);
        b.await_log("the session with a uses a shared key that the policy no longer has");
        reload(&pair.a, &mut a, &rules);
        for (appliance, name) in [(&a, "b"), (&b, "a")] {
            eventually("the new key is in use", || {
                let peer = peer(appliance, name);
                peer["sessions"].as_u64() > Some(1) && peer["problem"].is_null()
            });
            assert_ne!(peer(appliance, name)["key_fingerprint"], old);
        }
    });
}

#[test]
fn with_a_wrong_key_status_and_the_log_say_which_peer_and_why() {
    let lab = lab!();
    let ([mut a, b, c], _switch) = lab.group(["a", "b", "c"]);
    a.peers[1].1 = lab.key("wrong.key");
    let trip = Stream::goose(1);
    let appliances = [&a, &b, &c].map(|bay| bay.spawn(&trip.rule(GMAC), &[]));

    for (appliance, name) in [(&appliances[0], "c"), (&appliances[2], "a")] {
        let why = format!("{name} has a different shared key");
        appliance.await_log(&why);
        assert_eq!(peer(appliance, name)["state"], "wrong_key");
        assert_mentions!(appliance.status_command().finish().stdout, &why);
        eventually("the other peer is ready", || peer(appliance, "b")["ready"] == true);
        assert_eq!(appliance.status()["ready"], false);
    }
    let secret = fs::read_to_string(&a.peers[1].1).unwrap();
    let digits = &secret.split_whitespace().last().unwrap()[..16];
    assert!(!appliances[0].log().contains(digits));
    assert!(!appliances[0].status().to_string().contains(digits));
}

#[test]
fn a_key_file_that_others_can_read_is_refused() {
    let lab = lab!();
    let pair = lab.pair();
    Command::new("chmod").args(["644", &pair.a.peers[0].1]).succeed();
    let refused = pair.a.spawn(&Stream::goose(1).rule(GMAC), &[]).wait().exited(2);
    assert_mentions!(refused.stderr, "a-b.key", "chmod 600");
}

#[test]
fn a_flood_of_recorded_and_altered_key_frames_disturbs_no_session() {
    let lab = lab!();
    let pair = lab.pair();
    let trip = Stream::goose(1);
    let from_a = pair.a.outside.tap().keeping(|frame| frames::ethertype(frame) == Some(KEYS));
    let [_sender, receiver] = pair.start(&trip.rule(GMAC));
    let mut flood: Vec<Frame> = from_a.drain();
    flood.extend(flood.clone().into_iter().map(|mut frame| {
        frame[20] ^= 0x80;
        frame
    }));
    let (at_b, sessions) = (pair.b.outside.tap(), peer(&receiver, "a")["sessions"].clone());

    without_loss(&pair.a, &[&pair.b], &[&trip], || {
        // For longer than a silent peer counts as live.
        let start = Instant::now();
        while start.elapsed() < PATIENCE / 10 {
            at_b.send_paced(&flood, 5000);
        }
    });
    let denied = receiver.denied();
    let reasons = ["keys.rate_limit", "keys.stale", "keys.wrong_key"];
    assert!(reasons.iter().all(|&reason| denied.contains_key(reason)), "{denied:?}");
    assert_eq!(peer(&receiver, "a")["sessions"], sessions);
}

#[test]
fn a_stream_goes_from_plain_to_protected_one_appliance_at_a_time() {
    let lab = lab!();
    let pair = lab.pair();
    let trip = Stream::goose(1);
    let mut appliances = pair.start(&trip.rule(""));

    without_loss(&pair.a, &[&pair.b], &[&trip], || {
        for rollout in ["rollout = 'receive'", "rollout = 'send'", ""] {
            for (bay, appliance) in [&pair.a, &pair.b].into_iter().zip(&mut appliances) {
                reload(bay, appliance, &trip.rule(&format!("{GMAC}\n{rollout}")));
                let text = appliance.status_command().succeed();
                for status in [text, appliance.status()["warnings"].to_string()] {
                    assert_eq!(status.contains("accepts plain frames"), !rollout.is_empty());
                }
            }
        }
    });
    pair.b.outside.tap().send(&trip.frame(0));
    appliances[1].await_denied(&[("link.unprotected", 1)]);
}

#[test]
fn a_narrow_switch_is_reported_when_a_reload_turns_sealing_on() {
    let lab = lab!();
    let pair = lab.pair();
    pair.b.outside.set("mtu 1500");
    let trip = Stream::goose(1);
    let [mut a, _b] = pair.start(&trip.rule(""));
    assert_eq!(peer(&a, "b")["problem"], Value::Null);

    reload(&pair.a, &mut a, &trip.rule(&format!("{GMAC}\nrollout = 'receive'")));
    a.await_log("frames of 1554 bytes do not reach b");
}
