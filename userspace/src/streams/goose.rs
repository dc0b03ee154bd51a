//! Supervision of one GOOSE frame (IEC 61850-8-1).

use std::sync::atomic::Ordering::Relaxed;

use baywall_common::{Cause, MILLISECOND, Nanos, Reason as Fast, SECOND};

use super::alerts::Voice;
use super::expected::{Expected, REACH};
use super::track::{Track, replace};
use super::{Alert, Reason, Sighting, Watch, differs, digest};
use crate::policy::Anomaly;
use crate::record::Record;
use crate::stage::NEVER;
use crate::wire::goose::Pdu;

/// A publisher repeats itself within a minute. The rest is for jitter.
pub(super) const MEMORY: Nanos = 65 * SECOND;
/// The second copy of a frame comes within this time (EntryForgetTime in IEC 62439-3).
const TWIN_DELAY: Nanos = 400 * MILLISECOND;
/// The most states or repeats by which it can be behind.
const TWIN_LAG: u32 = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
struct Position {
    st_num: u32,
    sq_num: u32,
}

/// Returns when the frame's time to live runs out.
pub(super) fn check(
    watch: &Watch,
    sighting: Sighting<'_>,
    record: &mut Record,
) -> Result<Nanos, Cause> {
    let (rule, source, now) = (&watch.rule, sighting.frame.source, sighting.now);
    let pdu = Pdu::parse(sighting.payload()).map_err(|_| Fast::GooseMalformed)?;
    if differs(&rule.reference, pdu.gocb_ref) {
        return Err(Fast::GooseWrongReference.into());
    }
    if differs(&rule.checks.dat_set, pdu.dat_set) {
        return Err(Reason::GooseDataSet.into());
    }
    if rule.conf_rev.is_some_and(|expected| expected != pdu.conf_rev) {
        return Err(Reason::GooseRevision.into());
    }
    let data = digest(pdu.all_data);
    let is_expected = watch.expected.as_ref().is_none_or(|set| admit(set, &pdu, source, data, now));
    let is_test = pdu.test || pdu.header.is_simulated();
    if (is_test || pdu.nds_com) && rule.denies(Anomaly::Test) {
        return Err(Reason::GooseTest.into());
    }
    if !is_expected {
        return Err(Reason::GooseSequence.into());
    }
    if !rule.is_supervised() {
        return Ok(NEVER);
    }

    let voice = &mut Voice::new(watch, source, pdu.gocb_ref, now, record);
    if is_test {
        let flag = if pdu.test { "in the message" } else { "in the header" };
        voice.condition(Alert::GooseTest, || flag.into());
    }
    if pdu.nds_com {
        voice.condition(Alert::NeedsCommissioning, || format!("confRev {}", pdu.conf_rev));
    }
    if pdu.header.has_wrong_length() {
        let figures = || format!("{} for {}", pdu.header.length, pdu.header.true_length);
        voice.condition(Alert::GooseLength, figures);
    }
    Ok(match watch.tracks.find(pdu.gocb_ref, source, now, voice) {
        Some((track, is_new)) => follow(track, is_new, &pdu, data as u32, sighting, voice),
        None => NEVER,
    })
}

/// A state may be repeated with the same data, or followed by the next with any.
fn admit(expected: &Expected, pdu: &Pdu<'_>, source: u64, data: u64, now: Nanos) -> bool {
    let publisher = digest((pdu.gocb_ref, source));
    let state = |step: u32| digest((publisher, pdu.st_num.wrapping_add(step)));
    let repeat = digest((state(0), data));
    let is_expected =
        expected.contains(repeat, now) || expected.contains(state(0), now) || pdu.st_num <= REACH;
    expected.mark(repeat, now);
    (1..=REACH).for_each(|step| expected.mark(state(step), now));
    is_expected
}

fn follow(
    track: &Track,
    is_new: bool,
    pdu: &Pdu<'_>,
    data: u32,
    sighting: Sighting<'_>,
    voice: &mut Voice<'_>,
) -> Nanos {
    let now = sighting.now;
    let here = Position { st_num: pdu.st_num, sq_num: pdu.sq_num };
    let last = Position::from(track.position.load(Relaxed));
    // With its stNum in the same word, the data of one state is never compared with another's.
    let state = u64::from(pdu.st_num) << 32 | u64::from(data);
    let known = track.memo.load(Relaxed);
    let has_changed = !is_new && known >> 32 == state >> 32 && known != state;
    let mut is_restart = false;
    if !is_new && !here.follows(last) {
        let is_late_twin = here.lags(last) && sighting.is_redundant(pdu.header.true_length);
        if (here == last || is_late_twin) && !has_changed && track.age(now) <= TWIN_DELAY {
            return NEVER;
        }
        // The same numbers with other data are one anomaly, and the data says more about it.
        if !(here == last && has_changed)
            && track.stray(last.into(), now, |detour| here.follows(detour.into()))
        {
            let alert = here.anomaly(last);
            is_restart = alert == Alert::Restarted;
            voice.event(alert, || format!("from {last} to {here}"));
        }
    }
    if has_changed && !is_restart {
        voice.event(Alert::DataChanged, || format!("at {here}"));
    }
    track.position.store(here.into(), Relaxed);
    track.memo.store(state, Relaxed);
    let settings = digest((pdu.dat_set, pdu.conf_rev, pdu.entries));
    if replace(&track.settings, settings) != settings && !is_new {
        voice.event(Alert::GooseReconfigured, || {
            let (dat_set, conf_rev) = (pdu.dat_set.escape_ascii().to_string(), pdu.conf_rev);
            format!("now {dat_set:.200}, confRev {conf_rev}, {} entries", pdu.entries)
        });
    }
    // A time to live of 0 promises nothing that could be kept.
    let lifetime = match pdu.time_allowed_to_live {
        0 => MEMORY,
        milliseconds => Nanos::from(milliseconds) * MILLISECOND,
    };
    track.renew(now, lifetime, voice)
}

impl Position {
    /// A new state's sqNum is 0, or in edition 1 may be 1.
    fn follows(self, last: Position) -> bool {
        match self.st_num == last.st_num {
            true => is_next(last.sq_num, self.sq_num),
            false => is_next(last.st_num, self.st_num) && self.sq_num <= 1,
        }
    }

    fn lags(self, last: Position) -> bool {
        match last.st_num.wrapping_sub(self.st_num) {
            0 => last.sq_num.wrapping_sub(self.sq_num) <= TWIN_LAG,
            states => states <= TWIN_LAG,
        }
    }

    fn anomaly(self, last: Position) -> Alert {
        let is_start = self.st_num <= 1 && self.sq_num <= 1 && self != last;
        match self.st_num == last.st_num {
            true if self.sq_num > last.sq_num => Alert::SequenceJump,
            false if is_next(last.st_num, self.st_num) => Alert::SequenceJump,
            false if self.st_num > last.st_num => Alert::StateJump,
            _ if is_start => Alert::Restarted,
            true => Alert::SequenceBack,
            false => Alert::StateBack,
        }
    }
}

/// The counters wrap to 1 by the standard, and to 0 in many devices.
fn is_next(last: u32, number: u32) -> bool {
    number == last.wrapping_add(1) || (last == u32::MAX && number == 1)
}

impl From<u64> for Position {
    fn from(word: u64) -> Position {
        Position { st_num: (word >> 32) as u32, sq_num: word as u32 }
    }
}

impl From<Position> for u64 {
    fn from(position: Position) -> u64 {
        u64::from(position.st_num) << 32 | u64::from(position.sq_num)
    }
}

impl std::fmt::Display for Position {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "stNum {} sqNum {}", self.st_num, self.sq_num)
    }
}
