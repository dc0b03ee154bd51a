//! For tests, benchmarks and fuzz targets: learn, then hold the policy to its promises.

use std::collections::BTreeMap;
use std::path::Path;

use baywall_common::decide::Arrival;
use baywall_common::{Nanos, SECOND};

use super::{Learned, Learner};
use crate::capture::Packet;
use crate::engine::{Discard, Engine, Role, Rules, Shared};
use crate::io::secrets::OsEntropy;
use crate::policy::Policy;
use crate::scl::Document;
use crate::stage::Setup;

/// Between one frame and the next.
const INTERVAL: Nanos = 5_000;

/// What was learned, and that as `check` reads it. Panics if `check` would refuse it.
pub struct Lesson {
    pub text: String,
    pub warnings: Vec<String>,
    pub policy: Policy,
}

/// Fails as `--inside` does.
pub fn learn(files: Vec<Document>, frames: &[Vec<u8>], inside: &[&str]) -> anyhow::Result<Lesson> {
    let mut learner = Learner::new();
    for (number, document) in (1..).zip(files) {
        learner.add_scl(&format!("{number}.scd"), document);
    }
    if !frames.is_empty() {
        for (time, frame) in timed(frames) {
            learner.add_packet(&Packet { time, frame, captured: frame.len(), made_up: false });
        }
        learner.end_capture("test.pcap", &[]);
    }
    let inside: Vec<_> = inside.iter().map(ToString::to_string).collect();
    Ok(learner.finish(&inside)?.into())
}

impl From<Learned> for Lesson {
    fn from(Learned { policy: text, warnings }: Learned) -> Lesson {
        let policy = Policy::parse(text.as_bytes(), Path::new("learned.toml"));
        Lesson { policy: policy.unwrap_or_else(|error| panic!("{error}")), text, warnings }
    }
}

impl Lesson {
    /// What a replay of these frames denies, by reason.
    pub fn denies(&self, frames: &[Vec<u8>]) -> BTreeMap<&'static str, u64> {
        let setup = Setup::new(self.policy.clone(), Vec::new(), || Box::new(OsEntropy));
        let rules = Rules::new(setup, None);
        let mut engine =
            Engine::new(Role::Replay, rules.clone(), Shared::new(&rules, Role::Replay));
        for (time, frame) in timed(frames) {
            engine.process(frame, Arrival::Unknown, time, &mut Discard);
        }
        engine.record.tally.denied.into_iter().collect()
    }
}

fn timed(frames: &[Vec<u8>]) -> impl Iterator<Item = (Nanos, &Vec<u8>)> {
    (0..).map(|index| SECOND + index * INTERVAL).zip(frames)
}
