//! What must never get inside. The switch is cut, and the test carries frames from `a` to `b`, or
//! does not. Each test ends with a genuine frame, which must be the first thing that `b` lets in.

use baywall_tests::frames::{self, Frame, SYN, Stream, device, from_hex, hex, vlan};
use baywall_tests::{Appliance, Lab, Pair, Tap, eventually_eq, lab};

const MODES: [&str; 2] = ["protect = 'gmac'", "protect = 'gcm'"];

struct CutLink {
    sender: Appliance,
    receiver: Appliance,
    publisher: Tap,
    subscriber: Tap,
    /// The link at `a`'s end, and at `b`'s.
    at_a: Tap,
    at_b: Tap,
    pair: Pair,
}

impl CutLink {
    fn new(lab: &Lab, a_rules: &str, b_rules: &str) -> CutLink {
        let pair = lab.pair();
        // Heartbeats stop with the switch, and a slow machine must not outlast the keys.
        let patient = |rules| format!("link.max_delay = '10min'\n{rules}");
        let [sender, receiver] = pair.start_each(&patient(a_rules), &patient(b_rules));
        pair.switch.forward(false);
        let (publisher, subscriber) = pair.taps();
        let (at_a, at_b) = (pair.a.outside.tap(), pair.b.outside.tap());
        CutLink { sender, receiver, publisher, subscriber, at_a, at_b, pair }
    }

    /// What `a` makes of a frame. `b` has not seen it.
    #[track_caller]
    fn seal(&self, frame: &[u8]) -> Frame {
        self.publisher.send(frame);
        self.at_a.receive()
    }

    #[track_caller]
    fn assert_next_inside_is(&self, frame: Frame) {
        self.at_b.send(&self.seal(&frame));
        self.subscriber.expect(&[frame]);
        self.subscriber.expect_nothing();
    }
}

#[test]
fn a_plain_frame_of_a_protected_stream_stays_out() {
    for mode in MODES {
        let lab = lab!();
        let (trip, samples) = (Stream::goose(1), Stream::sv(1));
        let mms = format!("[[mms]]\nclient.ip = '198.18.0.1'\nserver.ip = '198.18.0.2'\n{mode}");
        let rules =
            format!("traffic.other = 'allow'\n{}{}{mms}", trip.rule(mode), samples.rule(mode));
        let link = CutLink::new(&lab, &rules, &rules);
        let syn = frames::tcp("198.18.0.1:40000", "198.18.0.2:102", SYN, &[]);
        for frame in [trip.frame(0), samples.frame(0), syn] {
            link.at_b.send_all(&[vlan(&frame, 0, 4), frames::hsr(&frame, 1), frame]);
        }
        link.receiver.await_denied(&[("link.unprotected", 9)]);
        link.assert_next_inside_is(trip.frame(1));
    }
}

#[test]
fn a_frame_sealed_with_another_key_stays_out_and_does_not_move_the_window() {
    for mode in MODES {
        let lab = lab!();
        let trip = Stream::goose(1);
        let mut forger = lab.namespace().python("macsec_forger.py", &[]);
        let link = CutLink::new(&lab, &trip.rule(mode), &trip.rule(mode));
        let genuine = link.seal(&trip.frame(0));
        let forged = from_hex(&forger.ask(&format!("{} {}", hex(&genuine), hex(&trip.frame(9)))));
        link.at_b.send(&forged);
        link.receiver.await_denied(&[("link.bad_tag", 1)]);
        link.assert_next_inside_is(trip.frame(1));
    }
}

#[test]
fn a_frame_with_any_byte_altered_or_cut_off_stays_out() {
    for mode in MODES {
        let lab = lab!();
        let trip = Stream::goose(1);
        let link = CutLink::new(&lab, &trip.rule(mode), &trip.rule(mode));
        let genuine = link.seal(&trip.frame(0));

        let altered =
            (0..genuine.len()).flat_map(|at| [(at, 0x01), (at, 0x08)]).map(|(at, bit)| {
                let mut frame = genuine.clone();
                frame[at] ^= bit;
                frame
            });
        let cut = (14..genuine.len()).map(|length| genuine[..length].to_vec());
        let spoilt: Vec<Frame> = altered.chain(cut).collect();
        link.at_b.send_paced(&spoilt, 2000);
        let denied = || link.receiver.denied();
        eventually_eq("a drop for each", spoilt.len() as u64, || denied().values().sum());
        assert!(denied()["link.bad_tag"] as usize >= 2 * (genuine.len() - 28), "{:?}", denied());
        link.subscriber.expect_nothing();

        // Its packet number has not been used up by any of them.
        link.at_b.send(&genuine);
        link.subscriber.expect(&[trip.frame(0)]);
    }
}

#[test]
fn a_replayed_frame_stays_out_and_a_reordered_one_gets_in() {
    for mode in MODES {
        let lab = lab!();
        let trip = Stream::goose(1);
        let link = CutLink::new(&lab, &trip.rule(mode), &trip.rule(mode));
        let sealed = [0, 1, 2].map(|number| link.seal(&trip.frame(number)));
        for number in [2, 0, 1] {
            link.at_b.send(&sealed[number]);
            link.subscriber.expect(&[trip.frame(number as u32)]);
        }
        link.at_b.send_all(&sealed);
        link.at_b.send(&vlan(&sealed[2], 7, 0));
        link.receiver.await_denied(&[("link.replayed", 4)]);
        link.assert_next_inside_is(trip.frame(3));
    }
}

#[test]
fn a_frame_from_before_a_restart_stays_out() {
    let lab = lab!();
    let pair = lab.pair();
    let trip = Stream::goose(1);
    let rules = trip.rule(MODES[0]);
    let [_sender, receiver] = pair.start(&rules);
    let ((a, b), at_a, at_b) = (pair.taps(), pair.a.outside.tap(), pair.b.outside.tap());
    a.cross(&b, &[trip.frame(0)]);
    let recorded = at_a.receive();

    // The new process remembers no packet numbers, and the sender's key has not changed.
    receiver.stop();
    let receiver = pair.b.start(&rules);
    at_b.send(&recorded);
    let link_drops =
        || receiver.denied().into_iter().filter(|(reason, _)| reason.starts_with("link."));
    eventually_eq("its drop", 1, || link_drops().map(|(_, count)| count).sum());
    a.cross(&b, &[trip.frame(1)]);
}

#[test]
fn a_frame_reflected_to_its_sender_stays_out() {
    for mode in MODES {
        let lab = lab!();
        // The rule has no `from`, so only the keys can tell.
        let trip = Stream::goose(1);
        let link = CutLink::new(&lab, &trip.rule(mode), &trip.rule(mode));
        let ours = link.seal(&trip.frame(0));
        link.subscriber.send(&trip.frame(1));
        let theirs = link.at_b.receive();

        // As it is, and then with the peer's association number and SCI.
        let mut disguised = ours.clone();
        disguised[14] = theirs[14];
        disguised[20..28].copy_from_slice(&theirs[20..28]);
        link.at_a.send_all(&[ours, disguised]);
        link.sender.await_denied(&[("link.unknown_sender", 1), ("link.bad_tag", 1)]);
        link.at_a.send(&theirs);
        link.publisher.expect(&[trip.frame(1)]);
    }
}

#[test]
fn an_opened_frame_must_pass_the_receivers_own_allow_list() {
    let lab = lab!();
    let [trip, unlisted, outbound, secret, pinned] = [1, 2, 3, 4, 5].map(Stream::goose);
    let a_rules = [&trip, &unlisted, &outbound, &secret, &pinned].map(|it| it.rule(MODES[0]));
    let b_rules = [
        trip.rule(MODES[0]),
        outbound.rule("protect = 'gmac'\nfrom = 'inside'"),
        secret.rule(MODES[1]),
        pinned.rule(&format!("protect = 'gmac'\nsource = '{}'", frames::mac_text(device(9)))),
    ];
    let link = CutLink::new(&lab, &a_rules.concat(), &b_rules.concat());
    for stream in [unlisted, outbound, secret, pinned] {
        link.at_b.send(&link.seal(&stream.frame(0)));
    }
    link.receiver.await_denied(&[
        ("goose.unknown_stream", 1),
        ("goose.wrong_port", 1),
        ("link.wrong_mode", 1),
        ("goose.wrong_source", 1),
    ]);
    link.assert_next_inside_is(trip.frame(0));
}

#[test]
fn an_opened_frame_is_held_to_the_receivers_own_rate() {
    let lab = lab!();
    let trip = Stream::goose(1);
    let link =
        CutLink::new(&lab, &trip.rule(MODES[0]), &trip.rule("protect = 'gmac'\nmax_rate = 1"));
    link.pair.switch.forward(true);
    link.publisher.send_all(&trip.frames(0..200));
    link.receiver.await_count("/classes/goose/frames", 200);
    // One at once, and at most one for each second that the wait above may take.
    let allowed = link.receiver.count("/classes/goose/allowed");
    assert!((1..=32).contains(&allowed), "{allowed} were allowed");
    link.receiver.await_denied(&[("goose.rate_limit", 200 - allowed)]);
}

#[test]
fn peers_with_different_keys_never_become_ready_and_nothing_leaves_unsealed() {
    let lab = lab!();
    let mut pair = lab.pair();
    pair.b.peers[0].1 = lab.key("another.key");
    let trip = Stream::goose(1);
    let appliances = [&pair.a, &pair.b].map(|bay| bay.spawn(&trip.rule(MODES[1]), &[]));
    let ((a, b), link) = (pair.taps(), pair.a.outside.tap());
    baywall_tests::eventually("one of them names the fault", || {
        appliances.iter().any(|appliance| appliance.log().contains("keys.wrong_key"))
    });

    a.send(&trip.frame(0));
    appliances[0].await_count("/denied/link.no_key", 1);
    link.expect_nothing();
    b.expect_nothing();
    assert_eq!(
        appliances.each_ref().map(|appliance| appliance.status()["ready"].take()),
        [false; 2]
    );
}
