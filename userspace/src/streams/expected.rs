//! What may come next, for a rule that denies frames out of sequence.
//!
//! A forger can copy any field, the source address too, so nothing says which of two sequences is
//! the real one. Remembering only the latest, or the highest, would let it lock the publisher out.
//! Instead each frame, denied or not, marks what may follow it, and a frame passes if it is marked.
//! Marks lapse only with time. So more frames can only mean more passes: no frame can cause the
//! denial of another. A collision, or a flood that marks every slot, errs the same way.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use baywall_common::Nanos;

use crate::stage::NEVER;

/// A frame marks this many states or samples after its own, so a short loss denies nothing. A
/// sequence may also begin, or wrap, anywhere up to this number.
pub(super) const REACH: u32 = 4;
const SLOTS: usize = 4096;

pub(super) struct Expected {
    /// The time at which each mark lapses.
    slots: Box<[AtomicU64]>,
    memory: Nanos,
    started: AtomicU64,
}

impl Expected {
    pub fn new(memory: Nanos) -> Expected {
        let slots = (0..SLOTS).map(|_| AtomicU64::new(0)).collect();
        Expected { slots, memory, started: AtomicU64::new(NEVER) }
    }

    /// The first call says when watching began, and every call returns that time.
    pub fn start(&self, now: Nanos) -> Nanos {
        match self.started.load(Relaxed) {
            NEVER => self.started.fetch_min(now, Relaxed).min(now),
            started => started,
        }
    }

    /// At first everything is, since what led up to it may have come before watching began.
    pub fn contains(&self, key: u64, now: Nanos) -> bool {
        self.slot(key).load(Relaxed) >= now || now <= self.start(now).saturating_add(self.memory)
    }

    pub fn mark(&self, key: u64, now: Nanos) {
        // Never earlier than it was, though another worker's clock reading may be later than ours.
        self.slot(key).fetch_max(now.saturating_add(self.memory), Relaxed);
    }

    fn slot(&self, key: u64) -> &AtomicU64 {
        &self.slots[key as usize % SLOTS]
    }
}
