//! The rate limits in userspace, for opened frames and for captures. The kernel has its own.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

use baywall_common::decide::Buckets;
use baywall_common::rate::{Rate, StreamBuckets};
use baywall_common::tables::{MAX_SOURCES, SourceKey};
use baywall_common::{Nanos, Port};

use super::tables::Match;

/// Shared by all workers.
pub struct Limits {
    streams: Vec<(Match, Arc<[StreamBuckets<AtomicU64>; 2]>)>,
    sources: Mutex<HashMap<SourceKey, AtomicU64, foldhash::fast::RandomState>>,
}

impl Limits {
    pub fn new(matches: &[Match], previous: Option<&Limits>) -> Limits {
        let mut kept: HashMap<_, _> =
            previous.iter().flat_map(|limits| limits.streams.clone()).collect();
        let streams =
            matches.iter().map(|frames| (*frames, kept.remove(frames).unwrap_or_default()));
        Limits { streams: streams.collect(), sources: Mutex::default() }
    }

    pub fn at(&self, now: Nanos) -> impl Buckets {
        At { limits: self, now }
    }
}

struct At<'a> {
    limits: &'a Limits,
    now: Nanos,
}

impl Buckets for At<'_> {
    #[inline]
    fn admit_stream(&mut self, slot: u32, port: Port, source: u64, rate: Rate) -> bool {
        let buckets = self.limits.streams.get(slot as usize);
        buckets.is_none_or(|(_, buckets)| buckets[port as usize].admit(rate, source, self.now))
    }

    fn admit_source(&mut self, key: &SourceKey, rate: Rate) -> bool {
        let mut sources = self.limits.sources.lock().unwrap_or_else(PoisonError::into_inner);
        if sources.len() >= MAX_SOURCES as usize {
            // A full bucket is the same as none. Unless that frees half, all start afresh.
            sources.retain(|_, full_at| full_at.load(Relaxed) > self.now);
            if sources.len() > MAX_SOURCES as usize / 2 {
                sources.clear();
            }
        }
        rate.admit(sources.entry(*key).or_default(), self.now)
    }

    /// DNP3 is never sealed on Ethernet, and a capture's sender cannot be slowed.
    fn admit_throttled(&mut self, _: &[u64; 2]) -> bool {
        true
    }
}
