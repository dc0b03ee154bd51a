//! How fast something sends, and the rate limit that leaves it room.

use baywall_common::{Nanos, SECOND};

/// A limit is at least this many times the busiest second. A burst that straddles two seconds can
/// be twice that, which still leaves as much again.
const HEADROOM: u64 = 4;
/// The most that a policy takes.
const MAX_RATE: u64 = 100_000_000;

#[derive(Clone, Copy, Default)]
pub(super) struct Meter {
    pub frames: u64,
    /// The frames of the busiest second.
    pub peak: u64,
    second: u64,
    in_second: u64,
}

impl Meter {
    pub fn count(&mut self, now: Nanos) {
        if self.second != now / SECOND {
            (self.second, self.in_second) = (now / SECOND, 0);
        }
        self.frames += 1;
        self.in_second += 1;
        self.peak = self.peak.max(self.in_second);
    }
}

/// In whole thousands, and never below the policy's default: a capture seldom holds a fault.
pub(super) fn limit(peak: u64, default: u32) -> u32 {
    (peak * HEADROOM).next_multiple_of(1000).clamp(default.into(), MAX_RATE) as u32
}
