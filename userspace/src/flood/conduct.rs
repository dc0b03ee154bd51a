//! How a source has behaved of late, and what follows from it.

use baywall_common::{Nanos, SECOND};

use super::status::State;

/// A source that has been over its share for so many windows, and exceeds it anew, is throttled.
const FLOODING: u64 = 3;
/// A quarantine ends after so many calm windows.
const CALM: u64 = 3;
/// Or after so many within the source's share, so that a busy relay is not shut out for ever.
const LAWFUL: u64 = 30;

#[derive(Default)]
pub struct Conduct {
    pub window: Nanos,
    pub share: u32,
    pub events: u64,
    pub delayed: u64,
    pub held: u64,
    /// The number of the latest window with events; those of that window, and of the one before.
    meter: (u64, [u64; 2]),
    pressure: Option<Pressure>,
    quarantine: Option<Quarantine>,
}

/// From a refusal until a whole window has passed with nothing held.
struct Pressure {
    since: Nanos,
    eased_at: Option<Nanos>,
    is_throttled: bool,
}

struct Quarantine {
    /// The most events in a calm window.
    calm: u64,
    loud_at: Nanos,
    over_share_at: Nanos,
}

impl Conduct {
    pub fn state(&self, now: Nanos) -> State {
        match self.pressure(now) {
            _ if self.is_quarantined(now) => State::Quarantined,
            Some(pressure) if pressure.is_throttled => State::Throttled,
            Some(_) if self.held > 0 => State::Paced,
            _ => State::Normal,
        }
    }

    pub fn is_throttled(&self, now: Nanos) -> bool {
        self.pressure(now).is_some_and(|pressure| pressure.is_throttled)
    }

    pub fn is_quarantined(&self, now: Nanos) -> bool {
        self.quarantine.as_ref().is_some_and(|quarantine| {
            now < quarantine.loud_at + CALM * self.window
                && now < quarantine.over_share_at + LAWFUL * self.window
        })
    }

    /// Events a second, over the last window.
    pub fn rate(&self, now: Nanos) -> f64 {
        let [current, previous] = self.counts(now).map(|count| count as f64);
        let overlap = 1.0 - (now % self.window) as f64 / self.window as f64;
        (current + previous * overlap) * SECOND as f64 / self.window as f64
    }

    /// The events that it wants to send in a window. One that awaits a confirm cannot show more
    /// than what is held.
    pub fn load(&self, now: Nanos) -> u64 {
        self.counts(now).into_iter().fold(self.held, u64::max)
    }

    /// Measures new events, held or refused. Says whether they begin a throttle.
    pub fn measure(&mut self, events: u64, now: Nanos) -> bool {
        let [current, previous] = self.counts(now);
        let current = current + events;
        self.meter = (now / self.window, [current, previous]);
        let is_over_share = current > self.share.max(1).into();
        if let Some(quarantine) = &mut self.quarantine {
            quarantine.loud_at = if current > quarantine.calm { now } else { quarantine.loud_at };
            if is_over_share {
                quarantine.over_share_at = now;
            }
        }
        self.pressure.as_mut().is_some_and(|pressure| {
            is_over_share
                && now >= pressure.since + FLOODING * self.window
                && pressure.eased_at.is_none()
                && !std::mem::replace(&mut pressure.is_throttled, true)
        })
    }

    /// Notes that events must wait. Says whether that is news.
    pub fn refuse(&mut self, now: Nanos) -> bool {
        let is_news = self.pressure.is_none();
        let fresh = Pressure { since: now, eased_at: None, is_throttled: false };
        self.pressure.get_or_insert(fresh).eased_at = None;
        is_news
    }

    pub fn hold(&mut self, held: u64, now: Nanos) {
        self.held = held;
        if let Some(pressure) = self.pressure.as_mut().filter(|_| held == 0) {
            pressure.eased_at.get_or_insert(now);
        }
    }

    pub fn quarantine(&mut self, now: Nanos) {
        let calm = (self.load(now) / 2).min(self.share.into()).max(1);
        self.quarantine = Some(Quarantine { calm, loud_at: now, over_share_at: now });
    }

    /// Drops what has run out. Says whether a quarantine or a throttle has.
    pub fn review(&mut self, now: Nanos) -> bool {
        let (is_pressed, is_quarantined) = (self.pressure(now).is_some(), self.is_quarantined(now));
        let was_throttled =
            self.pressure.take_if(|_| !is_pressed).is_some_and(|it| it.is_throttled);
        self.quarantine.take_if(|_| !is_quarantined).is_some() || was_throttled
    }

    fn pressure(&self, now: Nanos) -> Option<&Pressure> {
        self.pressure.as_ref().filter(|it| it.eased_at.is_none_or(|at| now < at + self.window))
    }

    fn counts(&self, now: Nanos) -> [u64; 2] {
        let (latest, [current, previous]) = self.meter;
        // A reload that changes the window renumbers the windows, either way.
        match (now / self.window).checked_sub(latest) {
            Some(0) => [current, previous],
            Some(1) => [0, current],
            _ => [0, 0],
        }
    }
}
