//! One end of a line: both directions, and the key agreement between them.

use baywall_common::Nanos;

use super::outlet::{Medium, Outlet};
use super::receiver::{Receiver, VERSION};
use super::seal::Keys;
use super::sender::Sender;
use super::status::Turn;
use super::{LineStatus, Settings};
use crate::keys::eke::{Message, Step};
use crate::keys::pairing::{self, KeyInUse, Pairing, Session};
use crate::keys::{Entropy, PeerKeys};
use crate::policy::{Policy, Serial, SerialProtocol};
use crate::record::{Detail, Record};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Plain,
    Secured,
}

/// The names that a line's keys are bound to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub line: String,
    pub own: String,
    pub peer: String,
    /// Another line joins the same two appliances. Both ends must then give this one the same
    /// name, so that crossed cables cannot take a command to the wrong device.
    pub has_twin: bool,
}

pub struct End {
    settings: Settings,
    pairing: Pairing,
    entropy: Box<dyn Entropy + Send>,
    pub(super) sender: Sender,
    receiver: Receiver,
    status: LineStatus,
    /// When traffic may next hurry the handshake.
    next_nudge: Nanos,
    /// The problem that the log last named.
    logged: Option<&'static str>,
}

impl Side {
    pub const BOTH: [Side; 2] = [Side::Plain, Side::Secured];
}

impl Identity {
    pub fn of(serial: &Serial, policy: &Policy) -> Identity {
        Identity {
            line: serial.name.clone(),
            own: policy.name.clone(),
            peer: policy.peers[serial.peer].name.clone(),
            has_twin: policy.serial.iter().filter(|other| other.peer == serial.peer).count() > 1,
        }
    }
}

impl End {
    pub fn new(
        identity: &Identity,
        settings: Settings,
        keys: PeerKeys,
        mut entropy: Box<dyn Entropy + Send>,
    ) -> End {
        let Identity { line, own, peer, has_twin } = identity;
        let protocol = match settings.protocol {
            SerialProtocol::ModbusAscii => "modbus-ascii",
            SerialProtocol::ModbusRtu => "modbus-rtu",
            SerialProtocol::Dnp3 => "dnp3",
        };
        let secrecy = if settings.encrypt { "encrypted" } else { "clear" };
        let name = if *has_twin { line } else { "" };
        let channel = format!("serial {VERSION} {protocol} {secrecy} {name}");
        let timers = settings.timers();
        End {
            settings,
            pairing: Pairing::new(&channel, own, peer, keys, timers, &mut *entropy),
            entropy,
            sender: Sender::new(settings),
            receiver: Receiver::new(settings),
            status: LineStatus { name: line.clone(), peer: peer.clone(), ..LineStatus::default() },
            next_nudge: 0,
            logged: None,
        }
    }

    /// Says that a tty has been opened, or with `None` that it has gone. A message that was on
    /// its way out by that tty begins again.
    pub fn attach(&mut self, side: Side, medium: Option<Medium>) {
        let outlet = self.outlet(side);
        outlet.medium = medium;
        outlet.pending.clear();
        match side {
            Side::Plain => self.receiver.player.begin_again(),
            Side::Secured => self.sender.begin_again(),
        }
        if side == Side::Secured && !self.sender.has_session() {
            self.hurry();
        }
    }

    pub fn set_keys(&mut self, keys: PeerKeys) {
        self.pairing.set_keys(keys);
    }

    /// Takes bytes read from a tty.
    pub fn hear(&mut self, side: Side, bytes: &[u8], now: Nanos, record: &mut Record) {
        for &byte in bytes {
            let turn = &mut Turn { now, record, status: &mut self.status };
            if side == Side::Plain {
                self.sender.push(byte, turn);
            } else if let Some(message) = self.receiver.push(byte, turn) {
                self.shake_hands(&message, now, record);
            }
        }
    }

    /// Fills [`End::output`], and returns when to call again. Call it after any other method too.
    pub fn poll(&mut self, now: Nanos, record: &mut Record) -> Nanos {
        let traffic = std::mem::take(&mut self.receiver.called) || self.sender.has_waiting();
        if self.sender.is_worn() {
            self.pairing.set_suspect(true);
        } else if traffic && !self.sender.has_session() && now >= self.next_nudge {
            self.next_nudge = now + self.settings.timers().slow_retry;
            self.hurry();
        }
        let mut out = Vec::new();
        let entropy = &mut *self.entropy;
        let due = self.pairing.poll(&mut pairing::Turn { now, entropy, out: &mut out });
        for message in out {
            self.send_handshake(message, false, now);
        }
        self.log_problem(now, record);
        let turn = &mut Turn { now, record, status: &mut self.status };
        due.min(self.sender.poll(turn)).min(self.receiver.poll(turn))
    }

    /// The bytes to write to a tty. The caller removes those that it has written.
    pub fn output(&mut self, side: Side) -> &mut Vec<u8> {
        &mut self.outlet(side).pending
    }

    pub fn status(&self, now: Nanos) -> LineStatus {
        let outlets = [&self.sender.outlet, &self.receiver.player.outlet];
        let has_session = self.sender.has_session();
        let waiting = (!has_session).then_some("waiting for the peer to agree keys");
        LineStatus {
            ready: has_session && outlets.iter().all(|outlet| outlet.medium.is_some()),
            problem: self.key_problem(now).or(waiting).map(str::to_owned),
            ..self.status.clone()
        }
    }

    fn outlet(&mut self, side: Side) -> &mut Outlet {
        match side {
            Side::Plain => &mut self.receiver.player.outlet,
            Side::Secured => &mut self.sender.outlet,
        }
    }

    fn shake_hands(&mut self, message: &Message, now: Nanos, record: &mut Record) {
        let mut out = Vec::new();
        let entropy = &mut *self.entropy;
        let result =
            self.pairing.receive(message, &mut pairing::Turn { now, entropy, out: &mut out });
        for reply in out {
            self.send_handshake(reply, true, now);
        }
        match result {
            Ok(session) => {
                self.receiver.trust_timing();
                if let Some(session) = session {
                    self.start_session(&session, now, record);
                }
            }
            Err(reason) => Turn { now, record, status: &mut self.status }.deny(reason),
        }
    }

    /// While the peer is shaking hands, messages wait rather than leave under keys that it may
    /// have lost. An unanswered call is no sign of that.
    fn send_handshake(&mut self, message: Message, is_reply: bool, now: Nanos) {
        let is_call = !is_reply && matches!(message.step, Step::One | Step::Knock);
        if !is_call && message.step != Step::Six {
            self.sender.held_until = now + self.settings.retry();
        }
        self.sender.send_handshake(message);
    }

    fn start_session(&mut self, session: &Session, now: Nanos, record: &mut Record) {
        let [tag, cipher] = ["serial tag", "serial cipher"].map(|purpose| session.derive(purpose));
        let encrypt = self.settings.encrypt;
        self.sender.rekey(Keys { tag: tag.send, cipher: encrypt.then_some(cipher.send) });
        self.receiver.rekey(Keys { tag: tag.receive, cipher: encrypt.then_some(cipher.receive) });
        let LineStatus { name, peer, .. } = &self.status;
        record
            .note("serial.up", now, || Detail::new(format!("keys agreed with {peer}")).rule(name));
    }

    /// Goes back to calling the peer often.
    fn hurry(&mut self) {
        self.pairing.set_suspect(false);
        self.pairing.set_suspect(true);
    }

    fn key_problem(&self, now: Nanos) -> Option<&'static str> {
        match self.pairing.key_in_use() {
            Some(KeyInUse::Withdrawn) => Some(
                "the session uses a shared key that the policy no longer has: give the peer the \
                 new one",
            ),
            Some(KeyInUse::Previous) => {
                Some("the session uses previous_key_file: give the peer the new key_file")
            }
            _ => self.pairing.peer_has_other_key(now).then_some(
                "the peer's handshakes do not fit: both ends need the same key, protocol and \
                 encrypt, each other's names, and with several lines the same line names",
            ),
        }
    }

    fn log_problem(&mut self, now: Nanos, record: &mut Record) {
        let problem = self.key_problem(now);
        if let Some(news) = problem.filter(|_| problem != self.logged) {
            record.note("serial.shared_key", now, || Detail::new(news).rule(&self.status.name));
        }
        self.logged = problem;
    }
}
