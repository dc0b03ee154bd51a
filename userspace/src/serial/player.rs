//! Gives messages to the device: the start unverified, and the ending only if the tag is right.

use std::collections::VecDeque;

use baywall_common::{MILLISECOND, Nanos};

use super::awkward::Awkward;
use super::guard::Guard;
use super::modbus::RESET;
use super::outlet::Outlet;
use super::status::Turn;
use super::{Oddity, Reason, Settings};
use crate::policy::SerialProtocol;

/// The bytes of verified messages that may wait for the device.
const QUEUE: usize = 8192;
/// Jitter is remembered for this many messages at least, and twice as many at most.
const JITTER_MEMORY: u32 = 256;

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
    awkward: Awkward,
}

/// The message that is not yet verified.
#[derive(Default)]
struct Current {
    /// What the device has of it.
    shown: Vec<u8>,
    /// When its first byte could have gone.
    ready_at: Option<Nanos>,
    /// None of it goes until it is verified.
    held: bool,
    /// No more of it does.
    stopped: bool,
    /// Its beginning, if the guard is to blame for a gap before the next byte, or for the split.
    obstacle: Option<Vec<u8>>,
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
            awkward: Awkward::default(),
        }
    }

    /// Passes on what it safely can of an unverified message, of which `count` bytes are due.
    /// Returns when to call again.
    pub fn show(&mut self, known: &[u8], count: usize, now: Nanos) -> Nanos {
        let shown = self.current.shown.len();
        let waits = self.current.held || self.current.stopped;
        if count <= shown || waits || !known.starts_with(&self.current.shown) {
            return Nanos::MAX;
        }
        if shown == 0 {
            let ready_at = *self.current.ready_at.get_or_insert(now);
            if !self.queue.is_empty() {
                return Nanos::MAX;
            }
            let start = self.free_at().max(ready_at + self.margin());
            if now < start {
                return start;
            }
            self.current.held = self.is_rtu() && self.awkward.should_hold(known, &mut self.guard);
            if self.current.held {
                return Nanos::MAX;
            }
            self.outlet.begin_message(now);
        }
        if self.is_binary() {
            self.show_guarded(known, count, now);
        } else {
            self.extend(&known[shown..count], now);
        }
        Nanos::MAX
    }

    /// The current message is genuine.
    pub fn deliver(&mut self, message: Vec<u8>, turn: &mut Turn) {
        let shown = self.current.shown.len();
        if self.current.held {
            self.awkward.confirm(&message);
        } else if (self.current.split || self.would_split(turn.now))
            && let Some(beginning) = self.current.obstacle.take()
            && message[..message.len() - 1].starts_with(&beginning)
        {
            self.awkward.remember(beginning);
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

    fn show_guarded(&mut self, known: &[u8], count: usize, now: Nanos) {
        let shown = self.current.shown.len();
        let admitted = self.guard.admit(&known[shown..], count - shown, self.follows_silence(now));
        self.current.stopped = admitted.stopped;
        if admitted.count > 0 {
            self.extend(&known[shown..][..admitted.count], now);
        }
        if !self.current.split && (admitted.count > 0 || self.current.obstacle.is_none()) {
            self.current.obstacle = admitted.obstacle.map(|index| known[..=shown + index].to_vec());
        }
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
            let harmless = [!message[0]];
            if self.current.shown.is_empty() && self.guard.admit(&harmless, 1, true).count == 1 {
                self.extend(&harmless, turn.now);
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
        self.current.split |= self.would_split(now);
        self.current.shown.extend_from_slice(bytes);
        self.outlet.write(bytes, now);
    }

    /// Whether a byte written now would leave too long a gap in an RTU frame.
    fn would_split(&self, now: Nanos) -> bool {
        self.is_rtu()
            && !self.current.shown.is_empty()
            && now > self.outlet.drains_at() + self.settings.t1_5()
    }

    /// Whether the device might take a byte written now for the start of a frame.
    fn follows_silence(&self, now: Nanos) -> bool {
        self.current.shown.is_empty() || self.outlet.silence(now) > self.settings.byte_time
    }

    /// When the next message may begin.
    fn free_at(&self) -> Nanos {
        let silent = if self.is_rtu() { self.outlet.drains_at() + self.settings.t3_5() } else { 0 };
        self.outlet.room_at().max(silent)
    }

    /// How long a binary message waits to start, so that late bytes leave no gap in it. Jitter
    /// counts twice, as there may be an adapter at each end.
    fn margin(&self) -> Nanos {
        let jitter = self.jitter[0].max(self.jitter[1]);
        if self.is_binary() { self.settings.byte_time.max(MILLISECOND) + 2 * jitter } else { 0 }
    }

    fn is_rtu(&self) -> bool {
        self.settings.protocol == SerialProtocol::ModbusRtu
    }

    fn is_binary(&self) -> bool {
        self.settings.protocol != SerialProtocol::ModbusAscii
    }
}
