//! Finds out whether the longest sealed frame reaches a peer, before real traffic has to.

use baywall_common::{MILLISECOND, Nanos, SECOND};

const TRIES: u32 = 5;
const RETRY: Nanos = 200 * MILLISECOND;
/// After the verdict, so that the warning clears by itself once the path is mended.
const SLOW_RETRY: Nanos = 10 * SECOND;

/// The state of the probes of one session.
#[derive(Default)]
pub struct Probe {
    /// The peer has acknowledged ours.
    pub acknowledged: bool,
    /// We have received the peer's.
    pub arrived: bool,
    /// The length of our shortest.
    shortest: Option<usize>,
    rounds: u32,
    next: Nanos,
}

impl Probe {
    /// Whether to send a probe of this length now.
    pub fn poll(&mut self, len: usize, now: Nanos) -> bool {
        if now < self.deadline() {
            return false;
        }
        self.shortest = Some(self.shortest.unwrap_or(len).min(len));
        self.rounds = self.rounds.saturating_add(1);
        self.next = now + if self.rounds <= TRIES { RETRY } else { SLOW_RETRY };
        true
    }

    /// The length has changed, so the failures so far say nothing.
    pub fn restart(&mut self) {
        (self.rounds, self.next) = (0, 0);
    }

    /// Whether it takes a new session to test this length. An acknowledgement names no length,
    /// and stands for the rest of its session.
    pub fn is_too_short_for(&self, len: usize) -> bool {
        self.shortest.is_some_and(|shortest| shortest < len)
    }

    pub fn deadline(&self) -> Nanos {
        if self.acknowledged { Nanos::MAX } else { self.next }
    }

    pub fn has_failed(&self) -> bool {
        !self.acknowledged && self.rounds > TRIES
    }
}
