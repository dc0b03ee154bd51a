//! Gives messages to the device: the start unverified, and the ending only if the tag is right.

use std::collections::VecDeque;

use baywall_common::{MILLISECOND, Nanos};

use super::guard::{Admitted, Guard};
use super::modbus::RESET;
use super::outlet::Outlet;
use super::status::Turn;
use super::{Oddity, Reason, Settings};
use crate::policy::SerialProtocol;

/// The bytes of verified messages that may wait for the device.
const QUEUE: usize = 8192;
/// Jitter is remembered for this many messages at least, and twice as many at most.
const JITTER_MEMORY: u32 = 256;
/// The bytes by which an awkward message is known, and the most such messages.
const HEAD: usize = 4;
const AWKWARD: usize = 32;

pub struct Player {
    settings: Settings,
    pub outlet: Outlet,
    guard: Guard,
    /// Verified messages, and when each was.
    queue: VecDeque<(Vec<u8>, Nanos)>,
    current: Current,
    /// The longest stall in genuine frames: in this period, and in the one before.
    jitter: [Nanos; 2],
    period: u32,
    /// The heads of genuine messages that by chance held a whole frame. The guard had to stop
    /// them, which splits an RTU frame, so their like is held until it is verified.
    awkward: VecDeque<Vec<u8>>,
}

/// The message that is not yet verified.
#[derive(Default)]
struct Current {
    /// What the device has of it.
    shown: Vec<u8>,
    /// When its first byte could have gone.
    ready_at: Option<Nanos>,
    stopped: bool,
    /// The guard kept back more of its middle than the one byte in reserve makes up for.
    delayed: bool,
    split: bool,
}

impl Player {
    pub fn new(settings: Settings) -> Player {
        Player {
            settings,
            outlet: Outlet::new(settings.byte_time),
            guard: Guard::new(settings.protocol),
            queue: VecDeque::new(),
            current: Current::default(),
            jitter: [0; 2],
            period: 0,
            awkward: VecDeque::new(),
        }
    }

    /// Passes on what it safely can of the first `count` bytes of an unverified message. Returns
    /// when to call again.
    pub fn show(&mut self, known: &[u8], count: usize, now: Nanos) -> Nanos {
        let shown = self.current.shown.len();
        if count <= shown || self.current.stopped || !known.starts_with(&self.current.shown) {
            return Nanos::MAX;
        }
        if shown == 0 {
            let ready_at = *self.current.ready_at.get_or_insert(now);
            if !self.queue.is_empty() || self.awkward.iter().any(|head| known.starts_with(head)) {
                return Nanos::MAX;
            }
            let start = self.free_at().max(ready_at + self.margin());
            if now < start {
                return start;
            }
            self.outlet.begin_message(now);
        }
        let news = &known[shown..count];
        let admitted = if self.is_binary() {
            self.guard.admit(news, self.follows_silence(now))
        } else {
            Admitted { count: news.len(), stopped: false }
        };
        self.current.stopped = admitted.stopped;
        self.current.delayed |= !admitted.stopped && shown > 0 && news.len() > admitted.count + 1;
        news[..admitted.count].iter().for_each(|&byte| self.extend(&[byte], now));
        Nanos::MAX
    }

    /// The current message is genuine.
    pub fn deliver(&mut self, message: Vec<u8>, turn: &mut Turn) {
        let shown = self.current.shown.len();
        if self.current.delayed || self.current.stopped && shown + 1 < message.len() {
            self.awkward.truncate(AWKWARD - 1);
            self.awkward.push_front(message[..HEAD].to_vec());
        }
        // A Modbus/ASCII message that began wrongly can start again: its colon resets the device.
        if shown > 0 && (self.is_binary() || message.starts_with(&self.current.shown)) {
            return self.complete(&message, turn.now, turn);
        }
        self.current = Current::default();
        if self.queue.iter().map(|(waiting, _)| waiting.len()).sum::<usize>() >= QUEUE {
            return turn.deny(Reason::Overflow);
        }
        self.queue.push_back((message, turn.now));
        self.poll(turn);
    }

    /// The current message is not genuine.
    pub fn spoil(&mut self, now: Nanos) {
        if !std::mem::take(&mut self.current).shown.is_empty() {
            let ending = if self.is_binary() { self.guard.spoil() } else { vec![RESET] };
            self.outlet.write(&ending, now);
        }
    }

    /// What was shown of the current message may not have reached the device.
    pub fn begin_again(&mut self) {
        self.current = Current::default();
        self.guard.abandon();
    }

    /// Learns the longest time between two bytes of a genuine frame.
    pub fn observe(&mut self, longest_gap: Nanos) {
        self.period = (self.period + 1) % JITTER_MEMORY;
        if self.period == 0 {
            self.jitter = [0, self.jitter[0]];
        }
        if longest_gap > self.settings.pause() {
            self.jitter[0] = self.jitter[0].max(longest_gap);
        }
    }

    /// Sends the verified messages that are due, and returns when to call again.
    pub fn poll(&mut self, turn: &mut Turn) -> Nanos {
        while self.outlet.medium.is_none() || turn.now >= self.free_at() {
            let Some((message, verified)) = self.queue.pop_front() else { break };
            let arriving = std::mem::take(&mut self.current);
            self.outlet.begin_message(turn.now);
            self.complete(&message, verified, turn);
            self.current = arriving;
        }
        if self.queue.is_empty() { Nanos::MAX } else { self.free_at() }
    }

    fn complete(&mut self, message: &[u8], verified: Nanos, turn: &mut Turn) {
        if self.outlet.medium.is_none() {
            self.spoil(turn.now);
            return turn.deny(Reason::PortDown);
        }
        let fits = message.starts_with(&self.current.shown);
        let after_silence = self.follows_silence(turn.now);
        if !fits || self.is_binary() && !self.guard.admit_rest(message, after_silence) {
            // A few harmless bytes move the device past the trap, so that a retry gets through.
            if self.current.shown.is_empty() && self.guard.admit(&[!message[0]], true).count == 1 {
                self.extend(&[!message[0]], turn.now);
            }
            self.spoil(turn.now);
            return turn.deny(Reason::Spoiled);
        }
        self.extend(&message[self.current.shown.len()..], turn.now);
        if std::mem::take(&mut self.current).split {
            turn.alert(Oddity::Split);
        }
        let status = &mut *turn.status;
        status.delivered += 1;
        let latency = self.outlet.drains_at().saturating_sub(verified);
        status.latency_byte_times.receive.add(latency, self.settings.byte_time, status.delivered);
    }

    fn extend(&mut self, bytes: &[u8], now: Nanos) {
        self.current.split |= self.settings.protocol == SerialProtocol::ModbusRtu
            && !self.current.shown.is_empty()
            && now > self.outlet.drains_at() + self.settings.t1_5();
        self.current.shown.extend_from_slice(bytes);
        self.outlet.write(bytes, now);
    }

    /// Whether the device might take a byte written now for the start of a frame.
    fn follows_silence(&self, now: Nanos) -> bool {
        self.current.shown.is_empty() || self.outlet.silence(now) > self.settings.byte_time
    }

    /// When the next message may begin.
    fn free_at(&self) -> Nanos {
        let rtu = self.settings.protocol == SerialProtocol::ModbusRtu;
        let silent = if rtu { self.outlet.drains_at() + self.settings.t3_5() } else { 0 };
        self.outlet.room_at().max(silent)
    }

    /// How long a binary message waits to start, so that late bytes leave no gap in it. Jitter
    /// counts twice, as there may be an adapter at each end.
    fn margin(&self) -> Nanos {
        let jitter = self.jitter[0].max(self.jitter[1]);
        if self.is_binary() { self.settings.byte_time.max(MILLISECOND) + 2 * jitter } else { 0 }
    }

    fn is_binary(&self) -> bool {
        self.settings.protocol != SerialProtocol::ModbusAscii
    }
}
