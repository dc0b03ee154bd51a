//! Events whose confirm came late.
//!
//! An outstation that has given up waiting ignores a confirm, does not say so, and reports the same
//! events again in another response. Only the next response with one of their points can show which
//! happened.

use std::collections::{HashMap, VecDeque};

use baywall_common::{MILLISECOND, Nanos};

use super::events::{Event, Point};
use crate::policy::EventType;

/// One for each class that may be polled apart, and one for unsolicited responses.
const MAX_CONFIRMS: usize = 4;
/// An unsolicited response of as many events that follows an unsolicited confirm this closely may
/// be the outstation moving on, with events that it makes whether or not a value has changed.
const PROMPT: Nanos = 500 * MILLISECOND;

#[derive(Default)]
pub struct Doubt {
    confirms: VecDeque<Confirm>,
}

struct Confirm {
    events: Vec<Event>,
    is_unsolicited: bool,
    at: Nanos,
}

impl Doubt {
    pub fn add(&mut self, events: Vec<Event>, is_unsolicited: bool, at: Nanos) {
        if !events.is_empty() {
            self.confirms.push_back(Confirm { events, is_unsolicited, at });
            self.confirms.drain(..self.confirms.len().saturating_sub(MAX_CONFIRMS));
        }
    }

    /// The events that the outstation still has, going by what it now offers.
    pub fn resolve(&mut self, offered: &[Event], is_unsolicited: bool, now: Nanos) -> Vec<Event> {
        let mut kept = Vec::new();
        self.confirms.retain_mut(|confirm| {
            let was_ignored = confirm.was_ignored(offered, is_unsolicited, now);
            if was_ignored == Some(true) {
                kept.append(&mut confirm.events);
            }
            was_ignored.is_none()
        });
        kept
    }
}

impl Confirm {
    /// Where new events could look the same they are taken for new: a double is better than a loss.
    fn was_ignored(&self, offered: &[Event], is_unsolicited: bool, now: Nanos) -> Option<bool> {
        let mut points: HashMap<Point, [Vec<&Event>; 2]> = HashMap::new();
        for event in &self.events {
            points.entry(event.point()).or_default()[0].push(event);
        }
        for event in offered {
            points.entry(event.point()).and_modify(|[_, new]| new.push(event));
        }
        points.retain(|_, [_, new]| !new.is_empty());
        let is_prompt = is_unsolicited
            && self.is_unsolicited
            && now < self.at + PROMPT
            && offered.len() == self.events.len();
        let agrees = |[old, new]: &[Vec<&Event>; 2]| old.iter().zip(new).all(|(a, b)| a.is_like(b));
        let cannot_be_new = |[old, new]: &[Vec<&Event>; 2]| {
            let is_no_change = old.last().is_some_and(|last| last.is_like(new[0]));
            let is_unlikely = is_no_change || outruns_chatter(&old[..old.len().min(new.len())]);
            new[0].has_time() || (is_unlikely && !is_prompt)
        };
        (!points.is_empty())
            .then(|| points.values().all(agrees) && points.values().any(cannot_be_new))
    }
}

/// Whether one point's events have more values than it could go round and round: a double-bit
/// input has four states, an analog input may flicker between two values, and a counter only rises.
fn outruns_chatter(events: &[&Event]) -> bool {
    let most = match events[0].kind {
        Some(EventType::Binary) => 4,
        Some(EventType::Counter) => 0,
        _ => 2,
    };
    let mut values: Vec<&Event> = Vec::new();
    events.iter().any(|event| {
        if !values.iter().any(|value| value.is_like(event)) {
            values.push(event);
        }
        values.len() > most
    })
}
