//! Plays captured frames through the engine, on their own clock, and times it.
//!
//! GOOSE and SV share no state with other traffic, so they have an engine of their own, which can
//! run on a second thread without changing any verdict.

mod aside;
mod player;
mod stopwatch;

use std::io;

use baywall_common::decide::Arrival;
use baywall_common::frame::classify;
use baywall_common::{Class, Nanos, SECOND};

use self::aside::Aside;
use self::player::{Player, Step};
use crate::capture::Packet;
use crate::engine::{Role, Verdict};
use crate::policy::Policy;
use crate::report::{Conversations, Report, Timing};

/// A damaged timestamp may be centuries on. Deadlines must still be able to lie beyond it.
const END_OF_TIME: Nanos = Nanos::MAX / 2;

pub struct Replay {
    /// The time of the latest frame.
    pub now: Nanos,
    streams: Streams,
    others: Player,
    round: Option<Round>,
    /// As it stood before the end of the last round closed everything.
    conversations: Option<Conversations>,
    warnings: Vec<String>,
}

enum Streams {
    Here(Box<Player>),
    Aside(Aside),
}

/// One pass through the capture.
struct Round {
    /// The capture's time and ours at its first frame.
    first: Nanos,
    start: Nanos,
    frames: u64,
}

impl Replay {
    pub fn new(policy: Policy, role: Role, arrival: Arrival) -> Replay {
        let (mms, dnp3, ip, aggregators) = Default::default();
        let streams =
            Player::new(Policy { mms, dnp3, ip, aggregators, ..policy.clone() }, role, arrival);
        Replay {
            now: 0,
            streams: Streams::Here(Box::new(streams)),
            others: Player::new(policy, role, arrival),
            round: None,
            conversations: None,
            warnings: Vec::new(),
        }
    }

    /// Nearly twice as fast, for a caller that needs no verdict before the report.
    pub fn with_second_thread(self) -> io::Result<Replay> {
        Ok(Replay { streams: Streams::Aside(Aside::start(self.streams.into_player())?), ..self })
    }

    /// `None` for a frame that the second thread judges.
    #[inline]
    pub fn play(&mut self, packet: &Packet<'_>) -> Option<Verdict> {
        let round = match &mut self.round {
            Some(round) => round,
            None => self.begin_round(packet.time),
        };
        round.frames += 1;
        self.now =
            round.start.saturating_add(packet.time.saturating_sub(round.first)).min(END_OF_TIME);
        let class = classify(&packet.frame).class;
        match class {
            Class::Goose | Class::Sv => {
                self.streams.take(Step::Play(class), packet.frame, self.now)
            }
            _ => self.others.take(Step::Play(class), packet.frame, self.now),
        }
    }

    /// The capture has ended. If it is played again, that begins one average interval later, and
    /// its streams and connections are new ones.
    pub fn end_round(&mut self, warnings: Vec<String>) {
        self.warnings = warnings;
        self.conversations = Some(self.others.end_round(self.now));
        self.streams.take(Step::EndRound, &[], self.now);
        if let Some(Round { start, frames, .. }) = self.round.take() {
            let interval = (self.now - start).checked_div(frames - 1).unwrap_or(SECOND);
            self.now = self.now.saturating_add(interval).min(END_OF_TIME);
        }
    }

    pub fn report(self) -> Report {
        let policy = self.others.policy();
        let (budget, has_peers) = (policy.budget, !policy.peers.is_empty());
        let (mut tally, examples) = self.others.finish();
        let (stream_tally, stream_examples) = self.streams.into_player().finish();
        tally.add(&stream_tally);
        let mut report = Report::new(&tally, Timing::Engine, budget);
        report.conversations = self.conversations;
        report.examples = examples.merge(stream_examples).0.into_iter().map(Into::into).collect();
        report.warnings = self.warnings;
        if has_peers && tally.class(Class::Sealed).allowed > 0 {
            report.warnings.push(
                "sealed frames cannot be opened from a capture, so their contents were not judged"
                    .into(),
            );
        }
        report
    }

    /// Both engines' clocks start here, whichever gets the first frame.
    #[cold]
    fn begin_round(&mut self, first: Nanos) -> &mut Round {
        let start = if self.now == 0 { first.clamp(SECOND, END_OF_TIME) } else { self.now };
        self.streams.take(Step::Advance, &[], start);
        self.others.take(Step::Advance, &[], start);
        self.round.insert(Round { first, start, frames: 0 })
    }
}

impl Streams {
    #[inline]
    fn take(&mut self, step: Step, frame: &[u8], now: Nanos) -> Option<Verdict> {
        match self {
            Streams::Here(player) => player.take(step, frame, now),
            Streams::Aside(aside) => {
                aside.push(step, frame, now);
                None
            }
        }
    }

    fn into_player(self) -> Player {
        match self {
            Streams::Here(player) => *player,
            Streams::Aside(aside) => aside.finish(),
        }
    }
}
