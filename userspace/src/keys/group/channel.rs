//! Counted, encrypted messages within one session.

use baywall_common::Nanos;
use zeroize::Zeroizing;

use super::frame::VERSION;
use crate::keys::Reason;
use crate::keys::crypto::{Aead, TAG_LEN};
use crate::keys::pairing::Session;

/// The counter and the tag.
pub const OVERHEAD: usize = 8 + TAG_LEN;

pub struct Channel {
    send: Aead,
    receive: Aead,
    sent: u64,
    received: u64,
    /// The zero of the clock values that we send.
    pub began: Nanos,
    /// The last clock value that the peer sent.
    pub peer_clock: Nanos,
}

impl Channel {
    pub fn new(session: &Session) -> Self {
        let keys = session.derive("group");
        let (send, receive) = (Aead::new(&keys.send), Aead::new(&keys.receive));
        Channel { send, receive, sent: 0, received: 0, began: session.began, peer_clock: 0 }
    }

    pub fn seal(&mut self, kind: u8, plain: &[u8]) -> Vec<u8> {
        self.sent += 1;
        self.send.seal(self.sent, &[VERSION, kind], &self.sent.to_be_bytes(), &[plain])
    }

    /// Refuses all but the newest message: each heartbeat says all that the earlier ones did.
    pub fn open(&mut self, kind: u8, body: &[u8]) -> Result<Zeroizing<Vec<u8>>, Reason> {
        let (counter, sealed) = body.split_first_chunk().ok_or(Reason::Malformed)?;
        let counter = u64::from_be_bytes(*counter);
        if counter <= self.received {
            return Err(Reason::Stale);
        }
        let plain = self.receive.open(counter, &[VERSION, kind], sealed).ok_or(Reason::Stale)?;
        self.received = counter;
        Ok(plain)
    }
}
