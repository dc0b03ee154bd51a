//! Merges events that repeat. The first is written at once, and the others as one line later.

use std::collections::HashMap;

use baywall_common::{Nanos, SECOND};

use crate::record::{Detail, Event, Kind};

const WINDOW: Nanos = 10 * SECOND;
/// The different events of one name that get lines of their own in a window.
const MOST_DIFFERENT: usize = 200;

#[derive(Default)]
pub struct Repeats {
    windows: HashMap<(Kind, &'static str), Window>,
}

struct Window {
    ends: Nanos,
    /// The repeats of each event, and the time of the latest.
    seen: HashMap<Detail, (u64, Nanos)>,
    others: (u64, Nanos),
}

impl Repeats {
    /// True if the event is to be written now.
    pub fn is_new(&mut self, event: &Event) -> bool {
        let fresh = || Window { ends: event.time + WINDOW, seen: HashMap::new(), others: (0, 0) };
        let window = self.windows.entry((event.kind, event.name)).or_insert_with(fresh);
        if window.seen.len() < MOST_DIFFERENT && !window.seen.contains_key(&event.detail) {
            window.seen.insert(event.detail.clone(), (0, 0));
            return true;
        }
        let repeats = window.seen.get_mut(&event.detail).unwrap_or(&mut window.others);
        *repeats = (repeats.0 + 1, event.time);
        false
    }

    /// The summaries of the windows that have ended, each with the number of events in it.
    pub fn take_due(&mut self, now: Nanos) -> Vec<(Event, u64)> {
        let mut due = Vec::new();
        for ((kind, name), window) in self.windows.extract_if(|_, window| window.ends <= now) {
            let others = (Detail::new("further events, too varied to list"), window.others);
            let repeated =
                window.seen.into_iter().chain([others]).filter(|(_, (count, _))| *count > 0);
            due.extend(
                repeated.map(|(detail, (count, time))| (Event { time, kind, name, detail }, count)),
            );
        }
        due.sort_by_key(|(event, _)| event.time);
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn event(name: &'static str, message: impl ToString) -> Event {
        Event { time: SECOND, kind: Kind::Denied, name, detail: Detail::new(message.to_string()) }
    }

    #[test]
    fn every_event_is_in_exactly_one_line_and_a_flood_hides_no_other_reason() {
        let mut repeats = Repeats::default();
        let written = (0..5000).filter(|n| repeats.is_new(&event("flood", n % 1000))).count();
        assert_eq!(written, MOST_DIFFERENT);
        assert!(repeats.is_new(&event("forgery", 0)));
        assert_eq!(repeats.take_due(WINDOW), []);

        let due = repeats.take_due(SECOND + WINDOW);
        assert_eq!(due.len(), MOST_DIFFERENT + 1);
        assert_eq!(due.iter().map(|(_, count)| *count as usize).sum::<usize>() + written, 5000);
        assert!(repeats.is_new(&event("flood", 0)));
    }
}
