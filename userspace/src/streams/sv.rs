//! Supervision of one frame of Sampled Values (IEC 61850-9-2).

use std::sync::atomic::Ordering::Relaxed;

use baywall_common::{Cause, MILLISECOND, Nanos, Reason as Fast, SECOND};

use super::alerts::Voice;
use super::expected::{Expected, REACH};
use super::track::{Track, replace};
use super::{Alert, Reason, Sighting, Watch, differs, digest};
use crate::policy::{Anomaly, Stream};
use crate::record::Record;
use crate::stage::NEVER;
use crate::wire::sv::{Asdu, Pdu};

/// Counts come round every second, so a mark must last for much less.
pub(super) const MEMORY: Nanos = 100 * MILLISECOND;
/// SV has no time to live of its own.
const LIFETIME: Nanos = SECOND;
/// The most samples by which the second copy of a frame can be behind.
const TWIN_LAG: u64 = 256;
/// The slowest usual stream wraps here: 80 samples a cycle at 50 Hz.
const USUAL_WRAP: u64 = 4000;
/// No stream wraps sooner than this.
const LEAST_WRAP: u64 = 50;

/// Returns when the stream will have been silent for too long.
///
/// Each ASDU is judged and followed as it is read. One that is denied takes the whole frame with
/// it, though those before it were followed; that can mislead only the alerts.
pub(super) fn check(
    watch: &Watch,
    sighting: Sighting<'_>,
    record: &mut Record,
) -> Result<Nanos, Cause> {
    let (rule, source, now) = (&watch.rule, sighting.frame.source, sighting.now);
    let pdu = Pdu::parse(sighting.payload()).map_err(|_| Fast::SvMalformed)?;
    let is_redundant = sighting.is_redundant(pdu.header.true_length);
    let is_simulated = pdu.header.is_simulated();
    let mut denial = (is_simulated && rule.denies(Anomaly::Test)).then_some(Reason::SvTest);
    let voice = &mut Voice::new(watch, source, b"", now, record);
    let (mut current, mut due, mut total) = (None, NEVER, 0);
    for asdu in pdu.asdus() {
        let asdu = asdu.map_err(|_| Fast::SvMalformed)?;
        identify(rule, &asdu)?;
        if asdu.smp_synch == 0 && rule.denies(Anomaly::Unsynchronised) {
            denial.get_or_insert(Reason::SvUnsynchronised);
        }
        if watch.expected.as_ref().is_some_and(|set| !admit(set, &asdu, source, now)) {
            denial.get_or_insert(Reason::SvSequence);
        }
        if denial.is_some() || !rule.is_supervised() {
            continue;
        }
        if total == 0 || (rule.reference.is_none() && voice.reference != asdu.sv_id) {
            voice.reference = asdu.sv_id;
            current = watch.tracks.find(asdu.sv_id, source, now, voice);
        }
        total += 1;
        if asdu.smp_synch == 0 {
            voice.condition(Alert::Unsynchronised, || format!("at smpCnt {}", asdu.smp_cnt));
        }
        // Second copies alone do not keep a stream alive, so a count that has frozen is noticed.
        if let Some((track, is_new)) = &mut current
            && follow(track, std::mem::take(is_new), &asdu, is_redundant, voice)
        {
            due = track.renew(now, LIFETIME, voice);
        }
    }
    denial.map_or(Ok(()), Err)?;
    if total > 0 && is_simulated {
        voice.condition(Alert::SvTest, || "in the header".into());
    }
    if total > 0 && (pdu.header.has_wrong_length() || usize::from(pdu.no_asdu) != total) {
        voice.condition(Alert::SvLength, || {
            let (length, truth) = (pdu.header.length, pdu.header.true_length);
            format!("Length {length} for {truth}, noASDU {} for {total}", pdu.no_asdu)
        });
    }
    Ok(due)
}

fn identify(rule: &Stream, asdu: &Asdu<'_>) -> Result<(), Cause> {
    if differs(&rule.reference, asdu.sv_id) {
        return Err(Fast::SvWrongId.into());
    }
    if rule.conf_rev.is_some_and(|expected| expected != asdu.conf_rev) {
        return Err(Reason::SvRevision.into());
    }
    Ok(())
}

fn admit(expected: &Expected, asdu: &Asdu<'_>, source: u64, now: Nanos) -> bool {
    // Neighbouring counts take neighbouring slots, so they do not collide with each other.
    let key = (digest((asdu.sv_id, source)) >> 1) + u64::from(asdu.smp_cnt);
    let is_expected = expected.contains(key, now) || u32::from(asdu.smp_cnt) <= REACH;
    (1..=REACH).for_each(|step| expected.mark(key + u64::from(step), now));
    is_expected
}

/// False for the second copy of a sample.
fn follow(
    track: &Track,
    is_new: bool,
    sample: &Asdu<'_>,
    is_redundant: bool,
    voice: &mut Voice<'_>,
) -> bool {
    let (last, count) = (track.position.load(Relaxed), u64::from(sample.smp_cnt));
    if !is_new && count != last + 1 && !judge_count(track, last, count, is_redundant, voice) {
        return false;
    }
    track.position.store(count, Relaxed);
    let settings = u64::from(sample.conf_rev) << 8 | u64::from(sample.smp_synch);
    let before = replace(&track.settings, settings);
    if !is_new && before != settings {
        let (conf_rev, synch) = (before >> 8, before as u8);
        if conf_rev != u64::from(sample.conf_rev) {
            let figures = || format!("from {conf_rev} to {}", sample.conf_rev);
            voice.event(Alert::SvReconfigured, figures);
        }
        if synch != sample.smp_synch {
            voice.event(Alert::ClockChanged, || format!("from {synch} to {}", sample.smp_synch));
        }
    }
    true
}

/// Of a count that is not simply the next. False for a second copy.
///
/// Frames seldom say where the count wraps, so that is learned anew at each wrap. A forged one
/// then misleads for one round at most.
#[cold]
fn judge_count(
    track: &Track,
    last: u64,
    count: u64,
    is_redundant: bool,
    voice: &mut Voice<'_>,
) -> bool {
    let wrap = track.memo.load(Relaxed);
    // Sample rates are multiples of 50 or 60, and a free counter wraps at a power of two.
    let wraps_after = |last: u64| {
        let is_round = [10, 16].iter().any(|&unit| (last + 1).is_multiple_of(unit));
        count == 0 && last + 1 >= wrap.max(LEAST_WRAP) && is_round
    };
    let round = if wrap > last.max(count) { wrap } else { USUAL_WRAP.max(last.max(count) + 1) };
    let behind = (last + round - count) % round;
    let is_wrap = wraps_after(last);
    if !is_wrap && is_redundant && behind <= TWIN_LAG.min(round / 2) {
        return false;
    }
    if count == 0 {
        track.memo.store(last + 1, Relaxed);
    }
    if !is_wrap && track.stray(last, voice.now, |detour| count == detour + 1 || wraps_after(detour))
    {
        let alert = if behind < round / 2 { Alert::Repeat } else { Alert::Gap };
        voice.event(alert, || format!("from {last} to {count}"));
    }
    true
}
