//! One engine, on a capture's clock.

use std::sync::Arc;

use baywall_common::decide::Arrival;
use baywall_common::{Class, Nanos};

use super::stopwatch::Stopwatch;
use crate::engine::{Discard, Engine, Role, Rules, Shared, Verdict};
use crate::io::secrets::OsEntropy;
use crate::policy::Policy;
use crate::record::Event;
use crate::report::Conversations;
use crate::stage::Setup;
use crate::tally::Tally;

/// Timers that fire between two frames. After a long silence the rest fire at once.
const MOST_TIMERS: usize = 1000;
/// The events of each name that the report quotes.
const EXAMPLES: usize = 5;

pub struct Player {
    now: Nanos,
    engine: Engine,
    shared: Arc<Shared>,
    arrival: Arrival,
    stopwatch: Stopwatch,
    examples: Examples,
}

/// Something for a player to do, at some time.
#[derive(Clone, Copy)]
pub enum Step {
    Advance,
    /// A frame, whose headers alone give it this class.
    Play(Class),
    EndRound,
}

/// The first few different events of each name.
#[derive(Default)]
pub struct Examples(pub Vec<Event>);

impl Player {
    pub fn new(policy: Policy, role: Role, arrival: Arrival) -> Player {
        let stopwatch = Stopwatch::new(policy.budget);
        let rules = Rules::new(Setup::new(policy, Vec::new(), || Box::new(OsEntropy)), None);
        let shared = Shared::new(&rules, role);
        let engine = Engine::new(role, rules, shared.clone());
        Player { now: 0, engine, shared, arrival, stopwatch, examples: Examples::default() }
    }

    pub fn policy(&self) -> &Policy {
        self.engine.policy()
    }

    /// Only [`Step::Play`] reads `frame`, and has a verdict.
    #[inline]
    pub fn take(&mut self, step: Step, frame: &[u8], now: Nanos) -> Option<Verdict> {
        match step {
            Step::Advance => self.advance(now),
            Step::Play(class) => return Some(self.play(frame, class, now)),
            Step::EndRound => drop(self.end_round(now)),
        }
        None
    }

    /// Forgets every stream and ends every conversation. Returns how those stood before.
    pub fn end_round(&mut self, now: Nanos) -> Conversations {
        self.advance(now);
        let conversations = Conversations::new(&self.shared.flows(), now);
        self.engine.start_over(now);
        self.keep_examples();
        conversations
    }

    pub fn finish(mut self) -> (Tally, Examples) {
        self.stopwatch.settle(&mut self.engine.record.tally);
        (self.engine.record.tally, self.examples)
    }

    #[inline]
    fn play(&mut self, frame: &[u8], class: Class, now: Nanos) -> Verdict {
        self.advance(now);
        let started = self.stopwatch.start(class);
        let verdict = self.engine.process(frame, self.arrival, now, &mut Discard);
        self.stopwatch.stop(started, verdict, &mut self.engine.record.tally);
        if !self.engine.record.events.is_empty() {
            self.keep_examples();
        }
        verdict
    }

    /// Fires the timers that are due by `now`, each at its own time.
    #[inline]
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

    #[cold]
    fn keep_examples(&mut self) {
        self.engine.record.events.drain(..).for_each(|event| self.examples.offer(event));
    }
}

impl Examples {
    pub fn merge(self, other: Examples) -> Examples {
        let mut events: Vec<_> = self.0.into_iter().chain(other.0).collect();
        events.sort_by_key(|event| event.time);
        let mut merged = Examples::default();
        events.into_iter().for_each(|event| merged.offer(event));
        merged
    }

    fn offer(&mut self, mut event: Event) {
        event.detail.frame = None;
        let kin = || self.0.iter().filter(|kept| kept.name == event.name);
        if kin().count() < EXAMPLES && kin().all(|kept| kept.detail != event.detail) {
            self.0.push(event);
        }
    }
}
