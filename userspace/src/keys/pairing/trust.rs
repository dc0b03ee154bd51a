//! Which shared keys are accepted, and under which of them a session is wanted.

use baywall_common::Nanos;

use super::{KeyInUse, Timers};
use crate::keys::eke::{Context, Envelope};
use crate::keys::{PeerKeys, SharedKey};

pub struct Trust {
    context: Context,
    pub keys: PeerKeys,
    pub timers: Timers,
    /// The key of the latest session.
    pub in_use: Option<SharedKey>,
    suspect: bool,
    /// The current key has had its session. Insisting on it after that would make two ends that
    /// list the same two keys in opposite order shake hands for ever.
    settled: bool,
    /// The unprompted calls since the last sign of life, and when the next is due.
    calls: usize,
    next_call: Nanos,
}

/// After this many unanswered calls the pace drops to [`Timers::slow_retry`].
const QUICK_CALLS: usize = 20;

impl Trust {
    pub fn new(context: Context, keys: PeerKeys, timers: Timers) -> Self {
        Trust {
            context,
            keys,
            timers,
            in_use: None,
            suspect: false,
            settled: false,
            calls: 0,
            next_call: 0,
        }
    }

    pub fn envelopes(&self) -> impl Iterator<Item = Envelope<'_>> {
        self.keys.iter().map(|key| Envelope { context: &self.context, key })
    }

    pub fn accepts(&self, key: &SharedKey) -> bool {
        self.keys.iter().any(|accepted| accepted == key)
    }

    pub fn wants_session_under(&self, key: &SharedKey) -> bool {
        self.wants_any_session() || !self.settled && *key == self.keys.current
    }

    /// When to call the peer unprompted, if at all.
    pub fn next_call(&self) -> Nanos {
        if self.wants_any_session() || !self.settled { self.next_call } else { Nanos::MAX }
    }

    /// The key to call the peer with, if a call is due. The keys take turns.
    pub fn call(&mut self, now: Nanos) -> Option<Envelope<'_>> {
        if now < self.next_call() {
            return None;
        }
        let previous =
            self.keys.previous.as_ref().filter(|_| self.wants_any_session() && self.calls % 2 == 1);
        self.calls += 1;
        self.next_call =
            now + if self.calls < QUICK_CALLS { self.timers.retry } else { self.timers.slow_retry };
        Some(Envelope { context: &self.context, key: previous.unwrap_or(&self.keys.current) })
    }

    /// Records a completed handshake, and returns whether the last one had another key.
    pub fn agreed(&mut self, key: &SharedKey) -> bool {
        self.settled |= *key == self.keys.current;
        self.suspect = false;
        self.hurry();
        self.in_use.replace(key.clone()).is_some_and(|last| last != *key)
    }

    /// A handshake failed, perhaps after the peer had already moved to the new session.
    pub fn unsettle(&mut self) {
        self.settled = false;
        self.hurry();
    }

    pub fn set_suspect(&mut self, suspect: bool) {
        if suspect && !self.suspect {
            self.unsettle();
        }
        self.suspect = suspect;
    }

    pub fn set_keys(&mut self, keys: PeerKeys) -> bool {
        let changed = keys.current != self.keys.current;
        self.keys = keys;
        if changed || self.key_in_use() == Some(KeyInUse::Withdrawn) {
            self.unsettle();
        }
        changed
    }

    pub fn key_in_use(&self) -> Option<KeyInUse> {
        self.in_use.as_ref().map(|key| match self.keys.iter().position(|known| known == key) {
            Some(0) => KeyInUse::Current,
            Some(_) => KeyInUse::Previous,
            None => KeyInUse::Withdrawn,
        })
    }

    pub fn hurry(&mut self) {
        (self.calls, self.next_call) = (0, 0);
    }

    fn wants_any_session(&self) -> bool {
        self.suspect || matches!(self.key_in_use(), None | Some(KeyInUse::Withdrawn))
    }
}
