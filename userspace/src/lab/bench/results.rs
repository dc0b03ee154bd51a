//! What a measurement found, and every reason to doubt it.

use anyhow::Result;
use baywall_common::{Class, MILLISECOND, Nanos, SECOND};
use serde::Serialize;

use super::sender::SendLog;
use super::{Receiver, wall_clock};
use crate::io::{signals, sys};
use crate::report::html::Activity;
use crate::report::{Report, Throughput, Timing};

/// The JSON of `bench`: the common report, and the tester's own shortcomings.
#[derive(Serialize)]
pub struct Measurement {
    #[serde(flatten)]
    pub report: Report,
    /// Frames that the sending port did not take. They are neither sent nor lost.
    pub not_sent: u64,
    /// Frames that reached the receiving port and found our ring full.
    pub receiver_dropped: u64,
    #[serde(skip)]
    pub storm_sent: u64,
    #[serde(skip)]
    pub storm_received: u64,
    #[serde(skip)]
    pub activity: Option<Activity>,
}

impl Measurement {
    pub(super) fn new(
        log: &SendLog,
        mut receiver: Receiver<'_>,
        storm_sent: u64,
        budget: Nanos,
    ) -> Result<Measurement> {
        let receiver_dropped = receiver.ring.take_drops()?;
        let activity = receiver.matcher.activity.take();
        let (counts, tally) = receiver.matcher.finish();
        let mut report = Report::new(&tally, Timing::EndToEnd, budget);
        for class in Class::ALL {
            let row = report.class_mut(class);
            row.frames = counts.sent[class as usize];
            row.lost = Some(row.frames - row.allowed);
        }
        let (sent, received) = (counts.sent.iter().sum(), counts.received.iter().sum());
        let end = log.last_sent.max(counts.last_arrival);
        let seconds = end.saturating_sub(log.start.1) as f64 / SECOND as f64;
        let per_second = |count: u64| if seconds > 0.0 { count as f64 / seconds } else { 0.0 };
        report.frames = sent;
        report.bench = Some(Throughput {
            sent,
            received,
            lost: counts.missing(),
            duplicated: counts.duplicated,
            unexpected: counts.unexpected,
            seconds,
            frames_per_second: per_second(received),
            megabits_per_second: per_second(counts.bytes_received) * 8e-6,
        });

        let untimed = received - report.classes.values().map(|class| class.timed).sum::<u64>();
        let mut warn = |when: bool, text: String| report.warnings.extend(when.then_some(text));
        warn(signals::stopping(), "interrupted: this covers only the frames sent so far".into());
        warn(
            log.late > sent / 100,
            format!(
                "could not keep the rate: {} frames left late, by up to {} ms, and the average \
                 was {:.0} frames/s",
                log.late,
                log.most_late / MILLISECOND,
                per_second(sent)
            ),
        );
        warn(
            log.too_long > 0,
            format!(
                "{} frames were not sent, being too long for the sending port. The longest, of {} \
                 bytes, needs an MTU of {}. A capture made with GRO or TSO on holds frames that \
                 were never on a wire",
                log.too_long,
                log.longest_unsent,
                log.longest_unsent.saturating_sub(libc::ETH_HLEN as usize)
            ),
        );
        warn(
            log.too_short > 0,
            format!("{} frames were not sent, being shorter than a header", log.too_short),
        );
        warn(
            log.refused > 0,
            format!(
                "{} frames were not sent, because the sending port refused them: it had no link, \
                 or it is a veth whose other end has a smaller MTU",
                log.refused
            ),
        );
        warn(
            receiver_dropped > 0,
            format!(
                "the receiving socket itself dropped {receiver_dropped} frames, so up to that \
                 many of the lost did cross the path"
            ),
        );
        warn(
            counts.missing() > 0 && counts.unexpected > 0 && receiver.longest > log.longest_sent,
            "frames arrived that are longer than any sent. If they are TCP segments that the \
             receiving port merged, turn its GRO off"
                .into(),
        );
        warn(
            counts.reordered > 0,
            format!("{} frames arrived after a later frame of their stream", counts.reordered),
        );
        warn(
            untimed > 0,
            format!(
                "{untimed} frames arrived but were not timed: with identical frames under way and \
                 some lost, it is unknown which came. They may be the slowest. Use a longer \
                 capture or a lower rate"
            ),
        );
        warn(
            wall_clock_was_set(log),
            "the system clock was set during the run, so latencies and loss may be wrong".into(),
        );
        Ok(Measurement {
            report,
            not_sent: log.too_long + log.too_short + log.refused,
            receiver_dropped,
            storm_sent,
            storm_received: receiver.storm_received,
            activity,
        })
    }
}

/// NTP and PTP steer both clocks alike, so only a step moves them apart.
fn wall_clock_was_set(log: &SendLog) -> bool {
    let expected = log.start.1 + (sys::now() - log.start.0);
    wall_clock().abs_diff(expected) > 10 * MILLISECOND
}
