//! The paper's authenticator: seals what the device sends, while it is still arriving.

use std::collections::VecDeque;

use baywall_common::{Nanos, SECOND};

use super::framer::{Cut, Framer};
use super::modbus::{self, Case};
use super::model::Model;
use super::outlet::Outlet;
use super::packer::{Packer, Progress};
use super::receiver::VERSION;
use super::seal::{self, Keys, Writer};
use super::status::Turn;
use super::symbols::{Mark, Stuffer, Symbol};
use super::{Reason, Settings};
use crate::keys::eke;
use crate::policy::SerialProtocol;

/// The bytes of frames that may wait for the line. The largest DNP3 fragment in common use, 2,048
/// bytes, fits with room to spare.
const QUEUE: usize = 4096;
/// The handshake messages that may wait. The oldest makes way, and is resent if it mattered.
const HANDSHAKES: usize = 4;

pub struct Sender {
    settings: Settings,
    pub outlet: Outlet,
    framer: Framer,
    /// The session's keys and next counter.
    session: Option<(Keys, u32)>,
    /// No frame begins before this: the peer may be about to change keys.
    pub held_until: Nanos,
    /// The frame of the message that is arriving.
    open: Option<Open>,
    /// Whole messages, and when each ended.
    queue: VecDeque<(Vec<u8>, Nanos)>,
    handshakes: VecDeque<eke::Message>,
    model: Option<Model>,
    /// That of the device's last letter.
    case: Case,
}

struct Open {
    writer: Writer,
    packer: Option<Packer>,
    /// The bytes of the message that it has seen.
    seen: usize,
}

impl Sender {
    pub fn new(settings: Settings) -> Sender {
        let predicts = settings.predict && settings.protocol == SerialProtocol::ModbusAscii;
        Sender {
            settings,
            outlet: Outlet::new(settings.byte_time),
            framer: Framer::new(settings),
            session: None,
            held_until: 0,
            open: None,
            queue: VecDeque::new(),
            handshakes: VecDeque::new(),
            model: predicts.then(Model::default),
            case: Case::Upper,
        }
    }

    pub fn rekey(&mut self, keys: Keys) {
        (self.session, self.held_until) = (Some((keys, 0)), 0);
    }

    pub fn has_session(&self) -> bool {
        self.session.as_ref().is_some_and(|(_, counter)| *counter < seal::COUNTERS)
    }

    /// Whether the session has used half of its counters.
    pub fn is_worn(&self) -> bool {
        self.session.as_ref().is_some_and(|(_, counter)| *counter >= seal::COUNTERS / 2)
    }

    #[cfg(test)]
    pub fn skip_to(&mut self, next: u32) {
        self.session.iter_mut().for_each(|(_, counter)| *counter = next);
    }

    /// Gives up the open frame. Its message gets another, under a new counter.
    pub fn begin_again(&mut self) {
        self.open = None;
    }

    pub fn has_waiting(&self) -> bool {
        !self.queue.is_empty()
    }

    pub fn send_handshake(&mut self, message: eke::Message) {
        if self.handshakes.len() == HANDSHAKES {
            self.handshakes.pop_front();
        }
        self.handshakes.push_back(message);
    }

    /// Takes a byte from the device. [`Sender::poll`] sends what there is of its message.
    pub fn push(&mut self, byte: u8, turn: &mut Turn) {
        if self.framer.ends_before(byte, turn.now) {
            self.expire(turn);
        }
        let mut cuts = Vec::new();
        self.framer.push(byte, turn.now, &mut cuts);
        cuts.into_iter().for_each(|cut| self.end_message(cut, turn));
    }

    /// Sends what it can, and returns when to call again.
    pub fn poll(&mut self, turn: &mut Turn) -> Nanos {
        if turn.now >= self.framer.deadline() {
            self.expire(turn);
        }
        let due = self.send_waiting(turn);
        if !self.framer.current().is_empty() {
            if self.open.is_none() && self.queue.is_empty() {
                self.open = self.begin(turn.now);
            }
            if let Some(open) = &mut self.open {
                let progress = Progress {
                    text: self.framer.current(),
                    slow: self.framer.is_slow(),
                    idle: self.outlet.drains_at() <= turn.now + self.settings.byte_time / 2,
                };
                open.advance(&progress, self.model.as_ref());
                open.writer.flush(&mut self.outlet, turn.now);
            }
        }
        due.min(self.framer.deadline())
    }

    fn expire(&mut self, turn: &mut Turn) {
        let mut cuts = Vec::new();
        self.framer.expire(&mut cuts);
        cuts.into_iter().for_each(|cut| self.end_message(cut, turn));
    }

    fn end_message(&mut self, cut: Cut, turn: &mut Turn) {
        let ended = self.framer.heard();
        match (cut, self.open.take()) {
            (Cut::Whole(message), Some(open)) => self.finish(open, &message, ended, turn),
            (Cut::Whole(message), None) => {
                let cost = |(message, _): &(Vec<u8>, _)| message.len() + seal::OVERHEAD;
                if self.queue.iter().map(cost).sum::<usize>() >= QUEUE {
                    turn.deny(self.obstacle().unwrap_or(Reason::Overflow));
                } else {
                    self.queue.push_back((message, ended));
                }
            }
            (Cut::Broken(reason), open) => {
                if let Some(open) = open {
                    open.writer.abort(&mut self.outlet, turn.now);
                }
                if let Some(reason) = reason {
                    turn.deny(reason);
                }
            }
        }
        self.send_waiting(turn);
    }

    /// Returns when more can go, or must be dropped.
    fn send_waiting(&mut self, turn: &mut Turn) -> Nanos {
        if self.open.is_some() {
            return Nanos::MAX;
        }
        while self.outlet.medium.is_none() || turn.now >= self.outlet.room_at() {
            let Some(message) = self.handshakes.pop_front() else { break };
            self.write_handshake(&message, turn.now);
        }
        while let Some((message, ended)) = self.queue.pop_front() {
            // A command that has waited long is no longer what its sender wants.
            let (reason, wait) = match self.obstacle() {
                Some(reason) => (reason, 4 * self.settings.retry()),
                None => (Reason::Overflow, 2 * QUEUE as Nanos * self.settings.byte_time),
            };
            let stale_at = ended + SECOND + wait;
            if turn.now >= stale_at {
                turn.deny(reason);
            } else if let Some(open) = self.begin(turn.now) {
                self.finish(open, &message, ended, turn);
            } else {
                self.queue.push_front((message, ended));
                let due = [self.outlet.room_at(), self.held_until].into_iter();
                return due.filter(|&due| due > turn.now).fold(stale_at, Nanos::min);
            }
        }
        if self.handshakes.is_empty() { Nanos::MAX } else { self.outlet.room_at() }
    }

    fn obstacle(&self) -> Option<Reason> {
        match self.outlet.medium {
            None => Some(Reason::PortDown),
            Some(_) => (!self.has_session()).then_some(Reason::NoSession),
        }
    }

    fn write_handshake(&mut self, message: &eke::Message, now: Nanos) {
        let (mut stuffer, mut bytes) = (Stuffer::default(), Vec::new());
        stuffer.write(Symbol::Mark(Mark::Keys), &mut bytes);
        for &byte in [VERSION << 4 | message.step as u8].iter().chain(&message.body) {
            stuffer.write(Symbol::Data(byte), &mut bytes);
        }
        stuffer.write(Symbol::Mark(Mark::End), &mut bytes);
        self.outlet.write(&bytes, now);
    }

    /// Every frame takes a counter, even one that is abandoned, so no keystream serves twice.
    fn begin(&mut self, now: Nanos) -> Option<Open> {
        let blocked = now < self.held_until.max(self.outlet.room_at());
        if blocked || !self.handshakes.is_empty() || !self.has_session() {
            return None;
        }
        let (keys, counter) = self.session.as_mut()?;
        let mut writer = Writer::start(keys, *counter);
        *counter += 1;
        self.outlet.begin_message(now);
        let ascii = self.settings.protocol == SerialProtocol::ModbusAscii;
        let packer = ascii.then(|| Packer::new(self.case, &mut writer));
        Some(Open { writer, packer, seen: 0 })
    }

    fn finish(&mut self, mut open: Open, message: &[u8], ended: Nanos, turn: &mut Turn) {
        open.advance(&Progress { text: message, slow: false, idle: false }, self.model.as_ref());
        let status = &mut *turn.status;
        match &open.packer {
            Some(packer) => {
                status.back_aways += packer.back_aways;
                status.prediction_hits += u64::from(self.learn(message));
            }
            None => open.writer.data(&open.writer.tag(message)),
        }
        open.writer.flush(&mut self.outlet, turn.now);
        status.sent += 1;
        let latency = self.outlet.drains_at().saturating_sub(ended);
        status.latency_byte_times.send.add(latency, self.settings.byte_time, status.sent);
        open.writer.finish(&mut self.outlet, turn.now);
    }

    /// Returns whether the model could name this Modbus/ASCII message before its last byte.
    fn learn(&mut self, text: &[u8]) -> bool {
        let digits = modbus::digits(text);
        self.case = Case::of(digits).unwrap_or(self.case);
        let Some(model) = &mut self.model else { return false };
        let bytes = modbus::pack(&digits[..digits.len() - 2]);
        let hit = model.predict(&bytes[..bytes.len() - 1]) == Some(&bytes);
        model.learn(&bytes);
        hit
    }
}

impl Open {
    fn advance(&mut self, progress: &Progress, model: Option<&Model>) {
        let news = &progress.text[self.seen..];
        self.seen = progress.text.len();
        match &mut self.packer {
            _ if news.is_empty() => {}
            Some(packer) => packer.advance(progress, model, &mut self.writer),
            None => self.writer.data(news),
        }
    }
}
