//! The conversation with one peer: handshakes, heartbeats and probes.

use baywall_common::{MILLISECOND, Nanos, SECOND};

use super::channel::{self, Channel};
use super::frame::{self, HEARTBEAT, KeyFrame, PROBE};
use super::heartbeat::{Heartbeat, Receipt};
use super::held::HeldKeys;
use super::own::OwnKeys;
use super::probe::Probe;
use super::status::Condition;
use super::{Local, Output};
use crate::keys::eke::Message;
use crate::keys::pairing::{Pairing, Timers, Turn};
use crate::keys::{PeerKeys, Reason};
use crate::link::address_of;
use crate::wire::mac::Mac;

const TIMERS: Timers =
    Timers { retry: 50 * MILLISECOND, slow_retry: 500 * MILLISECOND, patience: 500 * MILLISECOND };
pub const HEARTBEAT_EVERY: Nanos = 500 * MILLISECOND;
/// The pace while an answer is overdue.
const HURRIED_EVERY: Nanos = 50 * MILLISECOND;
/// A heartbeat has gone missing after this long.
const QUIET_AFTER: Nanos = HEARTBEAT_EVERY + 100 * MILLISECOND;
/// A peer not heard for this long is down: nobody waits for it, and a new session is sought.
const DOWN_AFTER: Nanos = 2 * SECOND;
/// After this long there is no more point in hurrying.
const GONE_AFTER: Nanos = 5 * SECOND;

pub struct Peer {
    pub name: String,
    pub address: Mac,
    pub pairing: Pairing,
    pub held: HeldKeys,
    /// Which of our keys it holds.
    pub receipt: Receipt,
    pub probe: Probe,
    pub sessions: u64,
    /// When it was added or, if later, when the session was agreed.
    pub since: Nanos,
    /// When it last proved to be there.
    pub heard: Option<Nanos>,
    /// What the log last said of it.
    pub reported: Condition,
    channel: Option<Channel>,
    /// The time on our clock that its last heartbeat echoed.
    echoed: Nanos,
    last_heartbeat: Nanos,
    /// The edition of our keys that it has been sent in this session.
    told: Option<u64>,
    owed_reply: bool,
}

impl Peer {
    pub fn new(name: &str, keys: PeerKeys, local: &mut Local, now: Nanos) -> Self {
        let peer = Peer {
            name: name.to_owned(),
            address: address_of(name),
            pairing: Pairing::new("ethernet", &local.name, name, keys, TIMERS, &mut *local.entropy),
            held: HeldKeys::default(),
            receipt: Receipt::default(),
            probe: Probe::default(),
            sessions: 0,
            since: now,
            heard: None,
            reported: Condition::Starting,
            channel: None,
            echoed: 0,
            last_heartbeat: 0,
            told: None,
            owed_reply: false,
        };
        peer.publish_keys(local);
        peer
    }

    pub fn is_live(&self, now: Nanos) -> bool {
        self.heard.is_some_and(|heard| now < heard + DOWN_AFTER)
    }

    pub fn is_ready(&self, own: &OwnKeys, now: Nanos) -> bool {
        self.is_live(now) && self.held.are_valid(now) && own.current_is_in(&self.receipt)
    }

    pub fn receive(
        &mut self,
        frame: &KeyFrame<'_>,
        own: &mut OwnKeys,
        local: &mut Local,
        now: Nanos,
        out: &mut Output,
    ) -> Result<(), Reason> {
        if frame.kind == HEARTBEAT || frame.kind == PROBE {
            return self.receive_in_session(frame, local, now);
        }
        let message = Message::new(frame.kind, frame.body).ok_or(Reason::Malformed)?;
        let session =
            self.shake_hands(local, now, out, |pairing, turn| pairing.receive(&message, turn))?;
        if let Some(session) = session {
            self.channel = Some(Channel::new(&session));
            (self.since, self.heard, self.echoed) = (now, Some(now), session.began);
            (self.told, self.probe) = (None, Probe::default());
            self.sessions += 1;
            if session.shared_key_changed {
                // Whoever knew the old shared key may have been the other end of the old session.
                own.revoke(local, now);
            }
        }
        Ok(())
    }

    /// Sends what is due, and returns the next deadline.
    pub fn poll(
        &mut self,
        own: &OwnKeys,
        local: &mut Local,
        now: Nanos,
        out: &mut Output,
    ) -> Nanos {
        let is_lost = self.heard.is_some() && !self.is_live(now);
        let is_outgrown = local.probe_len.is_some_and(|len| self.probe.is_too_short_for(len));
        self.pairing.set_suspect(is_lost || is_outgrown);
        let mut deadline = self.shake_hands(local, now, out, Pairing::poll);
        if self.held.expire(now) {
            self.publish_keys(local);
        }
        if let Some(heard) = self.heard {
            deadline = deadline.min(self.poll_heartbeat(heard, own, local, now, out));
            // Only while short frames get through does a lost probe say anything about length.
            if self.is_ready(own, now) && now < heard + QUIET_AFTER {
                deadline = deadline.min(self.poll_probe(local, now, out));
            }
        }
        deadline.min(self.held.next_expiry())
    }

    fn receive_in_session(
        &mut self,
        frame: &KeyFrame<'_>,
        local: &Local,
        now: Nanos,
    ) -> Result<(), Reason> {
        let channel = self.channel.as_mut().ok_or(Reason::Stale)?;
        let plain = channel.open(frame.kind, frame.body)?;
        if frame.kind == PROBE {
            (self.probe.arrived, self.owed_reply) = (true, true);
            return Ok(());
        }
        let heartbeat = Heartbeat::parse(&plain).ok_or(Reason::Malformed)?;
        channel.peer_clock = heartbeat.clock;
        self.echoed = channel.began.saturating_add(heartbeat.echo).min(now);
        self.heard = Some(now);
        self.receipt = heartbeat.receipt;
        self.probe.acknowledged |= heartbeat.probe_arrived;
        self.owed_reply |= heartbeat.wants_reply;
        if self.held.update(&heartbeat.announcement, self.echoed, local.link.max_delay, now) {
            // The keyring has the key before the receipt that lets the peer use it goes out.
            self.publish_keys(local);
            self.owed_reply = true;
        }
        Ok(())
    }

    fn poll_heartbeat(
        &mut self,
        heard: Nanos,
        own: &OwnKeys,
        local: &Local,
        now: Nanos,
        out: &mut Output,
    ) -> Nanos {
        let overdue_at = (heard + QUIET_AFTER).min(self.echoed + HEARTBEAT_EVERY + QUIET_AFTER);
        let waiting = now >= overdue_at || !own.all_are_in(&self.receipt);
        let period =
            if waiting && now < heard + GONE_AFTER { HURRIED_EVERY } else { HEARTBEAT_EVERY };
        let news = self.told != Some(own.edition) && self.is_live(now);
        let due = news || now >= self.last_heartbeat + period;
        if let Some(channel) = self.channel.as_mut().filter(|_| due || self.owed_reply) {
            let heartbeat = Heartbeat {
                // A mere reply asks for none, so that two ends cannot keep each other busy.
                wants_reply: waiting && due,
                probe_arrived: self.probe.arrived,
                clock: now.saturating_sub(channel.began),
                echo: channel.peer_clock,
                announcement: own.announcement(),
                receipt: self.held.receipt(),
            };
            let body = channel.seal(HEARTBEAT, &heartbeat.to_bytes());
            self.send(HEARTBEAT, &body, local, out);
            (self.told, self.owed_reply) = (Some(own.edition), false);
            // Nor does it put off a question that is due.
            if due || !waiting {
                self.last_heartbeat = now;
            }
        }
        let next = self.last_heartbeat + period;
        if waiting { next } else { next.min(overdue_at) }
    }

    fn poll_probe(&mut self, local: &Local, now: Nanos, out: &mut Output) -> Nanos {
        let Some(len) = local.probe_len else { return Nanos::MAX };
        if let Some(channel) = &mut self.channel
            && self.probe.poll(len, now)
        {
            let overhead = frame::header_len(local.link.vlan) + channel::OVERHEAD;
            let body = channel.seal(PROBE, &vec![0; len.saturating_sub(overhead)]);
            self.send(PROBE, &body, local, out);
        }
        self.probe.deadline()
    }

    /// Gives the pairing a turn, and sends what it has to say.
    fn shake_hands<T>(
        &mut self,
        local: &mut Local,
        now: Nanos,
        out: &mut Output,
        act: impl FnOnce(&mut Pairing, &mut Turn<'_>) -> T,
    ) -> T {
        let mut messages = Vec::new();
        let result = act(
            &mut self.pairing,
            &mut Turn { now, entropy: &mut *local.entropy, out: &mut messages },
        );
        for message in messages {
            self.send(message.step as u8, &message.body, local, out);
        }
        result
    }

    fn send(&self, kind: u8, body: &[u8], local: &Local, out: &mut Output) {
        let frame = KeyFrame { destination: self.address, source: local.address, kind, body };
        out.frames.push(frame.to_bytes(local.link.vlan));
    }

    fn publish_keys(&self, local: &Local) {
        local.keyring.receive_from(self.address, self.held.openers());
    }
}
