//! What was counted and timed.

use std::collections::BTreeMap;

use baywall_common::{Cause, Class, Nanos, SECOND};
use hdrhistogram::Histogram;

/// Longer latencies are recorded as this; the maximum is still exact.
const LONGEST: Nanos = 60 * SECOND;

/// Counters and latencies. Each thread keeps its own, and a report adds them up.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    classes: [ClassTally; Class::COUNT],
    /// Drops of frames and of messages, by reason.
    pub denied: BTreeMap<&'static str, u64>,
    /// Oddities that were let through, by name.
    pub alerts: BTreeMap<&'static str, u64>,
    /// Whole DNP3 application fragments, by function code.
    pub fragments: BTreeMap<u8, u64>,
}

#[derive(Clone, Debug, Default)]
pub struct ClassTally {
    pub allowed: u64,
    pub denied: u64,
    pub latency: Latency,
}

/// A latency distribution, precise to 1%.
#[derive(Clone, Debug)]
pub struct Latency {
    pub histogram: Histogram<u64>,
    pub max: Nanos,
    pub sum: Nanos,
    pub over_budget: u64,
}

impl Tally {
    pub fn class(&self, class: Class) -> &ClassTally {
        &self.classes[class as usize]
    }

    pub fn class_mut(&mut self, class: Class) -> &mut ClassTally {
        &mut self.classes[class as usize]
    }

    pub fn count_denied(&mut self, cause: impl Into<Cause>, count: u64) {
        if count > 0 {
            *self.denied.entry(cause.into().name).or_default() += count;
        }
    }

    /// Adds this to `total`, and starts again from nothing. No memory changes hands.
    pub fn move_to(&mut self, total: &mut Tally) {
        total.add(self);
        for class in &mut self.classes {
            (class.allowed, class.denied) = (0, 0);
            if !class.latency.histogram.is_empty() {
                class.latency.histogram.reset();
            }
            (class.latency.max, class.latency.sum, class.latency.over_budget) = (0, 0, 0);
        }
        let counts = self.denied.values_mut().chain(self.alerts.values_mut());
        counts.chain(self.fragments.values_mut()).for_each(|count| *count = 0);
    }

    pub fn add(&mut self, other: &Tally) {
        for (ours, theirs) in self.classes.iter_mut().zip(&other.classes) {
            ours.allowed += theirs.allowed;
            ours.denied += theirs.denied;
            ours.latency.add(&theirs.latency);
        }
        add_counts(&mut self.denied, &other.denied);
        add_counts(&mut self.alerts, &other.alerts);
        add_counts(&mut self.fragments, &other.fragments);
    }
}

impl Latency {
    /// Records `count` frames that each took `latency`.
    pub fn record(&mut self, latency: Nanos, count: u64, budget: Nanos) {
        self.histogram.saturating_record_n(latency, count);
        self.max = self.max.max(latency);
        self.sum = self.sum.saturating_add(latency.saturating_mul(count));
        if latency > budget {
            self.over_budget += count;
        }
    }

    pub fn add(&mut self, other: &Latency) {
        self.histogram.add(&other.histogram).expect("all histograms have the same bounds");
        self.max = self.max.max(other.max);
        self.sum = self.sum.saturating_add(other.sum);
        self.over_budget += other.over_budget;
    }

    /// The latency that the fraction `quantile` of the frames stayed within.
    pub fn quantile(&self, quantile: f64) -> Nanos {
        self.histogram.value_at_quantile(quantile).min(self.max)
    }
}

impl Default for Latency {
    fn default() -> Latency {
        let histogram = Histogram::new_with_max(LONGEST, 2).expect("the bounds are valid");
        Latency { histogram, max: 0, sum: 0, over_budget: 0 }
    }
}

fn add_counts<K: Ord + Copy>(ours: &mut BTreeMap<K, u64>, theirs: &BTreeMap<K, u64>) {
    for (key, count) in theirs.iter().filter(|(_, count)| **count > 0) {
        *ours.entry(*key).or_default() += count;
    }
}
