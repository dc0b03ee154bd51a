//! GOOSE and SV supervision: what a stream's messages say about their publisher.
//!
//! Three things are kept apart, so that a forged frame can never get a real one denied:
//!
//! - Identity and flags are judged against the rule, from the frame alone.
//! - [`track`] follows each publisher. A forger can mislead it, so it only ever raises alerts.
//! - [`expected`] denies what is out of sequence, if the rule asks. Frames can only add to it.
//!
//! All state is atomic words, shared by the workers. A race between two of them can cost an alert
//! or raise one too many, and nothing more.

mod alerts;
mod expected;
mod goose;
mod reasons;
mod sv;
#[cfg(any(test, feature = "internals"))]
pub mod testing;
#[cfg(test)]
mod tests;
mod track;

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use baywall_common::frame::{Frame, ethertype};
use baywall_common::{Cause, MILLISECOND, Nanos};
use foldhash::fast::FixedState;

use self::alerts::{Pace, Voice};
use self::expected::Expected;
pub use self::reasons::{Alert, Reason};
use self::track::Tracks;
use crate::policy::{Anomaly, Policy, Stream, StreamKind};
use crate::record::Record;
use crate::stage::NEVER;

/// Polls fall on multiples of this, so that many streams do not mean many polls.
const TICK: Nanos = 10 * MILLISECOND;
/// A PRP trailer is six bytes, and ends with these (IEC 62439-3).
const PRP_SUFFIX: [u8; 2] = [0x88, 0xfb];

/// Shared by all workers.
pub struct Supervisor {
    /// One for each of the policy's streams.
    watches: Vec<Arc<Watch>>,
}

/// One rule, and what is known of its publishers.
struct Watch {
    rule: Stream,
    /// Empty if the rule raises no alerts.
    tracks: Tracks,
    pace: Pace,
    /// Only if the rule denies what is out of sequence.
    expected: Option<Expected>,
}

/// A frame, as far as its headers go.
#[derive(Clone, Copy)]
struct Sighting<'a> {
    bytes: &'a [u8],
    frame: &'a Frame,
    now: Nanos,
}

/// A stream for which this is false stays in the kernel, unless it is sealed.
pub fn needs_userspace(stream: &Stream) -> bool {
    stream.has_checks() || stream.is_supervised()
}

impl Supervisor {
    /// A rule that `previous` had too keeps what was known of its publishers.
    pub fn new(policy: &Policy, previous: Option<&Supervisor>) -> Supervisor {
        let earlier = previous.into_iter().flat_map(|supervisor| &supervisor.watches);
        let earlier: HashMap<_, _> =
            earlier.map(|watch| ((watch.rule.kind, &watch.rule.name), watch)).collect();
        let watch = |rule: &Stream| match earlier.get(&(rule.kind, &rule.name)) {
            // A peer's place in the list may change, and sealing is nothing to supervision.
            Some(&watch)
                if watch.rule == Stream { sealing: watch.rule.sealing, ..rule.clone() } =>
            {
                watch.clone()
            }
            _ => Arc::new(Watch::new(rule)),
        };
        Supervisor { watches: policy.streams.iter().map(watch).collect() }
    }

    /// Judges a frame of `policy.streams[rule]`, and says by when [`Supervisor::poll`] is due.
    /// The caller counts and logs a denial.
    pub fn check(
        &self,
        rule: usize,
        bytes: &[u8],
        frame: &Frame,
        now: Nanos,
        record: &mut Record,
    ) -> Result<Nanos, Cause> {
        let (watch, sighting) = (&*self.watches[rule], Sighting { bytes, frame, now });
        match watch.rule.kind {
            StreamKind::Goose => goose::check(watch, sighting, record),
            StreamKind::Sv => sv::check(watch, sighting, record),
        }
        .map(tick_after)
    }

    /// Any worker may call this at any time. It returns when to call again.
    pub fn poll(&self, now: Nanos, record: &mut Record) -> Nanos {
        let mut due = NEVER;
        for watch in &self.watches {
            if let Some(expected) = &watch.expected {
                expected.start(now);
            }
            due = due.min(watch.tracks.poll(now, |source, silence| {
                Voice::new(watch, source, b"", now, record).timeout(silence);
            }));
        }
        tick_after(due)
    }
}

impl Watch {
    fn new(rule: &Stream) -> Watch {
        let expected = rule.denies(Anomaly::Sequence).then(|| match rule.kind {
            StreamKind::Goose => Expected::new(goose::MEMORY),
            StreamKind::Sv => Expected::new(sv::MEMORY),
        });
        Watch { rule: rule.clone(), tracks: Tracks::new(rule), pace: Pace::default(), expected }
    }
}

impl<'a> Sighting<'a> {
    fn payload(&self) -> &'a [u8] {
        &self.bytes[self.frame.payload..]
    }

    /// Whether PRP or HSR sends it twice. `length` is that of its message, from APPID on.
    fn is_redundant(&self, length: usize) -> bool {
        let (header, payload) = self.bytes.split_at(self.frame.payload);
        // The tag is just before the EtherType, or before a VLAN tag that is.
        let is_tag = |back: usize| {
            header.len() >= 12 + back
                && header[header.len() - back..].starts_with(&ethertype::HSR.to_be_bytes())
        };
        is_tag(8) || is_tag(12) || (payload.len() >= length + 6 && payload.ends_with(&PRP_SUFFIX))
    }
}

/// Not keyed: a collision can hide an alert or let a frame through, as a careful forger can anyway.
fn digest(value: impl Hash) -> u64 {
    FixedState::default().hash_one(value)
}

fn differs(expected: &Option<String>, found: &[u8]) -> bool {
    expected.as_ref().is_some_and(|expected| expected.as_bytes() != found)
}

fn tick_after(time: Nanos) -> Nanos {
    (time - time % TICK).saturating_add(TICK)
}
