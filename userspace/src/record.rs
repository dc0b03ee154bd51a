//! Where decisions are written down: counts for the reports, and events for the log.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;

use baywall_common::rate::Rate;
use baywall_common::{Cause, Nanos};

use crate::tally::Tally;

/// Events of one name that a thread describes. Further ones are only counted.
const DESCRIBED: Rate = Rate::per_second(100);
/// Events that wait for their owner to take them.
const MAX_EVENTS: usize = 4096;

/// One thread's counts and events.
#[derive(Default)]
pub struct Record {
    pub tally: Tally,
    pub events: Vec<Event>,
    buckets: HashMap<&'static str, AtomicU64, foldhash::fast::FixedState>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub time: Nanos,
    pub kind: Kind,
    pub name: &'static str,
    pub detail: Detail,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// A frame or message was stopped, or in monitor mode would have been.
    Denied,
    /// Something odd was let through.
    Alert,
    /// A change of state.
    Note,
}

/// What an event is about. The log escapes these strings, and merges events that agree in them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Detail {
    /// The name of the rule, line or peer.
    pub rule: Option<String>,
    /// Who sent it.
    pub source: Option<String>,
    /// What happened, and why.
    pub message: String,
    /// The change of policy that would allow it.
    pub fix: Option<String>,
    /// The denied frame, for the capture of denials.
    pub frame: Option<Vec<u8>>,
}

impl Record {
    /// Counts a denial. `detail` is called only if the log has room for it.
    pub fn deny(&mut self, cause: impl Into<Cause>, now: Nanos, detail: impl FnOnce() -> Detail) {
        let cause = cause.into();
        self.tally.count_denied(cause, 1);
        self.describe(Kind::Denied, cause.name, now, detail);
    }

    /// Logs a denial that the kernel has counted.
    pub fn sample(&mut self, cause: impl Into<Cause>, now: Nanos, detail: impl FnOnce() -> Detail) {
        self.describe(Kind::Denied, cause.into().name, now, detail);
    }

    /// As [`Record::deny`], for what is let through.
    pub fn alert(&mut self, cause: impl Into<Cause>, now: Nanos, detail: impl FnOnce() -> Detail) {
        let name = cause.into().name;
        *self.tally.alerts.entry(name).or_default() += 1;
        self.describe(Kind::Alert, name, now, detail);
    }

    /// Logs a change of state, and counts nothing.
    pub fn note(&mut self, name: &'static str, now: Nanos, detail: impl FnOnce() -> Detail) {
        self.describe(Kind::Note, name, now, detail);
    }

    /// Counts a whole DNP3 application fragment.
    pub fn fragment(&mut self, function: u8) {
        *self.tally.fragments.entry(function).or_default() += 1;
    }

    fn describe(
        &mut self,
        kind: Kind,
        name: &'static str,
        time: Nanos,
        detail: impl FnOnce() -> Detail,
    ) {
        if self.events.len() < MAX_EVENTS
            && DESCRIBED.admit(self.buckets.entry(name).or_default(), time)
        {
            self.events.push(Event { time, kind, name, detail: detail() });
        }
    }
}

impl Detail {
    pub fn new(message: impl Into<String>) -> Detail {
        Detail { message: message.into(), ..Detail::default() }
    }

    pub fn rule(self, rule: impl Into<String>) -> Detail {
        Detail { rule: Some(rule.into()), ..self }
    }

    pub fn source(self, source: impl ToString) -> Detail {
        Detail { source: Some(source.to_string()), ..self }
    }

    pub fn fix(self, fix: impl Into<String>) -> Detail {
        Detail { fix: Some(fix.into()), ..self }
    }
}

#[cfg(test)]
mod tests {
    use baywall_common::{Reason, SECOND};

    use super::*;

    #[test]
    fn a_flood_is_counted_whole_and_leaves_room_for_other_events() {
        let mut record = Record::default();
        for _ in 0..10_000 {
            record.deny(Reason::GooseRate, SECOND, || Detail::new("storm"));
        }
        record.deny(Reason::Unprotected, SECOND, || Detail::new("forgery"));
        assert_eq!(record.tally.denied["goose.rate_limit"], 10_000);
        assert_eq!(record.events.len(), 101);
        assert_eq!(record.events[100].detail.message, "forgery");
    }
}
