//! Supervision through the whole engine, on a made-up clock.

mod denial;
mod field;
mod goose;
mod sv;

use std::path::Path;
use std::sync::Arc;

use baywall_common::decide::{Action, Arrival, decide};
use baywall_common::frame::classify;
use baywall_common::{MILLISECOND, Nanos, SECOND};

use super::testing::*;
use crate::engine::{Discard, Engine, Role, Rules, Shared};
use crate::io::secrets::OsEntropy;
use crate::policy::Policy;
use crate::stage::Setup;

struct Rig {
    engine: Engine,
    rules: Arc<Rules>,
    now: Nanos,
}

impl Rig {
    fn new(rules: &str) -> Rig {
        let rules = compile(rules, None);
        let engine = Engine::new(Role::Replay, rules.clone(), Shared::new(&rules, Role::Replay));
        let mut rig = Rig { engine, rules, now: 1000 * SECOND };
        rig.wait(0);
        rig
    }

    fn goose(keys: &str) -> Rig {
        Rig::new(&format!("{GOOSE_RULE}gocb_ref = '{REFERENCE}'\n{keys}"))
    }

    fn sv(keys: &str) -> Rig {
        Rig::new(&format!("{SV_RULE}sv_id = '{SV_ID}'\n{keys}"))
    }

    /// Polls only when the engine asks for it.
    fn wait(&mut self, time: Nanos) {
        self.now += time;
        if self.engine.deadline() <= self.now {
            self.engine.poll(self.now, &mut Discard);
        }
    }

    /// The reason, if it is denied. No time passes.
    fn offer(&mut self, frame: &[u8]) -> Option<&'static str> {
        let verdict = self.engine.process(frame, Arrival::Unknown, self.now, &mut Discard);
        verdict.denial.map(|cause| cause.name)
    }

    /// The frames pass, a millisecond apart. Returns the alerts since the last call.
    #[track_caller]
    fn pass(&mut self, frames: impl IntoIterator<Item = Vec<u8>>) -> Vec<&'static str> {
        for frame in frames {
            self.wait(MILLISECOND);
            assert_eq!(self.offer(&frame), None);
        }
        self.alerts()
    }

    fn alerts(&mut self) -> Vec<&'static str> {
        let alerts = std::mem::take(&mut self.engine.record.tally.alerts);
        alerts.into_iter().flat_map(|(name, count)| vec![name; count as usize]).collect()
    }
}

const QUIET: [&str; 0] = [];

fn compile(rules: &str, previous: Option<&Rules>) -> Arc<Rules> {
    let text = format!("version = 1\n{rules}");
    let policy = Policy::parse(text.as_bytes(), Path::new("test.toml")).unwrap();
    Rules::new(Setup::new(policy, Vec::new(), || Box::new(OsEntropy)), previous)
}

fn trips(positions: &[(u32, u32)]) -> Vec<Vec<u8>> {
    positions.iter().map(|&(st_num, sq_num)| goose_frame(&trip(st_num, sq_num))).collect()
}

fn samples(counts: impl IntoIterator<Item = u16>) -> Vec<Vec<u8>> {
    counts.into_iter().map(|count| sv_frame(&[sample(count)])).collect()
}

fn from(device: u8, mut frame: Vec<u8>) -> Vec<u8> {
    frame[11] = device;
    frame
}

fn simulated(mut frame: Vec<u8>) -> Vec<u8> {
    frame[18] |= 0x80;
    frame
}

fn over_prp(frame: Vec<u8>) -> Vec<u8> {
    [&frame[..], &[0, 1, 0xa0, 0x40, 0x88, 0xfb]].concat()
}

fn over_hsr(frame: Vec<u8>) -> Vec<u8> {
    [&frame[..12], &[0x89, 0x2f, 0, 0x40, 0, 1], &frame[12..]].concat()
}

#[test]
fn only_a_rule_with_a_check_leaves_the_kernel() {
    let frame = goose_frame(&trip(1, 0));
    let stays = |keys: &str| {
        let (rules, bytes) = (compile(&format!("{GOOSE_RULE}{keys}"), None), &frame[..]);
        decide(&bytes, &classify(&bytes), Arrival::Unknown, &rules.tables).action == Action::Forward
    };
    for keys in ["", "source = '02:00:00:00:00:01'\nvlan = 0", "supervise = false", "deny = []"] {
        assert!(stays(keys), "{keys}");
    }
    let reference = format!("gocb_ref = '{REFERENCE}'\nsupervise = false");
    for keys in ["supervise = true", "conf_rev = 1", "dat_set = 'x'", "deny = 'test'", &reference] {
        assert!(!stays(keys), "{keys}");
    }
}

#[test]
fn the_keys_are_checked_and_described() {
    let parse =
        |text: String| Policy::parse(format!("version = 1\n{text}").as_bytes(), Path::new("p"));
    let refusal = |text| parse(text).unwrap_err().to_string();
    assert!(refusal(format!("{SV_RULE}dat_set = 'x'")).contains("unknown key \"dat_set\""));
    assert!(refusal(format!("{GOOSE_RULE}deny = ['unsynchronised']")).contains("cannot be"));
    let policy = parse(format!("{GOOSE_RULE}dat_set = 'D'\ndeny = 'all'\nsupervise = false"));
    let account = policy.unwrap().account(|_| String::new());
    for words in ["data set \"D\"", "out of sequence or marked as test", "raise no alerts"] {
        assert!(account.contains(words), "{account}");
    }
}

#[test]
fn a_reload_keeps_what_is_known_of_an_unchanged_rule() {
    let rule = format!("{GOOSE_RULE}name = 'trip'\nconf_rev = 1\n");
    let other = "[[goose]]\ndestination = '01:0c:cd:01:00:02'\nappid = 2\n";
    let cases =
        [(format!("{other}{rule}"), &["goose.st_num_back"][..]), (format!("{rule}vlan = 0"), &[])];
    for (next, alerts) in cases {
        let mut rig = Rig::new(&rule);
        rig.pass(trips(&[(9, 0)]));
        rig.engine.reload(compile(&next, Some(&rig.rules)), rig.now, &mut Discard);
        assert_eq!(rig.pass(trips(&[(5, 0)])), alerts);
    }
}

#[test]
fn workers_share_a_stream_and_report_its_timeout_once() {
    let mut rig = Rig::goose("");
    let shared = Shared::new(&rig.rules, Role::Replay);
    let mut other = Engine::new(Role::Replay, rig.rules.clone(), shared);
    for sq_num in 0..20 {
        assert_eq!(rig.pass(trips(&[(3, sq_num)])), QUIET);
        std::mem::swap(&mut rig.engine, &mut other);
    }
    rig.wait(3 * SECOND);
    assert_eq!(rig.alerts(), ["goose.timeout"]);
    rig.engine = other;
    rig.wait(0);
    assert_eq!(rig.alerts(), QUIET);
}

#[test]
fn repeated_alerts_are_all_counted_and_read_alike() {
    let mut rig = Rig::sv("");
    assert_eq!(rig.pass(samples((0..=50).map(|n| n * 3))), ["sv.gap"; 50]);
    let events = &rig.engine.record.events;
    assert!(events[0].detail.message.ends_with("(from 0 to 3)"), "{:?}", events[0]);
    assert_eq!(events[0].detail.source.as_deref(), Some("02:00:00:00:00:01"));
    assert!(events[2..].iter().all(|event| event.detail == events[1].detail));
}
