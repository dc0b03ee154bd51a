//! Keeps a session with one peer over any medium that may lose, repeat or reorder messages.
//!
//! The end with the lower name initiates. No recorded message can disturb either end: step 1
//! counts only with the responder's current nonce, and step 2 only for the initiator's current
//! ephemeral key. The owner keeps using its old session until it is handed a new one.

mod attempt;
mod initiator;
mod responder;
mod trust;

use baywall_common::Nanos;

use self::initiator::Initiator;
use self::responder::Responder;
use self::trust::Trust;
use super::crypto::{self, Entropy, Secret};
use super::eke::{Context, Message, Step};
use super::{PeerKeys, Reason, SharedKey};

/// The pace of a medium.
#[derive(Clone, Copy, Debug)]
pub struct Timers {
    /// Between copies of an unanswered message. It should exceed a round trip.
    pub retry: Nanos,
    /// The same, once the peer has left many unanswered.
    pub slow_retry: Nanos,
    /// A handshake that makes no progress for this long is given up.
    pub patience: Nanos,
}

/// What a call needs from its owner.
pub struct Turn<'a> {
    pub now: Nanos,
    pub entropy: &'a mut dyn Entropy,
    /// Messages for the peer are added here.
    pub out: &'a mut Vec<Message>,
}

/// The result of a handshake.
pub struct Session {
    secret: Secret,
    initiator: bool,
    /// The peer cannot have had this session before this time on our clock.
    pub began: Nanos,
    /// It replaces a session that was agreed with another shared key.
    pub shared_key_changed: bool,
}

pub struct SessionKeys {
    pub send: Secret,
    pub receive: Secret,
}

impl Session {
    /// A key for each direction. Keys for different purposes are independent.
    pub fn derive(&self, purpose: &str) -> SessionKeys {
        let key = |from_initiator: bool| {
            let direction: &[u8] = if from_initiator { b"initiator " } else { b"responder " };
            crypto::derive(&[], &*self.secret, &[direction, purpose.as_bytes()])
        };
        SessionKeys { send: key(self.initiator), receive: key(!self.initiator) }
    }
}

/// Which shared key the latest session was agreed with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyInUse {
    Current,
    Previous,
    /// One that is no longer configured.
    Withdrawn,
}

pub struct Pairing {
    trust: Trust,
    role: Role,
    /// Knocks and first steps in a row that no shared key fitted.
    misfits: u32,
    last_misfit: Nanos,
}

/// One misfit does not show that the peer has another key, since one with two tries them in turn.
const TELLING_MISFITS: u32 = 3;
/// Misfits are forgotten after this many of the peer's slow calls have failed to come.
const MISSED_CALLS: Nanos = 6;

enum Role {
    Initiator(Initiator),
    Responder(Responder),
}

impl Pairing {
    /// `channel` names the medium and the link, so that a message for one is void on any other.
    pub fn new(
        channel: &str,
        own_name: &str,
        peer_name: &str,
        keys: PeerKeys,
        timers: Timers,
        entropy: &mut dyn Entropy,
    ) -> Self {
        let context = Context::new(channel, own_name.min(peer_name), own_name.max(peer_name));
        let role = if own_name < peer_name {
            Role::Initiator(Initiator::new(entropy))
        } else {
            Role::Responder(Responder::new(entropy))
        };
        Pairing { trust: Trust::new(context, keys, timers), role, misfits: 0, last_misfit: 0 }
    }

    /// Returns a session when this message completes one.
    pub fn receive(
        &mut self,
        message: &Message,
        turn: &mut Turn<'_>,
    ) -> Result<Option<Session>, Reason> {
        let result = match &mut self.role {
            Role::Initiator(initiator) => initiator.receive(message, &mut self.trust, turn),
            Role::Responder(responder) => responder.receive(message, &mut self.trust, turn),
        };
        match result {
            Err(Reason::WrongKey) => {
                (self.misfits, self.last_misfit) = (self.misfits.saturating_add(1), turn.now)
            }
            Ok(_) if matches!(message.step, Step::One | Step::Knock) => self.misfits = 0,
            _ => {}
        }
        result
    }

    /// Sends what is due, and returns when to call again. Call it after any other method too.
    pub fn poll(&mut self, turn: &mut Turn<'_>) -> Nanos {
        match &mut self.role {
            Role::Initiator(initiator) => initiator.poll(&mut self.trust, turn),
            Role::Responder(responder) => responder.poll(&mut self.trust, turn),
        }
    }

    /// Says whether the owner's session looks dead, so that a new one should be sought.
    pub fn set_suspect(&mut self, suspect: bool) {
        self.trust.set_suspect(suspect);
    }

    /// Replaces the shared keys, and returns whether the current one changed.
    pub fn set_keys(&mut self, keys: PeerKeys) -> bool {
        self.trust.set_keys(keys)
    }

    pub fn current_key(&self) -> &SharedKey {
        &self.trust.keys.current
    }

    /// `None` before the first session.
    pub fn key_in_use(&self) -> Option<KeyInUse> {
        self.trust.key_in_use()
    }

    /// The shared key of the latest session.
    pub fn shared_key_in_use(&self) -> Option<&SharedKey> {
        self.trust.in_use.as_ref()
    }

    /// Whether the peer keeps calling with a key that we do not have.
    pub fn peer_has_other_key(&self, now: Nanos) -> bool {
        let memory = MISSED_CALLS * self.trust.timers.slow_retry;
        self.misfits >= TELLING_MISFITS && now.saturating_sub(self.last_misfit) < memory
    }
}
