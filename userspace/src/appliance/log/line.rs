//! One line of the log, for programs and for people.

use baywall_common::{Nanos, SECOND};
use serde::Serialize;

use crate::record::{Event, Kind};
use crate::report::Example;

/// Of the JSON form. Adding a field does not change it.
const VERSION: u32 = 1;

/// Scripts depend on these names.
#[derive(Serialize)]
pub struct Line<'a> {
    version: u32,
    time: String,
    appliance: &'a str,
    kind: &'static str,
    /// How many events this line stands for.
    count: u64,
    #[serde(flatten)]
    example: Example,
}

impl<'a> Line<'a> {
    /// `time` is since the Unix epoch.
    pub fn new(appliance: &'a str, event: &Event, time: Nanos, count: u64) -> Line<'a> {
        Line {
            version: VERSION,
            time: rfc3339(time),
            appliance,
            kind: match event.kind {
                Kind::Denied => "denied",
                Kind::Alert => "alert",
                Kind::Note => "note",
            },
            count,
            example: event.clone().into(),
        }
    }

    pub fn is_note(&self) -> bool {
        self.kind == "note"
    }

    pub fn json(&self) -> String {
        serde_json::to_string(self).expect("strings and numbers can be written")
    }

    pub fn text(&self) -> String {
        let kind = if self.is_note() { String::new() } else { format!("{} ", self.kind) };
        let times = if self.count > 1 { format!(" ({} times)", self.count) } else { String::new() };
        format!("{} {kind}{}{times}", self.time, self.example)
    }
}

/// UTC, to the microsecond.
fn rfc3339(time: Nanos) -> String {
    let (seconds, micros) = (time / SECOND, time % SECOND / 1000);
    let (mut year, mut month, mut day) = (1970, 0, seconds / 86_400);
    loop {
        let is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
        let length = [31, 28 + u64::from(is_leap), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31][month];
        if day < length {
            break;
        }
        (day, year, month) = (day - length, year + (month + 1) / 12, (month + 1) % 12);
    }
    let (hour, minute, second) = (seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    format!("{year}-{:02}-{:02}T{hour:02}:{minute:02}:{second:02}.{micros:06}Z", month + 1, day + 1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::record::Detail;

    #[test]
    fn times_are_in_utc() {
        assert_eq!(rfc3339(0), "1970-01-01T00:00:00.000000Z");
        assert_eq!(rfc3339(1_709_251_199 * SECOND + 999_999_999), "2024-02-29T23:59:59.999999Z");
        assert_eq!(rfc3339(4_107_542_400 * SECOND), "2100-03-01T00:00:00.000000Z");
    }

    #[test]
    fn text_from_the_wire_stays_on_its_line() {
        let detail = Detail::new("a\n\x1b[2J\"b").source("c\r");
        let event = Event { time: 0, kind: Kind::Denied, name: "goose.malformed", detail };
        let line = Line::new("bay", &event, 0, 1);
        assert!(!(line.text() + &line.json()).contains(char::is_control));
        let json: serde_json::Value = serde_json::from_str(&line.json()).unwrap();
        assert_eq!(json["message"], event.detail.message);
    }
}
