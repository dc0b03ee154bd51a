//! One conversation of a protected link: plain towards one end, sealed towards the other.

use std::sync::Arc;

use baywall_common::{Cause, MILLISECOND, Nanos, SECOND};

use super::outbox::{MAX_WAIT, Outbox, Plain};
use super::route::{Failure, Route, Terms};
use super::session::Opened;
use super::sessions::{Sessions, TIMERS};
use super::{Reason, Subject};
use crate::keys::eke::Message;
use crate::keys::pairing::{self, Pairing};
use crate::keys::{self, Entropy};
use crate::policy::Transport;
use crate::record::Record;
use crate::stage::{End, NEVER, Stage};
use crate::wire::dnp3::link::Deframer;
use crate::wire::dnpsec::{Flaw, Frame, Head, Kind, NO_LINK, Purpose};

type Turn<'a> = crate::stage::Turn<'a, Vec<u8>>;

/// With no word from the peer for this long after a frame, it may have lost the session.
const SILENCE: Nanos = 2 * SECOND;

pub struct Tunnel {
    subject: Subject,
    outside: End,
    route: Arc<Route>,
    terms: Arc<Terms>,
    entropy: Box<dyn Entropy + Send>,
    pairing: Pairing,
    sessions: Sessions,
    outbox: Outbox,
    plain: Deframer,
    /// The start of a frame from outside.
    partial: Vec<u8>,
    /// Since when we have waited for the peer: for first keys, or for any word after a frame.
    waiting_since: Option<Nanos>,
    /// What to report if that wait is in vain.
    suspicion: Failure,
    is_working: bool,
    is_over: bool,
    due: Nanos,
}

impl Tunnel {
    pub fn new(
        subject: Subject,
        outside: End,
        route: Arc<Route>,
        mut entropy: Box<dyn Entropy + Send>,
    ) -> Tunnel {
        let terms = route.terms();
        let Terms { path, own_name, peer, keys, .. } = &*terms;
        let channel =
            format!("dnpsec {path} {}", if outside == End::Client { peer } else { own_name });
        Tunnel {
            subject,
            outside,
            pairing: Pairing::new(&channel, own_name, peer, keys.clone(), TIMERS, &mut *entropy),
            route,
            terms,
            entropy,
            sessions: Sessions::default(),
            outbox: Outbox::default(),
            plain: Deframer::default(),
            partial: Vec::new(),
            waiting_since: None,
            suspicion: Failure::NoAnswer,
            is_working: false,
            is_over: false,
            due: 0,
        }
    }

    fn take_plain(&mut self, bytes: &[u8], turn: &mut Turn<'_>) {
        let (inside, now) = (self.outside.other(), turn.now);
        self.plain.push(bytes);
        while let Some(frame) = self.plain.pop() {
            let Ok(frame) = frame else {
                self.subject.deny(inside, Reason::Malformed, now, turn.record);
                continue;
            };
            if self.outbox.push(Plain { header: frame.header, data: frame.data(), came_at: now }) {
                self.flush(turn);
            } else {
                self.subject.deny(inside, Reason::NoKey, now, turn.record);
            }
        }
    }

    fn take_sealed(&mut self, bytes: &[u8], turn: &mut Turn<'_>) {
        let mut buffer = std::mem::take(&mut self.partial);
        buffer.extend_from_slice(bytes);
        let mut rest = &buffer[..];
        loop {
            match Frame::parse(rest) {
                Ok(Some(frame)) => {
                    rest = &rest[frame.bytes.len()..];
                    if let Err(cause) = self.take_frame(&frame, turn) {
                        self.subject.deny(self.outside, cause, turn.now, turn.record);
                    }
                }
                Ok(None) => return self.partial = rest.to_vec(),
                Err(flaw) => return self.refuse(flaw, turn),
            }
        }
    }

    /// Nothing says where the next frame begins, so the datagram or the connection ends here.
    fn refuse(&mut self, flaw: Flaw, turn: &mut Turn<'_>) {
        self.subject.deny(self.outside, Reason::from(flaw), turn.now, turn.record);
        if flaw == Flaw::Plain && !self.is_working {
            self.fail(Failure::Plain, turn.now, turn.record);
        }
        self.reset_tcp(turn);
    }

    fn reset_tcp(&mut self, turn: &mut Turn<'_>) {
        if self.subject.flow.transport == Transport::Tcp {
            (turn.reset, self.is_over) = (true, true);
        }
    }

    fn take_frame(&mut self, frame: &Frame<'_>, turn: &mut Turn<'_>) -> Result<(), Cause> {
        let purpose = match frame.head.kind {
            Kind::Null => return Err(Reason::WrongMode.into()),
            Kind::Handshake(kind) => return Ok(self.take_handshake(kind, frame.payload, turn)?),
            Kind::Sealed { purpose, .. } => purpose,
        };
        let opened = self.sessions.open(frame, self.terms.link.max_delay, turn.now);
        if matches!(opened, Err(Reason::WrongMode)) {
            self.fail(Failure::WeakMode, turn.now, turn.record);
        }
        let (number, opened) = opened?;
        if purpose == Purpose::Data {
            let mut plain = Vec::new();
            frame.head.link.write(&opened.payload, &mut plain);
            turn.send(self.outside.other(), plain);
        }
        self.answer(purpose, number, &opened, turn).ok_or(Reason::Malformed)?;
        if self.sessions.sending().is_some() {
            (self.waiting_since, self.suspicion) = (None, Failure::NoAnswer);
            if !self.is_working {
                self.set_working(true);
                self.route.report(Ok(()), &self.subject.rule, turn.now, turn.record);
            }
        }
        Ok(())
    }

    /// Does what an opened frame calls for. `None` if its payload has the wrong length.
    fn answer(
        &mut self,
        purpose: Purpose,
        number: u32,
        Opened { payload, stamp }: &Opened,
        turn: &mut Turn<'_>,
    ) -> Option<()> {
        let (now, session) = (turn.now, self.sessions.get(number)?);
        let word = || payload[..].try_into().ok().map(u32::from_be_bytes);
        let reply = match purpose {
            Purpose::Data => {
                session.seal(Purpose::Acknowledgement, NO_LINK, &stamp.sequence.to_be_bytes(), now)
            }
            Purpose::Acknowledgement => {
                if let Some(sent_at) = self.outbox.acknowledge((number, word()?)) {
                    session.calibrate(sent_at, *stamp);
                }
                self.route.count_acknowledgement();
                None
            }
            Purpose::Hello | Purpose::HelloAnswer => {
                let vacancy = Nanos::from(word()?) * MILLISECOND;
                // A peer that held no session can send nothing more under the older ones.
                let retire_at = if vacancy > 0 { now } else { now + self.terms.link.max_delay };
                if self.sessions.confirm(number, retire_at) && vacancy > 0 {
                    let age = Nanos::from(stamp.clock) * MILLISECOND;
                    self.outbox.recall_after(now.saturating_sub(age + vacancy), now);
                }
                let is_question = purpose == Purpose::Hello;
                is_question
                    .then(|| self.sessions.hello(number, Purpose::HelloAnswer, now))
                    .flatten()
            }
        };
        turn.sent.extend(reply.map(|frame| (self.outside, frame)));
        Some(())
    }

    fn take_handshake(
        &mut self,
        kind: u8,
        body: &[u8],
        turn: &mut Turn<'_>,
    ) -> Result<(), keys::Reason> {
        let message = Message::new(kind, body).ok_or(keys::Reason::Malformed)?;
        let result = self.shake_hands(turn, |pairing, turn| pairing.receive(&message, turn));
        if !self.is_working && self.pairing.peer_has_other_key(turn.now) {
            self.fail(Failure::WrongKey, turn.now, turn.record);
        }
        if let Some(agreed) = result?
            && let Some(key) = self.pairing.shared_key_in_use()
        {
            let vacancy = self.route.agreed(self.sessions.is_empty(), key, turn.now);
            self.sessions.add(&agreed, key.clone(), vacancy, &self.terms, turn.now);
        }
        Ok(())
    }

    /// Gives the pairing a turn, and sends what it has to say.
    fn shake_hands<T>(
        &mut self,
        turn: &mut Turn<'_>,
        act: impl FnOnce(&mut Pairing, &mut pairing::Turn<'_>) -> T,
    ) -> T {
        let (entropy, mut out) = (&mut *self.entropy, Vec::new());
        let result =
            act(&mut self.pairing, &mut pairing::Turn { now: turn.now, entropy, out: &mut out });
        for Message { step, body } in out {
            let head = Head { kind: Kind::Handshake(step as u8), key_number: 0, link: NO_LINK };
            turn.send(self.outside, [&head.to_bytes(body.len()), &body[..]].concat());
        }
        result
    }

    fn flush(&mut self, turn: &mut Turn<'_>) {
        let Some(session) = self.sessions.sending() else { return };
        while let Some(frame) = self.outbox.seal_next(session, turn.now) {
            turn.send(self.outside, frame);
            self.waiting_since.get_or_insert(turn.now);
        }
    }

    /// Takes up a new policy, and drops what has waited too long.
    fn prepare(&mut self, now: Nanos, record: &mut Record) {
        self.route.exists_at(now);
        let terms = self.route.terms();
        if !Arc::ptr_eq(&terms, &self.terms) {
            self.pairing.set_keys(terms.keys.clone());
            self.terms = terms;
        }
        self.prune(now);
        while self.outbox.expire_waiting(now) {
            self.subject.deny(self.outside.other(), Reason::NoKey, now, record);
        }
        while self.outbox.expire_sent(self.terms.link.max_delay, now) {
            self.subject.alert(self.outside.other(), Reason::Unacknowledged, now, record);
        }
    }

    fn prune(&mut self, now: Nanos) {
        if !self.sessions.prune(|key| self.route.has_revoked(key, now), now) {
            return;
        }
        if self.sessions.sending().is_none() {
            self.set_working(false);
        }
        if self.sessions.is_empty() {
            self.route.release(now);
        }
    }

    /// Sends what is due, and sets the next deadline.
    fn proceed(&mut self, turn: &mut Turn<'_>) {
        let (now, max_delay) = (turn.now, self.terms.link.max_delay);
        self.prune(now);
        turn.sent.extend(self.sessions.poll(now).map(|hello| (self.outside, hello)));
        self.flush(turn);
        let has_keys = self.sessions.sending().is_some();
        if !has_keys {
            self.waiting_since.get_or_insert(now);
        }
        let since = self.waiting_since.unwrap_or(NEVER);
        let [silent_at, failed_at] = [SILENCE, MAX_WAIT].map(|time| since.saturating_add(time));
        if now >= failed_at && (self.is_working || !has_keys) {
            self.fail(self.suspicion, now, turn.record);
            if !has_keys {
                // A UDP flow rests until its next datagram, so one stray datagram has a bounded echo.
                (self.waiting_since, self.due) = (None, self.outbox.deadline(max_delay));
                return self.reset_tcp(turn);
            }
        }
        self.pairing.set_suspect(self.sessions.want_another(now >= silent_at, &self.terms, now));
        let timers = [
            self.shake_hands(turn, Pairing::poll),
            self.sessions.deadline(&self.terms, now),
            self.outbox.deadline(max_delay),
        ];
        let waits = [silent_at, failed_at].into_iter().filter(|&at| at > now);
        self.due = waits.chain(timers).min().unwrap_or(NEVER);
    }

    fn fail(&mut self, failure: Failure, now: Nanos, record: &mut Record) {
        self.suspicion = failure;
        self.set_working(false);
        self.route.report(Err(failure), &self.subject.rule, now, record);
    }

    fn set_working(&mut self, is_working: bool) {
        if std::mem::replace(&mut self.is_working, is_working) != is_working {
            self.route.count_working(is_working);
        }
    }
}

impl Stage<Vec<u8>> for Tunnel {
    fn receive(&mut self, from: End, bytes: Vec<u8>, turn: &mut Turn<'_>) {
        self.prepare(turn.now, turn.record);
        if from != self.outside {
            self.take_plain(&bytes, turn);
        } else if !self.is_over {
            self.take_sealed(&bytes, turn);
        }
        if !self.is_over {
            self.proceed(turn);
        }
    }

    fn gap(&mut self, from: End, turn: &mut Turn<'_>) {
        let lost = match from == self.outside {
            true => std::mem::take(&mut self.partial).len(),
            false => self.plain.clear(),
        };
        if lost > 0 {
            self.subject.deny(from, Reason::Malformed, turn.now, turn.record);
        }
    }

    fn deadline(&self) -> Nanos {
        match self.is_over {
            true => NEVER,
            false if Arc::ptr_eq(&self.route.terms(), &self.terms) => self.due,
            false => 0,
        }
    }

    fn poll(&mut self, turn: &mut Turn<'_>) {
        self.prepare(turn.now, turn.record);
        self.proceed(turn);
    }

    fn is_ready_for(&self, from: End) -> bool {
        from == self.outside || !self.outbox.is_waiting()
    }

    fn close(&mut self, now: Nanos, record: &mut Record) {
        if self.outbox.is_waiting() {
            self.fail(self.suspicion, now, record);
        }
        while self.outbox.expire_waiting(NEVER) {
            self.subject.deny(self.outside.other(), Reason::NoKey, now, record);
        }
        if !std::mem::take(&mut self.partial).is_empty() {
            self.subject.deny(self.outside, Reason::Malformed, now, record);
        }
        self.set_working(false);
        if !std::mem::take(&mut self.sessions).is_empty() {
            self.route.release(now);
        }
        self.is_over = true;
    }
}
