//! Link frames from the plain side, until the far end has acknowledged them.

use std::collections::VecDeque;

use baywall_common::{Nanos, SECOND};

use super::session::Session;
use crate::stage::NEVER;
use crate::wire::dnp3::link::Header;
use crate::wire::dnpsec::Purpose;

/// How long a frame may wait for keys: a master's usual response timeout.
pub const MAX_WAIT: Nanos = 5 * SECOND;
const MAX_WAITING_BYTES: usize = 128 << 10;
/// Beyond this, the oldest are no longer watched.
const MAX_UNACKNOWLEDGED: usize = 256;

#[derive(Default)]
pub struct Outbox {
    /// Both are in the order in which the frames came.
    waiting: VecDeque<Plain>,
    unacknowledged: VecDeque<Sent>,
    waiting_bytes: usize,
}

pub struct Plain {
    pub header: Header,
    pub data: Vec<u8>,
    pub came_at: Nanos,
}

struct Sent {
    frame: Plain,
    /// Its key sequence number and sequence number.
    numbers: (u32, u32),
    at: Nanos,
}

impl Outbox {
    pub fn is_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// False if there is no room for it.
    pub fn push(&mut self, frame: Plain) -> bool {
        let has_room = self.waiting_bytes + frame.size() <= MAX_WAITING_BYTES;
        if has_room {
            self.waiting_bytes += frame.size();
            self.waiting.push_back(frame);
        }
        has_room
    }

    /// Seals the first frame that waits.
    pub fn seal_next(&mut self, session: &mut Session, now: Nanos) -> Option<Vec<u8>> {
        let Plain { header, data, .. } = self.waiting.front()?;
        let sealed = session.seal(Purpose::Data, *header, data, now)?;
        let frame = self.pop_waiting()?;
        if self.unacknowledged.len() == MAX_UNACKNOWLEDGED {
            self.unacknowledged.pop_front();
        }
        let numbers = (session.number, session.sequence);
        self.unacknowledged.push_back(Sent { frame, numbers, at: now });
        Some(sealed)
    }

    /// Returns when the frame was sent, if it was still watched.
    pub fn acknowledge(&mut self, numbers: (u32, u32)) -> Option<Nanos> {
        let place = self.unacknowledged.iter().position(|sent| sent.numbers == numbers)?;
        self.unacknowledged.remove(place).map(|sent| sent.at)
    }

    /// Puts the frames that were sent after `time`, and are not acknowledged, back in the queue.
    pub fn recall_after(&mut self, time: Nanos, now: Nanos) {
        while let Some(sent) = self.unacknowledged.back()
            && sent.at > time
            && now < sent.frame.came_at + MAX_WAIT
            && let Some(Sent { frame, .. }) = self.unacknowledged.pop_back()
        {
            self.waiting_bytes += frame.size();
            self.waiting.push_front(frame);
        }
    }

    /// Drops a frame that has waited too long for keys, if there is one.
    pub fn expire_waiting(&mut self, now: Nanos) -> bool {
        now >= self.waiting_expiry() && self.pop_waiting().is_some()
    }

    /// Gives up on an acknowledgement, if one is overdue.
    pub fn expire_sent(&mut self, max_delay: Nanos, now: Nanos) -> bool {
        now >= self.sent_expiry(max_delay) && self.unacknowledged.pop_front().is_some()
    }

    pub fn deadline(&self, max_delay: Nanos) -> Nanos {
        self.waiting_expiry().min(self.sent_expiry(max_delay))
    }

    fn waiting_expiry(&self) -> Nanos {
        self.waiting.front().map_or(NEVER, |frame| frame.came_at + MAX_WAIT)
    }

    fn sent_expiry(&self, max_delay: Nanos) -> Nanos {
        self.unacknowledged.front().map_or(NEVER, |sent| sent.at + max_delay)
    }

    fn pop_waiting(&mut self) -> Option<Plain> {
        self.waiting.pop_front().inspect(|frame| self.waiting_bytes -= frame.size())
    }
}

impl Plain {
    fn size(&self) -> usize {
        size_of::<Plain>() + self.data.len()
    }
}
