//! One handshake from step 2 on, with its timers.

use baywall_common::Nanos;

use super::trust::Trust;
use super::{Session, Timers, Turn};
use crate::keys::eke::{Exchange, Message, Step};
use crate::keys::{Reason, SharedKey};

pub struct Attempt {
    /// Gone once the handshake is complete. The rest stays, to answer duplicates.
    exchange: Option<Exchange>,
    key: SharedKey,
    began: Nanos,
    progressed: Nanos,
    heard: Vec<Message>,
    sent: Message,
    sent_at: Nanos,
}

impl Attempt {
    /// Sends `reply`, the answer to `heard`.
    pub fn start(
        key: &SharedKey,
        heard: &Message,
        (exchange, reply): (Exchange, Message),
        turn: &mut Turn<'_>,
    ) -> Self {
        turn.out.push(reply.clone());
        Attempt {
            exchange: Some(exchange),
            key: key.clone(),
            began: turn.now,
            progressed: turn.now,
            heard: vec![heard.clone()],
            sent: reply,
            sent_at: turn.now,
        }
    }

    pub fn is_running(&self) -> bool {
        self.exchange.is_some()
    }

    pub fn has_failed(&self, trust: &Trust, now: Nanos) -> bool {
        self.is_running()
            && (now >= self.progressed + trust.timers.patience || !trust.accepts(&self.key))
    }

    pub fn receive(
        &mut self,
        message: &Message,
        trust: &mut Trust,
        turn: &mut Turn<'_>,
    ) -> Result<Option<Session>, Reason> {
        if self.heard.contains(message) {
            if !self.resends() && self.heard.last() == Some(message) {
                turn.out.push(self.sent.clone());
            }
            return Ok(None);
        }
        let exchange = self.exchange.as_mut().ok_or(Reason::Stale)?;
        let progress = exchange.advance(message, turn.entropy).ok_or(Reason::Stale)?;
        self.heard.push(message.clone());
        self.progressed = turn.now;
        if let Some(reply) = progress.reply {
            turn.out.push(reply.clone());
            (self.sent, self.sent_at) = (reply, turn.now);
        }
        Ok(progress.secret.map(|secret| {
            self.exchange = None;
            let shared_key_changed = trust.agreed(&self.key);
            Session {
                secret,
                initiator: message.step == Step::Six,
                began: self.began,
                shared_key_changed,
            }
        }))
    }

    /// For a running attempt: resends if that is due, and returns the next deadline.
    pub fn poll(&mut self, timers: Timers, turn: &mut Turn<'_>) -> Nanos {
        let give_up = self.progressed + timers.patience;
        if !self.resends() {
            return give_up;
        }
        if turn.now >= self.sent_at + timers.retry {
            turn.out.push(self.sent.clone());
            self.sent_at = turn.now;
        }
        give_up.min(self.sent_at + timers.retry)
    }

    /// Steps 2, 3 and 5 are resent by the clock, and 4 and 6 only in answer to a duplicate, so
    /// that duplicates never bounce to and fro.
    fn resends(&self) -> bool {
        matches!(self.sent.step, Step::Two | Step::Three | Step::Five)
    }
}
