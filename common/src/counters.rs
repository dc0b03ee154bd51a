//! What the kernel hands to userspace besides frames: counts, latencies and samples.

use crate::Nanos;

/// A frame goes to userspace behind these many bytes: the time at which XDP saw it. XDP's metadata
/// area would be the usual place, but not every driver and kernel offers it.
pub const STAMP: usize = size_of::<Nanos>();
/// The longest frame that userspace takes: a 2,048-byte buffer less its headroom and the stamp.
pub const MAX_FRAME: usize = 2048 - 256 - STAMP;

/// One CPU's counts of the frames of one class that got their verdict in the kernel.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct ClassCounters {
    pub allowed: u64,
    pub denied: u64,
    pub over_budget: u64,
    pub max: Nanos,
    pub sum: Nanos,
    /// Frames by latency, eight buckets to each power of two.
    pub latency: [u64; 256],
}

/// One CPU's count of the drops for one reason.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct ReasonCounter {
    pub count: u64,
    /// The bucket that limits its samples.
    pub samples: u64,
}

/// A copy of a denied frame, for the log.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Sample {
    /// The frame's whole length, which may be more than `bytes` holds.
    pub length: u32,
    pub reason: u16,
    pub port: u16,
    pub bytes: [u8; MAX_FRAME],
}

impl ClassCounters {
    #[inline(always)]
    pub fn record(&mut self, latency: Nanos, budget: Nanos) {
        self.over_budget += u64::from(latency > budget);
        self.max = self.max.max(latency);
        self.sum += latency;
        self.latency[usize::from(bucket_of(latency))] += 1;
    }

    /// The longest latency that falls in `bucket`.
    pub const fn top_of(bucket: u8) -> Nanos {
        match bucket {
            0..16 => bucket as Nanos,
            _ => ((bucket as Nanos % 8 + 9) << (bucket / 8 - 1)) - 1,
        }
    }
}

/// BPF has no instruction that counts leading zeros.
#[inline(always)]
fn bucket_of(latency: Nanos) -> u8 {
    let (mut rest, mut halvings) = (latency.min(u32::MAX.into()), 0);
    for step in [16, 8, 4, 2, 1] {
        // `step` if that many halvings leave 8 or more, else 0. No branch: the verifier would
        // follow each one.
        let shift = (7u64.wrapping_sub(rest >> step) >> 63) * step;
        rest >>= shift;
        halvings += shift;
    }
    (halvings * 8 + rest) as u8
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_ends_where_the_next_begins() {
        for bucket in 0..bucket_of(Nanos::MAX) {
            let top = ClassCounters::top_of(bucket);
            assert_eq!((bucket_of(top), bucket_of(top + 1)), (bucket, bucket + 1));
        }
    }
}
