//! Plays captured frames through the engine, on their own clock, and times it.

use std::sync::Arc;

use baywall_common::decide::Arrival;
use baywall_common::{Class, Nanos, SECOND};

use crate::capture::Packet;
use crate::engine::{Discard, Engine, Role, Rules, Shared, Verdict};
use crate::io::secrets::OsEntropy;
use crate::io::sys;
use crate::policy::Policy;
use crate::record::Event;
use crate::report::{Conversations, Report, Timing};
use crate::stage::Setup;

/// A damaged timestamp may be centuries on. Deadlines must still be able to lie beyond it.
const END_OF_TIME: Nanos = Nanos::MAX / 2;
/// Timers that fire between two frames. After a long silence the rest fire at once.
const MOST_TIMERS: usize = 1000;
/// The events of each name that the report quotes.
const EXAMPLES: usize = 5;

pub struct Replay {
    /// The time of the latest frame.
    pub now: Nanos,
    engine: Engine,
    shared: Arc<Shared>,
    arrival: Arrival,
    budget: Nanos,
    has_peers: bool,
    /// The capture's time and ours at the first frame of this round, and the frames since.
    round: Option<(Nanos, Nanos, u64)>,
    /// As it stood before the end of the last round closed everything.
    conversations: Option<Conversations>,
    examples: Vec<Event>,
    warnings: Vec<String>,
}

impl Replay {
    pub fn new(policy: Policy, role: Role, arrival: Arrival) -> Replay {
        let (budget, has_peers) = (policy.budget, !policy.peers.is_empty());
        let rules = Rules::new(Setup::new(policy, Vec::new(), || Box::new(OsEntropy)), None);
        let shared = Shared::new(&rules, role);
        let engine = Engine::new(role, rules, shared.clone());
        let (examples, warnings) = (Vec::new(), Vec::new());
        Replay {
            engine,
            shared,
            arrival,
            budget,
            has_peers,
            now: 0,
            round: None,
            conversations: None,
            examples,
            warnings,
        }
    }

    pub fn play(&mut self, packet: &Packet<'_>) -> Verdict {
        let start = if self.now == 0 { packet.time.clamp(SECOND, END_OF_TIME) } else { self.now };
        let (first, start, frames) = self.round.get_or_insert((packet.time, start, 0));
        *frames += 1;
        let now = start.saturating_add(packet.time.saturating_sub(*first)).min(END_OF_TIME);
        self.advance(now);

        let began = sys::now();
        let verdict = self.engine.process(packet.frame, self.arrival, now, &mut Discard);
        if verdict.denial.is_none() {
            let latency = &mut self.engine.record.tally.class_mut(verdict.class).latency;
            latency.record(sys::now() - began, 1, self.budget);
        }
        self.keep_examples();
        verdict
    }

    /// The capture has ended. If it is played again, that begins one average interval later, and
    /// its streams and connections are new ones.
    pub fn end_round(&mut self, warnings: Vec<String>) {
        self.warnings = warnings;
        self.conversations = Some(Conversations::new(&self.shared.flows(), self.now));
        self.engine.start_over(self.now);
        self.keep_examples();
        if let Some((_, start, frames)) = self.round.take() {
            let interval = (self.now - start).checked_div(frames - 1).unwrap_or(SECOND);
            self.now = self.now.saturating_add(interval).min(END_OF_TIME);
        }
    }

    pub fn report(self) -> Report {
        let tally = &self.engine.record.tally;
        let mut report = Report::new(tally, Timing::Engine, self.budget);
        report.conversations = self.conversations;
        report.examples = self.examples.into_iter().map(Into::into).collect();
        report.warnings = self.warnings;
        if self.has_peers && tally.class(Class::Sealed).allowed > 0 {
            report.warnings.push(
                "sealed frames cannot be opened from a capture, so their contents were not judged"
                    .into(),
            );
        }
        report
    }

    fn advance(&mut self, now: Nanos) {
        for _ in 0..MOST_TIMERS {
            let due = self.engine.deadline();
            if due >= now {
                break;
            }
            self.now = if self.now == 0 { now } else { self.now.max(due) };
            self.engine.poll(self.now, &mut Discard);
        }
        self.now = now;
        if self.engine.deadline() <= now {
            self.engine.poll(now, &mut Discard);
        }
    }

    fn keep_examples(&mut self) {
        for mut event in self.engine.record.events.drain(..) {
            event.detail.frame = None;
            let kin = || self.examples.iter().filter(|kept| kept.name == event.name);
            if kin().count() < EXAMPLES && kin().all(|kept| kept.detail != event.detail) {
                self.examples.push(event);
            }
        }
    }
}
