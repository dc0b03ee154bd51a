//! What was last heard from each publisher of a rule. It raises alerts and never denies.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use baywall_common::{Nanos, SECOND};

use super::alerts::Voice;
use super::digest;
use crate::policy::Stream;
use crate::stage::NEVER;

/// Publishers followed under a rule that names one control block, and under one that does not.
const NAMED: usize = 4;
const UNNAMED: usize = 32;
/// After this silence a track may go to another publisher, whatever time to live it claimed.
const IDLE: Nanos = 120 * SECOND;

/// Taken from the front, and never given back empty.
pub(super) struct Tracks(Box<[Track]>);

/// One control block, as one source address sends it.
#[derive(Default)]
pub(super) struct Track {
    /// A digest of the two; 0 while the track is free.
    key: AtomicU64,
    block: AtomicU64,
    source: AtomicU64,
    heard: AtomicU64,
    /// When its silence is a timeout; 0 once that is reported, or if it never is.
    expires: AtomicU64,
    /// stNum and sqNum, or smpCnt.
    pub position: AtomicU64,
    /// The position before the last anomaly. If that was a stray frame, the publisher goes on from
    /// here, and is not blamed for it.
    detour: AtomicU64,
    /// Until when it may: the time to live that it had there.
    detour_expires: AtomicU64,
    /// GOOSE: a stNum and a digest of its data. SV: the count at which it last wrapped.
    pub memo: AtomicU64,
    /// Whatever should stay the same from frame to frame.
    pub settings: AtomicU64,
}

impl Tracks {
    pub fn new(rule: &Stream) -> Tracks {
        let count = match rule.reference {
            _ if !rule.is_supervised() => 0,
            Some(_) => NAMED,
            None => UNNAMED,
        };
        Tracks((0..count).map(|_| Track::default()).collect())
    }

    /// The publisher's track, and whether it is new. With no room there is none: a flood of
    /// addresses does not push out a publisher that is alive.
    #[inline]
    pub fn find(
        &self,
        reference: &[u8],
        source: u64,
        now: Nanos,
        voice: &mut Voice<'_>,
    ) -> Option<(&Track, bool)> {
        let block = digest(reference);
        let key = digest((block, source)) | 1;
        let mut own = None;
        for track in self.taken() {
            if track.key.load(Relaxed) == key {
                own = Some((track, false));
            } else if track.block.load(Relaxed) == block && track.is_alive(now) {
                voice.rival(track.source.load(Relaxed));
            }
        }
        own.or_else(|| self.claim(key, block, source, now))
    }

    /// Reports each publisher that has fallen silent, with the time that it had, and returns the
    /// next time at which one could. A rival that stops is no loss while its block is still sent.
    pub fn poll(&self, now: Nanos, mut silent: impl FnMut(u64, Nanos)) -> Nanos {
        let mut due = NEVER;
        for track in self.taken() {
            let expires = track.expires.load(Relaxed);
            if expires >= now {
                due = due.min(if expires == 0 { NEVER } else { expires });
            } else if expires != 0
                && track.expires.compare_exchange(expires, 0, Relaxed, Relaxed).is_ok()
            {
                let block = track.block.load(Relaxed);
                let sends =
                    |other: &Track| other.block.load(Relaxed) == block && other.is_alive(now);
                if !self.taken().any(sends) {
                    let allowed = expires.saturating_sub(track.heard.load(Relaxed));
                    silent(track.source.load(Relaxed), allowed);
                }
            }
        }
        due
    }

    fn taken(&self) -> impl Iterator<Item = &Track> {
        self.0.iter().take_while(|track| track.key.load(Relaxed) != 0)
    }

    #[cold]
    fn claim(&self, key: u64, block: u64, source: u64, now: Nanos) -> Option<(&Track, bool)> {
        let free = self.0.iter().filter(|track| track.key.load(Relaxed) == 0);
        for track in free.chain(self.taken().filter(|track| !track.is_alive(now))) {
            let old = track.key.load(Relaxed);
            // Another worker may be taking it, perhaps for the same publisher.
            let is_ours = (old == 0 || !track.is_alive(now))
                && track.key.compare_exchange(old, key, Relaxed, Relaxed).is_ok();
            if is_ours || track.key.load(Relaxed) == key {
                track.block.store(block, Relaxed);
                track.source.store(source, Relaxed);
                track.expires.store(0, Relaxed);
                track.detour_expires.store(0, Relaxed);
                track.memo.store(0, Relaxed);
                return Some((track, true));
            }
        }
        None
    }
}

impl Track {
    /// How long ago its last frame came.
    pub fn age(&self, now: Nanos) -> Nanos {
        now.saturating_sub(self.heard.load(Relaxed))
    }

    /// Notes a frame that promises another within `lifetime`, and returns when that runs out.
    pub fn renew(&self, now: Nanos, lifetime: Nanos, voice: &mut Voice<'_>) -> Nanos {
        let expires = now.saturating_add(lifetime);
        let (heard, expired) = (replace(&self.heard, now), replace(&self.expires, expires));
        // It ran out since the last poll.
        if (1..now).contains(&expired) {
            voice.timeout(expired.saturating_sub(heard));
        }
        expires
    }

    /// Moves to a position that does not follow from `last`. That is an anomaly, and so true, unless
    /// the publisher `resumes` from where it was before the previous one.
    #[cold]
    pub fn stray(&self, last: u64, now: Nanos, resumes: impl FnOnce(u64) -> bool) -> bool {
        let detour = replace(&self.detour, last);
        let is_anomaly = self.detour_expires.load(Relaxed) <= now || !resumes(detour);
        self.detour_expires.store(if is_anomaly { self.expires.load(Relaxed) } else { 0 }, Relaxed);
        is_anomaly
    }

    fn is_alive(&self, now: Nanos) -> bool {
        let expires = self.expires.load(Relaxed);
        expires != 0 && expires >= now && self.age(now) < IDLE
    }
}

/// Stores a value and returns the one before it, without the cost of an atomic swap.
pub(super) fn replace(word: &AtomicU64, value: u64) -> u64 {
    let old = word.load(Relaxed);
    word.store(value, Relaxed);
    old
}
