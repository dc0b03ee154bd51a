//! How a worker shares its CPU.
//!
//! A lightly loaded worker sleeps between frames as a real-time thread, so that a trip never waits
//! for another program's time slice. A heavily loaded one is an ordinary thread, which takes frames
//! in batches and cannot starve the rest of the machine.

use baywall_common::{MILLISECOND, Nanos};

const WINDOW: Nanos = 10 * MILLISECOND;
/// The work in one window above which a worker is loaded, and below which it is no longer.
const HEAVY: Nanos = WINDOW * 3 / 10;
const LIGHT: Nanos = WINDOW / 10;
/// Waking costs about this much, so a loaded worker waits this long for a frame before it sleeps.
const SPIN: Nanos = 30_000;

#[derive(Default)]
pub struct Pace {
    window_began: Nanos,
    work: Nanos,
    last_frame: Nanos,
    is_loaded: bool,
}

impl Pace {
    /// Notes a round of the loop. One that found no frame ends when it began.
    pub fn note(&mut self, began: Nanos, ended: Nanos) {
        if began - self.window_began >= WINDOW {
            self.is_loaded &= self.work >= LIGHT && began - self.last_frame < WINDOW;
            (self.window_began, self.work) = (began, 0);
        }
        if ended > began {
            (self.work, self.last_frame) = (self.work + ended - began, ended);
            self.is_loaded |= self.work > HEAVY;
        }
    }

    pub fn is_loaded(&self) -> bool {
        self.is_loaded
    }

    pub fn should_spin(&self, now: Nanos) -> bool {
        self.is_loaded && now - self.last_frame < SPIN
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_worker_that_is_busy_for_much_of_the_time_is_loaded() {
        let (mut pace, mut now) = (Pace::default(), 0);
        // Frames of 10 µs each, at these intervals.
        for (interval, is_loaded) in
            [(208, false), (50, false), (20, true), (50, true), (208, false)]
        {
            for _ in 0..1000 {
                now += interval * 1000;
                pace.note(now, now + 10_000);
            }
            assert_eq!(pace.should_spin(now + 10_000), is_loaded, "every {interval} µs");
            assert!(!pace.should_spin(now + 10_000 + SPIN));
        }
    }
}
