//! The end with the lower name.

use baywall_common::Nanos;

use super::attempt::Attempt;
use super::trust::Trust;
use super::{Session, Turn};
use crate::keys::eke::{Ephemeral, Message, Nonce, Step};
use crate::keys::{Entropy, Reason};

pub struct Initiator {
    ephemeral: Ephemeral,
    /// From the last knock. A wrong one costs a round trip: the responder knocks again.
    nonce: Nonce,
    attempt: Option<Attempt>,
}

impl Initiator {
    pub fn new(entropy: &mut dyn Entropy) -> Self {
        Initiator { ephemeral: Ephemeral::new(entropy), nonce: Nonce::default(), attempt: None }
    }

    pub fn receive(
        &mut self,
        message: &Message,
        trust: &mut Trust,
        turn: &mut Turn<'_>,
    ) -> Result<Option<Session>, Reason> {
        self.expire(trust, turn.now);
        if message.step == Step::Knock {
            return self.answer_knock(message, trust, turn).map(|()| None);
        }
        if message.step == Step::Two {
            // A step 2 for the current ephemeral key is newer than any running attempt, so the
            // responder has finished with that one.
            for envelope in trust.envelopes() {
                if let Some(started) =
                    envelope.step_three(message, &mut self.ephemeral, turn.entropy)
                {
                    self.attempt = Some(Attempt::start(envelope.key, message, started, turn));
                    return Ok(None);
                }
            }
        }
        self.attempt.as_mut().ok_or(Reason::Stale)?.receive(message, trust, turn)
    }

    pub fn poll(&mut self, trust: &mut Trust, turn: &mut Turn<'_>) -> Nanos {
        self.expire(trust, turn.now);
        if let Some(attempt) = self.attempt.as_mut().filter(|attempt| attempt.is_running()) {
            return attempt.poll(trust.timers, turn);
        }
        if let Some(envelope) = trust.call(turn.now) {
            turn.out.push(envelope.step_one(&self.nonce, &self.ephemeral, turn.entropy));
        }
        trust.next_call()
    }

    /// A knock may be a replay, so answering it commits us to nothing.
    fn answer_knock(
        &mut self,
        message: &Message,
        trust: &Trust,
        turn: &mut Turn<'_>,
    ) -> Result<(), Reason> {
        let (envelope, knock) = trust
            .envelopes()
            .find_map(|envelope| Some((envelope, envelope.read_knock(message)?)))
            .ok_or(Reason::WrongKey)?;
        self.nonce = knock.nonce;
        let running = self.attempt.as_ref().is_some_and(Attempt::is_running);
        if knock.wants_session || !running && trust.wants_session_under(envelope.key) {
            turn.out.push(envelope.step_one(&knock.nonce, &self.ephemeral, turn.entropy));
        }
        Ok(())
    }

    fn expire(&mut self, trust: &mut Trust, now: Nanos) {
        if self.attempt.take_if(|attempt| attempt.has_failed(trust, now)).is_some() {
            trust.unsettle();
        }
    }
}
