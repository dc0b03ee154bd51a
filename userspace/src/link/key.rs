//! One sender's key, as the sender and as a receiver hold it.

use std::sync::atomic::{AtomicU64, Ordering};

use baywall_common::Nanos;

use super::Reason;
use super::cipher::{Gcm, KeyBytes};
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

/// A proof of freshness: frames numbered `floor` and up are young enough until `until`.
#[derive(Clone, Copy, Debug)]
pub struct Mark {
    pub floor: u64,
    pub until: Nanos,
}

/// A peer's key, with the record of what has been accepted under it.
pub struct ReceiveKey {
    pub(super) gcm: Gcm,
    pub(super) an: u8,
    /// 32,768 frames.
    window: Window<1024>,
    /// Lets in frames that the newest heartbeat overtook.
    trailing: SharedMark,
    /// Keeps the key valid for as long as it may be, if no other heartbeat comes.
    newest: SharedMark,
}

impl ReceiveKey {
    pub fn new(key: &KeyBytes, an: u8, mark: Mark) -> Self {
        let (trailing, newest) = (SharedMark::new(mark), SharedMark::new(mark));
        ReceiveKey { gcm: Gcm::new(key), an, window: Window::default(), trailing, newest }
    }

    pub fn set_newest(&self, mark: Mark) {
        self.newest.set(mark);
    }

    pub fn set_trailing(&self, mark: Mark) {
        self.trailing.set(mark);
    }

    /// Judges a frame whose ICV is right, and remembers it.
    pub(super) fn accept(&self, pn: u32, now: Nanos) -> Result<(), Reason> {
        if !self.trailing.covers(pn, now) && !self.newest.covers(pn, now) {
            return Err(Reason::TooLate);
        }
        self.window.accept(pn)
    }
}

/// The floor is written first, read last and only rises, so a reader never pairs a deadline with
/// a lower floor than the one that it came with.
struct SharedMark {
    floor: AtomicU64,
    until: AtomicU64,
}

impl SharedMark {
    fn new(mark: Mark) -> Self {
        SharedMark { floor: mark.floor.into(), until: mark.until.into() }
    }

    fn set(&self, mark: Mark) {
        self.floor.fetch_max(mark.floor, Ordering::Relaxed);
        self.until.store(mark.until, Ordering::Release);
    }

    fn covers(&self, pn: u32, now: Nanos) -> bool {
        now < self.until.load(Ordering::Acquire)
            && u64::from(pn) >= self.floor.load(Ordering::Relaxed)
    }
}
