//! How loaded a worker is, and so how it waits for its next frame.

use baywall_common::{MILLISECOND, Nanos, SECOND};

/// Long enough that the backlog after a stall does not look like a flood.
const WINDOW: Nanos = 50 * MILLISECOND;
/// The frames a second, and the share of the time spent working, from which a load is greater.
const RISE: Bounds = Bounds::new(15_000, 70);
/// A load falls again only below these.
const FALL: Bounds = Bounds::new(10_000, 50);
/// GOOSE repeats within a minute, so after this silence a worker has no trips to hurry.
const TRIPS_REMEMBERED: Nanos = 120 * SECOND;
/// Under a heavy load, only a trip wakes a worker more often than this.
const INTERVAL: Nanos = 150_000;
/// About what it costs to sleep and wake, so no shorter sleep is worth it.
const WAKING: Nanos = 30_000;
/// How soon a port that had no room is tried again.
pub const RETRY: Nanos = MILLISECOND / 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Load {
    /// Each frame can have a wake-up of its own.
    #[default]
    Light,
    /// Waking for each would cost more than the frames do, but trips among them still can.
    Heavy,
    /// Only the rate counts: there are no trips, or a storm of them, or hardly a moment's rest.
    Bulk,
}

/// What to do when no frame is waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rest {
    /// Look again at once.
    Spin,
    /// Sleep for this long, unless a trip comes.
    Nap(Nanos),
    /// Sleep until any frame comes.
    Sleep,
}

/// What a worker has done in some time.
#[derive(Clone, Copy, Default)]
pub struct Work {
    pub frames: u64,
    /// Those of them that were in the GOOSE lane.
    pub trips: u64,
    pub time: Nanos,
}

#[derive(Default)]
pub struct Pace {
    load: Load,
    window_began: Nanos,
    window: Work,
    has_trips_until: Nanos,
    /// When the latest stretch of work began and ended, and whether a rest has followed it.
    stretch: (Nanos, Nanos),
    has_rested: bool,
}

/// For one window.
struct Bounds {
    frames: u64,
    time: Nanos,
}

impl Pace {
    /// Notes a round of the worker's loop, and returns the load.
    pub fn note(&mut self, began: Nanos, round: Work) -> Load {
        let age = began - self.window_began;
        if age >= WINDOW {
            let was_silent = age >= 2 * WINDOW;
            self.load = if was_silent { Load::Light } else { self.load.min(self.measure(FALL)) };
            (self.window_began, self.window) = (began, Work::default());
        }
        if round.trips > 0 {
            self.has_trips_until = began + TRIPS_REMEMBERED;
        }
        if round.frames > 0 {
            let since = if self.has_rested { began } else { self.stretch.0 };
            (self.stretch, self.has_rested) = ((since, began + round.time), false);
            self.window.frames += round.frames;
            self.window.trips += round.trips;
            self.window.time += round.time;
            self.load = self.load.max(self.measure(RISE));
        }
        self.load
    }

    pub fn rest(&mut self, now: Nanos) -> Rest {
        self.has_rested = true;
        let (began, ended) = self.stretch;
        match self.load {
            Load::Heavy if now + WAKING < began + INTERVAL => Rest::Nap(began + INTERVAL - now),
            Load::Bulk if now < ended + WAKING => Rest::Spin,
            _ => Rest::Sleep,
        }
    }

    fn measure(&self, bounds: Bounds) -> Load {
        if self.window.time >= bounds.time || self.window.trips >= bounds.frames {
            Load::Bulk
        } else if self.window.frames < bounds.frames {
            Load::Light
        } else if self.window_began < self.has_trips_until {
            Load::Heavy
        } else {
            Load::Bulk
        }
    }
}

impl Bounds {
    const fn new(rate: u64, percent: u64) -> Bounds {
        Bounds { frames: rate * WINDOW / SECOND, time: WINDOW * percent / 100 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MICROSECOND: Nanos = 1000;

    /// A second of evenly spaced frames of 4 µs each, of which so many are trips.
    fn carry(pace: &mut Pace, now: &mut Nanos, frames: u64, trips: u64) -> Load {
        let mut load = Load::Light;
        for number in 0..frames {
            pace.rest(*now);
            *now += SECOND / frames;
            let trips = u64::from(number * trips % frames < trips);
            load = pace.note(*now, Work { frames: 1, trips, time: 4 * MICROSECOND });
        }
        load
    }

    #[test]
    fn the_load_follows_the_traffic_and_does_not_flap_between_the_bounds() {
        let (mut pace, mut now) = (Pace::default(), SECOND);
        for (frames, trips, load) in [
            (4800, 0, Load::Light),
            (96_000, 0, Load::Bulk),
            (96_000, 2, Load::Heavy),
            (96_000, 0, Load::Heavy),
            (12_000, 1, Load::Heavy),
            (9000, 9000, Load::Light),
            (12_000, 1, Load::Light),
            (20_000, 20_000, Load::Bulk),
            (150_000, 1, Load::Bulk),
            (100_000, 1, Load::Heavy),
            (150_000, 1, Load::Heavy),
            (200_000, 1, Load::Bulk),
            (2, 0, Load::Light),
        ] {
            assert_eq!(carry(&mut pace, &mut now, frames, trips), load, "{frames} with {trips}");
        }
        now += TRIPS_REMEMBERED;
        assert_eq!(carry(&mut pace, &mut now, 96_000, 0), Load::Bulk);
    }

    #[test]
    fn a_worker_naps_or_spins_only_just_after_work() {
        let nap = |microseconds| Rest::Nap(microseconds * MICROSECOND);
        for (frames, trips, rests) in [
            (4800, 1, [Rest::Sleep; 3]),
            (96_000, 1, [nap(140), nap(50), Rest::Sleep]),
            (96_000, 0, [Rest::Spin, Rest::Sleep, Rest::Sleep]),
        ] {
            let (mut pace, mut now) = (Pace::default(), SECOND);
            carry(&mut pace, &mut now, frames, trips);
            assert_eq!([10, 100, 130].map(|later| pace.rest(now + later * MICROSECOND)), rests);
        }
    }
}
