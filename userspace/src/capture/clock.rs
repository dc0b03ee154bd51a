//! Makes a capture's timestamps into a clock that never goes backwards.

use baywall_common::{MILLISECOND, Nanos};

/// A step back of up to this much is packets out of order, as from a NIC with several queues.
const REORDERING: Nanos = 10 * MILLISECOND;
/// The year 2116. Later times are nonsense, and would leave no room to add a timeout.
const LATEST: Nanos = 1 << 62;

/// Holding the time still after the capturing host's clock is set back would make steady traffic
/// look like a storm. So later packets are shifted forward instead, and keep their spacing.
#[derive(Default)]
pub struct Clock {
    pub steps_back: u64,
    now: Nanos,
    last_stamp: Nanos,
    shift: Nanos,
    /// The shift before the last step, to return to if that was only a stray timestamp.
    former_shift: Nanos,
}

impl Clock {
    /// The time of the next packet. One with no usable stamp gets that of the packet before.
    #[inline]
    pub fn advance(&mut self, stamp: Option<Nanos>) -> Nanos {
        let Some(stamp) = stamp.filter(|stamp| *stamp <= LATEST) else {
            return self.now;
        };
        self.steps_back += u64::from(stamp < self.last_stamp);
        self.last_stamp = stamp;
        if stamp + self.former_shift + REORDERING >= self.now {
            self.shift = self.former_shift;
        } else if stamp + self.shift + REORDERING < self.now {
            (self.former_shift, self.shift) = (self.shift, self.now - stamp);
        }
        self.now = (stamp + self.shift).clamp(self.now, LATEST);
        self.now
    }
}
