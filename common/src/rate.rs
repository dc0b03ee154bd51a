//! Rate limits that hold across CPUs without a lock.
//!
//! A bucket is one word: the time at which it will be full again (the generic cell rate
//! algorithm). A frame over the limit only reads that word, so a storm moves no cache line.

use crate::{Nanos, SECOND};

/// A publisher that has been silent this long gives up its bucket. GOOSE repeats within a minute.
const IDLE: Nanos = 120 * SECOND;

/// A shared 64-bit word. Rust's BPF target has no atomic read-modify-write, so each side brings
/// its own.
pub trait Word {
    fn load(&self) -> u64;
    /// Stores `new` if the word holds `old`, and says whether it did.
    fn replace(&self, old: u64, new: u64) -> bool;
    fn add(&self, amount: u64);
}

/// So many frames a second, with a burst of one second's worth.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Rate {
    interval: u32,
    /// How far ahead of the clock a bucket may be and still admit a frame.
    tolerance: u32,
}

/// The buckets of one stream on one port. A rule may leave the source open, and a storm from
/// another address must not starve the real publisher: so the first few sources each get a bucket,
/// and all others share one.
#[derive(Debug, Default)]
#[repr(C)]
pub struct StreamBuckets<W> {
    own: [Claim<W>; 3],
    shared: W,
}

#[derive(Debug, Default)]
#[repr(C)]
struct Claim<W> {
    holder: W,
    bucket: W,
}

impl Rate {
    pub const fn per_second(frames: u32) -> Rate {
        let frames = if frames == 0 { 1 } else { frames };
        // 0.1% is given away, so that a publisher whose clock runs fast keeps within its limit.
        let interval = (SECOND / 1000 * 999) as u32 / frames;
        Rate { interval, tolerance: interval * (frames - 1) }
    }

    /// What a new bucket holds once it has admitted a frame.
    #[inline(always)]
    pub const fn after_first(self, now: Nanos) -> u64 {
        now + self.interval as Nanos
    }

    /// Takes one frame from `bucket`. CPUs that race may each admit a frame too many; the debt
    /// stays in the bucket, so the rate holds.
    #[inline(always)]
    pub fn admit(self, bucket: &impl Word, now: Nanos) -> bool {
        let full_at = bucket.load();
        if full_at > now + Nanos::from(self.tolerance) {
            return false;
        }
        if full_at >= now || !bucket.replace(full_at, self.after_first(now)) {
            bucket.add(self.interval.into());
        }
        true
    }
}

impl<W: Word> StreamBuckets<W> {
    #[inline(always)]
    pub fn admit(&self, rate: Rate, source: u64, now: Nanos) -> bool {
        rate.admit(self.bucket_of(source, now), now)
    }

    #[inline(always)]
    pub fn bucket_of(&self, source: u64, now: Nanos) -> &W {
        // The top bit tells a claimed place from a free one, whatever the address.
        let claim = source | 1 << 63;
        for Claim { holder, bucket } in &self.own {
            if holder.load() == claim {
                return bucket;
            }
        }
        for Claim { holder, bucket } in &self.own {
            let old = holder.load();
            let is_free = old == 0 || bucket.load() + IDLE < now;
            if is_free && (holder.replace(old, claim) || holder.load() == claim) {
                return bucket;
            }
        }
        &self.shared
    }
}

#[cfg(not(target_arch = "bpf"))]
mod atomic {
    use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

    impl super::Word for AtomicU64 {
        fn load(&self) -> u64 {
            AtomicU64::load(self, Relaxed)
        }

        fn replace(&self, old: u64, new: u64) -> bool {
            self.compare_exchange(old, new, Relaxed, Relaxed).is_ok()
        }

        fn add(&self, amount: u64) {
            self.fetch_add(amount, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use core::sync::atomic::AtomicU64;

    use super::*;

    const START: Nanos = 1000 * SECOND;

    #[test]
    fn a_burst_is_one_seconds_worth() {
        for frames in [1, 10, 4800, 100_000] {
            let (rate, bucket) = (Rate::per_second(frames), AtomicU64::new(0));
            let admitted = (0..frames * 2).filter(|_| rate.admit(&bucket, START)).count();
            assert_eq!(admitted, frames as usize);
        }
    }

    #[test]
    fn a_storm_gets_the_rate_and_no_more() {
        let (rate, bucket) = (Rate::per_second(1000), AtomicU64::new(0));
        let admitted = (0..1_000_000).filter(|n| rate.admit(&bucket, START + n * 10_000)).count();
        assert!((11_000..=11_011).contains(&admitted), "{admitted} in 10 s");
    }

    #[test]
    fn a_publisher_at_its_limit_with_a_fast_clock_loses_nothing() {
        let (rate, bucket) = (Rate::per_second(10), AtomicU64::new(0));
        assert!((0..1_000_000).all(|n| rate.admit(&bucket, START + n * 99_980_000)));
    }

    #[test]
    fn a_storm_from_other_addresses_is_bounded_and_spares_the_publisher() {
        let (rate, buckets) = (Rate::per_second(100), StreamBuckets::<AtomicU64>::default());
        let mut storm = 0;
        for n in 0..100_000 {
            let now = START + n * 10_000;
            if n % 2000 == 0 {
                assert!(buckets.admit(rate, 0, now));
            }
            storm += u32::from(buckets.admit(rate, 1 + n, now));
        }
        assert!(storm <= 203, "{storm}");
    }

    #[test]
    fn a_silent_source_gives_up_its_bucket() {
        let (rate, buckets) = (Rate::per_second(1), StreamBuckets::<AtomicU64>::default());
        for now in [START, START + IDLE + 2 * SECOND] {
            let admitted = (0..9).filter(|source| buckets.admit(rate, now + source, now)).count();
            assert_eq!(admitted, 4);
        }
    }
}
