//! The end with the higher name.

use baywall_common::Nanos;

use super::attempt::Attempt;
use super::trust::Trust;
use super::{Session, Turn};
use crate::keys::eke::{Knock, Message, Nonce, Step};
use crate::keys::{Entropy, Reason, crypto};

pub struct Responder {
    /// Replaced whenever a handshake ends, so that each step 1 starts one at most.
    nonce: Nonce,
    attempt: Option<Attempt>,
    /// When a stale step 1 may next be answered, for each shared key.
    next_knock: [Nanos; 2],
}

impl Responder {
    pub fn new(entropy: &mut dyn Entropy) -> Self {
        Responder { nonce: crypto::random(entropy), attempt: None, next_knock: [0; 2] }
    }

    pub fn receive(
        &mut self,
        message: &Message,
        trust: &mut Trust,
        turn: &mut Turn<'_>,
    ) -> Result<Option<Session>, Reason> {
        self.expire(trust, turn);
        if message.step == Step::One {
            return self.answer_step_one(message, trust, turn).map(|()| None);
        }
        let session = self.attempt.as_mut().ok_or(Reason::Stale)?.receive(message, trust, turn)?;
        if session.is_some() {
            self.nonce = crypto::random(turn.entropy);
        }
        Ok(session)
    }

    pub fn poll(&mut self, trust: &mut Trust, turn: &mut Turn<'_>) -> Nanos {
        self.expire(trust, turn);
        if let Some(attempt) = self.attempt.as_mut().filter(|attempt| attempt.is_running()) {
            return attempt.poll(trust.timers, turn);
        }
        if let Some(envelope) = trust.call(turn.now) {
            let knock = Knock { nonce: self.nonce, wants_session: true };
            turn.out.push(envelope.knock(&knock, turn.entropy));
        }
        trust.next_call()
    }

    fn answer_step_one(
        &mut self,
        message: &Message,
        trust: &Trust,
        turn: &mut Turn<'_>,
    ) -> Result<(), Reason> {
        let (envelope, next_knock, offer) = trust
            .envelopes()
            .zip(&mut self.next_knock)
            .find_map(|(envelope, next)| Some((envelope, next, envelope.read_step_one(message)?)))
            .ok_or(Reason::WrongKey)?;
        if offer.nonce != self.nonce {
            if turn.now >= *next_knock {
                *next_knock = turn.now + trust.timers.retry / 2;
                let wants_session = trust.wants_session_under(envelope.key);
                turn.out.push(
                    envelope.knock(&Knock { nonce: self.nonce, wants_session }, turn.entropy),
                );
            }
        } else if !self.attempt.as_ref().is_some_and(Attempt::is_running) {
            let Some(started) = envelope.step_two(&offer, turn.entropy) else {
                // A low-order point. Without a new nonce, each replay of it would cost an X25519.
                self.nonce = crypto::random(turn.entropy);
                return Err(Reason::Malformed);
            };
            self.attempt = Some(Attempt::start(envelope.key, message, started, turn));
        }
        Ok(())
    }

    fn expire(&mut self, trust: &mut Trust, turn: &mut Turn<'_>) {
        if self.attempt.take_if(|attempt| attempt.has_failed(trust, turn.now)).is_some() {
            self.nonce = crypto::random(turn.entropy);
            trust.hurry();
        }
    }
}
