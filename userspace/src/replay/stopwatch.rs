//! Times the engine on a capture's frames.

use baywall_common::{Class, Nanos};

use crate::engine::Verdict;
use crate::io::sys;
use crate::tally::Tally;

/// The SV frames that are each timed. Reading the clock twice takes as long as judging one.
const ALL_TIMED: u64 = 100_000;
/// After those, one in so many is. A prime, so that it does not always fall on the same stream.
const STRIDE: u64 = 31;

pub struct Stopwatch {
    budget: Nanos,
    samples: u64,
    /// The allowed SV frames since the last one that was timed, which stands for them.
    untimed: u64,
    last: Nanos,
}

impl Stopwatch {
    pub fn new(budget: Nanos) -> Stopwatch {
        Stopwatch { budget, samples: 0, untimed: 0, last: 0 }
    }

    /// The time, unless this frame is not to be timed.
    #[inline]
    pub fn start(&mut self, class: Class) -> Option<Nanos> {
        let is_sample = class == Class::Sv;
        self.samples += u64::from(is_sample);
        (!is_sample || self.samples <= ALL_TIMED || self.samples.is_multiple_of(STRIDE))
            .then(sys::now)
    }

    /// Records an allowed frame's latency.
    #[inline]
    pub fn stop(&mut self, started: Option<Nanos>, verdict: Verdict, tally: &mut Tally) {
        if verdict.denial.is_some() {
            return;
        }
        let Some(started) = started else {
            self.untimed += 1;
            return;
        };
        let latency = sys::now() - started;
        if verdict.class == Class::Sv {
            self.settle(tally);
            self.last = latency;
        }
        tally.class_mut(verdict.class).latency.record(latency, 1, self.budget);
    }

    /// Records the frames that were not timed.
    pub fn settle(&mut self, tally: &mut Tally) {
        let count = std::mem::take(&mut self.untimed);
        if count > 0 {
            tally.class_mut(Class::Sv).latency.record(self.last, count, self.budget);
        }
    }
}

#[cfg(test)]
mod tests {
    use baywall_common::Reason;

    use super::*;

    #[test]
    fn only_samples_go_untimed_and_every_allowed_frame_is_recorded() {
        let (mut stopwatch, mut tally, mut timed) = (Stopwatch::new(0), Tally::default(), [0; 2]);
        let classes = [Class::Goose, Class::Sv];
        let count = ALL_TIMED + 100 * STRIDE + 10;
        for number in 0..count {
            for (class, timed) in classes.into_iter().zip(&mut timed) {
                let started = stopwatch.start(class);
                *timed += u64::from(started.is_some());
                let denial = (number % 10 == 0).then(|| Reason::SvRate.into());
                stopwatch.stop(started, Verdict { class, denial }, &mut tally);
            }
        }
        stopwatch.settle(&mut tally);
        assert_eq!(timed, [count, count / STRIDE + ALL_TIMED - ALL_TIMED / STRIDE]);
        let recorded = classes.map(|class| tally.class(class).latency.histogram.len());
        assert_eq!(recorded, [count / 10 * 9; 2]);
    }
}
