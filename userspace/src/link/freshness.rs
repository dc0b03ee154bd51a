//! Which packet numbers of a key are young enough to accept.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use baywall_common::{Nanos, SECOND};

/// How long a mark outlives the next one. A heartbeat can overtake frames that wait in a queue.
const GRACE: Nanos = SECOND;
/// Two ends that both hurry make 40 heartbeats in a [`GRACE`]. Beyond this the oldest mark goes.
const REPLACED: usize = 64;

/// A proof of freshness: frames numbered `floor` and up are young enough until `until`.
#[derive(Clone, Copy, Debug)]
pub struct Mark {
    pub floor: u64,
    pub until: Nanos,
}

/// One thread renews it, and the workers read it with no lock.
pub struct Freshness {
    newest: SharedMark,
    /// A ring, for the frames that a heartbeat overtook.
    replaced: [SharedMark; REPLACED],
    replacements: AtomicUsize,
}

impl Freshness {
    pub fn new(mark: Mark) -> Self {
        Freshness {
            newest: SharedMark { floor: mark.floor.into(), until: mark.until.into() },
            replaced: std::array::from_fn(|_| SharedMark::default()),
            replacements: AtomicUsize::new(0),
        }
    }

    pub fn renew(&self, mark: Mark, now: Nanos) {
        let old = self.newest.get();
        if mark.floor > old.floor {
            // First, so that a reader who finds the new floor finds this too.
            let slot = self.replacements.fetch_add(1, Ordering::Relaxed) % REPLACED;
            self.replaced[slot].set(Mark { until: old.until.min(now + GRACE), ..old });
        }
        self.newest.set(mark);
    }

    pub fn covers(&self, pn: u32, now: Nanos) -> bool {
        let covers = |mark: &SharedMark| {
            let Mark { floor, until } = mark.get();
            now < until && u64::from(pn) >= floor
        };
        covers(&self.newest) || self.replaced.iter().any(covers)
    }
}

/// The floor is written first, read last and only rises, so a reader never pairs a deadline with
/// a lower floor than the one that it came with.
#[derive(Default)]
struct SharedMark {
    floor: AtomicU64,
    until: AtomicU64,
}

impl SharedMark {
    fn set(&self, mark: Mark) {
        self.floor.fetch_max(mark.floor, Ordering::Release);
        self.until.store(mark.until, Ordering::Release);
    }

    fn get(&self) -> Mark {
        let until = self.until.load(Ordering::Acquire);
        Mark { floor: self.floor.load(Ordering::Acquire), until }
    }
}

#[cfg(test)]
mod tests {
    use baywall_common::MILLISECOND;

    use super::*;

    #[test]
    fn a_replaced_mark_lasts_a_second_more_and_never_past_its_own_end() {
        for (until, end) in [(10 * SECOND, 3 * SECOND), (5 * SECOND / 2, 5 * SECOND / 2)] {
            let freshness = Freshness::new(Mark { floor: 5, until });
            freshness.renew(Mark { floor: 9, until: 12 * SECOND }, 2 * SECOND);
            let covered = |now| [4, 5, 8, 9].map(|pn| freshness.covers(pn, now));
            assert_eq!(covered(end - 1), [false, true, true, true]);
            assert_eq!(covered(end), [false, false, false, true]);
            assert_eq!(covered(12 * SECOND), [false; 4]);
        }
    }

    #[test]
    fn hurried_heartbeats_neither_shorten_nor_stretch_that_second() {
        let freshness = Freshness::new(Mark { floor: 0, until: Nanos::MAX });
        for beat in 1..300u32 {
            let now = Nanos::from(beat) * 25 * MILLISECOND;
            freshness.renew(Mark { floor: beat.into(), until: Nanos::MAX }, now);
            let oldest = (0..).find(|&pn| freshness.covers(pn, now));
            assert_eq!(oldest, Some(beat.saturating_sub(40)));
        }
    }
}
