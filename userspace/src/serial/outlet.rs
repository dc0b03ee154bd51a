//! The bytes bound for one tty, and a model of when they will have left it.

use baywall_common::Nanos;

/// A message is begun only while fewer bytes than this wait in the tty's own buffer.
const CREDIT: u64 = 512;

/// What a tty does with the bytes written to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Medium {
    /// Sends them at the baud rate.
    Uart,
    /// Passes them on at once.
    Pty,
}

pub struct Outlet {
    /// For the owner to write and remove.
    pub pending: Vec<u8>,
    /// `None` while the tty is not open.
    pub medium: Option<Medium>,
    byte_time: Nanos,
    /// When everything so far would have left at the baud rate. This paces ptys too.
    spent_until: Nanos,
    /// The same, except that a pty carries no backlog from one message to the next.
    drains_at: Nanos,
    written_at: Nanos,
}

impl Outlet {
    pub fn new(byte_time: Nanos) -> Outlet {
        let (spent_until, drains_at, written_at) = (0, 0, 0);
        Outlet { pending: Vec::new(), medium: None, byte_time, spent_until, drains_at, written_at }
    }

    pub fn begin_message(&mut self, now: Nanos) {
        if self.medium == Some(Medium::Pty) {
            self.drains_at = now;
        }
    }

    pub fn write(&mut self, bytes: &[u8], now: Nanos) {
        if self.medium.is_some() && !bytes.is_empty() {
            let time = bytes.len() as Nanos * self.byte_time;
            self.pending.extend_from_slice(bytes);
            self.spent_until = self.spent_until.max(now) + time;
            self.drains_at = self.drains_at.max(now) + time;
            self.written_at = now;
        }
    }

    pub fn drains_at(&self) -> Nanos {
        self.drains_at
    }

    /// The silence that the far side would see before a byte written now.
    pub fn silence(&self, now: Nanos) -> Nanos {
        now.saturating_sub(match self.medium {
            Some(Medium::Pty) => self.written_at + self.byte_time,
            _ => self.drains_at,
        })
    }

    /// When another message may begin. Never, while the tty is closed or takes no more.
    pub fn room_at(&self) -> Nanos {
        if self.medium.is_none() || self.pending.len() as u64 >= CREDIT {
            return Nanos::MAX;
        }
        self.spent_until.saturating_sub(CREDIT * self.byte_time)
    }
}
