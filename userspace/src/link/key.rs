//! One sender's key, as the sender and as a receiver hold it.

use std::sync::atomic::{AtomicU64, Ordering};

use baywall_common::Nanos;

use super::Reason;
use super::cipher::{Gcm, KeyBytes};
use super::freshness::{Freshness, Mark};
use super::replay::Window;
use crate::wire::macsec::Sci;

/// A key and the only counter of its packet numbers. Never make two from the same bytes.
pub struct SendKey {
    pub(super) gcm: Gcm,
    pub(super) sci: Sci,
    pub(super) an: u8,
    /// Wider than a packet number, so that it runs past the last one and does not wrap.
    pub(super) next_pn: AtomicU64,
}

impl SendKey {
    pub fn new(key: &KeyBytes, sci: Sci, an: u8) -> Self {
        SendKey { gcm: Gcm::new(key), sci, an, next_pn: AtomicU64::new(1) }
    }

    /// Every frame sealed so far has a lower packet number.
    pub fn next_pn(&self) -> u64 {
        self.next_pn.load(Ordering::Relaxed)
    }

    #[cfg(test)]
    pub fn skip_to(&self, pn: u32) {
        self.next_pn.fetch_max(pn.into(), Ordering::Relaxed);
    }

    pub(super) fn take_pn(&self) -> Option<u32> {
        self.next_pn.fetch_add(1, Ordering::Relaxed).try_into().ok()
    }
}

/// A peer's key, with the record of what has been accepted under it.
pub struct ReceiveKey {
    pub(super) gcm: Gcm,
    pub(super) an: u8,
    /// 32,768 frames.
    window: Window<1024>,
    freshness: Freshness,
}

impl ReceiveKey {
    pub fn new(key: &KeyBytes, an: u8, mark: Mark) -> Self {
        let freshness = Freshness::new(mark);
        ReceiveKey { gcm: Gcm::new(key), an, window: Window::default(), freshness }
    }

    /// Takes the mark of a heartbeat that has just come.
    pub fn renew(&self, mark: Mark, now: Nanos) {
        self.freshness.renew(mark, now);
    }

    /// Judges a frame whose ICV is right, and remembers it.
    pub(super) fn accept(&self, pn: u32, now: Nanos) -> Result<(), Reason> {
        if !self.freshness.covers(pn, now) {
            return Err(Reason::TooLate);
        }
        self.window.accept(pn)
    }
}
