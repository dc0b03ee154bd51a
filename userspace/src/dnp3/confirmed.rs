//! Confirmed link service towards one device.
//!
//! A sender waits for an ACK after each frame, and we must see its whole fragment before any of it
//! goes on. So each leg has its own exchange, and its own frame count bit.

use std::collections::VecDeque;

use baywall_common::{Nanos, SECOND};

use crate::stage::NEVER;
use crate::wire::dnp3::link::{self, FCB, FCV, Frame, Header};

/// Long enough for a full frame and its answer at 2,400 baud behind a terminal server.
const PATIENCE: Nanos = 2 * SECOND;
/// The timeouts and NACKs in a row at which the device is given up.
const MAX_FAILURES: u8 = 3;
/// The bytes waiting at which the other device is asked to pause, and at which frames are refused.
const BUSY: usize = 8 << 10;
const FULL: usize = 64 << 10;
/// The control byte of confirmed data, less its direction and count bits.
const CONFIRMED: u8 = link::PRM | FCV | link::CONFIRMED_DATA;

/// Our exchange with one device of one link.
#[derive(Default)]
pub struct Leg {
    /// The master's port in the conversation that used it last, and so runs its timer.
    pub user: u16,
    /// The frame count bit of the device's next new frame.
    expected: Option<bool>,
    /// The bit that the device expects of us, once it has acknowledged a reset.
    next: Option<bool>,
    queue: VecDeque<(Header, Vec<u8>)>,
    /// The bytes in the queue.
    queued: usize,
    /// Set while the first of the queue waits for its ACK.
    deadline: Option<Nanos>,
    failures: u8,
}

/// What a leg wants done after a call.
#[derive(Default)]
pub struct Actions {
    pub frames: Vec<Vec<u8>>,
    /// The frames that were given up.
    pub lost: usize,
}

/// A run of data frames as it must go to an address that several outstations may take. Each has its
/// own count bit and its own pace. So it could skip confirmed frames as repeats, or get others
/// between them, and join what is left into a request that nobody judged.
pub fn unconfirmed(run: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    for frame in Frame::split(run) {
        let control = frame.header.control & link::DIR | link::PRM | link::UNCONFIRMED_DATA;
        Header { control, ..frame.header }.write(&frame.data(), &mut out);
    }
    out
}

impl Leg {
    /// Takes a reset, test or confirmed frame from the device. False if it repeats the last one.
    pub fn accept(&mut self, header: Header) -> bool {
        let bit = header.control & FCB != 0;
        if header.function() == link::RESET_LINK {
            self.expected = Some(true);
        } else if self.expected == Some(!bit) {
            return false;
        } else {
            self.expected = Some(!bit);
        }
        true
    }

    /// Queues a run of frames for the device, or gives `None` if there is no room.
    pub fn send(&mut self, run: &[u8], now: Nanos) -> Option<Actions> {
        if self.queued + run.len() > FULL {
            return None;
        }
        // Only confirmed frames are ever given up. If a fragment had both kinds, the device could
        // join what is left of it to what is left of another, and act on bytes that nobody judged.
        let is_confirmed = Frame::split(run).any(|it| it.header.function() == link::CONFIRMED_DATA);
        for Frame { mut header, bytes } in Frame::split(run) {
            if is_confirmed {
                header.control = header.control & link::DIR | CONFIRMED;
            }
            self.queue.push_back((header, bytes.to_vec()));
        }
        self.queued += run.len();
        Some(self.advance(now))
    }

    /// Takes an ACK, a NACK or a "not supported" from the device.
    pub fn answered(&mut self, answer: Header, now: Nanos) -> Actions {
        let is_busy = answer.function() == link::NACK && answer.control & FCV != 0;
        if self.deadline.is_none() || is_busy {
            return Actions::default();
        }
        self.deadline = None;
        if answer.function() != link::ACK {
            (self.next, self.failures) = (None, self.failures + 1);
        } else if self.pop().is_some_and(|(sent, _)| sent.function() == link::RESET_LINK) {
            self.next = Some(true);
        } else {
            (self.next, self.failures) = (self.next.map(|bit| !bit), 0);
        }
        self.advance(now)
    }

    pub fn deadline(&self) -> Nanos {
        self.deadline.unwrap_or(NEVER)
    }

    /// Sends the unanswered frame again, if it is time.
    pub fn poll(&mut self, now: Nanos) -> Actions {
        if self.deadline.take_if(|deadline| *deadline <= now).is_some() {
            self.failures += 1;
        }
        self.advance(now)
    }

    pub fn is_busy(&self) -> bool {
        self.queued >= BUSY
    }

    /// The frames that have not been sent even once.
    pub fn unsent(&self) -> usize {
        self.queue.len().saturating_sub(1)
    }

    fn advance(&mut self, now: Nanos) -> Actions {
        let mut actions = Actions::default();
        if self.failures >= MAX_FAILURES {
            let before = self.queue.len();
            self.queue.retain(|(header, _)| header.function() == link::UNCONFIRMED_DATA);
            self.queued = self.queue.iter().map(|(_, bytes)| bytes.len()).sum();
            (self.next, self.failures, actions.lost) = (None, 0, before - self.queue.len());
        }
        while let (None, Some(&(header, ref bytes))) = (self.deadline, self.queue.front()) {
            let mut frame = Vec::new();
            match (header.function(), self.next) {
                (link::UNCONFIRMED_DATA, _) => {
                    actions.frames.extend(self.pop().map(|(_, bytes)| bytes));
                    continue;
                }
                (link::CONFIRMED_DATA, None) => {
                    let control = header.control & link::DIR | link::PRM | link::RESET_LINK;
                    let reset = Header { control, ..header };
                    reset.write(&[], &mut frame);
                    self.queued += frame.len();
                    self.queue.push_front((reset, frame.clone()));
                }
                (link::CONFIRMED_DATA, Some(bit)) => {
                    let control = header.control & !FCB | if bit { FCB } else { 0 };
                    Header { control, ..header }.write(&Frame { header, bytes }.data(), &mut frame);
                }
                _ => frame.clone_from(bytes),
            }
            actions.frames.push(frame);
            self.deadline = Some(now.saturating_add(PATIENCE));
        }
        actions
    }

    fn pop(&mut self) -> Option<(Header, Vec<u8>)> {
        self.queue.pop_front().inspect(|(_, bytes)| self.queued -= bytes.len())
    }
}
