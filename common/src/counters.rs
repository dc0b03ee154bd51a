//! What the kernel hands to userspace besides frames: counts, latencies and samples.

use crate::{Class, Nanos, Reason, Reasons};

/// A frame goes to userspace behind a [`Stamp`]. XDP's metadata area would be the usual place, but
/// not every driver and kernel offers it.
pub const STAMP: usize = size_of::<Stamp>();
/// The longest frame that userspace takes: a 2,048-byte buffer less its headroom and the stamp.
pub const MAX_FRAME: usize = 2048 - 256 - STAMP;

/// The frames of one class that are all timed in one tick of the kernel's coarse clock, on one CPU.
/// Of any more, one in so many is. Reading the clock twice costs as much as the whole shortcut.
const TIMED: u64 = 32;

/// When XDP saw a frame, modulo 78 hours, above the number of the CPU on which it did.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Stamp(pub u64);

/// All that one CPU has counted.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Counters {
    /// Our frames in this CPU's bulk queue, whose fate a tracepoint has yet to tell.
    pub queued: u64,
    /// The time before which this CPU logs no further diagnostic.
    pub quiet_until: Nanos,
    /// The frames of the host's own stack that were kept off the ports.
    pub silenced: u64,
    pub reasons: [ReasonCounter; Reason::ALL.len()],
    pub classes: [ClassCounters; Class::COUNT],
}

/// One CPU's counts of the frames of one class that got their verdict in the kernel.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct ClassCounters {
    pub allowed: u64,
    pub denied: u64,
    pub over_budget: u64,
    pub max: Nanos,
    pub sum: Nanos,
    /// The coarse clock at the last frame, and the frames since it changed.
    tick: Nanos,
    in_tick: u64,
    /// The latency of the last frame that was timed, which stands for those that are not.
    last: Nanos,
    last_bucket: u64,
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

impl Stamp {
    #[inline(always)]
    pub const fn new(time: Nanos, cpu: u16) -> Stamp {
        Stamp(time << u16::BITS | cpu as u64)
    }

    pub const fn cpu(self) -> u16 {
        self.0 as u16
    }

    /// 0 if the stamp is ahead of `now`, as it may be by a few nanoseconds on another CPU.
    pub fn age(self, now: Nanos) -> Nanos {
        let difference = Stamp::new(now, u16::MAX).0.wrapping_sub(self.0).cast_signed();
        (difference >> u16::BITS).max(0).cast_unsigned()
    }
}

impl ClassCounters {
    /// Whether to time the frame that has just come.
    #[inline(always)]
    pub fn is_to_be_timed(&mut self, tick: Nanos) -> bool {
        let before = if tick == self.tick { self.in_tick } else { 0 };
        (self.tick, self.in_tick) = (tick, before + 1);
        before < TIMED || before.is_multiple_of(TIMED)
    }

    #[inline(always)]
    pub fn set_latency(&mut self, latency: Nanos) {
        (self.last, self.last_bucket) = (latency, bucket_of(latency).into());
    }

    /// Counts an allowed frame, at the latency that was last set.
    #[inline(always)]
    pub fn allow(&mut self, budget: Nanos) {
        let latency = self.last;
        self.allowed += 1;
        self.sum += latency;
        self.latency[usize::from(self.last_bucket as u8)] += 1;
        if latency > budget {
            self.over_budget += 1;
        }
        if latency > self.max {
            self.max = latency;
        }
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
    fn a_stamp_gives_the_age_and_the_cpu_where_the_time_wraps() {
        for time in [0, (1 << 48) - 5, 77 << 48] {
            let stamp = Stamp::new(time + 1, 513);
            assert_eq!([0, 1, 2, 1001].map(|later| stamp.age(time + later)), [0, 0, 1, 1000]);
            assert_eq!(stamp.cpu(), 513);
        }
    }

    #[test]
    fn a_bucket_ends_where_the_next_begins() {
        for bucket in 0..bucket_of(Nanos::MAX) {
            let top = ClassCounters::top_of(bucket);
            assert_eq!((bucket_of(top), bucket_of(top + 1)), (bucket, bucket + 1));
        }
    }
}
