//! What `status` and the log say about a peer.

use baywall_common::{MILLISECOND, Nanos, SECOND};
use serde::{Deserialize, Serialize};

use super::own::OwnKeys;
use super::peer::Peer;
use super::{Local, Note};
use crate::keys::pairing::KeyInUse;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PeerStatus {
    pub name: String,
    /// The address of its key agreement frames, and in the SCI of what it seals.
    pub address: String,
    /// It holds our key and we hold its key.
    pub ready: bool,
    pub state: PeerState,
    /// What is wrong and what to do about it. A ready peer can have a problem too.
    pub problem: Option<String>,
    /// Of the key in its `key_file`. Both ends should show the same.
    pub key_fingerprint: String,
    /// The handshakes completed with it.
    pub sessions: u64,
    /// The sender keys that it has handed over since its first.
    pub key_changes: u64,
    pub last_heard_ms: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PeerState {
    Agreeing,
    Ready,
    Down,
    WrongKey,
}

impl std::fmt::Display for PeerState {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.pad(match self {
            PeerState::Agreeing => "agreeing keys",
            PeerState::Ready => "ready",
            PeerState::Down => "down",
            PeerState::WrongKey => "wrong key",
        })
    }
}

/// A peer's state in full. The log has a line for each change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Starting,
    NeverHeard,
    Silent,
    OneWay,
    WrongKey,
    Ready,
    ShortPath,
    OnPreviousKey,
    OnWithdrawnKey,
    OffersOtherKey,
}

/// How long a first handshake may take before it is worth a word.
const START_UP: Nanos = 2 * SECOND;

impl Peer {
    pub fn status(&self, own: &OwnKeys, local: &Local, now: Nanos) -> PeerStatus {
        let condition = self.condition(own, now);
        PeerStatus {
            name: self.name.clone(),
            address: self.address.to_string(),
            ready: self.is_ready(own, now),
            state: match condition {
                Condition::Starting | Condition::OneWay => PeerState::Agreeing,
                Condition::NeverHeard | Condition::Silent => PeerState::Down,
                Condition::WrongKey => PeerState::WrongKey,
                _ => PeerState::Ready,
            },
            problem: self.problem(condition, local),
            key_fingerprint: self.pairing.current_key().fingerprint(),
            sessions: self.sessions,
            key_changes: self.held.installed.saturating_sub(1),
            last_heard_ms: self.heard.map(|heard| now.saturating_sub(heard) / MILLISECOND),
        }
    }

    /// A line for the log, if the condition has changed.
    pub fn note(&mut self, own: &OwnKeys, local: &Local, now: Nanos) -> Option<Note> {
        let condition = self.condition(own, now);
        if std::mem::replace(&mut self.reported, condition) == condition {
            return None;
        }
        let event = match condition {
            Condition::Starting => return None,
            Condition::Ready => "peer.ready",
            Condition::NeverHeard | Condition::Silent | Condition::OneWay => "peer.down",
            Condition::WrongKey => "peer.wrong_key",
            Condition::ShortPath => "peer.path_mtu",
            Condition::OnPreviousKey | Condition::OnWithdrawnKey | Condition::OffersOtherKey => {
                "peer.shared_key"
            }
        };
        let message = self
            .problem(condition, local)
            .unwrap_or_else(|| format!("keys agreed with {}", self.name));
        Some(Note { event, peer: self.name.clone(), message })
    }

    fn condition(&self, own: &OwnKeys, now: Nanos) -> Condition {
        let other_key = self.pairing.peer_has_other_key(now);
        if self.is_ready(own, now) {
            return match self.pairing.key_in_use() {
                _ if self.probe.has_failed() => Condition::ShortPath,
                Some(KeyInUse::Withdrawn) => Condition::OnWithdrawnKey,
                Some(KeyInUse::Previous) => Condition::OnPreviousKey,
                _ if other_key => Condition::OffersOtherKey,
                _ => Condition::Ready,
            };
        }
        let starting = now < self.since + START_UP;
        match self.heard {
            Some(_) if self.is_live(now) && starting => Condition::Starting,
            Some(_) if self.is_live(now) => Condition::OneWay,
            _ if other_key => Condition::WrongKey,
            Some(_) => Condition::Silent,
            None if starting => Condition::Starting,
            None => Condition::NeverHeard,
        }
    }

    fn problem(&self, condition: Condition, local: &Local) -> Option<String> {
        let (peer, own, probe_len) = (&self.name, &local.name, local.probe_len.unwrap_or_default());
        let fingerprint = self.pairing.current_key().fingerprint();
        Some(match condition {
            Condition::Starting | Condition::Ready => return None,
            Condition::NeverHeard => format!(
                "no keys agreed with {peer}: check that it runs under that name, has a [[peer]] \
                 named {own}, and is reachable from the outside port with the same link.vlan"
            ),
            Condition::Silent => {
                format!("{peer} has stopped answering: it is down, or the link to it is")
            }
            Condition::OneWay => format!(
                "{peer} is heard, but does not acknowledge {own}: the link to it works one way \
                 only, or delays frames for too long"
            ),
            Condition::WrongKey => format!(
                "{peer} has a different shared key: ours has fingerprint {fingerprint}; copy the \
                 same key file to both ends"
            ),
            Condition::ShortPath => format!(
                "frames of {probe_len} bytes do not reach {peer}, so the longest sealed frames \
                 will be lost: raise the MTU of every port and switch on the way"
            ),
            Condition::OnPreviousKey => format!(
                "the session with {peer} uses previous_key_file: make the key with fingerprint \
                 {fingerprint} its key_file too"
            ),
            Condition::OnWithdrawnKey => format!(
                "the session with {peer} uses a shared key that the policy no longer has, and \
                 will not survive a restart: give it the key with fingerprint {fingerprint}"
            ),
            Condition::OffersOtherKey => format!(
                "handshakes in the name of {peer} use a shared key that this end does not have \
                 (ours has fingerprint {fingerprint}): if it has a new key, install that here too"
            ),
        })
    }
}
