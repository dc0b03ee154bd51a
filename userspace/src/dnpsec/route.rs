//! What the conversations between one master and one outstation have in common.

use std::fmt;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use baywall_common::Nanos;
use baywall_common::rate::Rate;
use serde::{Deserialize, Serialize};

use super::sessions::TIMERS;
use crate::keys::{PeerKeys, SharedKey};
use crate::policy::{Dnp3, LinkSettings, Protect, Transport};
use crate::record::{Detail, Record};
use crate::stage::Setup;

/// One protected link.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TunnelStatus {
    pub name: String,
    pub peer: String,
    /// A conversation has working keys, or the latest handshake did not fail.
    pub ready: bool,
    /// Those that have working keys.
    pub conversations: usize,
    /// The handshakes completed.
    pub sessions: u64,
    /// The link frames that the far end has acknowledged.
    pub acknowledged: u64,
    /// What is wrong and what to do about it. A ready link can have a problem too.
    pub problem: Option<String>,
}

/// What the policy says of a route.
pub(super) struct Terms {
    /// The transport and the addresses, to which the keys are bound.
    pub path: String,
    pub own_name: String,
    pub peer: String,
    pub keys: PeerKeys,
    pub protect: Protect,
    pub link: LinkSettings,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Failure {
    NoAnswer,
    WrongKey,
    Plain,
    WeakMode,
}

/// The UDP conversations that datagrams from outside may open.
const CALLERS: Rate = Rate::per_second(20);

pub(super) struct Route(Mutex<State>);

struct State {
    terms: Arc<Terms>,
    /// The conversations that hold any session, and since when there have been none.
    holders: usize,
    vacant_since: Option<Nanos>,
    /// The conversations whose keys are known to work.
    working: usize,
    /// How the latest handshake ended.
    outcome: Option<Result<(), Failure>>,
    /// The latest session was agreed with this key.
    latest_key: Option<SharedKey>,
    /// When a session first showed that the peer has our current key.
    proven_at: Option<Nanos>,
    sessions: u64,
    acknowledged: u64,
    callers: AtomicU64,
}

impl fmt::Display for TunnelStatus {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = match (self.ready, self.conversations) {
            (false, _) => "no keys",
            (true, 0) => "waiting for the master",
            (true, _) => "keys agreed",
        };
        write!(out, "{}, with {}: {state}", self.name, self.peer)?;
        self.problem.iter().try_for_each(|problem| write!(out, "; {problem}"))
    }
}

impl Terms {
    /// `None` if the link is not protected, or the setup has no keys.
    pub fn of(setup: &Setup, link: &Dnp3) -> Option<Terms> {
        let peer = link.peer.filter(|_| link.protect != Protect::None)?;
        let transport = if link.transport == Transport::Tcp { "tcp" } else { "udp" };
        Some(Terms {
            keys: setup.keys.get(peer)?.clone(),
            path: format!("{transport} {} {} {}", link.master.ip, link.outstation.ip, link.port),
            own_name: setup.policy.name.clone(),
            peer: setup.policy.peers[peer].name.clone(),
            protect: link.protect,
            link: setup.policy.link.clone(),
        })
    }

    /// A route outlives a reload if this stays the same.
    pub fn identity(&self) -> (String, String) {
        (self.path.clone(), self.peer.clone())
    }
}

impl Route {
    pub fn new(terms: Arc<Terms>) -> Arc<Route> {
        Arc::new(Route(Mutex::new(State {
            terms,
            holders: 0,
            vacant_since: None,
            working: 0,
            outcome: None,
            latest_key: None,
            proven_at: None,
            sessions: 0,
            acknowledged: 0,
            callers: AtomicU64::new(0),
        })))
    }

    pub fn terms(&self) -> Arc<Terms> {
        self.state().terms.clone()
    }

    pub fn set_terms(&self, terms: Arc<Terms>) {
        let mut state = self.state();
        if terms.keys.current != state.terms.keys.current {
            state.proven_at = None;
        }
        state.terms = terms;
    }

    pub fn exists_at(&self, now: Nanos) {
        self.state().vacant_since.get_or_insert(now);
    }

    pub fn admits_caller(&self, now: Nanos) -> bool {
        CALLERS.admit(&self.state().callers, now)
    }

    /// Counts a new session, and returns for how long the route had none.
    pub fn agreed(&self, is_first: bool, key: &SharedKey, now: Nanos) -> Nanos {
        let mut state = self.state();
        let vacant_since = state.vacant_since.filter(|_| state.holders == 0).unwrap_or(now);
        state.holders += usize::from(is_first);
        state.sessions += 1;
        state.latest_key = Some(key.clone());
        if *key == state.terms.keys.current {
            state.proven_at.get_or_insert(now);
        }
        now.saturating_sub(vacant_since)
    }

    /// Whether sessions under this key must end, in every conversation: a thief would ignore the
    /// handshakes in his own. The real ones first get time for a handshake and their last frames.
    pub fn has_revoked(&self, key: &SharedKey, now: Nanos) -> bool {
        let state = self.state();
        let grace = TIMERS.patience + state.terms.link.max_delay;
        state.replaced_at(key).is_some_and(|at| now >= at + grace)
    }

    /// A conversation that held a session holds none any more.
    pub fn release(&self, now: Nanos) {
        let mut state = self.state();
        state.holders -= 1;
        state.vacant_since = Some(now);
    }

    /// A conversation's keys have begun or ceased to work.
    pub fn count_working(&self, is_working: bool) {
        let mut state = self.state();
        state.working = if is_working { state.working + 1 } else { state.working - 1 };
    }

    pub fn count_acknowledgement(&self) {
        self.state().acknowledged += 1;
    }

    /// Records how a handshake ended, and logs a change. Anyone can fail a handshake in the peer's
    /// name, so that does not count while another conversation works.
    pub fn report(
        &self,
        outcome: Result<(), Failure>,
        rule: &str,
        now: Nanos,
        record: &mut Record,
    ) {
        let mut state = self.state();
        if outcome.is_err() && state.working > 0 || state.outcome.replace(outcome) == Some(outcome)
        {
            return;
        }
        let (event, message) = match outcome {
            Ok(()) => ("dnpsec.ready", format!("keys agreed with {}", state.terms.peer)),
            Err(failure) => ("dnpsec.failed", failure.explain(&state.terms)),
        };
        record.note(event, now, || Detail::new(message).rule(rule));
    }

    pub fn status(&self, name: &str) -> TunnelStatus {
        let state = self.state();
        let Terms { peer, keys, .. } = &*state.terms;
        let failure = state.outcome.and_then(Result::err);
        let old_key = || {
            let used = state.latest_key.as_ref().filter(|key| state.replaced_at(key).is_none())?;
            (state.working > 0 && *used != keys.current).then(|| {
                let current = keys.current.fingerprint();
                format!(
                    "the session with {peer} uses an earlier shared key: make the key with \
                     fingerprint {current} its key_file too"
                )
            })
        };
        TunnelStatus {
            name: name.to_owned(),
            peer: peer.clone(),
            ready: failure.is_none(),
            conversations: state.working,
            sessions: state.sessions,
            acknowledged: state.acknowledged,
            problem: failure.map(|failure| failure.explain(&state.terms)).or_else(old_key),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    /// For a key that the policy no longer has: when the peer proved to have the current one.
    fn replaced_at(&self, key: &SharedKey) -> Option<Nanos> {
        self.proven_at.filter(|_| self.terms.keys.iter().all(|accepted| accepted != key))
    }
}

impl Failure {
    fn explain(self, Terms { peer, own_name, path, keys, .. }: &Terms) -> String {
        match self {
            Failure::NoAnswer => format!(
                "{peer} does not answer the handshake: check that it runs, is on the way to the \
                 far device, and has protect on this link"
            ),
            Failure::WrongKey => format!(
                "{peer} has a different shared key (ours has fingerprint {}), or does not know \
                 this end as {own_name} and this link as {path}",
                keys.current.fingerprint()
            ),
            Failure::Plain => format!(
                "plain DNP3 comes from outside: check that {peer} is on the way, enforces, and has \
                 protect on this link"
            ),
            Failure::WeakMode => {
                format!("{peer} seals this link with gmac: give both ends the same protect")
            }
        }
    }
}
