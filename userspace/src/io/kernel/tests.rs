//! The loaded program and `replay` must agree. These tests need root.

use std::collections::HashSet;
use std::time::Duration;

use baywall_common::decide::{Action, Arrival, Buckets, decide, shortcut};
use baywall_common::frame::classify;
use baywall_common::rate::Rate;
use baywall_common::tables::SourceKey;
use baywall_common::{Cause, Class, Port, SECOND};

use super::*;
use crate::capture::Packet;
use crate::engine::Role;
use crate::internals::frames::{POLICY, ethernet, goose, ip, policy, sv, tagged};
use crate::link::address_of;
use crate::replay::Replay;
use crate::tally::{ClassTally, Tally};
use Port::{Inside, Outside};

const XDP_DROP: u32 = 1;
const XDP_PASS: u32 = 2;
const XDP_REDIRECT: u32 = 4;
/// With no socket to redirect to, this is how the program shows that a frame is for userspace.
const HANDED_UP: &str = "port.userspace_down";
const VLAN_10: [u8; 4] = [0x81, 0, 0x80, 10];
const HSR: [u8; 6] = [0x89, 0x2f, 0, 0, 0, 1];

fn load(tables: &Compiled) -> Option<Kernel> {
    if crate::io::privileges::user_id() != 0 {
        assert!(std::env::var_os("CI").is_none(), "loading eBPF needs root");
        eprintln!("SKIPPED: loading eBPF needs root");
        return None;
    }
    Some(Kernel::load_apart(tables).unwrap())
}

/// The class and the reason that the kernel counts for a frame, or "" if it forwards it.
fn run(kernel: &mut Kernel, port: Port, frame: &[u8]) -> (Class, &'static str) {
    let before = kernel.counts.tally().unwrap();
    let (action, _) = kernel.test_run(port, frame, 1).unwrap();
    let after = kernel.counts.tally().unwrap();
    if action == XDP_PASS {
        return (Class::Keys, "");
    }
    let frames = |tally: &Tally, class| tally.class(class).allowed + tally.class(class).denied;
    let class =
        Class::ALL.into_iter().find(|&class| frames(&after, class) > frames(&before, class));
    let reason = after.denied.iter().find(|(name, count)| before.denied.get(*name) != Some(count));
    assert_eq!(action, if reason.is_some() { XDP_DROP } else { XDP_REDIRECT });
    (class.unwrap(), reason.map_or("", |(name, _)| name))
}

#[rustfmt::skip]
fn table() -> Vec<(Port, Vec<u8>, Class, &'static str)> {
    let (trip, all) = (goose(1, "any", 0), [0xff; 6]);
    let sealed = |name| ethernet(all, 0x88e5, &[&[0x20, 0, 0, 0, 0, 1][..], &address_of(name).0, &[0; 70]].concat());
    let keys = |to| [&address_of(to).0[..], &address_of("b").0, &[0x88, 0xb5, 1, 1], &[0; 44]].concat();
    let mut fragment = ip("198.18.0.1:5000", "198.18.0.2:20001", None);
    let mut overlap = ip("198.18.0.1:5000", "198.18.0.9:80", None);
    (fragment[20], overlap[21]) = (0x20, 1);
    vec![
        (Inside, trip.clone(), Class::Goose, ""),
        (Outside, tagged(&VLAN_10, &tagged(&VLAN_10, &trip)), Class::Goose, ""),
        (Outside, tagged(&VLAN_10, &tagged(&HSR, &trip)), Class::Goose, ""),
        (Inside, tagged(&VLAN_10.repeat(3), &trip), Class::Other, "frame.too_many_tags"),
        (Inside, tagged(&VLAN_10, &trip)[..16].to_vec(), Class::Other, "frame.short"),
        (Inside, trip[..40].to_vec(), Class::Goose, "goose.malformed"),
        (Inside, goose(9, "any", 0), Class::Goose, "goose.unknown_stream"),
        (Inside, goose(2, "any", 0), Class::Goose, "goose.wrong_source"),
        (Inside, goose(3, "any", 0), Class::Goose, "goose.wrong_vlan"),
        (Inside, tagged(&VLAN_10, &goose(3, "any", 0)), Class::Goose, ""),
        (Outside, tagged(&VLAN_10, &goose(3, "any", 0)), Class::Goose, "goose.wrong_port"),
        (Outside, goose(4, "one", 0), Class::Goose, HANDED_UP),
        (Outside, goose(4, "two", 0), Class::Goose, "goose.wrong_port"),
        (Outside, goose(4, "three", 0), Class::Goose, "goose.wrong_reference"),
        (Inside, goose(5, "any", 0), Class::Goose, HANDED_UP),
        (Outside, goose(5, "any", 0), Class::Goose, "link.unprotected"),
        (Inside, sv(1, "any", 0), Class::Sv, ""),
        (Inside, sv(2, "unit", 0), Class::Sv, HANDED_UP),
        (Inside, sv(2, "other", 0), Class::Sv, "sv.wrong_id"),
        (Inside, sv(3, "any", 0), Class::Sv, "sv.unknown_stream"),
        (Outside, sealed("b"), Class::Sealed, HANDED_UP),
        (Outside, sealed("c"), Class::Sealed, "link.unknown_sender"),
        (Inside, sealed("b"), Class::Sealed, "other.denied"),
        (Outside, keys("a"), Class::Keys, ""),
        (Outside, keys("c"), Class::Keys, "keys.other_appliance"),
        (Inside, ethernet(all, 0x0806, &[0; 28]), Class::Arp, ""),
        (Inside, ethernet(all, 0x0806, &[0; 27]), Class::Arp, "arp.malformed"),
        (Inside, ethernet(all, 0x88f7, &[0; 44]), Class::Ptp, ""),
        (Inside, ip("198.18.0.1:319", "224.0.1.129:319", Some(&[0; 44])), Class::Ptp, ""),
        (Inside, ethernet(all, 0x88cc, &[0; 46]), Class::Other, ""),
        (Outside, ethernet(all, 0x88cc, &[0; 46]), Class::Other, "ethernet.wrong_port"),
        (Inside, ethernet(all, 0x9000, &[0; 46]), Class::Other, "other.denied"),
        (Inside, ip("[2001:db8::7]:5000", "[2001:db8::2]:123", Some(&[0; 48])), Class::Other, ""),
        (Outside, ip("198.18.0.1:5000", "198.18.0.2:102", None), Class::Mms, ""),
        (Inside, ip("198.18.0.1:5000", "198.18.0.2:102", None), Class::Mms, "ip.wrong_port"),
        (Inside, ip("198.18.0.2:102", "198.18.0.1:5000", None), Class::Mms, "ip.wrong_direction"),
        (Outside, ip("198.18.0.7:5000", "198.18.0.2:102", None), Class::Mms, "mms.unknown_flow"),
        (Outside, ip("198.18.0.1:5000", "198.18.0.3:102", None), Class::Mms, HANDED_UP),
        (Outside, ip("198.18.0.1:5000", "198.18.0.2:20001", None), Class::Dnp3, HANDED_UP),
        (Outside, ip("198.18.0.1:5000", "198.18.0.2:20000", None), Class::Dnp3, "dnp3.unknown_flow"),
        (Outside, overlap, Class::Other, "ip.malformed"),
        (Outside, fragment, Class::Dnp3, "ip.fragment"),
        (Outside, ip("[2001:db8::1]:5000", "[2001:db8::2]:20000", Some(&[])), Class::Dnp3, HANDED_UP),
        (Outside, ip("[2001:db8::1]:5000", "[2001:db8::2]:20000", None)[..60].to_vec(), Class::Other, "ip.malformed"),
    ]
}

fn damaged(table: &[(Port, Vec<u8>, Class, &str)], random: &mut fastrand::Rng) -> (Port, Vec<u8>) {
    let (port, mut frame, ..) = random.choice(table).unwrap().clone();
    for _ in 0..random.usize(1..3) {
        let at = random.usize(12..frame.len().min(70));
        frame[at] = if random.bool() { random.u8(..) } else { frame[at] ^ 1 << random.u8(..8) };
    }
    frame.truncate(random.usize(14..4 * frame.len()));
    (port, frame)
}

#[test]
fn a_table_of_frames_gets_the_same_verdicts_from_the_kernel_and_from_replay() {
    let Some(mut kernel) = load(&Compiled::new(&policy(POLICY))) else { return };
    for (row, (port, frame, class, reason)) in table().into_iter().enumerate() {
        assert_eq!(run(&mut kernel, port, &frame), (class, reason), "the kernel, row {row}");
        let packet = Packet { time: SECOND, frame: &frame, captured: frame.len(), made_up: false };
        let verdict =
            Replay::new(policy(POLICY), Role::Replay, Arrival::On(port)).play(&packet).unwrap();
        let replayed = (verdict.class, verdict.denial.map_or("", |cause| cause.name));
        assert_eq!(
            replayed,
            (class, if reason == HANDED_UP { "" } else { reason }),
            "replay, row {row}"
        );
    }
}

#[test]
fn damaged_frames_get_the_same_decision_in_the_kernel_and_in_userspace() {
    let tables = Compiled::new(&policy(POLICY));
    let Some(mut kernel) = load(&tables) else { return };
    let (table, mut random) = (table(), fastrand::Rng::with_seed(2));
    for _ in 0..1000 {
        let (port, frame) = damaged(&table, &mut random);
        let decision = decide(&&frame[..], &classify(&&frame[..]), Arrival::On(port), &tables);
        let expected = match decision.action {
            Action::Forward | Action::Keys => "",
            Action::Engine(_) => HANDED_UP,
            Action::Drop(reason) => Cause::from(reason).name,
        };
        assert_eq!(run(&mut kernel, port, &frame), (decision.class, expected), "{frame:02x?}");
    }
}

/// Notes what it is asked, and gives one answer.
#[derive(Clone, Debug, PartialEq)]
struct Charges(bool, Vec<(u32, Port, u64, Rate)>);

impl Buckets for Charges {
    fn admit_stream(&mut self, slot: u32, port: Port, source: u64, rate: Rate) -> bool {
        self.1.push((slot, port, source, rate));
        self.0
    }

    fn admit_source(&mut self, _: &SourceKey, _: Rate) -> bool {
        unreachable!("the shortcut took a frame that its source must pay for")
    }

    fn admit_throttled(&mut self, _: &[u64; 2]) -> bool {
        unreachable!("the shortcut took DNP3")
    }
}

#[test]
fn where_the_shortcut_answers_it_agrees_with_the_whole_decision() {
    let (tables, mut random) = (Compiled::new(&policy(POLICY)), fastrand::Rng::with_seed(3));
    let mut table = table();
    for length in [100, 300] {
        let long = goose(1, &"x".repeat(length), 0);
        table
            .extend([tagged(&VLAN_10, &long), long].map(|frame| (Inside, frame, Class::Goose, "")));
    }
    let mut actions = HashSet::new();
    for _ in 0..200_000 {
        let (port, bytes) = damaged(&table, &mut random);
        let Some(head) = bytes.as_chunks().0.first_chunk() else { continue };
        let Some(frame) = shortcut::classify(head.map(u64::from_le_bytes), bytes.len()) else {
            continue;
        };
        let bytes = &bytes[..];
        assert_eq!(frame, classify(&bytes), "{bytes:02x?}");
        let mut charged = Charges(random.bool(), Vec::new());
        let mut expected = charged.clone();
        if let Some(short) = shortcut::decide(&frame, port, &tables, &mut charged) {
            let mut whole = decide(&bytes, &frame, Arrival::On(port), &tables);
            whole.limit(&bytes, &frame, port, &mut expected);
            let [short, whole] = [short, whole].map(|it| (it.class, it.action, it.rule, it.flags));
            assert_eq!(short, whole, "{bytes:02x?}");
            actions.insert(format!("{:?}", short.1));
        }
        assert_eq!(charged, expected);
    }
    for action in [
        "Forward",
        "Engine(Goose)",
        "Drop(GooseRate)",
        "Drop(GooseWrongVlan)",
        "Drop(Unprotected)",
        "Drop(UnknownSender)",
    ] {
        assert!(actions.contains(action), "{action} is not among {actions:?}");
    }
}

fn one_stream(max_rate: u32) -> Compiled {
    let rule = format!("destination = '01:0c:cd:01:00:01'\nappid = 1\nmax_rate = {max_rate}");
    Compiled::new(&policy(&format!("version = 1\n[[goose]]\n{rule}")))
}

#[test]
fn a_stream_at_its_limit_does_not_wait_for_the_coarse_clock() {
    let Some(mut kernel) = load(&one_stream(1000)) else { return };
    let frame = goose(1, "any", 0);
    // One frame a run: a longer run ends by waiting for a tick.
    let mut is_allowed = || kernel.test_run(Inside, &frame, 1).unwrap().0 == XDP_REDIRECT;
    for _ in 0..30 {
        assert!((0..100_000).any(|_| !is_allowed()), "the limit never bit");
        std::thread::sleep(Duration::from_millis(1));
        assert!(is_allowed());
    }
}

#[test]
fn frames_that_come_too_fast_to_be_timed_still_count_in_the_latency() {
    let mut tables = one_stream(1_000_000);
    tables.settings.budget = 0;
    let Some(mut kernel) = load(&tables) else { return };
    kernel.test_run(Inside, &goose(1, "any", 0), 100_000).unwrap();
    let tally = kernel.counts.tally().unwrap();
    let ClassTally { allowed, latency, .. } = tally.class(Class::Goose);
    assert_eq!([*allowed, latency.histogram.len(), latency.over_budget], [100_000; 3]);
}

#[test]
fn a_prepared_policy_holds_only_once_committed_and_leaves_no_old_rule_behind() {
    let with = |stream: u8| {
        let rule = format!(
            "version = 1\n[[goose]]\ndestination = '01:0c:cd:01:00:0{stream}'\nappid = {stream}"
        );
        Compiled::new(&policy(&rule))
    };
    let Some(mut kernel) = load(&with(1)) else { return };
    let allowed = |kernel: &mut Kernel| {
        (1..5)
            .filter(|&stream| run(kernel, Inside, &goose(stream, "any", 0)).1.is_empty())
            .collect::<Vec<_>>()
    };
    for stream in 2..5 {
        kernel.policy.prepare(&with(stream)).unwrap();
        assert_eq!(allowed(&mut kernel), [u16::from(stream) - 1]);
        kernel.policy.commit().unwrap();
        assert_eq!(allowed(&mut kernel), [u16::from(stream)]);
    }
}

#[test]
fn a_throttled_source_is_slowed_until_it_is_released() {
    let Some(mut kernel) = load(&Compiled::new(&policy(POLICY))) else { return };
    let frame = ip("198.18.0.1:5000", "198.18.0.2:20001", None);
    kernel.policy.throttle(vec![("198.18.0.1".parse().unwrap(), 1)]).unwrap();
    kernel.test_run(Outside, &frame, 100).unwrap();
    assert!(kernel.counts.tally().unwrap().denied["dnp3.throttled"] > 90);
    kernel.policy.throttle(Vec::new()).unwrap();
    assert_eq!(run(&mut kernel, Outside, &frame).1, HANDED_UP);
}

#[test]
fn a_publisher_keeps_its_bucket_through_a_reload_in_a_storm() {
    let rule = |n: u8| {
        format!("[[goose]]\ndestination = '01:0c:cd:01:00:0{n}'\nappid = {n}\nmax_rate = 2\n")
    };
    let [before, after] = [rule(2), rule(1) + &rule(2)]
        .map(|rules| Compiled::new(&policy(&format!("version = 1\n{rules}"))));
    let Some(mut kernel) = load(&before) else { return };
    let mut frame = goose(2, "any", 0);
    assert_eq!(run(&mut kernel, Inside, &frame).1, "");
    kernel.policy.prepare(&after).unwrap();
    kernel.policy.commit().unwrap();
    for source in 10..20 {
        frame[11] = source;
        kernel.test_run(Inside, &frame, 10).unwrap();
    }
    assert_eq!(run(&mut kernel, Inside, &goose(2, "any", 1)).1, "");
}
