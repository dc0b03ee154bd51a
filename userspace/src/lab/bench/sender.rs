//! Hands frames to the port when they are due, and keeps account of those it could not.

use std::collections::VecDeque;

use anyhow::{Context, Result, ensure};
use baywall_common::{MILLISECOND, Nanos};

use super::matcher::Matcher;
use super::{Frames, wall_clock};
use crate::io::packet::{BATCH, PacketSocket};
use crate::io::sys;

/// A frame that leaves this long after it was due is late.
const LATE: Nanos = 10 * MILLISECOND;
/// How long one frame is offered to a port that does not take it.
const OFFERED: Nanos = 100 * MILLISECOND;
/// After this many refusals in a row the port is taken to be dead.
const MOST_REFUSALS: u32 = 20;

pub struct Sender<'a> {
    socket: &'a PacketSocket,
    frames: &'a mut dyn Frames,
    ended: bool,
    /// The next frames, each with the time after the start at which it is due.
    queue: VecDeque<(Nanos, Vec<u8>)>,
    spare: Vec<Vec<u8>>,
    busy_since: Option<Nanos>,
    refusals: u32,
    pub log: SendLog,
}

#[derive(Default)]
pub struct SendLog {
    /// The start, by the monotonic clock and by the wall clock.
    pub start: (Nanos, Nanos),
    /// By the wall clock.
    pub last_sent: Nanos,
    pub longest_sent: usize,
    pub late: u64,
    pub most_late: Nanos,
    pub too_long: u64,
    pub longest_unsent: usize,
    pub too_short: u64,
    pub refused: u64,
}

impl<'a> Sender<'a> {
    pub fn new(socket: &'a PacketSocket, frames: &'a mut dyn Frames) -> Sender<'a> {
        let log = SendLog { start: (sys::now(), wall_clock()), ..SendLog::default() };
        let (queue, spare) = Default::default();
        Sender { socket, frames, ended: false, queue, spare, busy_since: None, refusals: 0, log }
    }

    /// When the next frame is due, by the monotonic clock; `None` at the end.
    pub fn next_due(&mut self) -> Result<Option<Nanos>> {
        while !self.ended && self.queue.len() < BATCH {
            let mut frame = self.spare.pop().unwrap_or_default();
            match self.frames.next(&mut frame)? {
                Some(_) if frame.len() < libc::ETH_HLEN as usize => self.log.too_short += 1,
                Some(due) => self.queue.push_back((due, frame)),
                None => self.ended = true,
            }
        }
        Ok(self.queue.front().map(|(due, _)| self.log.start.0.saturating_add(*due)))
    }

    /// Sends what is due in one batch. A busy port is given a moment, and asked again next time.
    pub fn send_due(&mut self, matcher: &mut Matcher) -> Result<()> {
        let elapsed = sys::now() - self.log.start.0;
        let due = self.queue.iter().take_while(|(due, _)| *due <= elapsed);
        let time = wall_clock();
        let error = match self.socket.send_batch(due.map(|(_, frame)| frame.as_slice())) {
            Ok(count) => {
                for (due, frame) in self.queue.drain(..count) {
                    matcher.sent(&frame, time);
                    self.log.sent(frame.len(), time, due, elapsed);
                    self.spare.push(frame);
                }
                (self.busy_since, self.refusals) = (None, 0);
                return Ok(());
            }
            Err(error) => error,
        };
        match error.raw_os_error() {
            Some(libc::EMSGSIZE) => {
                self.log.too_long += 1;
                self.log.longest_unsent = self.log.longest_unsent.max(self.queue[0].1.len());
            }
            Some(libc::ENOBUFS | libc::EAGAIN) => {
                if elapsed - *self.busy_since.get_or_insert(elapsed) < OFFERED {
                    sys::poll(&mut [], 20_000);
                    return Ok(());
                }
                self.log.refused += 1;
                self.refusals += 1;
                ensure!(
                    self.refusals < MOST_REFUSALS,
                    "the sending port takes no frames: check that it has a link"
                );
            }
            _ => return Err(error).context("cannot send"),
        }
        self.busy_since = None;
        self.spare.extend(self.queue.pop_front().map(|(_, frame)| frame));
        Ok(())
    }
}

impl SendLog {
    fn sent(&mut self, length: usize, time: Nanos, due: Nanos, elapsed: Nanos) {
        self.last_sent = time;
        self.longest_sent = self.longest_sent.max(length);
        // A frame that is due at once goes as soon as it can, so it is never late.
        if due > 0 && elapsed - due > LATE {
            self.late += 1;
            self.most_late = self.most_late.max(elapsed - due);
        }
    }
}
